"""What an error of the path does to the drifts: Bezvesilniy's eq. 20, for all times at once.

The unknown is the error's velocity at knots one hop apart, linear between them.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from onboard._stages.autofocus.drift import LookDrift
from onboard._stages.autofocus.looks import window


class DriftModel:
    """The design matrix in two factors: from the knots to each drift's three vectors, then to its patches."""

    def __init__(self, drifts: Sequence[LookDrift], hop_s: float, knots: range, basis: np.ndarray) -> None:
        self._counts = np.array([len(drift.sigma_mps) for drift in drifts])
        self._starts, self._directions = np.cumsum(self._counts) - self._counts, len(basis)
        sensitivity = np.concatenate([drift.sensitivity for drift in drifts]).reshape(-1, 3) @ basis.T
        self._patches = sensitivity.reshape(-1, 3 * len(basis))
        self._sampling = np.array([sampling(drift, hop_s, knots) for drift in drifts])
        self._vectors = self._sampling.reshape(-1, len(knots))

    def matrix(self) -> np.ndarray:
        """(patches, knots × directions), for a few drifts."""
        patches = self._patches.reshape(len(self._patches), 3, -1)
        whole = np.repeat(self._sampling, self._counts, axis=0).swapaxes(1, 2) @ patches
        return whole.reshape(len(patches), -1)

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


def sampling(drift: LookDrift, hop_s: float, knots: range) -> np.ndarray:
    """(3, knots): the weights that give the mean velocity in each look, and its integral between them."""
    first, second, hops = (
        round(t_s / hop_s) for t_s in (drift.first.t_s, drift.second.t_s, drift.first.half_s)
    )
    pair, rows = _pair_weights(second - first, hops, hop_s), np.zeros((3, len(knots)))
    rows[:, first - hops - knots.start : second + hops + 1 - knots.start] = pair
    return rows


@cache
def _pair_weights(lag: int, hops: int, hop_s: float) -> np.ndarray:
    """`sampling` from the start of the first look to the end of the second, `lag` knots later."""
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
