"""Bright points: where they are in the echoes, how a path says that their ranges run, and their focus."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from onboard._offline.calibration.echoes import HeldEchoes, run_means
from onboard._offline.calibration.path import SampledPath

_MOST_GLANCES, _PARTS, _PER_PART = 96, 32, 2
_LEAST_CONTRAST = 12.0  # over the mean: about the brightest of a glance's speckle
_ROWS = 64  # to which an aperture is summed, once its point's own phase is taken off
_RANGE_CELLS, _DOPPLER_CELLS, _FINER = 8, 5, 4  # on each side of a point, and the steps in a cell
FEWEST_PULSES = 12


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
        width = 2 * math.ceil(_RANGE_CELLS * max(sensor.resolution_m / sensor.gate_m, 1))
        nearest = np.rint((ranges_m - sensor.near_m) / sensor.gate_m).astype(int)
        gates = nearest[:, None] + fft.fftfreq(width, 1 / width).astype(int)
        near = np.take_along_axis(echoes.data[rows], gates.clip(0, sensor.gates - 1), 1)
        near[(gates < 0) | (gates >= sensor.gates)] = 0
        self._wavenumbers = 2 * np.pi * fft.fftfreq(width, sensor.gate_m)  # about the carrier's
        rest_m = ranges_m - sensor.near_m - nearest * sensor.gate_m
        turn_rad = np.outer(rest_m, self._wavenumbers) + (self._per_m * ranges_m % (2 * np.pi))[:, None]
        spectra = fft.fft(near) * _phasors(turn_rad)
        self.t_s, self._ranges_m, self._spectra = run_means(
            min(_ROWS, len(ranges_m)), echoes.t_s[rows], ranges_m, spectra
        )
        self._signal = self._spectra.mean(axis=1).astype(np.complex64)
        self._signal /= np.linalg.norm(self._signal) + 1e-30

    def sharpness(self, ranges_m: np.ndarray) -> np.ndarray:
        """ln Σ I² over the Doppler spectrum, for each trial's ranges (..., rows). It ignores a shift."""
        turned = self._signal * _phasors(self._per_m * (ranges_m - self._ranges_m))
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
        spectra = self._spectra * _phasors(
            np.outer(ranges_m - self._ranges_m, self._per_m + self._wavenumbers)
        )
        steps = np.arange(-_DOPPLER_CELLS * _FINER, _DOPPLER_CELLS * _FINER + 1) / _FINER
        rates_mps = steps * sensor.wavelength_m / 2 * (rows - 1) / rows / np.ptp(self.t_s)
        aside_m = np.arange(-_RANGE_CELLS * _FINER, _RANGE_CELLS * _FINER + 1) * sensor.resolution_m / _FINER
        along = _phasors(self._per_m * np.outer(rates_mps, self.t_s - self.point.t_s)) / rows
        power = abs(along @ spectra @ _phasors(np.outer(self._wavenumbers, aside_m)) / width) ** 2
        close = power * (abs(aside_m) <= 1.5 * sensor.resolution_m)
        rate, gate = np.unravel_index(close.argmax(), close.shape)
        peak, background = power[rate, gate] + 1e-30, np.median(power) + 1e-30
        # The antenna's pattern spreads a point too, so the peak is compared with that of equal phases.
        line = ndimage.uniform_filter1d(
            along[rate] * (spectra @ _phasors(self._wavenumbers * aside_m[gate])), 4
        )
        coherence = min(peak / (abs(line).sum() / width + 1e-30) ** 2, 1.0)
        point = self.point
        moved = Scatterer(point.t_s, point.range_m + aside_m[gate], point.rate_mps + rates_mps[rate])
        return Focus(moved, peak, peak / background, math.sqrt(-math.log(coherence)))


def _phasors(angle_rad: np.ndarray) -> np.ndarray:
    single_rad, phasors = angle_rad.astype(np.float32), np.empty(angle_rad.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(single_rad), np.sin(single_rad)
    return phasors


def pick_scatterers(echoes: HeldEchoes, glance_s: float, speed_mps: float) -> list[Scatterer]:
    """The few that stand out most in each part of the flight."""
    duration_s = echoes.t_s[-1]
    count = min(int(duration_s / glance_s), _MOST_GLANCES)
    picked = []
    for middles_s in np.array_split((np.arange(count) + 0.5) * duration_s / max(count, 1), _PARTS):
        found = [each for middle_s in middles_s for each in _glance(echoes, middle_s, glance_s, speed_mps)]
        own: list[Scatterer] = []
        for _, point in sorted(found, reverse=True):
            if len(own) < _PER_PART and not any(_are_one(echoes, point, other) for other in own):
                own.append(point)
        picked += own
    return picked


def _are_one(echoes: HeldEchoes, one: Scatterer, two: Scatterer) -> bool:
    walk_m = (one.rate_mps + two.rate_mps) / 2 * (two.t_s - one.t_s)
    return abs(one.range_m + walk_m - two.range_m) < 4 * echoes.sensor.resolution_m


def _glance(
    echoes: HeldEchoes, middle_s: float, glance_s: float, speed_mps: float
) -> list[tuple[float, Scatterer]]:
    """The peaks of one range-Doppler map, each after its contrast."""
    sensor, rows = echoes.sensor, echoes.rows(middle_s, glance_s)
    data, t_s = echoes.data[rows], echoes.t_s[rows]
    if len(t_s) < FEWEST_PULSES or not data.any():
        return []
    interval_s, per_mps = float(np.ptp(t_s)) / (len(t_s) - 1), -2 / sensor.wavelength_m
    stated_hz = -per_mps * speed_mps * math.sin(sensor.squint_rad or 0.0)
    pairs = np.vdot(data[:-1], data[1:]) * np.exp(-2j * np.pi * stated_hz * interval_s)
    centroid_hz, lag_s = stated_hz + np.angle(pairs) / (2 * np.pi * interval_s), t_s - t_s.mean()
    gates = (
        np.arange(sensor.gates) + np.rint(centroid_hz / per_mps * lag_s / sensor.gate_m).astype(int)[:, None]
    )
    walked = np.take_along_axis(data, gates.clip(0, sensor.gates - 1), 1)
    walked *= _phasors(-2 * np.pi * centroid_hz * lag_s)[:, None]
    power = abs(fft.fft(walked, 2 * len(t_s), axis=0)) ** 2
    offsets_hz = fft.fftfreq(len(power), interval_s)
    # The middle of the beam, whose points stay in it for long.
    lit = abs(offsets_hz) <= max(abs(per_mps) * speed_mps * sensor.az_beamwidth_rad / 3, 1.5 / glance_s)
    power, offsets_hz = power[lit], offsets_hz[lit]
    reach = math.ceil(_RANGE_CELLS * sensor.resolution_m / sensor.gate_m)
    peaks = power.max(axis=0)
    contrast = peaks / (ndimage.median_filter(power.mean(axis=0), 4 * reach + 1) + 1e-4 * peaks.max())
    best = np.flatnonzero((peaks == ndimage.maximum_filter1d(peaks, reach)) & (contrast > _LEAST_CONTRAST))
    rates_mps = (centroid_hz + offsets_hz[power.argmax(axis=0)]) / per_mps
    return [(contrast[gate], Scatterer(t_s.mean(), sensor.ranges_m[gate], rates_mps[gate])) for gate in best]
