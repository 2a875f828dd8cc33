"""The Kalman filter of pitch, yaw and their rates, with an estimate of its error.

Speckle is independent from block to block, and the filter averages it out. The errors from trees, roofs and
scene contrast persist while these are in the beam, so each range bin's residual is tracked separately. The
bins enter through `robust_fit`, which outvotes bright points and movers.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.attitude import bins, height_bias
from onboard._stages.attitude.robust_fit import robust_step

_RATE_MEMORY_S = 1.0
_PERSISTENCE_S = 0.4  # over which a bin's residual is averaged
# An error that persists is not averaged out, so it adds many times its square to the bin's variance.
_PERSISTENT_WEIGHT, _RAISED_WEIGHT = 4.0, 20.0
_CANOPY_SHARE = 0.5  # of a usual canopy's shift is taken out of a raised bin: real heights vary
_NEGLIGIBLE = 0.5  # of the spectrum's spread: a canopy that shifts it less is lost in the contrast bias
_NEIGHBOURS = 4  # bins that one field or wood tends to cover


class ErrorVariances(NamedTuple):
    """Squared errors of the worse angle, in rad²."""

    speckle: float  # the filter's own
    scatter: float  # from the persistent residuals, taken as independent from field to field
    lag: float  # from the same, taken together: the filter lags a manoeuvre
    bias: float  # of the whole correction for scene contrast


@kernel(float64)
def extrapolation_s(step_s: float) -> float:
    """The time that, multiplied by a decaying rate, gives the angle's change over `step_s`."""
    return math.copysign(_RATE_MEMORY_S * -math.expm1(-abs(step_s) / _RATE_MEMORY_S), step_s)


@kernel(written(float64), written(float64, 2), given(float64, 2), float64)
def predict(state: Any, covariance: Any, process_noise: Any, step_s: float) -> None:
    """The time update, forward or back. `process_noise` is the 2 × 2 density of angular acceleration."""
    span_s = abs(step_s)
    reach, fade = extrapolation_s(step_s), math.exp(-span_s / _RATE_MEMORY_S)
    for i in range(2):
        state[i] += reach * state[i + 2]
        state[i + 2] *= fade
        for j in range(4):
            covariance[i, j] += reach * covariance[i + 2, j]
            covariance[i + 2, j] *= fade
    for i in range(2):
        for j in range(4):
            covariance[j, i] += reach * covariance[j, i + 2]
            covariance[j, i + 2] *= fade
    for i in range(2):
        for j in range(2):
            covariance[i, j] += process_noise[i, j] * span_s**3 / 3
            covariance[i, j + 2] += process_noise[i, j] * step_s * span_s / 2
            covariance[i + 2, j] += process_noise[i, j] * step_s * span_s / 2
            covariance[i + 2, j + 2] += process_noise[i, j] * span_s


@inline
def _product(a: Any, b: Any) -> Any:
    out = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            for k in range(a.shape[1]):
                out[i, j] += a[i, k] * b[k, j]
    return out


@inline
def _inverse(matrix: Any) -> Any:
    a, b, d = matrix[0, 0], matrix[0, 1], matrix[1, 1]
    out, determinant = np.empty((2, 2)), a * d - b * b
    out[0, 0], out[1, 1] = d / determinant, a / determinant
    out[0, 1] = out[1, 0] = -b / determinant
    return out


@inline
def _information(prior: Any, share: float, jacobian: Any, weights: Any) -> Any:
    """A share of the prior's, and all of the bins'."""
    out = np.empty((2, 2))
    for i in range(2):
        for j in range(2):
            out[i, j] = share * prior[i, j]
            for b in range(len(weights)):
                out[i, j] += weights[b] * jacobian[i, b] * jacobian[j, b]
    return out


@inline
def _angle_variance(sensitivities: Any, weights: Any, shifts_hz: Any, together: int) -> float:
    """The worse angle's squared error from shifts of the bins, independent between groups of `together`."""
    worst = 0.0
    for sensitivity in sensitivities:
        total = 0.0
        for start in range(0, len(weights), together):
            run = 0.0
            for b in range(start, min(start + together, len(weights))):
                run += sensitivity[b] * weights[b] * shifts_hz[b]
            total += run**2
        worst = max(worst, total)
    return worst


@kernel(
    *(written(float64), written(float64, 2), given(float64, 2), given(float64, 2), given(float64), float64),
    *(written(float64), written(float64)),
)
def correct(
    state: Any,
    covariance: Any,
    table: Any,
    biases: Any,
    priors: Any,
    span_s: float,
    persistent_hz: Any,
    raised: Any,
) -> Any:
    """The measurement update. Returns the fields of `ErrorVariances`.

    `table` is from `bins`, `biases` from `contrast_bias` and `priors` from `height_bias`. Each bin's recent
    residual, `persistent_hz`, and its probability of a canopy, `raised`, are updated in place.
    """
    jacobian, count = table[bins.BY_PITCH : bins.BY_YAW + 1], len(raised)
    errors_hz, biases_hz, height_biases_hz = np.zeros(count), np.zeros(count), np.zeros(count)
    variances, total_variances, weights = np.empty(count), np.empty(count), np.empty(count)
    for b in range(count):
        spread_hz, canopy_hz = table[bins.SPREAD, b], height_bias.CANOPY_HEIGHT_M * table[bins.BY_DROP, b]
        variances[b] = table[bins.VARIANCE, b] + spread_hz**2 * biases[1, b]
        significance = canopy_hz**2 / (canopy_hz**2 + (_NEGLIGIBLE * spread_hz) ** 2)
        total_variances[b] = variances[b] + _PERSISTENT_WEIGHT * persistent_hz[b] ** 2
        low_m, low_sigma_m = height_bias.low_clutter_height_m(table[bins.TEXTURE, b])
        total_variances[b] += (low_sigma_m * table[bins.BY_DROP, b]) ** 2
        total_variances[b] += _RAISED_WEIGHT * raised[b] * canopy_hz**2 * significance
        if variances[b] < np.inf:
            biases_hz[b] = spread_hz * biases[0, b]
            height_biases_hz[b] = -_CANOPY_SHARE * raised[b] * canopy_hz
            errors_hz[b] = (
                table[bins.ERROR, b] - biases_hz[b] - height_biases_hz[b] + low_m * table[bins.BY_DROP, b]
            )
    prior = _inverse(covariance)
    pitch, yaw = robust_step(errors_hz, total_variances, jacobian, prior, weights)
    posterior = _inverse(_information(prior, 1.0, jacobian, weights))
    gain = _product(covariance[:, :2], prior)

    for i in range(2):
        for j in range(2):
            posterior[i, j] -= covariance[i, j]
    change = _product(_product(gain, posterior), gain.T)
    for i in range(4):
        state[i] += gain[i, 0] * pitch + gain[i, 1] * yaw
        for j in range(4):
            covariance[i, j] += (change[i, j] + change[j, i]) / 2
    for b in range(count):
        if not weights[b]:
            continue
        residual_hz = errors_hz[b] - jacobian[0, b] * pitch - jacobian[1, b] * yaw
        uncorrected_hz = residual_hz + height_biases_hz[b]
        raised[b] = height_bias.updated_probability(
            raised[b], priors[b], span_s, uncorrected_hz, variances[b], table[bins.BY_DROP, b]
        )
        persistent_hz[b] += (residual_hz - persistent_hz[b]) * min(span_s / _PERSISTENCE_S, 1)

    # The prior holds against a persistent error only in a direction that the swath cannot see.
    sensitivities = _product(_inverse(_information(prior, 1e-3, jacobian, weights)), jacobian)
    return (
        max(covariance[0, 0], covariance[1, 1]),
        _angle_variance(sensitivities, weights, persistent_hz, _NEIGHBOURS),
        _angle_variance(sensitivities, weights, persistent_hz, len(weights)),
        _angle_variance(sensitivities, weights, biases_hz, len(weights)),
    )
