"""The Doppler centroid's bias from scene contrast: brighter ground ahead of the beam moves it forward.

Let ξ be the beam's travel over the ground, in standard deviations of its pattern, and p the log of a range
bin's power. For a Gaussian pattern, whatever the ground, the centroid lies p′(ξ) standard deviations ahead of
the beam's centre, and the spectrum's variance is 1 + p″(ξ) times that of uniform ground. Power and width are
both measured, so a small Kalman filter for each bin finds p′ without delay. Since p″ averages to zero, the
mean width is that of the real pattern, whatever the radar says of it. A PRF too low to give the width leaves
the power alone, which finds p′ a little late.
"""

import math
from typing import Any

import numpy as np
from numba import boolean, float64

from onboard._geometry.pose import Pose
from onboard._kernels.cpu.jit import inline, kernel, written
from onboard._stages.attitude import bins, kalman
from onboard._stages.attitude.swath import PATTERN_SIGMA, ClutterSwath

_LEVEL, _SLOPE, _CURVATURE = range(3)  # p, p′ and p″
_INITIAL_VARIANCES = 100.0, 0.3, 0.2
# The process model, per unit of travel. p″ decays, and ground that has been uneven lately stays so.
_DECAY = 1.2
_CURVATURE_DRIFT, _UNEVEN_DRIFT = 0.06, 1.0
_WIDTH_NOISE = 5.0  # the variance of a width, over that of a log power
_WIDTH_LEARNING = 0.2  # of the real pattern's width, per unit of travel
_SHARE = 0.75  # of the estimate, which is noisy, that is taken as the bias
_PERSISTENCE = 2.0  # blocks over which the bias's error persists, and so cannot be averaged


class ContrastBiasFilter:
    """A filter for each of `count` bins."""

    def __init__(self, count: int) -> None:
        self._states, self._covariances = np.zeros((count, 3)), np.zeros((count, 3, 3))
        self._usual_width = np.ones(1)
        self._last: tuple[Pose, float, float] | None = None

    def update(
        self, swath: ClutterSwath, pitch_rad: float, yaw_rad: float, table: np.ndarray, has_width: bool
    ) -> None:
        """Fill the table's BIAS and BIAS_VARIANCE."""
        pose, sensor = swath.pose, swath.sensor
        was, was_pitch_rad, was_yaw_rad = self._last or (pose, pitch_rad, yaw_rad)
        self._last = pose, pitch_rad, yaw_rad
        ahead_m, outward_m, up_m = (pose.axes @ (pose.position_m - was.position_m)).tolist()
        level, sigma_rad = math.cos(pitch_rad), PATTERN_SIGMA * sensor.az_beamwidth_rad
        along_m = level * (ahead_m * math.cos(yaw_rad) - outward_m * math.sin(yaw_rad))
        along_m += up_m * math.sin(pitch_rad)
        turned_rad = sensor.side * math.remainder(pose.track_rad - was.track_rad, math.tau)
        pitched_rad, yawed_rad = pitch_rad - was_pitch_rad, level * (yaw_rad - was_yaw_rad - turned_rad)
        rolled_rad = 0.0 if pose.roll_assumed or was.roll_assumed else pose.roll_rad - was.roll_rad
        rolled = rolled_rad / (PATTERN_SIGMA * sensor.el_beamwidth_rad) ** 2
        _update(
            table, along_m / sigma_rad, pitched_rad / sigma_rad, yawed_rad / sigma_rad,
            rolled, sensor.el_boresight_rad + pose.roll_rad, has_width,
            self._states, self._covariances, self._usual_width,
        )  # fmt: skip


@inline
def _moved(level: float, slope: float, curvature: float, travel: float) -> tuple[float, float, float]:
    level, slope = level + travel * (slope + travel * curvature / 2), slope + travel * curvature
    return level, slope, curvature / (1 + _DECAY * abs(travel))


@inline
def _predict(x: Any, c: Any, travel: float) -> None:
    """Move a bin's state `x` and its covariance `c` on."""
    x[0], x[1], x[2] = _moved(x[0], x[1], x[2], travel)
    for j in range(3):
        c[0, j], c[1, j], c[2, j] = _moved(c[0, j], c[1, j], c[2, j], travel)
    for i in range(3):
        c[i, 0], c[i, 1], c[i, 2] = _moved(c[i, 0], c[i, 1], c[i, 2], travel)
    uneven = x[_SLOPE] ** 2 + x[_CURVATURE] ** 2
    c[_CURVATURE, _CURVATURE] += abs(travel) * (_CURVATURE_DRIFT + _UNEVEN_DRIFT * uneven)


@inline
def _observe(x: Any, covariance: Any, which: int, value: float, variance: float) -> None:
    column = covariance[0, which], covariance[1, which], covariance[2, which]
    kalman.observe(x, covariance, column, value - x[which], column[which] + variance)


@kernel(
    written(float64, 2), *[float64] * 5, boolean, written(float64, 2), written(float64, 3), written(float64)
)
def _update(
    table: Any, along: float, pitched: float, yawed: float, rolled: float, boresight_rad: float,
    has_width: bool, states: Any, covariances: Any, usual: Any,
) -> None:  # fmt: skip
    """Take a block's table, and the antenna's motion since the last.

    `along`, `pitched` and `yawed` are over the azimuth pattern's standard deviation, and `rolled` is over
    the elevation pattern's variance. A bin starts afresh after a block with no echo, or a jump of the beam.
    """
    excess = count = 0.0
    for b in range(len(states)):
        x, covariance, cosine = states[b], covariances[b], table[bins.LOOK_COSINE, b]
        if table[bins.VARIANCE, b] == np.inf:
            covariance[_LEVEL, _LEVEL] = 0.0
            continue
        travel = along / table[bins.RANGE, b] + pitched * cosine + yawed * math.sqrt(1 - cosine**2)
        if covariance[_LEVEL, _LEVEL] == 0 or abs(travel) > 1:
            x[0], x[1], x[2] = table[bins.LOG_POWER, b], 0.0, 0.0
            covariance[:] = 0.0
            for i in range(3):
                covariance[i, i] = _INITIAL_VARIANCES[i]
        else:
            x[_LEVEL] += rolled * (math.acos(cosine) - boresight_rad)
            _predict(x, covariance, travel)
        noise, spread_hz = 1 / table[bins.SAMPLES, b], table[bins.SPREAD, b]
        _observe(x, covariance, _LEVEL, table[bins.LOG_POWER, b], noise)
        if has_width:
            curvature = min(max(table[bins.WIDTH, b] / usual[0], -1.0), 3.0) - 1
            _observe(x, covariance, _CURVATURE, curvature, _WIDTH_NOISE * noise)
            excess, count = excess + curvature * min(abs(travel), 1.0), count + 1
        x[_SLOPE] = min(max(x[_SLOPE], -3.0), 3.0)
        table[bins.BIAS, b] = _SHARE * x[_SLOPE] * spread_hz
        # No pattern is quite Gaussian, so a large p′ or p″ leaves an error of its own.
        variance = covariance[_SLOPE, _SLOPE] + x[_SLOPE] ** 2 + x[_CURVATURE] ** 2
        table[bins.BIAS_VARIANCE, b] = _PERSISTENCE * variance * spread_hz**2
    usual[0] = max(usual[0] * (1 + _WIDTH_LEARNING * excess / max(count, 1)), 0.1)
