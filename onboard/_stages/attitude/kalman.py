"""The Kalman filter of pitch, yaw and their rates, which fits Vavriv's eq. 17 one range bin at a time.

Speckle is independent from block to block, and the filter averages it out. The errors from bright points,
movers and scene contrast persist while these are in the beam, so a bin counts for less if its error is large,
and less again if it persists. Under squint, a scatterer at height h shifts the centroid as if the aircraft
flew h lower, so a wood in the near swath would tilt the whole fit. Things stand on the ground and never under
it, so a run of bins whose residuals lie on that side counts for least.
"""

import math
from typing import Any

import numpy as np
from numba import float64

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.attitude import bins

_RATE_MEMORY_S = 1.0
_PERSISTENCE_S = 0.4  # over which a bin's residual is averaged
_PERSISTENT_WEIGHT = 4.0  # such an error is not averaged out, so it adds many times its square to a variance
_RAISED_WEIGHT, _TALLEST_M = 200.0, 30.0
_UNREMARKABLE = 0.2  # of the spectrum's spread: a residual that scene contrast often leaves
_OUTLIER_SIGMAS = 2.5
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
        state[i], state[i + 2] = state[i] + reach * state[i + 2], fade * state[i + 2]
        for j in range(4):
            covariance[i, j] += reach * covariance[i + 2, j]
            covariance[i + 2, j] *= fade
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
def observe(state: Any, covariance: Any, column: Any, innovation: float, variance: float) -> None:
    """Take one measurement. `column` is its covariance with the state, and `variance` the innovation's."""
    for i in range(len(state)):
        gain = column[i] / variance
        state[i] += gain * innovation
        for j in range(len(state)):
            covariance[i, j] -= gain * column[j]


@inline
def _raised_hz(table: Any, b: int) -> float:
    """As much of the residual about a bin as tall things could explain."""
    by_drop, about = (
        table[bins.BY_DROP, b],
        table[bins.RESIDUAL, max(b - _NEIGHBOURS, 0) : b + _NEIGHBOURS + 1],
    )
    excess_hz = -np.sign(by_drop) * about.sum() / len(about) - _UNREMARKABLE * table[bins.SPREAD, b]
    return min(max(excess_hz, 0.0), _TALLEST_M * abs(by_drop))


@kernel(written(float64), written(float64, 2), written(float64, 2), float64)
def correct(state: Any, covariance: Any, table: Any, span_s: float) -> None:
    """The measurement update, from a `table` of `bins`, whose WEIGHT and RESIDUAL it updates."""
    errors_hz, step, column = table[bins.ERROR] - table[bins.BIAS], np.zeros(4), np.empty(4)
    by_pitch, by_yaw, residuals_hz = table[bins.BY_PITCH], table[bins.BY_YAW], table[bins.RESIDUAL]
    for b in range(len(errors_hz)):
        variance = table[bins.VARIANCE, b] + table[bins.BIAS_VARIANCE, b]
        variance += _PERSISTENT_WEIGHT * residuals_hz[b] ** 2 + _RAISED_WEIGHT * _raised_hz(table, b) ** 2
        table[bins.WEIGHT, b] = 0.0
        if variance < np.inf:
            variance += (errors_hz[b] / _OUTLIER_SIGMAS) ** 2  # Cauchy's weight
            table[bins.WEIGHT, b] = 1 / variance
            for i in range(4):
                column[i] = covariance[i, 0] * by_pitch[b] + covariance[i, 1] * by_yaw[b]
            variance += column[0] * by_pitch[b] + column[1] * by_yaw[b]
            innovation_hz = errors_hz[b] - by_pitch[b] * step[0] - by_yaw[b] * step[1]
            observe(step, covariance, column, innovation_hz, variance)
    for i in range(4):
        state[i] += step[i]
    for b in range(len(errors_hz)):
        if table[bins.WEIGHT, b]:
            residual_hz = errors_hz[b] - by_pitch[b] * step[0] - by_yaw[b] * step[1]
            residuals_hz[b] += (residual_hz - residuals_hz[b]) * min(span_s / _PERSISTENCE_S, 1)
