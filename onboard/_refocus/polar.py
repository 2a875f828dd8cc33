"""Spotlight images by the polar format, with the wavefront's curvature corrected.

The scene frame has its origin at the scene's centre and z up. Images lie in its plane z = 0, with
rows along ground range (y) and columns across it (x), and are sampled in `Polar`'s own axes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from onboard._errors import OnboardError
from onboard._stages.autofocus.resample import along_rows, at_points, phasor

_OVERSAMPLING = 1.3
_TAPS = 16
_FEWEST_PULSES = 32
_HARMLESS_RAD = 0.4


@dataclass(frozen=True)
class History:
    """A phase history. A point at q adds exp(−j·k·(|p − q| − |p|)), where p is the antenna.

    Attributes:
        samples: (pulses, frequencies) complex64.
        wavenumbers: k = 4πf/c, rising evenly.
        antenna_m: (pulses, 3), in the scene frame.
    """

    samples: np.ndarray
    wavenumbers: np.ndarray
    antenna_m: np.ndarray

    def without(self, error_m: np.ndarray) -> Self:
        """With each pulse's excess range taken out."""
        return replace(self, samples=self.samples * phasor(np.outer(error_m, self.wavenumbers)))


def to_image(spectrum: np.ndarray, axes: tuple[int, ...] = (0, 1)) -> np.ndarray:
    """The inverse transform, with the origin in the middle on both sides."""
    return fft.fftshift(fft.ifftn(fft.ifftshift(spectrum, axes), axes=axes, overwrite_x=True), axes)


def to_spectrum(image: np.ndarray, axes: tuple[int, ...] = (0, 1)) -> np.ndarray:
    return fft.fftshift(fft.fftn(fft.ifftshift(image, axes), axes=axes, overwrite_x=True), axes)


def even_size(least: float) -> int:
    """The first even number from `least` on that transforms fast."""
    return 2 * fft.next_fast_len(math.ceil(least / 2), real=True)


class Polar:
    """The geometry of one aperture: where each sample lies among the ground's spatial frequencies.

    Attributes:
        axes: Rows x and y, horizontal unit vectors in the scene frame; y points away from the radar.
        slopes: Each pulse's Kx/Ky, rising.
        cosines: Each pulse's Ky/k.
        centre_ky: Mao's Y₀.
        shape, spacing_m: Of the whole image, (y, x).
    """

    def __init__(self, history: History) -> None:
        if len(history.antenna_m) < _FEWEST_PULSES:
            raise OnboardError(f"the 2d method needs {_FEWEST_PULSES} pulses or more; give a longer aperture")
        self._antenna_m, self._wavenumbers = history.antenna_m, history.wavenumbers
        sights = -history.antenna_m[:, :2] / np.linalg.norm(history.antenna_m, axis=1, keepdims=True)
        first, last = (sight / np.linalg.norm(sight) for sight in sights[[0, -1]])
        with np.errstate(invalid="ignore", divide="ignore"):
            self.axes = np.array([side / np.linalg.norm(side) for side in (last - first, last + first)])
            self.cosines = sights @ self.axes[1]
            self.slopes = sights @ self.axes[0] / self.cosines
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
        self.cell_m = (
            2
            * np.pi
            / np.array(
                [np.ptp(self._wavenumbers) * self.cosines.mean(), self.centre_ky * np.ptp(self.slopes)]
            )
        )

    def frequencies(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Ky of each row and Kx of each column, in the spectrum of the image or of a chip of it."""
        ky, kx = (
            2 * np.pi * fft.fftshift(fft.fftfreq(*axis)) for axis in zip(shape, self.spacing_m, strict=True)
        )
        return ky + self.centre_ky, kx

    def spectrum(self, history: History) -> np.ndarray:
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

    def taper(self, window: Callable[[int], np.ndarray]) -> np.ndarray:
        """Weights for the whole spectrum that lay a window over the band and over the aperture."""
        ky, kx = self.frequencies(self.shape)
        slopes, k = kx / ky[:, None], self._wavenumbers
        band = np.interp(ky[:, None] / np.interp(slopes, self.slopes, self.cosines), k, window(len(k)))
        return (band * np.interp(slopes, self.slopes, window(len(self.slopes)))).astype(np.float32)

    def split(self, excess_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Excess ranges (..., pulses) as the shift (..., 2) in (y, x) that they cause, and the rest."""
        shifts = np.stack([self.cosines, self.cosines * self.slopes])
        shift_m = excess_m @ np.linalg.pinv(shifts)
        return shift_m, excess_m - shift_m @ shifts

    def appearance(self, points_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where ground points (..., 2) of (y, x) appear, and each pulse's range error, which blurs them."""
        ground_m = points_m @ self.axes[::-1]
        squares = np.sum(self._antenna_m**2, axis=1)
        ranges_m = np.sqrt(
            squares - 2 * ground_m @ self._antenna_m[:, :2].T + np.sum(ground_m**2, -1)[..., None]
        )
        return self.split(ranges_m - np.sqrt(squares))

    def image(self, history: History) -> np.ndarray:
        """The complex image, in focus everywhere but still distorted: read it with `sample`."""
        image = to_image(self.spectrum(history))
        corners_m = self.spacing_m * self.shape / 2 * np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
        worst_rad = np.ptp(self.appearance(corners_m)[1], axis=1).max() * self._wavenumbers[-1]
        if worst_rad < _HARMLESS_RAD:
            return image
        # The error grows as the square of the distance; one filter serves a tile over which it is even.
        reach_m = float(np.linalg.norm(corners_m[-1]))
        core = np.clip(_HARMLESS_RAD * reach_m / worst_rad / self.spacing_m, 48, 512).astype(int)
        return self.mosaic(image, core, 16 + int(2 * worst_rad), self._straighten)

    def _straighten(self, spectrum: np.ndarray, seen_m: np.ndarray) -> np.ndarray:
        true_m = 2 * seen_m - self.appearance(seen_m)[0]
        return spectrum * self.correction(self.appearance(true_m)[1], spectrum.shape)

    def mosaic(
        self,
        image: np.ndarray,
        core: np.ndarray,
        margin: int,
        treat: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """The image rebuilt from tiles of about `core` pixels, each through `treat(spectrum, centre_m)`."""
        out = np.zeros_like(image)
        for rows, row_weights in _tiles(self.shape[0], core[0], 8):
            for columns, column_weights in _tiles(self.shape[1], core[1], margin):
                middle = np.array([rows[len(rows) // 2], columns[len(columns) // 2]])
                where = np.ix_(rows % self.shape[0], columns % self.shape[1])
                spectrum = treat(
                    to_spectrum(image[where]), (middle - np.array(self.shape) / 2) * self.spacing_m
                )
                out[where] += to_image(spectrum) * np.outer(row_weights, column_weights)
        return out

    def places(self, points_m: np.ndarray) -> np.ndarray:
        """The image's (row, column) at horizontal scene positions (..., 2)."""
        seen_m = self.appearance(points_m @ self.axes[::-1].T)[0]
        return seen_m / self.spacing_m + np.array(self.shape) / 2

    def sample(self, image: np.ndarray, points_m: np.ndarray) -> np.ndarray:
        """The image at a regular lattice (rows, columns, 2) of true scene positions; NaN beyond its edges."""
        rows, columns = smoothly(lambda i, j: self.places(points_m[np.ix_(i, j)]), points_m.shape[:2])
        values = at_points(image, rows, columns, 12)
        return np.where(values == 0, np.nan, values)


def smoothly(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], shape: tuple[int, ...], knots: int = 12
) -> list[np.ndarray]:
    """The components of a smooth `function(rows, columns)`, on a lattice, from its values at a few."""
    from scipy.interpolate import make_interp_spline

    picks = [np.unique(np.linspace(0, size - 1, knots).round().astype(int)) for size in shape]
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
