"""The Doppler spectra's noise floor, as a noise-equivalent σ⁰ (NESZ), and the clutter's peak above it.

With a chirp the floor is the receiver's noise. With a shifted phase code it also holds the clutter's range
sidelobes, spread over all Doppler, so it rises with the scene's brightness, as the image's floor does.
"""

import math

import numpy as np

from onboard._geometry import beam as rays
from onboard._stages.mti.cpi import Cpi
from onboard.pipeline import Sensor

_MEMORY_S = 10.0
_PARTS = 8


class NoiseFloorEstimator:
    """Each gate's mean power per hertz, over about the last ten seconds."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self._floor, self._clutter = np.zeros((2, sensor.gates), np.float32)
        self._seconds = 0.0
        self._span = (0, 0)
        self._last_geometry: tuple | None = None

    def add(self, cpi: Cpi, floor: np.ndarray, clutter: np.ndarray) -> None:
        if not math.isfinite(floor.sum() + clutter.sum()):
            return
        if cpi.span != self._span:
            self._span, self._seconds = cpi.span, 0.0
        self._seconds = min(self._seconds + cpi.hop_s, _MEMORY_S)
        share, per_hz = cpi.hop_s / max(self._seconds, cpi.hop_s), 1 / (cpi.noise_bins * cpi.bin_hz)
        self._floor += share * (per_hz * floor - self._floor)
        self._clutter += share * (per_hz * clutter - self._clutter)
        self._last_geometry = cpi.geometry, cpi.knots_m, cpi.los

    def figures(self) -> dict[str, float]:
        """`nesz_db` needs calibration. Gates that do not reach the ground are left out."""
        if self._last_geometry is None:
            return {}
        sensor, (geometry, knots_m, los) = self._sensor, self._last_geometry
        gates = np.arange(*self._span)
        ranges_m = sensor.ranges_m[gates]
        los = np.stack([np.interp(ranges_m, knots_m, column) for column in los.T], axis=-1)
        usable = (los[:, 1] > 0.1) & (self._floor[gates] > 0) & (self._clutter[gates] > 0)
        if usable.sum() < _PARTS:
            return {}
        gates, ranges_m, los = gates[usable], ranges_m[usable], los[usable]
        rejection_db = 10 * np.log10(self._clutter[gates] / self._floor[gates])
        worst_db = min(np.median(part) for part in np.array_split(rejection_db, _PARTS))
        figures = {"clutter_rejection_db": np.median(rejection_db), "clutter_rejection_worst_db": worst_db}
        if sensor.gain:
            sines = los @ geometry.pose.axes @ geometry.elevation_axis(sensor)
            pattern = rays.two_way_amplitude(sines, sensor.el_beamwidth_rad) ** 2
            # The ground in one gate and one hertz.
            along_m = sensor.wavelength_m * ranges_m / (2 * max(geometry.pose.speed_mps, 1e-3))
            area_m2 = along_m * sensor.range_area_m / los[:, 1]
            unit = sensor.gain * area_m2 * np.maximum(pattern, 1e-12) / ranges_m**4
            figures["nesz_db"] = np.median(10 * np.log10(self._floor[gates] / unit))
        return {name: round(float(value), 2) for name, value in figures.items()}
