"""The Kalman filter of (pitch, yaw, their rates), and an honest estimate of its error.

Speckle is new in every block, and the filter averages it away. The errors that trees, roofs and
contrasts make last for as long as they are in the beam, so they are watched for separately.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.attitude import bins, canopy
from onboard._stages.attitude.fit import robust_step

_RATE_MEMORY_S = 1.0
_LASTING_S = 0.4  # over which a bin's residual is averaged
# An error that lasts is not averaged away, so it adds many times its square to the bin's variance.
_LASTING, _RAISED = 4.0, 20.0
_CANOPY_SHARE = 0.5  # of a usual canopy's shift is taken out of a raised bin: real heights vary
_NEGLIGIBLE = 0.5  # of the spectrum's spread: a canopy that shifts it less is lost among the pulls
_NEIGHBOURS = 4  # bins that one field or wood tends to cover


class Doubts(NamedTuple):
    """Squared errors of the worse angle, in rad²."""

    speckle: float  # the filter's own
    scatter: float  # what lasting residuals would do, were they independent from field to field
    lag: float  # what they do all together: the filter is trailing the aircraft
    pull: float  # the whole correction for uneven ground


@kernel(float64)
def reach_s(step_s: float) -> float:
    """How far a rate that fades carries the angle."""
    return math.copysign(_RATE_MEMORY_S * -math.expm1(-abs(step_s) / _RATE_MEMORY_S), step_s)


@kernel(written(float64), written(float64, 2), given(float64, 2), float64)
def advance(state: Any, covariance: Any, agility: Any, step_s: float) -> None:
    """Move on, or back, in time. `agility` is the 2 × 2 density of angular acceleration."""
    span_s = abs(step_s)
    reach, fade = reach_s(step_s), math.exp(-span_s / _RATE_MEMORY_S)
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
            covariance[i, j] += agility[i, j] * span_s**3 / 3
            covariance[i, j + 2] += agility[i, j] * step_s * span_s / 2
            covariance[i + 2, j] += agility[i, j] * step_s * span_s / 2
            covariance[i + 2, j + 2] += agility[i, j] * span_s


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
def _information(prior: Any, share: float, slopes: Any, weights: Any) -> Any:
    """A share of the prior's, and all of the bins'."""
    out = np.empty((2, 2))
    for i in range(2):
        for j in range(2):
            out[i, j] = share * prior[i, j]
            for b in range(len(weights)):
                out[i, j] += weights[b] * slopes[i, b] * slopes[j, b]
    return out


@inline
def _moved(levers: Any, weights: Any, shifts_hz: Any, together: int) -> float:
    """The square of what shifts of the bins do to the worse angle, each run of bins independently."""
    worst = 0.0
    for lever in levers:
        total = 0.0
        for start in range(0, len(weights), together):
            run = 0.0
            for b in range(start, min(start + together, len(weights))):
                run += lever[b] * weights[b] * shifts_hz[b]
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
    pulls: Any,
    expected: Any,
    span_s: float,
    lasting_hz: Any,
    raised: Any,
) -> Any:
    """Take a table of `bins`, the `pulls` of `contrast` and what `canopy` expects. Returns `Doubts`.

    `lasting_hz`, each bin's recent residual, and `raised`, its chance of a canopy, are kept here.
    """
    slopes, count = table[bins.BY_PITCH : bins.BY_YAW + 1], len(raised)
    rest_hz, pulls_hz, lifts_hz = np.zeros(count), np.zeros(count), np.zeros(count)
    variances, doubts, weights = np.empty(count), np.empty(count), np.empty(count)
    for b in range(count):
        spread_hz, tall_hz = table[bins.SPREAD, b], canopy.HEIGHT_M * table[bins.BY_DROP, b]
        variances[b] = table[bins.VARIANCE, b] + spread_hz**2 * pulls[1, b]
        telling = tall_hz**2 / (tall_hz**2 + (_NEGLIGIBLE * spread_hz) ** 2)
        doubts[b] = variances[b] + _LASTING * lasting_hz[b] ** 2
        low_m, low_doubt_m = canopy.low(table[bins.TEXTURE, b])
        doubts[b] += (low_doubt_m * table[bins.BY_DROP, b]) ** 2
        doubts[b] += _RAISED * raised[b] * tall_hz**2 * telling
        if variances[b] < np.inf:
            pulls_hz[b], lifts_hz[b] = spread_hz * pulls[0, b], -_CANOPY_SHARE * raised[b] * tall_hz
            rest_hz[b] = table[bins.ERROR, b] - pulls_hz[b] - lifts_hz[b] + low_m * table[bins.BY_DROP, b]
    prior = _inverse(covariance)
    pitch, yaw = robust_step(rest_hz, doubts, slopes, prior, weights)
    posterior, gain = _inverse(_information(prior, 1.0, slopes, weights)), _product(covariance[:, :2], prior)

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
        residual_hz = rest_hz[b] - slopes[0, b] * pitch - slopes[1, b] * yaw
        raised[b] = canopy.observed(
            raised[b], expected[b], span_s, residual_hz + lifts_hz[b], variances[b], table[bins.BY_DROP, b]
        )
        lasting_hz[b] += (residual_hz - lasting_hz[b]) * min(span_s / _LASTING_S, 1)

    # The prior holds against a lasting error only in a direction that the swath cannot see.
    levers = _product(_inverse(_information(prior, 1e-3, slopes, weights)), slopes)
    return (
        max(covariance[0, 0], covariance[1, 1]),
        _moved(levers, weights, lasting_hz, _NEIGHBOURS),
        _moved(levers, weights, lasting_hz, len(weights)),
        _moved(levers, weights, pulls_hz, len(weights)),
    )
