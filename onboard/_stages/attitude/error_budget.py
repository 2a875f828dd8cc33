"""The standard error of the worse angle, from what the echoes show and what the navigation states.

The filter's own variance holds only speckle. Errors that persist are judged by their signs in the data: the
scatter of the bins' recent residuals, and the size of the correction for scene contrast. The two weights
are set so that 95% of reports lie within twice the total, on the flights of `onboard qualify`.

Under squint an error of height looks like one of attitude, and an error of velocity turns the track from
which the angles are counted. The echoes show neither, so both are taken from the fixes.
"""

import math
from typing import Any, NamedTuple

from numba import float64

from onboard._geometry.pose import Pose
from onboard._kernels.cpu.jit import given, kernel
from onboard._stages.attitude import bins, contrast_bias

_PATCHES = 12  # across the swath, whose errors are taken as independent
_SCATTER_WEIGHT = 3.0  # the fit and the residuals' averaging hide the rest
_CORRECTION_WEIGHT = 0.5
_HEIGHT_SIGMAS = 1.5  # the height above the ground is so much less certain than a fix


class ErrorBudget(NamedTuple):
    """Squared errors in rad², each of the angle for which it is larger."""

    speckle: float
    lag: float  # the residuals taken together: the filter lags a manoeuvre
    ground: float
    per_square_metre: float  # of an error in height

    @property
    def echoes_rad(self) -> float:
        return math.sqrt(self.speckle + self.lag + self.ground)

    def sigma_rad(self, pose: Pose) -> float:
        height_m = _HEIGHT_SIGMAS * (pose.position_sigma_m or 0.0)
        track_rad = (pose.velocity_sigma_mps or 0.0) / pose.speed_mps
        return math.hypot(self.echoes_rad, math.sqrt(self.per_square_metre) * height_m, track_rad)


@kernel(given(float64, 2), given(float64, 2), given(float64, 2), given(float64), given(float64, 2))
def error_variances(covariance: Any, table: Any, biases: Any, persistent_hz: Any, influence: Any) -> Any:
    """The fields of `ErrorBudget`, from the arguments of `kalman.correct` after it."""
    lag = ground = height = 0.0
    alike = math.exp(-_PATCHES / len(persistent_hz))  # the correlation of neighbouring bins
    for per_hz in influence:
        together = near = scatter = corrected = per_m = 0.0
        for b in range(len(per_hz)):
            shift = per_hz[b] * persistent_hz[b]
            together, near = together + shift, alike * near + shift
            scatter += shift * (2 * near - shift)
            corrected += per_hz[b] * table[bins.SPREAD, b] * biases[contrast_bias.BIAS, b]
            per_m += per_hz[b] * table[bins.BY_DROP, b]
        lag, height = max(lag, together**2), max(height, per_m**2)
        ground = max(ground, _SCATTER_WEIGHT * scatter + _CORRECTION_WEIGHT * corrected**2)
    return max(covariance[0, 0], covariance[1, 1]), lag, ground, height
