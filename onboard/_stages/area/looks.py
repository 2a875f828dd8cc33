"""The weights of each look's pulses, and the scaling of its pixels to σ⁰.

A look is Σ W·s(R)·exp(j4πR/λ), where W is the window times the new angle dθ that a pulse sweeps. Within the
beam's −3 dB width W also undoes the azimuth pattern, so that the window alone shapes the response. A σ⁰ of
one would give the look the power

    K · A · (λ/2) · Σ (W²/dθ) · P / (R⁴ · sin i)

where K is the radar equation's constant, A is the integral over range of a point's normalised power, P is the
two-way power pattern, and i is the incidence. The sum is taken at each pixel, over a few stretches of pulses.

Ground that mirrors a pixel across the path has all the same ranges. So only the side to which the beam leans
is imaged, and nothing near the nadir.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float32, float64, from_dtype, int32, typeof

from onboard._kernels.cpu.jit import given, inline, kernel
from onboard._kernels.cpu.projection import dot
from onboard._kernels.cpu.simd import LANES, absolute, add_to, if_less, load, maximum, pointer, sqrt
from onboard._kernels.focus import FURTHEST_OFF_BORESIGHT, STEEPEST
from onboard._kernels.focus.radiometry import elevation_amplitude, off_boresight
from onboard._stages.area.passes import APERTURE, from_antenna_m, line_of_sight, swept_rad
from onboard._stages.area.pulse_store import PLACED_PULSE

_STRETCHES = 8
_PULSES = given(from_dtype(PLACED_PULSE))


class LookShape(NamedTuple):
    window_mean: float  # the window is mean − swing·cos(2π·share of the look)
    window_swing: float
    azimuth_scale: float  # the one-way amplitude is sinc(scale·sine), on each axis
    elevation_scale: float


_SHAPE = typeof(LookShape(0.0, 0.0, 0.0, 0.0))


@inline
def _window(shape: Any, share: float) -> float:
    x = 0.5 - abs(2 * share - 1)
    return shape.window_mean + shape.window_swing * x * (3.140640 + x * x * (-5.136905 + x * x * 2.299245))


@inline
def _beam_taper(shape: Any, sine: float) -> float:
    """The two-way azimuth amplitude, held at its value at the −3 dB edge."""
    square = min((math.pi * shape.azimuth_scale * sine) ** 2, 1.94)
    return 1 - square * (1 / 3 - square * 0.0389)


@inline
def _lean(pulse: Any, axis: int) -> float:
    """The boresight, raised a little so that a beam straight down leans to the side looked at."""
    return pulse.boresight[axis] + 0.02 * pulse.elevation_axis[axis]


@kernel(_SHAPE, _PULSES, given(float64, 2), given(from_dtype(APERTURE)))
def weigh(shape: LookShape, pulses: np.ndarray, centres_m: np.ndarray, apertures: np.ndarray) -> Any:
    """Cut apertures into looks.

    Returns `first`, `bounds` and `weights` as a `LookBatch` has them, and each look's Σ W²/dθ in each
    of its stretches.
    """
    looks, room, longest = 0, 0, 0
    for aperture in apertures:
        length = aperture.last - aperture.first
        looks, room, longest = (
            looks + aperture.looks,
            room + 2 * length + aperture.looks,
            max(longest, length),
        )
    first, bounds = np.empty(looks, np.int32), np.zeros(looks + 1, np.int32)
    weights, energy = np.empty(room, np.float32), np.zeros((looks, _STRETCHES), np.float32)
    reached, gain, look = np.zeros(longest + 1), np.empty(longest + 1), 0
    for aperture in apertures:
        point_m, length = centres_m[aperture.tile], aperture.last - aperture.first
        los, angle = line_of_sight(pulses[aperture.first], point_m)[0], 0.0
        for n in range(1, length + 1):
            pulse = pulses[aperture.first + n]
            before, los = los, line_of_sight(pulse, point_m)[0]
            angle += swept_rad(before, los)
            reached[n], gain[n] = angle, 1 / _beam_taper(shape, dot(los, pulse.long_axis))
        for n in range(1, length + 1):  # angle that is swept a second time adds nothing
            reached[n] = max(reached[n - 1], reached[n] if angle > 0 else -reached[n])
        half, start = reached[length] / (aperture.looks + 1), 1
        for number in range(aperture.looks):
            while start < length and reached[start - 1] + reached[start] < 2 * number * half:
                start += 1
            stop = start
            while stop <= length and reached[stop - 1] + reached[stop] < 2 * (number + 2) * half:
                stop += 1
            first[look], bounds[look + 1] = aperture.first + start, bounds[look] + stop - start
            per_stretch = _STRETCHES / max(stop - start, 1)
            for n in range(start, stop):
                step = (reached[n] - reached[n - 1]) * pulses[aperture.first + n].share
                weight = _window(shape, ((reached[n - 1] + reached[n]) / (2 * half) - number) / 2) * gain[n]
                weights[bounds[look] + n - start] = weight * step
                energy[look, int((n - start + 0.5) * per_stretch)] += weight * weight * step
            look += 1
    return first, bounds, weights[: bounds[looks]], energy


@kernel(
    _SHAPE,
    float64,
    _PULSES,
    given(float64, 2),
    given(float32, 3),
    given(int32),
    given(int32),
    given(float32, 2),
)
def illuminate(
    shape: LookShape,
    reference_m: float,
    pulses: np.ndarray,
    centre_m: np.ndarray,
    offset_m: np.ndarray,
    first: np.ndarray,
    bounds: np.ndarray,
    energy: np.ndarray,
) -> np.ndarray:
    """(3, looks, pixels): sums over the stretches in which each pixel is lit.

    They are of (W²/dθ)·P·(`reference_m`/R)⁴/sin i, of W²/dθ times the azimuth power pattern, and of W²/dθ.
    """
    (looks, _, size), sums = offset_m.shape, np.zeros((3, len(first), offset_m.shape[2]), np.float32)
    offsets, out = pointer(offset_m), pointer(sums)
    for look in range(looks):
        count = bounds[look + 1] - bounds[look]
        for stretch in range(_STRETCHES if count else 0):
            at = first[look] + (2 * stretch + 1) * count // (2 * _STRETCHES)
            reach = count // _STRETCHES + 1
            pulse, behind, ahead = (
                pulses[at],
                pulses[max(at - reach, 0)],
                pulses[min(at + reach, len(pulses) - 1)],
            )
            # Level, across the path, and toward the side to which the beam leans.
            east, north = (
                ahead.position_m[1] - behind.position_m[1],
                behind.position_m[0] - ahead.position_m[0],
            )
            lean = _lean(pulse, 0), _lean(pulse, 1)
            unit = math.copysign(1 / (math.hypot(east, north) + 1e-12), east * lean[0] + north * lean[1])
            x0, y0, z0 = from_antenna_m(pulse, centre_m[look])
            for pixel in range(0, size, LANES):
                base = 3 * look * size + pixel
                x, y, z = (
                    load(offsets, base) + x0,
                    load(offsets, base + size) + y0,
                    load(offsets, base + 2 * size) + z0,
                )
                los, level_m2 = (x, y, z), x * x + y * y + 1e-12
                range_m2 = level_m2 + z * z
                range_m, boresight_m = sqrt(range_m2), dot(los, pulse.boresight)
                off = off_boresight(boresight_m, dot(los, pulse.elevation_axis), shape.elevation_scale)
                lit = if_less(
                    off, FURTHEST_OFF_BORESIGHT, if_less(0.0, boresight_m, energy[look, stretch], 0.0), 0.0
                )
                lit = if_less(pulse.near_m, range_m, if_less(range_m, pulse.far_m, lit, 0.0), 0.0)
                lit = if_less(absolute(z) * STEEPEST, (x * east + y * north) * unit, lit, 0.0)
                sine = absolute(dot(los, pulse.long_axis)) / range_m
                azimuth = elevation_amplitude(maximum(sine * shape.azimuth_scale, 1e-4))
                amplitude = azimuth * elevation_amplitude(off) * (reference_m**2 / range_m2)
                power = if_less(0.0, lit, lit * amplitude * amplitude * sqrt(range_m2 / level_m2), 0.0)
                add_to(out, look * size + pixel, power)
                add_to(out, (looks + look) * size + pixel, lit * azimuth * azimuth)
                add_to(out, (2 * looks + look) * size + pixel, lit)
    return sums
