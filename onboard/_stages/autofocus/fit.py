"""The path's error that best explains some drifts: the paper's eq. 20, for all times at once.

The unknown is the error's velocity at knots one hop apart, linear between them. Taking it for a
random walk fills the gaps, and leaves at zero whatever the swath cannot see.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import linalg, sparse

from onboard._stages.autofocus.drift import Drift
from onboard._stages.autofocus.looks import window

_ROUNDS = 5
_MEMORY_S = 10.0  # of a receiver's velocity error
_WANDER = (1e-4, 1e-2)  # m²/s³: the least assumed of that velocity, and the first guess
_LEAST_SPREAD_RAD = 0.01  # of the sights, for a direction to count as seen
_MEAN_ACROSS_MPS = 1e-4
_OUTLIER = 2.5  # standard deviations
_CONVINCING = 4.0


@dataclass(frozen=True)
class Fit:
    """The velocity (knots, 3) of the error, true less navigated, at the multiples of a hop from `first`.

    Attributes:
        evidence: How much of the drift it explains, against what chance would: about 1 for no error.
        directions: How many the sights could tell apart.
        heading: The direction of flight.
    """

    first: int
    velocity_mps: np.ndarray
    evidence: float = 0.0
    directions: int = 0
    heading: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @property
    def found(self) -> bool:
        return self.evidence > _CONVINCING


def fit(drifts: Sequence[Drift], hop_s: float, knots: range, steady_mps2: float = 0.0) -> Fit:
    """`knots` must span the drifts. A constant acceleration along the sight may reach `steady_mps2`."""
    closing_mps = np.concatenate([np.zeros(0), *(drift.closing_mps for drift in drifts)])
    if len(closing_mps) < 8:
        return Fit(knots.start, np.zeros((len(knots), 3)))
    sigma_mps = np.concatenate([drift.sigma_mps for drift in drifts])
    basis = _directions(np.concatenate([drift.sights_m for drift in drifts]))
    patches, sampling = _model(drifts, hop_s, knots, basis)
    t_s = hop_s * (np.arange(len(knots)) - len(knots) / 2)
    heading = drifts[len(drifts) // 2].first.velocity_mps
    heading = heading / np.linalg.norm(heading)
    # A steady velocity across the track only turns the map. Left free, it would soak up errors of height.
    across = basis @ (np.eye(3) - np.outer(heading, heading)) @ basis.T
    unturned = np.kron(np.ones((len(knots), len(knots))), across) / (len(knots) * _MEAN_ACROSS_MPS) ** 2
    # At first no patch may outvote the others: it could be a bright vehicle.
    weights = 1 / np.maximum(sigma_mps, np.median(sigma_mps)) ** 2
    wander = _WANDER[1]
    for _ in range(_ROUNDS):
        weighted = patches.T.multiply(weights).tocsr()
        information = (sampling.T @ (weighted @ patches) @ sampling).toarray()
        covariance = wander * _MEMORY_S / 2 * np.exp(-np.abs(t_s - t_s[:, None]) / _MEMORY_S)
        prior = np.kron(linalg.inv(covariance), np.eye(len(basis)))
        along_sight = slice(0, None, len(basis))
        prior[along_sight, along_sight] = linalg.inv(covariance + steady_mps2**2 * np.outer(t_s, t_s))
        factor = linalg.cho_factor(information + prior + unturned, check_finite=False)
        solution = linalg.cho_solve(factor, sampling.T @ (weighted @ closing_mps))
        misses = (closing_mps - patches @ (sampling @ solution)) / sigma_mps
        scale = _OUTLIER * max(float(np.median(np.abs(misses))) / 0.675, 1)
        weights = 1 / (sigma_mps**2 * (1 + (misses / scale) ** 2))
        steps_mps = np.diff(solution.reshape(len(knots), -1)[:, 0])
        wander = max(2 * float(np.var(steps_mps)) / hop_s, _WANDER[0])
    freedom = float(np.trace(linalg.cho_solve(factor, information)))
    before, after = (scale**2 * np.log1p((z / scale) ** 2).sum() for z in (closing_mps / sigma_mps, misses))
    spare = len(misses) - freedom
    evidence = (before - after) / max(freedom, 1) / max(after / spare, 1) if spare > 4 else 0.0
    return Fit(knots.start, solution.reshape(len(knots), -1) @ basis, float(evidence), len(basis), heading)


def explained(drift: Drift, hop_s: float, solution: Fit) -> np.ndarray:
    """The `closing_mps` that a fitted error alone would give a drift's patches."""
    knots = range(solution.first, solution.first + len(solution.velocity_mps))
    return np.einsum("pkd,kd->p", drift.sensitivity, _sampling(drift, hop_s, knots) @ solution.velocity_mps)


def _directions(sights_m: np.ndarray) -> np.ndarray:
    """Unit rows: the mean sight, then the directions in which the sights spread. A narrow swath has one."""
    unit = sights_m / np.linalg.norm(sights_m, axis=1, keepdims=True)
    squares, vectors = np.linalg.eigh(unit.T @ unit / len(unit))
    return vectors.T[squares > _LEAST_SPREAD_RAD**2][::-1]


def _model(
    drifts: Sequence[Drift], hop_s: float, knots: range, basis: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The design matrix as two factors: from each drift's three vectors, and to them from the knots."""
    values = np.concatenate([drift.sensitivity for drift in drifts]) @ basis.T
    width = values[0].size
    owners = np.repeat(np.arange(len(drifts)), [len(drift.sigma_mps) for drift in drifts])
    columns = (width * owners[:, None] + np.arange(width)).ravel()
    patches = sparse.csr_array((values.ravel(), columns, width * np.arange(len(owners) + 1)))
    sampling = sparse.csr_array(np.concatenate([_sampling(drift, hop_s, knots) for drift in drifts]))
    return patches, sparse.kron(sampling, np.eye(len(basis)), format="csr")


def _sampling(drift: Drift, hop_s: float, knots: range) -> np.ndarray:
    """(3, knots): the weights that give the mean velocity in each look, and its integral between them."""
    rows = np.zeros((3, len(knots)))
    first, second = (round(view.t_s / hop_s) - knots.start for view in (drift.first, drift.second))
    weights = _look_weights(round(drift.first.half_s / hop_s))
    for row, middle in enumerate((first, second)):
        rows[row, middle - len(weights) // 2 : middle + len(weights) // 2 + 1] = weights
    rows[2, first : second + 1] = hop_s
    rows[2, [first, second]] /= 2
    return rows


@cache
def _look_weights(hops: int) -> np.ndarray:
    """Each knot's share in the mean velocity over a look that reaches `hops` to either side."""
    offsets = np.linspace(-hops, hops, 200 * hops + 1)
    tents = np.maximum(1 - np.abs(offsets - np.arange(-hops, hops + 1)[:, None]), 0)
    weights = tents @ window(offsets, hops) ** 2
    return weights / weights.sum()
