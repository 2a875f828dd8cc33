"""The path's error that best explains the drifts of a whole frame.

Its prior is a GPS receiver's random walk, plus any smooth motion that the receiver missed, with strengths
that are learnt from the drifts. That bridges gaps in the scene's texture, and leaves at zero whatever the
swath cannot observe.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy import linalg, ndimage

from onboard._stages.autofocus.drift import LookDrift
from onboard._stages.autofocus.evidence import (
    CONVINCING,
    evidence,
    is_textured,
    median,
    misfit,
    robust_sigma,
    robust_weights,
    shared_mps,
    sigmas_mps,
)
from onboard._stages.autofocus.model import DriftModel, sampling

_ITERATIONS = 6
_MEMORY_S, _SWAY_S = 10.0, 3.0  # of a receiver's velocity error, and of the aircraft's own motion
_LEAST_RANDOM_WALK = 2e-4  # m²/s³
_SWAY_HOPS = 5
_LEAST_SPREAD_RAD = 0.01  # of the lines of sight, for a direction to count as seen
_MEAN_ACROSS_MPS = 1e-4


@dataclass(frozen=True)
class PathErrorFit:
    """The velocity (knots, 3) of the error, true less navigated, at the multiples of a hop from `first`.

    Attributes:
        evidence: How much of the drift it explains, against what chance would: about 1 for no error.
        directions: How many the lines of sight could tell apart; none if the ground showed too little.
        heading: The direction of flight.
    """

    first: int
    velocity_mps: np.ndarray
    evidence: float = 0.0
    directions: int = 0
    heading: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @property
    def found(self) -> bool:
        return self.evidence > CONVINCING


def fit(drifts: Sequence[LookDrift], hop_s: float, knots: range, steady_mps2: float) -> PathErrorFit:
    """`knots` must span the drifts. A constant line-of-sight acceleration may reach `steady_mps2`."""
    if not is_textured(drifts):
        return PathErrorFit(knots.start, np.zeros((len(knots), 3)))
    closing_mps = np.concatenate([drift.closing_mps for drift in drifts])
    sigma_mps = sigmas_mps(drifts)
    basis = _directions(np.concatenate([drift.los_m for drift in drifts]))
    model = DriftModel(drifts, hop_s, knots, basis)
    heading = drifts[len(drifts) // 2].first.velocity_mps
    heading = heading / np.linalg.norm(heading)
    across = basis @ (np.eye(3) - np.outer(heading, heading)) @ basis.T
    # A steady velocity across the track only turns the map. Left free, it would soak up errors of height.
    pinned = np.kron(np.ones((len(knots),) * 2), across) / (len(knots) * _MEAN_ACROSS_MPS) ** 2

    # A vehicle drifts too. It is gated out from the start, and the gate then narrows about the fit.
    gate_mps, residuals_mps, scatter = _outlier_gate_mps(drifts, closing_mps), closing_mps, 1.0
    random_walk, sway_mps2 = max(median(gate_mps) ** 2 / hop_s, _LEAST_RANDOM_WALK), 0.0
    for iteration in range(_ITERATIONS):
        weights = robust_weights(
            residuals_mps, sigma_mps, np.maximum(scatter * sigma_mps, gate_mps / 2**iteration)
        )
        information, pull = model.normal(weights, closing_mps)
        precision = information + _prior(hop_s, len(knots), across, random_walk, sway_mps2, steady_mps2)
        factor = linalg.cho_factor(precision + pinned, check_finite=False)
        solution = linalg.cho_solve(factor, pull, check_finite=False)
        residuals_mps = closing_mps - model.closing_mps(solution)
        scatter = max(robust_sigma(residuals_mps / sigma_mps), 1)
        random_walk, sway_mps2 = _roughness(solution.reshape(len(knots), -1)[:, 0], hop_s)

    freedom = float(np.trace(linalg.cho_solve(factor, information, check_finite=False)))
    before, after = (misfit(each / sigma_mps, scatter) for each in (closing_mps, residuals_mps))
    shown = evidence(before, after, len(residuals_mps), freedom)
    velocity_mps = solution.reshape(len(knots), -1) @ basis
    return PathErrorFit(knots.start, velocity_mps, shown, len(basis), heading)


def _outlier_gate_mps(drifts: Sequence[LookDrift], closing_mps: np.ndarray) -> np.ndarray:
    """For each patch, the size of drift that is usual at its lag, or that its neighbours share."""
    lags_s = np.repeat([drift.lag_s for drift in drifts], [len(drift.sigma_mps) for drift in drifts])
    each_s, which = np.unique(lags_s, return_inverse=True)
    usual_mps = np.array([robust_sigma(closing_mps[lags_s == lag_s]) for lag_s in each_s])
    return np.maximum(usual_mps[which], shared_mps(drifts, closing_mps))


def _roughness(velocity_mps: np.ndarray, hop_s: float) -> tuple[float, float]:
    """The strength of the random walk, and the RMS of the smooth acceleration, in a fitted velocity.

    Both are raised, since a fit is smoother than the truth.
    """
    acceleration_mps2 = np.diff(velocity_mps) / hop_s
    slow_mps2 = ndimage.uniform_filter1d(acceleration_mps2, _SWAY_HOPS)
    random_walk = max(3 * robust_sigma(acceleration_mps2 - slow_mps2) ** 2 * hop_s, _LEAST_RANDOM_WALK)
    sway = 2 * robust_sigma(slow_mps2 - median(slow_mps2)) ** 2 - random_walk / (_SWAY_HOPS * hop_s)
    return random_walk, math.sqrt(max(sway, 0))


def _prior(
    hop_s: float, knots: int, across: np.ndarray, random_walk: float, sway_mps2: float, steady_mps2: float
) -> np.ndarray:
    """The inverse covariance of the unknowns. `across` projects the basis across the track."""
    (walk, sway, steady), count = _covariances(hop_s, knots), len(across)
    prior = np.zeros((knots * count,) * 2)
    for k in range(count):
        covariance = (
            random_walk * walk + across[k, k] * sway_mps2**2 * sway + (k == 0) * steady_mps2**2 * steady
        )
        prior[k::count, k::count] = np.linalg.inv(covariance)
    return prior


@lru_cache(maxsize=4)
def _covariances(hop_s: float, knots: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the knots' velocities, for a unit of random walk, of sway and of steady acceleration."""
    t_s = hop_s * (np.arange(knots) - knots / 2)
    apart_s = np.abs(t_s - t_s[:, None])
    walk = _MEMORY_S / 2 * np.exp(-apart_s / _MEMORY_S)
    sway = _SWAY_S**2 * (1 + apart_s / _SWAY_S) * np.exp(-apart_s / _SWAY_S)
    return walk, sway, np.outer(t_s, t_s)


def explained(drift: LookDrift, hop_s: float, solution: PathErrorFit) -> np.ndarray:
    """The `closing_mps` that a fitted error alone would give a drift's patches."""
    knots = range(solution.first, solution.first + len(solution.velocity_mps))
    return np.einsum("pkd,kd->p", drift.sensitivity, sampling(drift, hop_s, knots) @ solution.velocity_mps)


def _directions(los_m: np.ndarray) -> np.ndarray:
    """Unit rows: the mean line of sight, then the directions in which they spread. A narrow swath has one."""
    unit = los_m / np.linalg.norm(los_m, axis=1, keepdims=True)
    squares, vectors = np.linalg.eigh(unit.T @ unit / len(unit))
    return vectors.T[squares > _LEAST_SPREAD_RAD**2][::-1]
