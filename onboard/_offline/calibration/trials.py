"""How sharp the bright points are for trial errors, and how fast that changes with them.

`errors` are always a clock offset in seconds and 1/R of a middling point's true range. The curvature of a
point's range is linear in that, as it is not in the delay itself.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from onboard._offline.calibration.echoes import HeldEchoes
from onboard._offline.calibration.path import SampledPath
from onboard._offline.calibration.picking import FEWEST_PULSES, pick_scatterers
from onboard._offline.calibration.scatterers import PointAperture, RangeModel, Scatterer

_TRIALS_AT_ONCE = 2000
_WIDEST_RAD = 1.0


class Trials:
    """`path` counts its time as `echoes` do. Offsets up to `reach_s` either way may be tried.

    Attributes:
        points: The bright ones, as a glance shows them. There may be none.
        bounds: The least errors and the greatest, (2, 2).
    """

    def __init__(self, echoes: HeldEchoes, path: SampledPath, reach_s: float) -> None:
        sensor, self._echoes = echoes.sensor, echoes
        self._speed_mps = max(path.cruise_mps, 1e-6)
        self._beam_rad = _WIDEST_RAD / 2 if sensor.spot else min(sensor.az_beamwidth_rad, _WIDEST_RAD)
        above_m = abs(float(np.median(np.interp(echoes.t_s, path.t_s, path.above_m))))
        glance_s = _glance_s(echoes, path, self._speed_mps, above_m)
        self._model, self.shortest_s = RangeModel(path, glance_s), 1.5 * glance_s
        self.points = pick_scatterers(echoes, glance_s, self._speed_mps)
        middle_s, self._range_m, _ = np.median(self.points or [Scatterer(0, sensor.ranges_m[-1], 0)], axis=0)
        # The log must cover the middle of the echoes, and no point can be nearer than the ground.
        offsets_s = (path.t_s[[1, -2]] - middle_s).clip(-reach_s, reach_s)
        ranges_m = 2 * max(self._range_m, above_m), max(above_m, self._range_m / 8)
        self.bounds = np.column_stack([offsets_s, np.reciprocal(ranges_m)])

    def bias_m(self, per_m: ArrayLike) -> np.ndarray:
        """By how much the echoes' ranges are too long."""
        return self._range_m - 1 / np.asarray(per_m)

    def longest_s(self, errors: np.ndarray) -> float:
        """Beyond this aperture, the beam or the echoes have ended."""
        return min(self._beam_rad / errors[1] / self._speed_mps, 2 * self._echoes.t_s[-1])

    def ranges_m(
        self, point: Scatterer, t_s: np.ndarray, offsets_s: ArrayLike, per_m: ArrayLike, steady: bool = False
    ) -> np.ndarray:
        """(offsets, values of 1/R, times)."""
        biases_m = self.bias_m(np.atleast_1d(per_m))
        return self._model.ranges_m(point, t_s, np.atleast_1d(offsets_s), biases_m, steady)

    def aperture(self, point: Scatterer, span_s: float, errors: np.ndarray | None = None) -> PointAperture:
        """Without `errors` it follows only the point's range rate."""
        dwell_s = self._beam_rad * point.range_m / self._speed_mps
        rows = self._echoes.rows(point.t_s, max(min(span_s, dwell_s), self.shortest_s))
        t_s = self._echoes.t_s[rows]
        if errors is None:
            ranges_m = point.range_m + point.rate_mps * (t_s - point.t_s)
        else:
            ranges_m = self.ranges_m(point, t_s, *errors)[0, 0]
        return PointAperture(self._echoes, point, rows, ranges_m)

    def sharpness(
        self, apertures: list[PointAperture], offsets_s: ArrayLike, per_m: ArrayLike, steady: bool = False
    ) -> np.ndarray:
        """(points, offsets, values of 1/R)."""
        runs = math.ceil(np.size(offsets_s) * np.size(per_m) / _TRIALS_AT_ONCE)
        parts = [
            [each.sharpness(self.ranges_m(each.point, each.t_s, part, per_m, steady)) for each in apertures]
            for part in np.array_split(np.atleast_1d(offsets_s), runs)
        ]
        return np.concatenate(parts, axis=1)

    def axes(self, middle: np.ndarray, reach: np.ndarray, counts: ArrayLike) -> list[np.ndarray]:
        """The offsets and the values of 1/R of a grid, as far as it lies within the bounds."""
        ends = np.clip([middle - reach, middle + reach], *self.bounds)
        return [np.unique(np.linspace(*each)) for each in zip(*ends, np.broadcast_to(counts, 2), strict=True)]

    def information(self, apertures: list[PointAperture], errors: np.ndarray) -> np.ndarray:
        """(points, 2, 2): the mean square of the blurring phase, for each unit of the two errors."""
        steps = np.array([self._model.glance_s / 8, errors[1] / 100])
        matrices = []
        for each in apertures:
            ranges_m = self.ranges_m(each.point, each.t_s, *(errors + steps * [[-1], [0], [1]]).T)
            changes_m = np.array([ranges_m[2, 1] - ranges_m[0, 1], ranges_m[1, 2] - ranges_m[1, 0]])
            slopes = each.phases_rad(changes_m) / (2 * steps[:, None])
            matrices.append(slopes @ slopes.T)
        return np.array(matrices)

    def per_radian(self, information: np.ndarray) -> np.ndarray:
        """How far each error can go, with the other's help, for a radian of blur. It is never infinite."""
        spans = np.ptp(self.bounds, axis=0) + 1e-9
        scaled = information * np.outer(spans, spans) + 1e-3 * np.eye(2)
        return np.sqrt(np.linalg.inv(scaled).diagonal()) * spans


def _glance_s(echoes: HeldEchoes, path: SampledPath, speed_mps: float, above_m: float) -> float:
    """The time in which the range's curvature, with the path's own, makes a phase of π."""
    sensor, t_s, sampled_s = echoes.sensor, echoes.t_s, path.t_s[1:-1:20]
    curvature_mps2 = speed_mps**2 / max(float(np.percentile(sensor.ranges_m, 30)), above_m)
    glance_s = math.sqrt(2 * sensor.wavelength_m / curvature_mps2)
    for _ in range(3):
        sway_mps = path.velocity_mps(sampled_s + glance_s / 4, glance_s / 2)
        sway_mps -= path.velocity_mps(sampled_s - glance_s / 4, glance_s / 2)
        sway_mps2 = math.sqrt(np.mean(sway_mps**2)) * 2 / glance_s
        glance_s = math.sqrt(2 * sensor.wavelength_m / (curvature_mps2 + sway_mps2))
    return max(min(glance_s, t_s[-1] / 3), (FEWEST_PULSES + 2) * t_s[-1] / len(t_s), 1e-6)
