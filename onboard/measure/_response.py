"""The response to a point: where it peaks, how wide it is and how high its sidelobes are."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from onboard._errors import OnboardError
from onboard.measure._statistics import as_numbers, power_of

_STEPS_A_WIDTH = 32
_MARGIN_PIXELS = 24  # of the chip beyond the cuts, so that its edges do not ring into them

_Sampler = Callable[[np.ndarray], np.ndarray]  # the power at points (count, axes), in pixels


@dataclass(frozen=True)
class Cut:
    """The response along one line through its peak. Lengths are in the units of `spacing`.

    The main lobe ends at the first minimum on each side. The ratios are −inf if there is no sidelobe.

    Attributes:
        width: The full width at half the peak's power.
        pslr_db: The highest sidelobe over the peak.
        islr_db: The energy outside the main lobe over that inside.
        offsets: From the peak, for each of `power`.
        power: The interpolated cut, 1 at the peak.
    """

    width: float
    pslr_db: float
    islr_db: float
    offsets: np.ndarray = field(repr=False, compare=False)
    power: np.ndarray = field(repr=False, compare=False)


@dataclass(frozen=True)
class ImpulseResponse:
    """A point's response.

    Attributes:
        position: The peak's fractional index on each axis; a pixel's centre is a whole number.
        peak_power: Interpolated, in the image's units.
        cuts: One for each axis, or for each of the directions given.
    """

    position: tuple[float, ...]
    peak_power: float
    cuts: tuple[Cut, ...]


def impulse_response(
    image: ArrayLike,
    near: Sequence[float] | float | None = None,
    *,
    spacing: Sequence[float] | float = 1.0,
    directions: Sequence[Sequence[float]] | None = None,
    reach: float | None = None,
    search_pixels: float = 8,
) -> ImpulseResponse:
    """Measure the brightest point of a profile or an image, or the brightest near some place.

    Interpolation is by Fourier series, so a complex image may have any carrier. A power image has
    twice the bandwidth: its widths need two pixels a width, and its low sidelobes three.

    Args:
        image: One or two axes, of complex amplitude or linear power. NaN counts as zero.
        near: An index on each axis, within `search_pixels` of the peak.
        spacing: The size of a pixel, on all axes or on each.
        directions: Of the cuts, each with a component for each axis, in the units of `spacing`.
            By default the axes. A squinted image's sidelobes lie along other lines.
        reach: How far the cuts go on each side, if the image does; by default ten widths.

    Raises:
        OnboardError: if there is no peak, or the image ends before it has fallen by half.
    """
    array = as_numbers(image)
    if array.ndim not in (1, 2) or min(array.shape) < 3:
        raise OnboardError(f"the image must have one or two axes of 3 or more pixels, not {array.shape}")
    sizes = _per_axis("spacing", spacing, array.ndim)
    if sizes.min() <= 0 or (reach is not None and not reach > 0):
        raise OnboardError("spacing and reach must be above zero")
    directions = np.eye(array.ndim).tolist() if directions is None else directions
    lines = [_per_axis("a direction", direction, array.ndim) for direction in directions]
    if not lines or not np.any(lines, axis=1).all():
        raise OnboardError("give at least one direction, and none of zero length")
    steps = [line / np.linalg.norm(line) / sizes for line in lines]  # pixels a unit of length

    pixel = _brightest(array, near, search_pixels)
    rough = [_rough_width(array, pixel, step) for step in steps]
    extent = np.max([np.abs(step) * (reach or 11 * w) for step, w in zip(steps, rough, strict=True)], axis=0)
    sample = _sampler(array, pixel, np.minimum(extent, array.shape).astype(int) + _MARGIN_PIXELS)
    peak = _refine_peak(sample, pixel.astype(float), array.shape)
    cuts = (_cut(sample, peak, step, w, reach, array.shape) for step, w in zip(steps, rough, strict=True))
    return ImpulseResponse(tuple(peak.tolist()), float(sample(peak[None])[0]), tuple(cuts))


def _per_axis(name: str, value: Sequence[float] | float, axes: int) -> np.ndarray:
    values = np.asarray(value, float)
    if values.shape not in ((), (axes,)) or not np.isfinite(values).all():
        raise OnboardError(f"{name} must be a finite number for each of the {axes} axes, not {value}")
    return np.broadcast_to(values, axes)


def _window(centre: np.ndarray, half: np.ndarray | float) -> tuple[slice, ...]:
    starts, stops = np.maximum(np.round(centre - half), 0), np.maximum(np.round(centre + half) + 1, 0)
    return tuple(slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True))


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


def _brightest(array: np.ndarray, near: Sequence[float] | float | None, search_pixels: float) -> np.ndarray:
    if near is None:
        window = _window(np.zeros(array.ndim), max(array.shape))
    else:
        window = _window(_per_axis("near", near, array.ndim), search_pixels)
    power = power_of(_finite(array[window]))
    if not power.max(initial=0) > 0:
        raise OnboardError("the image has no power" + ("" if near is None else f" near {near}"))
    return np.add(np.unravel_index(power.argmax(), power.shape), [part.start for part in window])


def _limits(centre: np.ndarray, step: np.ndarray, shape: tuple[int, ...]) -> list[float]:
    """How far a line runs inside the image, backward and forward."""
    moving, last = step != 0, np.subtract(shape, 1)
    rooms = (np.where(sign * step > 0, last - centre, centre) for sign in (-1, 1))
    return [float(np.min(room[moving] / np.abs(step[moving]))) for room in rooms]


def _rough_width(array: np.ndarray, pixel: np.ndarray, step: np.ndarray) -> float:
    """At least the width, from whole pixels."""
    stride, width = 1 / float(np.abs(step).max()), 0.0
    for sign, limit in zip((-1, 1), _limits(pixel, step, array.shape), strict=True):
        offsets = np.arange(0, limit + stride / 2, stride)
        points = np.clip(np.rint(pixel + sign * np.outer(offsets, step)), 0, np.subtract(array.shape, 1))
        values = np.abs(_finite(array[tuple(points.astype(int).T)])) ** (2 if np.iscomplexobj(array) else 1)
        width += offsets[np.append(values[:-1] < values[0] / 2, True).argmax()]
    return max(width, stride)


def _sampler(array: np.ndarray, pixel: np.ndarray, half: np.ndarray) -> _Sampler:
    """Interpolates a chip, faded where it was cut from the image."""
    window = _window(pixel, half)
    chip, origin = _finite(array[window]).astype(complex), np.array([part.start for part in window])
    fade = np.sin(np.linspace(0, np.pi / 2, _MARGIN_PIXELS // 2)) ** 2
    for axis, part in enumerate(window):
        lines = np.moveaxis(chip, axis, -1)
        if part.start > 0:
            lines[..., : len(fade)] *= fade
        if part.stop < array.shape[axis]:
            lines[..., -len(fade) :] *= fade[::-1]
    spectrum = np.fft.fftn(chip, norm="forward")
    bands = [_band(spectrum, axis) for axis in range(chip.ndim)]

    def sample(points: np.ndarray) -> np.ndarray:
        parts = []
        for some in np.array_split(points - origin, len(points) // 512 + 1):
            waves = [np.exp(2j * np.pi * np.outer(at, band)) for at, band in zip(some.T, bands, strict=True)]
            summed = waves[0] @ spectrum
            parts.append(summed if chip.ndim == 1 else (summed * waves[1]).sum(axis=1))
        values = np.concatenate(parts)
        return power_of(values) if np.iscomplexobj(array) else values.real

    return sample


def _band(spectrum: np.ndarray, axis: int) -> np.ndarray:
    """Each bin's frequency in cycles a pixel, unfolded around the middle of the occupied band."""
    folded = np.fft.fftfreq(spectrum.shape[axis])
    power = power_of(np.moveaxis(spectrum, axis, 0)).reshape(len(folded), -1).sum(axis=1)
    middle = np.angle(power @ np.exp(2j * np.pi * folded)) / (2 * np.pi)
    return folded - np.round(folded - middle)


def _refine_peak(sample: _Sampler, peak: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * len(peak)), axis=-1).reshape(-1, len(peak))
    for level in range(7):
        points = np.clip(peak + grid / 3**level, 0, np.subtract(shape, 1))
        peak = points[sample(points).argmax()]
    return peak


def _cut(
    sample: _Sampler,
    peak: np.ndarray,
    step: np.ndarray,
    rough: float,
    reach: float | None,
    shape: tuple[int, ...],
) -> Cut:
    back, forth = _limits(peak, step, shape)

    def along(width: float, furthest: float) -> tuple[np.ndarray, np.ndarray, int]:
        stride = width / _STEPS_A_WIDTH
        before, after = (int(min(limit, furthest) / stride) for limit in (back, forth))
        offsets = np.arange(-before, after + 1) * stride
        power = sample(peak + np.outer(offsets, step))
        return offsets, power / power[before], before

    width = _width(*along(rough, reach or 2 * rough))
    offsets, power, middle = along(width, reach or 10 * width)
    main = np.zeros(len(power), bool)
    main[middle - _first_null(power[middle::-1]) : middle + _first_null(power[middle:]) + 1] = True
    highest, outside = power[~main].max(initial=0), power[~main].sum() / power[main].sum()
    return Cut(_width(offsets, power, middle), _decibels(highest), _decibels(outside), offsets, power)


def _width(offsets: np.ndarray, power: np.ndarray, middle: int) -> float:
    width = 0.0
    for side in (slice(middle, None, -1), slice(middle, None)):
        i = int((power[side] < 0.5).argmax())
        if not i:
            raise OnboardError("the response does not fall to half its peak within the image and the reach")
        width += abs(np.interp(0.5, power[side][[i, i - 1]], offsets[side][[i, i - 1]]))
    return float(width)


def _first_null(side: np.ndarray) -> int:
    """The index of the first minimum below half power."""
    return int(np.append((side[:-1] < 0.5) & (np.diff(side) >= 0), True).argmax())


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf
