"""The Doppler centroid's bias from scene contrast: brighter ground ahead of the beam moves it forward.

Let ξ be the beam's travel over the ground, in standard deviations of its pattern, and p the log of a range
bin's power. For a Gaussian pattern, whatever the ground, the centroid lies p′(ξ) standard deviations ahead of
the beam's centre, and the spectrum's variance is 1 + p″(ξ) times that of uniform ground. Power and width are
both measured, so a small Kalman filter for each bin finds p′ without delay.
"""

import math
from typing import Any

import numpy as np
from numba import float64

from onboard._geometry.pose import Pose
from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.attitude import bins
from onboard._stages.attitude.swath import PATTERN_SIGMA, ClutterSwath

LEVEL, SLOPE, CURVATURE = range(3)  # p, p′ and p″
_INITIAL_VARIANCES = 100.0, 0.1, 0.05
# The process model, per unit of travel. p″ decays and returns p′ to zero, and ground that has been uneven
# lately is expected to stay so.
_RESTORING, _DECAY = 0.6, 1.2
_CURVATURE_DRIFT, _UNEVEN_DRIFT = 0.06, 0.5
_WIDTH_NOISE = 5.0  # the variance of a width, over that of a log power
_WIDTH_LEARNING = 0.025  # of the real pattern's width, per unit of travel
_SHARE = 0.75  # of the estimate, which is noisy, that is taken as the bias
_PERSISTENCE = 2.0  # blocks over which the bias's error persists, and so cannot be averaged
_MODEL_ERROR = 0.8  # the pattern is not quite Gaussian, so a large p′ or p″ leaves an error of its own


class ContrastBiasFilter:
    """A filter for each of `count` bins. `travelled` is ξ so far, at mid-swath."""

    def __init__(self, count: int) -> None:
        self._states, self._covariances = np.zeros((count, 3)), np.zeros((count, 3, 3))
        self._usual_width = np.array([0.95])
        self._moves, self._biases = np.zeros((2, 2, count))
        self.travelled = 0.0
        self._last: tuple[Pose, float, float] | None = None

    @property
    def travel(self) -> np.ndarray:
        """Each bin's ξ between the last two updates."""
        return self._moves[0]

    def update(self, swath: ClutterSwath, pitch_rad: float, yaw_rad: float, table: np.ndarray) -> np.ndarray:
        """Each bin's bias and its variance, (2, bins), in standard deviations of the spectrum."""
        pose, sensor = swath.pose, swath.sensor
        was, was_pitch_rad, was_yaw_rad = self._last or (pose, pitch_rad, yaw_rad)
        self._last = pose, pitch_rad, yaw_rad
        turn_rad = math.remainder(pose.track_rad - was.track_rad, math.tau)
        _moves(
            table, sensor.gate_m, pose.axes @ (pose.position_m - was.position_m),
            pitch_rad, yaw_rad, pitch_rad - was_pitch_rad, yaw_rad - was_yaw_rad - sensor.side * turn_rad,
            pose.roll_rad - was.roll_rad, sensor.el_boresight_rad + pose.roll_rad,
            PATTERN_SIGMA * sensor.az_beamwidth_rad, PATTERN_SIGMA * sensor.el_beamwidth_rad,
            self._moves,
        )  # fmt: skip
        _update(table, self._moves, self._states, self._covariances, self._usual_width, self._biases)
        self.travelled += abs(self._moves[0, table.shape[1] // 2])
        return self._biases


@kernel(given(float64, 2), float64, given(float64), *[float64] * 8, written(float64, 2))
def _moves(
    table: Any, gate_m: float, flown: Any, pitch: float, yaw: float, pitched: float, yawed: float,
    rolled: float, boresight: float, az_sigma: float, el_sigma: float, out: Any,
) -> None:  # fmt: skip
    """Since the last block: each bin's travel ξ, and the change in p that is not due to it."""
    level, lean, sin, cos = math.cos(pitch), math.sin(pitch), math.sin(yaw), math.cos(yaw)
    along_axis = level * (flown[0] * cos - flown[1] * sin) + flown[2] * lean
    outward, downward = flown[0] * sin + flown[1] * cos, flown[0] * lean * cos - flown[2] * level
    for b, range_m in enumerate(table[bins.RANGE]):
        look = table[bins.LOOK_ANGLE, b]
        out_part, down_part = math.sin(look), math.cos(look)
        swing = pitched * down_part + yawed * level * out_part
        out[0, b] = (along_axis / range_m + swing) / az_sigma
        # Ground walks through the bin's edges, and through the elevation pattern.
        nearer = outward * out_part + downward * down_part
        raised = (downward * out_part - outward * down_part) / range_m
        gained = (boresight - look) / el_sigma**2 * (raised - rolled) - raised * down_part / out_part
        out[1, b] = nearer * (table[bins.INFLOW, b] / gate_m + 3 / range_m) + gained


@inline
def _predict(x: Any, covariance: Any, step: float) -> None:
    """Move a bin's filter on by `step` of travel."""
    span = abs(step)
    spring, fade = -_RESTORING * step, 1 / (1 + _DECAY * span)
    for matrix in (x.reshape(3, 1), covariance):
        for j in range(matrix.shape[1]):
            level, slope, curvature = matrix[LEVEL, j], matrix[SLOPE, j], matrix[CURVATURE, j]
            matrix[LEVEL, j] = level + step * (slope + step * curvature / 2)
            matrix[SLOPE, j] = slope + step * curvature
            matrix[CURVATURE, j] = fade * (curvature + spring * matrix[SLOPE, j])
    for j in range(3):
        level, slope, curvature = covariance[j, LEVEL], covariance[j, SLOPE], covariance[j, CURVATURE]
        covariance[j, LEVEL] = level + step * (slope + step * curvature / 2)
        covariance[j, SLOPE] = slope + step * curvature
        covariance[j, CURVATURE] = fade * (curvature + spring * covariance[j, SLOPE])
    covariance[CURVATURE, CURVATURE] += span * (
        _CURVATURE_DRIFT + _UNEVEN_DRIFT * (x[SLOPE] ** 2 + x[CURVATURE] ** 2)
    )


@inline
def _observe(x: Any, covariance: Any, which: int, value: float, variance: float) -> None:
    column = covariance[0, which], covariance[1, which], covariance[2, which]
    total, innovation = column[which] + variance, value - x[which]
    for i in range(3):
        x[i] += column[i] * innovation / total
        for j in range(3):
            covariance[i, j] -= column[i] * column[j] / total


@kernel(
    given(float64, 2), given(float64, 2), written(float64, 2), written(float64, 3),
    written(float64), written(float64, 2),
)  # fmt: skip
def _update(table: Any, moves: Any, states: Any, covariances: Any, usual: Any, out: Any) -> None:
    """Take a block's table. A bin starts afresh after a block with no echo, or a jump of the beam."""
    travel, gain, width, count = moves[0], moves[1], 0.0, 0.0
    for b in range(len(states)):
        x, covariance = states[b], covariances[b]
        if table[bins.VARIANCE, b] == np.inf:
            covariance[:] = 0.0
            out[:, b] = 0.0
            continue
        if covariance[LEVEL, LEVEL] == 0 or abs(travel[b]) > 1:
            x[:] = 0.0
            covariance[:] = 0.0
            for i in range(3):
                covariance[i, i] = _INITIAL_VARIANCES[i]
            x[LEVEL] = table[bins.LOG_POWER, b]
        else:
            x[LEVEL] += gain[b]
            _predict(x, covariance, travel[b])
        noise = 1 / table[bins.SAMPLES, b]
        covariance[LEVEL, LEVEL] += noise * travel[b] ** 2  # the inflow is measured from speckle too
        curvature = min(table[bins.WIDTH, b] / usual[0], 3.0) - 1
        _observe(x, covariance, LEVEL, table[bins.LOG_POWER, b], noise)
        _observe(x, covariance, CURVATURE, curvature, _WIDTH_NOISE * noise)
        x[SLOPE] = min(max(x[SLOPE], -3.0), 3.0)
        out[0, b] = _SHARE * x[SLOPE]
        out[1, b] = _PERSISTENCE * (
            covariance[SLOPE, SLOPE] + _MODEL_ERROR * (x[SLOPE] ** 2 + x[CURVATURE] ** 2)
        )
        width += curvature * abs(travel[b])
        count += 1
    usual[0] *= 1 + _WIDTH_LEARNING * width / max(count, 1)
