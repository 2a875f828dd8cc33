"""The polar format algorithm (PFA), with the wavefront's curvature corrected.

The phase history is resampled on to a rectangular grid of ground frequencies. Each tile of the image is then
filtered for the exact ranges of its own centre, and the output is sampled where each true place appears.

The scene frame has its origin at the scene's centre and z up. Images lie in its plane z = 0, with rows along
ground range (y) and columns across it (x), and are sampled in `PolarFormat`'s own axes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from onboard._errors import OnboardError
from onboard._stages.autofocus.resample import along_rows, at_points, phasor

Lattice = Callable[[np.ndarray, np.ndarray], np.ndarray]  # given rows and columns: (rows, columns, 2)

_OVERSAMPLING = 1.3
_TAPS = 16
_SPLINE_KNOTS = 12
_FEWEST_PULSES = 32
_HARMLESS_RAD = 0.4
_WIDTH_MARGIN = 1.1  # resampling fades the ends of the unambiguous width
_TAYLOR_DB, _TAYLOR_TERMS = 35, 5


@dataclass(frozen=True)
class PhaseHistory:
    """A phase history. A point at q adds exp(−j·k·(|p − q| − |p|)), where p is the antenna.

    Attributes:
        samples: (pulses, frequencies) complex64.
        wavenumbers: k = 4πf/c, rising evenly.
        antenna_m: (pulses, 3), in the scene frame.
        width_m: How much of the scene is wanted, across the line of sight.
    """

    samples: np.ndarray
    wavenumbers: np.ndarray
    antenna_m: np.ndarray
    width_m: float = math.inf

    def without(self, error_m: np.ndarray) -> Self:
        """With each pulse's excess range taken out."""
        return replace(self, samples=self.samples * phasor(np.outer(error_m, self.wavenumbers)))

    def middle_band(self, count: int) -> Self:
        """With at most so many frequencies: the same scene at a coarser range resolution."""
        kept = slice(first := max(len(self.wavenumbers) - count, 0) // 2, first + count)
        return replace(self, samples=self.samples[:, kept], wavenumbers=self.wavenumbers[kept])

    def narrowed(self) -> tuple[Self, np.ndarray]:
        """With as few pulses as `width_m` needs, and the place of each among the present ones."""
        count = len(self.samples)
        los = self.antenna_m / np.linalg.norm(self.antenna_m, axis=1, keepdims=True)
        step_rad = np.linalg.norm(np.diff(los, axis=0), axis=1).mean() if count > _FEWEST_PULSES else math.inf
        share = _WIDTH_MARGIN * self.width_m * self.wavenumbers[-1] * step_rad / (2 * np.pi)
        if not 4 * _FEWEST_PULSES < share * count < 0.8 * count:
            return self, np.arange(count)
        size = even_size(1.02 * count + 16)  # the zeros keep the two ends apart
        half = even_size(share * size) // 2
        band = fft.fft(self.samples, size, axis=0, norm="forward")[np.r_[:half, -half:0]]
        places = np.arange(0, count - 1, size / (2 * half))
        samples = fft.ifft(band, axis=0, norm="forward", overwrite_x=True)[: len(places)]
        antenna_m = np.column_stack([np.interp(places, np.arange(count), axis) for axis in self.antenna_m.T])
        return replace(self, samples=samples, antenna_m=antenna_m), places


class Subscene(NamedTuple):
    """A part of an image. The weights of all tiles add up to one in every pixel."""

    where: tuple[np.ndarray, ...]
    weights: np.ndarray
    centre_m: np.ndarray  # (y, x), as seen in the image


def to_image(spectrum: np.ndarray, axes: tuple[int, ...] = (0, 1)) -> np.ndarray:
    """The inverse transform, with the origin in the middle on both sides."""
    return fft.fftshift(fft.ifftn(fft.ifftshift(spectrum, axes), axes=axes, overwrite_x=True), axes)


def to_spectrum(image: np.ndarray) -> np.ndarray:
    return fft.fftshift(fft.fft2(fft.ifftshift(image), overwrite_x=True))


def even_size(least: float) -> int:
    """The first even number from `least` on that transforms fast."""
    return 2 * fft.next_fast_len(math.ceil(least / 2), real=True)


def taylor_taper(count: int) -> np.ndarray:
    from scipy.signal.windows import taylor  # slow to import

    return taylor(count, _TAYLOR_TERMS, _TAYLOR_DB)


class PolarFormat:
    """The geometry of one aperture: where each sample lies among the ground's spatial frequencies.

    Attributes:
        axes: Rows x and y, horizontal unit vectors in the scene frame; y points away from the radar.
        slopes: Each pulse's Kx/Ky, rising.
        cosines: Each pulse's Ky/k.
        centre_ky: Mao's Y₀.
        shape, spacing_m: Of the whole image, (y, x).
        extent_m: The part of it that is wanted and unambiguous.
        cell_m: The resolution that the band and the aperture give, from the peak to the first null.
    """

    def __init__(self, history: PhaseHistory) -> None:
        if len(history.antenna_m) < _FEWEST_PULSES:
            raise OnboardError(f"the 2d method needs {_FEWEST_PULSES} pulses or more; give a longer aperture")
        self._antenna_m, self._wavenumbers = history.antenna_m, history.wavenumbers
        los = -history.antenna_m[:, :2] / np.linalg.norm(history.antenna_m, axis=1, keepdims=True)
        first, last = (end / np.linalg.norm(end) for end in los[[0, -1]])
        with np.errstate(invalid="ignore", divide="ignore"):
            self.axes = np.array([side / np.linalg.norm(side) for side in (last - first, last + first)])
            self.cosines = los @ self.axes[1]
            self.slopes = los @ self.axes[0] / self.cosines
        if not (np.all(np.diff(self.slopes) > 0) and 0 < self.slopes[-1] < 0.6):
            raise OnboardError("the 2d method needs a line of sight that turns one way, by less than 60°")
        low, high = self._wavenumbers[0] * self.cosines.min(), self._wavenumbers[-1] * self.cosines.max()
        self.centre_ky = (low + high) / 2
        steps = (
            np.ptp(self._wavenumbers) / (len(self._wavenumbers) - 1) * self.cosines.mean(),
            self.centre_ky * np.median(np.diff(self.slopes)),
        )
        spans = (high - low, high * np.ptp(self.slopes))
        self.shape = tuple(even_size(_OVERSAMPLING * a / b) for a, b in zip(spans, steps, strict=True))
        self.spacing_m = 2 * np.pi / (np.array(steps) * self.shape)
        self.extent_m = np.minimum(self.spacing_m * self.shape, [math.inf, history.width_m])
        bands = np.ptp(self._wavenumbers) * self.cosines.mean(), self.centre_ky * np.ptp(self.slopes)
        self.cell_m = 2 * np.pi / np.array(bands)

    def frequencies(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Ky of each row and Kx of each column, in the spectrum of the image or of a chip of it."""
        ky, kx = (2 * np.pi * fft.fftshift(each) for each in map(fft.fftfreq, shape, self.spacing_m))
        return ky + self.centre_ky, kx

    def spectrum(self, history: PhaseHistory) -> np.ndarray:
        """The samples on the rectangular grid: resampled in range, and then across it."""
        ky, kx = self.frequencies(self.shape)
        k = self._wavenumbers
        places = (ky / self.cosines[:, None] - k[0]) * ((len(k) - 1) / np.ptp(k))
        keystone = along_rows(history.samples, places, _TAPS).T
        pulses = np.interp(kx / ky[:, None], self.slopes, np.arange(len(self.slopes)), left=-9, right=-9)
        return along_rows(keystone, pulses, _TAPS)

    def correction(self, error_m: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The factor that takes each pulse's excess range out of a spectrum: Mao's Y·ξ(X/Y), eq. 21."""
        ky, kx = self.frequencies(shape)
        return phasor(ky[:, None] * np.interp(kx / ky[:, None], self.slopes, error_m / self.cosines))

    def taper(self, in_range: bool) -> np.ndarray:
        """Weights for the whole spectrum: Taylor's window over the aperture, and if asked over the band."""
        ky, kx = self.frequencies(self.shape)
        slopes, k = kx / ky[:, None], self._wavenumbers
        weights = np.interp(slopes, self.slopes, taylor_taper(len(self.slopes)))
        if in_range:
            wavenumbers = ky[:, None] / np.interp(slopes, self.slopes, self.cosines)
            weights *= np.interp(wavenumbers, k, taylor_taper(len(k)))
        return weights.astype(np.float32)

    def split(self, excess_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Excess ranges (..., pulses) as the shift (..., 2) in (y, x) that they cause, and the rest."""
        shifts = np.stack([self.cosines, self.cosines * self.slopes])
        shift_m = excess_m @ np.linalg.pinv(shifts)
        return shift_m, excess_m - shift_m @ shifts

    def appearance(self, points_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where ground points (..., 2) of (y, x) appear, and each pulse's range error, which blurs them."""
        ground_m = points_m @ self.axes[::-1]
        squares = np.sum(self._antenna_m**2, axis=1)
        ground_squares = np.sum(ground_m**2, axis=-1, keepdims=True)
        ranges_m = np.sqrt(squares - 2 * ground_m @ self._antenna_m[:, :2].T + ground_squares)
        return self.split(ranges_m - np.sqrt(squares))

    def image(self, history: PhaseHistory) -> np.ndarray:
        """The complex image, in focus everywhere but still distorted: read it with `sample`."""
        image = to_image(self.spectrum(history))
        corners_m = self.spacing_m * self.shape / 2 * np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
        worst_rad = np.ptp(self.appearance(corners_m)[1], axis=1).max() * self._wavenumbers[-1]
        if worst_rad < _HARMLESS_RAD:
            return image
        # The error grows as the square of the distance; one filter serves a tile over which it is even.
        reach_m = float(np.linalg.norm(corners_m[-1]))
        core = np.clip(_HARMLESS_RAD * reach_m / worst_rad / self.spacing_m, 48, 512).astype(int)
        out = np.zeros_like(image)
        for where, weights, seen_m in self.tiles(core, 16 + int(2 * worst_rad)):
            true_m = 2 * seen_m - self.appearance(seen_m)[0]
            factor = self.correction(self.appearance(true_m)[1], weights.shape)
            out[where] += to_image(to_spectrum(image[where]) * factor) * weights
        return out

    def tiles(self, core: np.ndarray, margin: int) -> Iterator[Subscene]:
        """Overlapping parts of about `core` pixels, with `margin` more on each side across the range."""
        for rows, row_weights in _tiles(self.shape[0], core[0], 8):
            for columns, column_weights in _tiles(self.shape[1], core[1], margin):
                middle = np.array([rows[len(rows) // 2], columns[len(columns) // 2]])
                yield Subscene(
                    np.ix_(rows % self.shape[0], columns % self.shape[1]),
                    np.outer(row_weights, column_weights),
                    (middle - np.array(self.shape) / 2) * self.spacing_m,
                )

    def check_within(self, point_m: np.ndarray) -> None:
        """Refuse a horizontal scene position that the image does not hold."""
        if not np.all(np.abs(self.axes[::-1] @ point_m) < self.extent_m / 2):
            raise OnboardError(
                f"--region lies outside the scene, {math.hypot(*point_m):.0f} m from its centre; "
                f"give a point within {self.extent_m.min() / 2:.0f} m of that"
            )

    def places(self, points_m: np.ndarray) -> np.ndarray:
        """The image's (row, column) at horizontal scene positions (..., 2)."""
        seen_m = self.appearance(points_m @ self.axes[::-1].T)[0]
        return seen_m / self.spacing_m + np.array(self.shape) / 2

    def sample(self, image: np.ndarray, points_m: Lattice, shape: tuple[int, int]) -> np.ndarray:
        """The image on a lattice of true horizontal scene positions; NaN beyond its edges."""
        rows, columns = _spline_upsampled(lambda i, j: self.places(points_m(i, j)), shape)
        values = at_points(image, rows, columns, 12)
        return np.where(values == 0, np.nan, values)


def _spline_upsampled(function: Lattice, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The components of a smooth `function(rows, columns)`, on a lattice, from its values at a few."""
    picks = [np.unique(np.linspace(0, size - 1, _SPLINE_KNOTS).round().astype(int)) for size in shape]
    down, across = (
        make_interp_spline(pick, np.eye(len(pick)), k=min(3, len(pick) - 1))(np.arange(size))
        for pick, size in zip(picks, shape, strict=True)
    )
    return [down @ part @ across.T for part in np.moveaxis(function(*picks), -1, 0)]


def _tiles(size: int, core: int, margin: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Indices, which may pass the ends, and weights that add up to one along an axis."""
    count = max(round(size / core), 1)
    if count == 1:
        yield np.arange(size), np.ones(size, np.float32)
        return
    step = size / count
    fade = step / 4
    length = min(even_size(step + fade + 2 * margin), size)
    for tile in range(count):
        middle = (tile + 0.5) * step
        indices = round(middle) - length // 2 + np.arange(length)
        yield indices, np.clip((step / 2 - abs(indices - middle)) / fade + 0.5, 0, 1).astype(np.float32)
