"""The Kalman filter of pitch, yaw and their rates.

Speckle is independent from block to block, and the filter averages it out. The errors from trees, roofs and
scene contrast persist while these are in the beam, so a range bin whose residual persists counts for less.
Under squint, a scatterer at height h shifts the centroid as if the aircraft flew h lower, so a wood in the
near swath would tilt the whole fit. Things stand on the ground and never under it, so a run of bins whose
residuals lie on that side counts for far less again. The bins enter through `robust_fit`, which outvotes
bright points and movers.
"""

import math
from typing import Any

import numpy as np
from numba import float64

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.attitude import bins, contrast_bias
from onboard._stages.attitude.robust_fit import robust_step

_RATE_MEMORY_S = 1.0
_PERSISTENCE_S = 0.4  # over which a bin's residual is averaged
_PERSISTENT_WEIGHT = 4.0  # such an error is not averaged out, so it adds many times its square to a variance
_RAISED_WEIGHT, _TALLEST_M = 200.0, 30.0
_UNREMARKABLE = 0.2  # of the spectrum's spread: a residual that scene contrast often leaves
_NEIGHBOURS = 2  # on each side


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
def _raised_hz(persistent_hz: Any, table: Any, b: int) -> float:
    """As much of the residual about a bin as tall things could explain."""
    by_drop, about = table[bins.BY_DROP, b], persistent_hz[max(b - _NEIGHBOURS, 0) : b + _NEIGHBOURS + 1]
    excess_hz = (
        -math.copysign(1.0, by_drop) * about.sum() / len(about) - _UNREMARKABLE * table[bins.SPREAD, b]
    )
    return min(max(excess_hz, 0.0), _TALLEST_M * abs(by_drop))


@kernel(
    *(written(float64), written(float64, 2), given(float64, 2), given(float64, 2), float64),
    *(written(float64), written(float64, 2)),
)
def correct(
    state: Any, covariance: Any, table: Any, biases: Any, span_s: float, persistent_hz: Any, influence: Any
) -> None:
    """The measurement update, from a `table` of `bins` and the `biases` of `contrast_bias`.

    Updates each bin's recent residual, `persistent_hz`. Fills `influence`, (2, bins), with the radians by
    which each hertz of a lasting error in a bin moves pitch and yaw.
    """
    jacobian, count = table[bins.BY_PITCH : bins.BY_YAW + 1], len(persistent_hz)
    errors_hz, variances, weights = np.zeros(count), np.empty(count), np.empty(count)
    for b in range(count):
        spread_hz = table[bins.SPREAD, b]
        variances[b] = table[bins.VARIANCE, b] + spread_hz**2 * biases[contrast_bias.VARIANCE, b]
        variances[b] += _PERSISTENT_WEIGHT * persistent_hz[b] ** 2
        variances[b] += _RAISED_WEIGHT * _raised_hz(persistent_hz, table, b) ** 2
        if variances[b] < np.inf:
            errors_hz[b] = table[bins.ERROR, b] - spread_hz * biases[contrast_bias.BIAS, b]
    prior = _inverse(covariance)
    pitch, yaw = robust_step(errors_hz, variances, jacobian, prior, weights)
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

    # The prior holds against a lasting error only in a direction that the swath cannot see.
    lasting = _inverse(_information(prior, 1e-3, jacobian, weights))
    for b in range(count):
        for i in range(2):
            influence[i, b] = weights[b] * (lasting[i, 0] * jacobian[0, b] + lasting[i, 1] * jacobian[1, b])
        if weights[b]:
            residual_hz = errors_hz[b] - jacobian[0, b] * pitch - jacobian[1, b] * yaw
            persistent_hz[b] += (residual_hz - persistent_hz[b]) * min(span_s / _PERSISTENCE_S, 1)
