"""The path that is imaged, and how it returns to the best estimate as later echoes revise that.

A jump would tear every aperture across it, and no return at all would let the map wander. So the offset is
steered away by the linear regulator that minimises the squares of the blur and of the map's error together.
An offset with the acceleration a, and the velocity d along the track, bends the range along a line of sight u
by u·a − 2v·d/R. So a wide beam's wrong speed stays in focus together with a vertical acceleration.
An offset of velocity across the track blurs nothing only as a rigid turn of the whole path, so it grows and
turns with the velocity that is flown.
"""

import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from onboard._geometry.pose import PathSigmas
from onboard._settings import Settings
from onboard._stages.autofocus.correction import PathCorrection
from onboard._stages.imaging.blur import TAPERED
from onboard.pipeline import Sensor

OFFSET_HOPS = 8  # over which the path is compared with the estimate
_SMEAR = 0.03  # of the resolution, RMS: it costs as much as a map that is as far out as the fixes leave it
_SWING_RAD = 0.05  # of the beam, beyond the aperture
_UNSEEN = 0.03  # the weight of an acceleration that no line of sight shows
_FASTEST_HOPS = 8
_MOST_KNOTS = 200


class Aperture(NamedTuple):
    """About what synthesis will make of the settings: the resolution, and the angle of all looks together."""

    resolution_m: float
    span_rad: float

    @classmethod
    def of(cls, sensor: Sensor, settings: Settings) -> "Aperture":
        widest_rad, product_m = 1.5 * sensor.az_beamwidth_rad, TAPERED * sensor.wavelength_m / 2
        look_rad = min(product_m / settings.resolution_m, widest_rad)
        return cls(product_m / look_rad, min(look_rad * (settings.looks + 1) / 2, widest_rad))


def steering_gain(
    los_m: np.ndarray, speed_mps: float, sigmas: PathSigmas, aperture: Aperture, hop_s: float
) -> np.ndarray:
    """(3, 6): the acceleration for an offset of position and velocity, all in the track frame.

    `los_m` (points, 3) are in that frame too, and sample the swath.
    """
    ranges_m = np.linalg.norm(los_m, axis=1, keepdims=True)
    ahead = np.array([aperture.span_rad / 2 + _SWING_RAD, 0, 0])
    unit = np.vstack([los_m / ranges_m - ahead, los_m / ranges_m + ahead])
    # Metres on the map, for 1 m/s of closing.
    lever_s = np.maximum(np.vstack([ranges_m] * 2) / speed_mps, _FASTEST_HOPS * hop_s)
    map_m = math.hypot(sigmas.position_m, float(lever_s.mean()) * sigmas.velocity_mps)
    # What is asked of the map's error, as the time for which an acceleration would have to last to make it.
    spread_s = lever_s * aperture.span_rad / math.sqrt(12)
    lasting_s = np.maximum(spread_s * map_m / (_SMEAR * aperture.resolution_m), _FASTEST_HOPS * hop_s)
    # Each row is one error, in metres. The columns are position, velocity and acceleration.
    blur, shift = np.zeros((2, len(unit), 9))
    blur[:, 3:4], blur[:, 6:], shift[:, 3:6] = -2 * lasting_s, unit * lever_s * lasting_s, unit * lever_s
    cost = (blur.T @ blur + shift.T @ shift) / len(unit)
    cost[:3, :3] += np.eye(3)
    cost[6:, 6:] += np.eye(3) * np.mean(_UNSEEN * lever_s * lasting_s) ** 2
    # In units of a typical time, the equation stays well conditioned for every radar.
    unit_s = math.sqrt(np.mean(lever_s * lasting_s))
    scales = np.repeat(unit_s ** -np.arange(3.0), 3)
    cost *= np.outer(scales, scales)
    dynamics, control = np.eye(6, k=3), np.eye(6, 3, k=-3)
    riccati = linalg.solve_continuous_are(dynamics, control, cost[:6, :6], cost[6:, 6:], s=cost[:6, 6:])
    return -np.linalg.solve(cost[6:, 6:], riccati[3:] + cost[6:, :6]) / scales[:6] / unit_s**2


class SteeredPath:
    """The correction that is final, up to the knot `last`. It starts at zero."""

    def __init__(self, hop_s: float, last: int) -> None:
        self.last, self._hop_s = last, hop_s
        self._states = deque([np.zeros((2, 3))] * 2, maxlen=_MOST_KNOTS)
        self._steered_mps = np.zeros((1, 3))  # the last velocities, with all the steering since added

    @property
    def correction(self) -> PathCorrection:
        position_m, velocity_mps = np.array(self._states).swapaxes(0, 1)
        return PathCorrection(self._hop_s, self.last + 1 - len(self._states), position_m, velocity_mps)

    def extend(self, flown_mps: np.ndarray, best: PathCorrection, gain: np.ndarray, axes: np.ndarray) -> None:
        """Follow `best`, whose knots include the present last one, at the offset that the path has from it.

        Args:
            flown_mps: The navigated velocity at that knot, and at each one to add.
            gain: For the track frame, whose rows are `axes`.
        """
        done = self.last + 1 - best.first
        past_mps = self._steered_mps[-done:]
        offset_mps = np.mean(past_mps - best.velocity_mps[done - len(past_mps) : done], axis=0)
        for k, (before_mps, after_mps) in enumerate(pairwise(flown_mps), done):
            position_m, velocity_mps = self._states[-1]
            offset = np.concatenate([axes @ (position_m - best.position_m[k - 1]), axes @ offset_mps])
            change_mps = after_mps - before_mps
            turned_mps = (before_mps @ change_mps) * offset_mps - (offset_mps @ change_mps) * before_mps
            step_mps = self._hop_s * (gain @ offset) @ axes + turned_mps / max(before_mps @ before_mps, 1.0)
            offset_mps = offset_mps + step_mps
            next_mps = best.velocity_mps[k] + offset_mps
            next_m = position_m + self._hop_s * (velocity_mps + next_mps) / 2
            self._states.append(np.array([next_m, next_mps]))
            self._steered_mps = np.vstack([self._steered_mps + step_mps, next_mps])[-OFFSET_HOPS:]
            self.last += 1
