"""A bright point: how a path says that its range runs, and how well that focuses it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from onboard._offline.calibration.echoes import HeldEchoes, run_means
from onboard._offline.calibration.path import SampledPath

_ROWS = 64  # to which an aperture is summed, once its point's own phase is taken off
RANGE_CELLS, _DOPPLER_CELLS, _FINER = 8, 5, 4  # on each side of a point, and the steps in a cell


class Scatterer(NamedTuple):
    """A point's range and range rate at one time, as the echoes have them."""

    t_s: float
    range_m: float
    rate_mps: float


class Focus(NamedTuple):
    """A point at its peak.

    Attributes:
        power: Of the mean over the pulses, so that a longer aperture that is in focus keeps it.
        contrast: The power over the median of its surroundings.
        blur_rad: The RMS phase error that would spread it as it is spread.
    """

    scatterer: Scatterer
    power: float
    contrast: float
    blur_rad: float


@dataclass(frozen=True)
class RangeModel:
    """Puts a point on the ground by its range and rate, and gives its ranges at other times.

    Attributes:
        glance_s: A time so short that a point needs no focusing in it.
    """

    path: SampledPath
    glance_s: float

    def ranges_m(
        self,
        point: Scatterer,
        t_s: np.ndarray,
        offsets_s: np.ndarray,
        biases_m: np.ndarray,
        steady: bool = False,
    ) -> np.ndarray:
        """(offsets, biases, times). A bias is by how much the echoes' ranges are too long.

        Args:
            steady: Take the path as straight and steady, whatever it is.
        """
        path, now_s, lag_s = self.path, point.t_s + offsets_s[:, None, None], t_s - point.t_s
        velocity_mps = path.velocity_mps(now_s, self.glance_s)
        east_mps, north_mps, up_mps = velocity_mps
        speed_mps, above_m = np.hypot(east_mps, north_mps) + 1e-9, np.interp(now_s, path.t_s, path.above_m)
        range_m = np.maximum(point.range_m - biases_m[:, None], np.maximum(above_m, point.range_m / 20))
        ground_m = np.sqrt(np.maximum(range_m**2 - above_m**2, 0))
        along_m = np.clip((up_mps * above_m - point.rate_mps * range_m) / speed_mps, -ground_m, ground_m)
        right_m = np.copysign(np.sqrt(ground_m**2 - along_m**2), np.interp(now_s, path.t_s, path.side))
        sight_m = [
            (along_m * east_mps + right_m * north_mps) / speed_mps,
            (along_m * north_mps - right_m * east_mps) / speed_mps,
            -above_m,
        ]
        moved_m = velocity_mps * lag_s if steady else path.at(now_s + lag_s) - path.at(now_s)
        ranges_m = np.sqrt(sum((sight_m[axis] - moved_m[axis]) ** 2 for axis in range(3)))
        # Where no place on the ground has the point's range and rate, the echoes' own still hold.
        rate_mps = -sum(sight_m[axis] * velocity_mps[axis] for axis in range(3)) / range_m
        return ranges_m - range_m + point.range_m + (point.rate_mps - rate_mps) * lag_s


class PointAperture:
    """The echoes along one point's supposed ranges, with their phase taken off, summed to a few rows."""

    def __init__(self, echoes: HeldEchoes, point: Scatterer, rows: slice, ranges_m: np.ndarray) -> None:
        sensor = self._sensor = echoes.sensor
        self.point, self._per_m = point, 4 * math.pi / sensor.wavelength_m
        width = 2 * math.ceil(RANGE_CELLS * max(sensor.resolution_m / sensor.gate_m, 1))
        nearest = np.rint((ranges_m - sensor.near_m) / sensor.gate_m).astype(int)
        gates = nearest[:, None] + fft.fftfreq(width, 1 / width).astype(int)
        near = np.take_along_axis(echoes.data[rows], gates.clip(0, sensor.gates - 1), 1)
        near[(gates < 0) | (gates >= sensor.gates)] = 0
        self._wavenumbers = 2 * np.pi * fft.fftfreq(width, sensor.gate_m)  # about the carrier's
        rest_m = ranges_m - sensor.near_m - nearest * sensor.gate_m
        turn_rad = np.outer(rest_m, self._wavenumbers) + (self._per_m * ranges_m % (2 * np.pi))[:, None]
        spectra = fft.fft(near) * phasors(turn_rad)
        self.t_s, self._ranges_m, self._spectra = run_means(
            min(_ROWS, len(ranges_m)), echoes.t_s[rows], ranges_m, spectra
        )
        self._signal = self._spectra.mean(axis=1).astype(np.complex64)
        self._signal /= np.linalg.norm(self._signal) + 1e-30

    def sharpness(self, ranges_m: np.ndarray) -> np.ndarray:
        """ln Σ I² over the Doppler spectrum, for each trial's ranges (..., rows). It ignores a shift."""
        turned = self._signal * phasors(self._per_m * (ranges_m - self._ranges_m))
        spectrum = fft.fft(turned, fft.next_fast_len(2 * len(self.t_s)), norm="ortho")
        return np.log(((spectrum.real**2 + spectrum.imag**2) ** 2).sum(axis=-1) + 1e-30)

    def phases_rad(self, change_m: np.ndarray) -> np.ndarray:
        """The part of some changes of range (..., rows) that blurs, weighted so that its norm is its RMS."""
        weights = np.sqrt(ndimage.uniform_filter1d(abs(self._signal), 9) + 1e-9)
        weights /= np.linalg.norm(weights)
        basis = np.linalg.qr(np.column_stack([weights, weights * (self.t_s - self.point.t_s)]))[0]
        weighted_rad = self._per_m * change_m * weights
        return weighted_rad - weighted_rad @ basis @ basis.T

    def focus(self, ranges_m: np.ndarray) -> Focus:
        sensor, (rows, width) = self._sensor, self._spectra.shape
        spectra = self._spectra * phasors(
            np.outer(ranges_m - self._ranges_m, self._per_m + self._wavenumbers)
        )
        steps = np.arange(-_DOPPLER_CELLS * _FINER, _DOPPLER_CELLS * _FINER + 1) / _FINER
        rates_mps = steps * sensor.wavelength_m / 2 * (rows - 1) / rows / np.ptp(self.t_s)
        aside_m = np.arange(-RANGE_CELLS * _FINER, RANGE_CELLS * _FINER + 1) * sensor.resolution_m / _FINER
        along = phasors(self._per_m * np.outer(rates_mps, self.t_s - self.point.t_s)) / rows
        power = abs(along @ spectra @ phasors(np.outer(self._wavenumbers, aside_m)) / width) ** 2
        close = power * (abs(aside_m) <= 1.5 * sensor.resolution_m)
        rate, gate = np.unravel_index(close.argmax(), close.shape)
        peak, background = power[rate, gate] + 1e-30, np.median(power) + 1e-30
        # The antenna's pattern spreads a point too, so the peak is compared with that of equal phases.
        line = ndimage.uniform_filter1d(
            along[rate] * (spectra @ phasors(self._wavenumbers * aside_m[gate])), 4
        )
        coherence = min(peak / (abs(line).sum() / width + 1e-30) ** 2, 1.0)
        point = self.point
        moved = Scatterer(point.t_s, point.range_m + float(aside_m[gate]), point.rate_mps + rates_mps[rate])
        return Focus(moved, peak, peak / background, math.sqrt(-math.log(coherence)))


def phasors(angle_rad: np.ndarray) -> np.ndarray:
    """exp(j·angle) in single precision, which is many times quicker than NumPy's complex `exp`."""
    single_rad, turns = angle_rad.astype(np.float32), np.empty(angle_rad.shape, np.complex64)
    turns.real, turns.imag = np.cos(single_rad), np.sin(single_rad)
    return turns
