"""The standard error of the worse angle, from what the echoes show and what the navigation states.

The filter's own variance holds only speckle. Errors that persist are judged by their signs in the data: the
scatter of the bins' recent residuals, and the size of the correction for scene contrast. The two weights
are set so that 95% of reports lie within twice the total, on the flights of `onboard qualify`.

A bias that tilts evenly across the swath leaves no residual, for it fits as pitch against yaw. Scene contrast
makes one until the beam has moved far enough over the ground to measure it. And a roll that no sensor reports
brightens one edge of the swath, which `contrast_bias` takes for brighter ground ahead. The wider the beam,
the more slowly the ground changes, so that error grows as the square of the beamwidth.

Under squint an error of height looks like one of attitude, and an error of velocity turns the track from
which the angles are counted. The echoes show neither, so both are taken from the fixes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from onboard._geometry.pose import Pose, path_sigmas
from onboard._kernels.cpu.jit import given, kernel
from onboard._stages.attitude import bins
from onboard._stages.attitude.swath import PATTERN_SIGMA, ClutterSwath

_PATCHES = 12  # across the swath, whose errors are taken as independent
_SCATTER_WEIGHT = 3.0  # the fit and the residuals' averaging hide the rest
_CORRECTION_WEIGHT = 0.5
_FIRST_ERROR, _LEARNING_TRAVEL = 0.35, 0.4  # both in standard deviations of the pattern
_ROLL_RAD_PER_S = math.radians(0.5)  # RMS, in moderate turbulence
_TILT_SHARE = 0.5  # of the rotation that fits a tilt, that reaches the worse angle
_HEIGHT_SIGMAS = 1.5  # the height above the ground is so much less certain than a fix
_PRIOR_RAD = 0.3  # bounds the error in a direction that the swath cannot see


class ErrorBudget(NamedTuple):
    """Standard errors, each of the angle for which it is larger."""

    ground_rad: float  # from speckle and scene contrast
    roll_rad: float
    rad_per_m: float  # of an error in height

    @classmethod
    def of(
        cls, swath: ClutterSwath, covariance: np.ndarray, table: np.ndarray, age_s: float
    ) -> "ErrorBudget":
        """From the arguments of `kalman.correct` after it, `age_s` after the beam was acquired."""
        sensor, pose, (variance, rad_per_m) = swath.sensor, swath.pose, _from_bins(covariance, table)
        sigma_rad = PATTERN_SIGMA * sensor.az_beamwidth_rad
        crossing_s = sigma_rad * float(swath.ranges_m[sensor.gates // 2]) / pose.speed_mps
        first_rad = _FIRST_ERROR * sigma_rad * math.exp(-age_s / crossing_s / _LEARNING_TRAVEL)
        tilt = (
            pose.roll_assumed * _ROLL_RAD_PER_S * crossing_s / (PATTERN_SIGMA * sensor.el_beamwidth_rad) ** 2
        )
        return cls(math.sqrt(variance + first_rad**2), _TILT_SHARE * tilt * sigma_rad, rad_per_m)

    @property
    def echoes_rad(self) -> float:
        return math.hypot(self.ground_rad, self.roll_rad)

    def sigma_rad(self, pose: Pose) -> float:
        position_m, velocity_mps = path_sigmas(pose) or (0.0, 0.0)
        height_m, track_rad = _HEIGHT_SIGMAS * position_m, velocity_mps / pose.speed_mps
        return math.hypot(self.echoes_rad, self.rad_per_m * height_m, track_rad)


@kernel(given(float64, 2), given(float64, 2))
def _from_bins(covariance: Any, table: Any) -> Any:
    """The variance that the echoes show, and the error for each metre of height."""
    weights, by_pitch, by_yaw = table[bins.WEIGHT], table[bins.BY_PITCH], table[bins.BY_YAW]
    pp, py, yy = _PRIOR_RAD**-2, 0.0, _PRIOR_RAD**-2  # the fit's normal matrix
    for b, w in enumerate(weights):
        pp, py, yy = pp + w * by_pitch[b] ** 2, py + w * by_pitch[b] * by_yaw[b], yy + w * by_yaw[b] ** 2
    lasting = height = 0.0
    alike = math.exp(-_PATCHES / len(weights))  # the correlation of neighbouring bins
    for p, y in ((yy, -py), (-py, pp)):
        near = scatter = corrected = per_m = 0.0
        for b, w in enumerate(weights):
            rad_per_hz = w * (p * by_pitch[b] + y * by_yaw[b]) / (pp * yy - py**2)
            shift = rad_per_hz * table[bins.RESIDUAL, b]
            near = alike * near + shift
            scatter += shift * (2 * near - shift)
            corrected += rad_per_hz * table[bins.BIAS, b]
            per_m += rad_per_hz * table[bins.BY_DROP, b]
        lasting = max(lasting, _SCATTER_WEIGHT * scatter + _CORRECTION_WEIGHT * corrected**2)
        height = max(height, abs(per_m))
    return max(covariance[0, 0], covariance[1, 1]) + lasting, height
