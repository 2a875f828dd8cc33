"""Vavriv's eq. 17 by iteratively reweighted least squares, linearised about nearly correct angles."""

from typing import Any

import numpy as np
from numba import float64

from onboard._kernels.cpu.jit import given, inline, kernel, written

_ITERATIONS = 4
_OUTLIER_SIGMAS = 2.5


@inline
def median(values: Any) -> float:
    """The median of a few values. NumPy's takes seconds to compile."""
    for value in values:
        below = equal = 0
        for other in values:
            below += other < value
            equal += other == value
        if below <= len(values) // 2 < below + equal:
            return value
    return 0.0


@kernel(given(float64), given(float64), given(float64, 2), given(float64, 2), written(float64))
def robust_step(errors: Any, variances: Any, jacobian: Any, prior: Any, weights: Any) -> Any:
    """The step in (pitch, yaw) that explains the bins' `errors`, with Cauchy weights against outliers.

    `jacobian` is (2, bins), `prior` the step's 2 × 2 information before them. A bin of infinite variance
    is left out. Where bins scatter more than their variances say, all count for that much less.
    Fills `weights` with each bin's inverse variance as used.
    """
    pitch = yaw = 0.0
    used = np.flatnonzero(variances < np.inf)
    chi_squares = np.empty(len(used))
    weights[:] = 0.0
    for _ in range(_ITERATIONS if len(used) else 0):
        for i, b in enumerate(used):
            chi_squares[i] = (errors[b] - jacobian[0, b] * pitch - jacobian[1, b] * yaw) ** 2 / variances[b]
        scale = max(median(chi_squares) / 0.455, 1.0)  # the median of χ² with one degree of freedom
        pp, py, yy, p, y = prior[0, 0], prior[0, 1], prior[1, 1], 0.0, 0.0
        for i, b in enumerate(used):
            w = weights[b] = 1 / (variances[b] * (scale + chi_squares[i] / _OUTLIER_SIGMAS**2))
            pp += w * jacobian[0, b] ** 2
            py += w * jacobian[0, b] * jacobian[1, b]
            yy += w * jacobian[1, b] ** 2
            p += w * jacobian[0, b] * errors[b]
            y += w * jacobian[1, b] * errors[b]
        determinant = pp * yy - py * py
        pitch, yaw = (yy * p - py * y) / determinant, (pp * y - py * p) / determinant
    return pitch, yaw
