"""The path's error that best explains some drifts: Bezvesilniy's eq. 20, solved for all times at once.

The unknown is the error's velocity at knots one hop apart, linear between them. Its prior is a GPS receiver's
random walk, plus any smooth motion that the receiver missed. That bridges gaps in the scene's texture, and
leaves at zero whatever the swath cannot observe. Patches that disagree with the rest, such as vehicles, are
weighted down. The prior's strength is learnt from the drifts, except that fixes which state less than an
ordinary receiver's error are believed: their error is then the prior.

An error counts as found only if patches at five ranges (or half those of a small swath) show a drift more
often than chance would, and the fit explains three times as much of the drift as chance would.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from onboard._stages.autofocus.drift import LookDrift
from onboard._stages.autofocus.looks import window

_ITERATIONS = 6
_MEMORY_S, _SWAY_S = 10.0, 3.0  # of a receiver's velocity error, and of the aircraft's own motion
_LEAST_RANDOM_WALK = 2e-4  # m²/s³
_SWAY_HOPS = 5
_LEAST_SPREAD_RAD = 0.01  # of the lines of sight, for a direction to count as seen
_MEAN_ACROSS_MPS = 1e-4
_ALONG_PULL = 0.2  # of the weight that a knot's speed has already
_DRIFT_KNOTS = 12
_OUTLIER = 4.0  # standard deviations
_QUORUM = 4  # patches whose median no vehicle can set
_CONVINCING = 3.0
_FEWEST_MEASUREMENTS = 8
_CHANCE_SHARE = 0.02  # of the drifts: speckle alone shows one at a given range in under half as many


class _NormalEquations(NamedTuple):
    """`precision` @ velocities = `pull`, for each knot's velocity along each row of `basis`."""

    basis: np.ndarray
    precision: np.ndarray
    pull: np.ndarray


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
    equations: _NormalEquations | None = None

    @property
    def found(self) -> bool:
        return self.evidence > _CONVINCING

    def following(self, past_mps: np.ndarray, braking: np.ndarray) -> np.ndarray:
        """The best velocities for the remaining knots, if the first ones can no longer be changed.

        Whatever the echoes cannot tell apart stays as in the past, so the ground keeps its place and its
        focus. But at broadside a wrong speed and a vertical acceleration cancel, and held together they would
        carry the path away. So a wide beam's speed is drawn to its fitted value, plus `braking` @ the
        velocity by which the past differs from the fit.
        """
        if self.equations is None or not self.found:
            return np.repeat(past_mps[-1:], len(self.velocity_mps) - len(past_mps), axis=0)
        basis, precision, pull = self.equations
        if self.directions == 3:
            drift_mps = np.mean((past_mps - self.velocity_mps[: len(past_mps)])[-_DRIFT_KNOTS:], axis=0)
            along = np.kron(np.eye(len(self.velocity_mps)), basis @ self.heading)
            weight = _ALONG_PULL * np.mean(np.sum(along @ precision * along, axis=1))
            precision = precision + weight * along.T @ along
            pull = pull + weight * along.T @ (self.velocity_mps @ self.heading + braking @ drift_mps)
        known_mps, n = past_mps @ basis.T, len(past_mps) * len(basis)
        factor = linalg.cho_factor(precision[n:, n:], check_finite=False)
        rest_mps = linalg.cho_solve(
            factor, pull[n:] - precision[n:, :n] @ known_mps.ravel(), check_finite=False
        )
        return past_mps[-1] + (rest_mps.reshape(-1, len(basis)) - known_mps[-1]) @ basis


def fit(
    drifts: Sequence[LookDrift],
    hop_s: float,
    knots: range,
    steady_mps2: float = 0.0,
    fixes_mps: float | None = None,
) -> PathErrorFit:
    """`knots` must span the drifts. A constant line-of-sight acceleration may reach `steady_mps2`.

    `fixes_mps` is the stated error of the navigated velocity.
    """
    if not _is_textured(drifts):
        return PathErrorFit(knots.start, np.zeros((len(knots), 3)))
    closing_mps = np.concatenate([drift.closing_mps for drift in drifts])
    sigma_mps = np.concatenate([drift.sigma_mps for drift in drifts])
    sigma_mps = np.maximum(sigma_mps, _median(sigma_mps) / 2)  # one bright point must not rule
    basis = _directions(np.concatenate([drift.los_m for drift in drifts]))
    model = _DriftModel(drifts, hop_s, knots, basis)
    heading = drifts[len(drifts) // 2].first.velocity_mps
    heading = heading / np.linalg.norm(heading)
    across = basis @ (np.eye(3) - np.outer(heading, heading)) @ basis.T
    # A steady velocity across the track only turns the map. Left free, it would soak up errors of height.
    pinned = np.kron(np.ones((len(knots),) * 2), across) / (len(knots) * _MEAN_ACROSS_MPS) ** 2

    # A vehicle drifts too. It is gated out from the start, and the gate then narrows about the fit.
    gate_mps, residuals_mps, scatter = _outlier_gate_mps(drifts), closing_mps, 1.0
    random_walk, sway_mps2 = max(_median(gate_mps) ** 2 / hop_s, _LEAST_RANDOM_WALK), 0.0
    for iteration in range(_ITERATIONS):
        limit_mps = _OUTLIER * np.maximum(scatter * sigma_mps, gate_mps / 2**iteration)
        weights = (sigma_mps * (1 + (residuals_mps / limit_mps) ** 2)) ** -2
        information, pull = model.normal(weights, closing_mps)
        if fixes_mps is not None and fixes_mps**2 < _LEAST_RANDOM_WALK:
            random_walk, sway_mps2 = fixes_mps**2, 0.0  # as of an error that forgets itself in two seconds
        precision = information + _prior(hop_s, len(knots), across, random_walk, sway_mps2, steady_mps2)
        equations = _NormalEquations(basis, precision, pull)
        factor = linalg.cho_factor(precision + pinned, check_finite=False)
        solution = linalg.cho_solve(factor, equations.pull, check_finite=False)
        residuals_mps = closing_mps - model.closing_mps(solution)
        scatter = max(_robust_sigma(residuals_mps / sigma_mps), 1)
        random_walk, sway_mps2 = _roughness(solution.reshape(len(knots), -1)[:, 0], hop_s)

    freedom = float(np.trace(linalg.cho_solve(factor, information, check_finite=False)))
    scale = _OUTLIER * scatter / 2
    before, after = (
        scale**2 * np.log1p((z / sigma_mps / scale) ** 2).sum() for z in (closing_mps, residuals_mps)
    )
    spare = len(residuals_mps) - freedom
    evidence = (before - after) / max(freedom, 1) / max(after / spare, 1) if spare > 4 else 0.0
    velocity_mps = solution.reshape(len(knots), -1) @ basis
    return PathErrorFit(knots.start, velocity_mps, float(evidence), len(basis), heading, equations)


def _is_textured(drifts: Sequence[LookDrift]) -> bool:
    """Whether enough ranges show something. A few lone points may be boats or cars, and prove nothing."""
    if not drifts:
        return False
    range_blocks, counts = np.unique(
        np.concatenate([drift.range_blocks for drift in drifts]), return_counts=True
    )
    showing = range_blocks[counts > 2 + _CHANCE_SHARE * len(drifts)]
    # One point may lie across the border of two range blocks, so a run of them counts for one less.
    runs = np.split(showing, np.flatnonzero(np.diff(showing) > 1) + 1)
    ranges = sum(max(len(run) - 1, 1) for run in runs if len(run))
    wanted = min(5, max(drift.blocks_searched for drift in drifts) // 2)
    return bool(counts.sum() >= _FEWEST_MEASUREMENTS and ranges >= wanted)


def _median(values: np.ndarray) -> float:
    """For so few values, numpy's own spends most of its time on checks."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def _robust_sigma(values: np.ndarray) -> float:
    """A standard deviation about zero that outliers do not raise."""
    return _median(np.abs(values)) / 0.675


def _outlier_gate_mps(drifts: Sequence[LookDrift]) -> np.ndarray:
    """For each patch, the size of drift that is usual at its lag, or that its neighbours share."""
    by_lag: dict[float, list[np.ndarray]] = {}
    for drift in drifts:
        by_lag.setdefault(drift.lag_s, []).append(drift.closing_mps)
    usual_mps = {lag_s: _robust_sigma(np.concatenate(each)) for lag_s, each in by_lag.items()}
    sizes_mps = [
        max(usual_mps[drift.lag_s], drift.typical_mps * (len(drift.sigma_mps) >= _QUORUM)) for drift in drifts
    ]
    return np.repeat(sizes_mps, [len(drift.sigma_mps) for drift in drifts])


def _roughness(velocity_mps: np.ndarray, hop_s: float) -> tuple[float, float]:
    """The strength of the random walk, and the RMS of the smooth acceleration, in a fitted velocity.

    Both are raised, since a fit is smoother than the truth.
    """
    acceleration_mps2 = np.diff(velocity_mps) / hop_s
    slow_mps2 = ndimage.uniform_filter1d(acceleration_mps2, _SWAY_HOPS)
    random_walk = max(3 * _robust_sigma(acceleration_mps2 - slow_mps2) ** 2 * hop_s, _LEAST_RANDOM_WALK)
    sway = 2 * _robust_sigma(slow_mps2 - _median(slow_mps2)) ** 2 - random_walk / (_SWAY_HOPS * hop_s)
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
    return np.einsum("pkd,kd->p", drift.sensitivity, _sampling(drift, hop_s, knots) @ solution.velocity_mps)


def _directions(los_m: np.ndarray) -> np.ndarray:
    """Unit rows: the mean line of sight, then the directions in which they spread. A narrow swath has one."""
    unit = los_m / np.linalg.norm(los_m, axis=1, keepdims=True)
    squares, vectors = np.linalg.eigh(unit.T @ unit / len(unit))
    return vectors.T[squares > _LEAST_SPREAD_RAD**2][::-1]


class _DriftModel:
    """The design matrix in two factors: from the knots to each drift's three vectors, then to its patches."""

    def __init__(self, drifts: Sequence[LookDrift], hop_s: float, knots: range, basis: np.ndarray) -> None:
        self._counts = np.array([len(drift.sigma_mps) for drift in drifts])
        self._starts, self._directions = np.cumsum(self._counts) - self._counts, len(basis)
        sensitivity = np.concatenate([drift.sensitivity for drift in drifts]).reshape(-1, 3) @ basis.T
        self._patches = sensitivity.reshape(-1, 3 * len(basis))
        self._sampling = np.array([_sampling(drift, hop_s, knots) for drift in drifts])
        self._vectors = self._sampling.reshape(-1, len(knots))

    def closing_mps(self, velocities_mps: np.ndarray) -> np.ndarray:
        """Of each patch, for the knots' velocities along the basis, flattened."""
        vectors = (self._vectors @ velocities_mps.reshape(-1, self._directions)).reshape(
            len(self._counts), -1
        )
        return np.einsum("pv,pv->p", self._patches, np.repeat(vectors, self._counts, axis=0))

    def normal(self, weights: np.ndarray, closing_mps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """AᵀWA and AᵀWb, summed within each drift first."""
        n, knots = self._directions, self._vectors.shape[1]
        weighted = self._patches * weights[:, None]
        pulls = np.add.reduceat(weighted * closing_mps[:, None], self._starts).reshape(-1, n)
        products = np.add.reduceat(weighted[:, :, None] * self._patches[:, None], self._starts)
        products = products.reshape(-1, 3 * n, 3, n).swapaxes(2, 3).reshape(-1, 3 * n * n, 3)
        information = self._vectors.T @ (products @ self._sampling).reshape(len(self._vectors), -1)
        information = information.reshape(knots, n, n, knots).swapaxes(2, 3).reshape(knots * n, -1)
        return information, (self._vectors.T @ pulls).ravel()


def _sampling(drift: LookDrift, hop_s: float, knots: range) -> np.ndarray:
    """(3, knots): the weights that give the mean velocity in each look, and its integral between them."""
    first, second, hops = (
        round(t_s / hop_s) for t_s in (drift.first.t_s, drift.second.t_s, drift.first.half_s)
    )
    pair, rows = _pair_weights(second - first, hops, hop_s), np.zeros((3, len(knots)))
    rows[:, first - hops - knots.start : second + hops + 1 - knots.start] = pair
    return rows


@cache
def _pair_weights(lag: int, hops: int, hop_s: float) -> np.ndarray:
    """`_sampling` from the start of the first look to the end of the second, `lag` knots later."""
    rows, look = np.zeros((3, lag + 2 * hops + 1)), _look_weights(hops)
    rows[0, : len(look)] = rows[1, -len(look) :] = look
    rows[2, hops : hops + lag + 1] = hop_s
    rows[2, [hops, hops + lag]] /= 2
    return rows


def _look_weights(hops: int) -> np.ndarray:
    """Each knot's share in the mean velocity over a look that reaches `hops` to either side."""
    offsets = np.linspace(-hops, hops, 200 * hops + 1)
    tents = np.maximum(1 - np.abs(offsets - np.arange(-hops, hops + 1)[:, None]), 0)
    weights = tents @ window(offsets, hops) ** 2
    return weights / weights.sum()
