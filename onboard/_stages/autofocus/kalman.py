"""One estimate of the path from the fixes and the echoes: a Kalman smoother of the navigated path's error.

The fixes enter with the errors that they state. That of their velocity is a Gauss–Markov process, and their
positions bound its integral. The drifts enter as measurements, each with its own error. Where they show that
the fixes are better or worse than stated, the process follows them.

The state is the error's velocity at the latest knots, its position at the last one, and the share by which
`looks` has misjudged how the beam's pattern moves the scene. Vectors are ECEF, and true less navigated.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy import linalg, ndimage

from onboard._geometry.pose import PathSigmas
from onboard._stages.autofocus import evidence
from onboard._stages.autofocus.drift import LookDrift
from onboard._stages.autofocus.model import DriftModel
from onboard._stages.imaging.blur import MEMORY_S

_PUSH, _POSITION, _VELOCITIES = 0, slice(1, 4), slice(4, None)
_PUSH_SIGMA, _PUSH_MEMORY_S = 1.0, 20.0
_ITERATIONS = 4
_SHARED_SPECKLE = 0.2  # the correlation of the errors of two drifts that have a look in common
_RECENT_HOPS = 48  # over which the evidence and the size of the fixes' error are judged
_SETTLED_HOPS = 6  # after which a knot has had most of its measurements
_STATED_HOPS = 2.0  # of well-measured flight, which the stated error is worth
_LEAST_SCALE = 0.1  # of the stated variance
_WORST_MPS = 0.5  # a larger error would blur every look


class PathErrorSmoother:
    """The error at the knots `knots`, which are multiples of a hop.

    Attributes:
        found: Whether the echoes show any error. Without that the fixes are best left alone.
    """

    def __init__(self, hop_s: float, knot: int, sigmas: PathSigmas) -> None:
        self.knots, self.found = range(knot, knot + 1), False
        self._hop_s, self._decay = hop_s, math.exp(-hop_s / MEMORY_S)
        self._state = np.zeros(7)
        self._covariance = np.diag([_PUSH_SIGMA**2, 0, 0, 0, *[sigmas.velocity_mps**2] * 3])
        self._scale = 1.0  # of the variance that the fixes state
        self._unsettled: deque[tuple[int, float, float]] = deque()  # knot, its step's stated variance, scale
        # Fading sums: the two sides of two ratios, and the arguments of `evidence`.
        self._sums = np.zeros(8)
        self._steps, self._pushes, self._misfits = np.split(self._sums, [2, 4])

    @property
    def velocity_mps(self) -> np.ndarray:
        """(knots, 3)."""
        return self._state[_VELOCITIES].reshape(-1, 3)

    @property
    def position_m(self) -> np.ndarray:
        """(knots, 3)."""
        moved_m = self._hop_s * (np.cumsum(self.velocity_mps, axis=0) - self.velocity_mps / 2)
        return self._state[_POSITION] + moved_m - moved_m[-1]

    def revised(self, stated: PathSigmas) -> PathSigmas:
        """The fixes' errors, as much larger than stated as the drifts show them to be."""
        factor = max(min(math.sqrt(self._scale), _WORST_MPS / stated.velocity_mps), 1)
        return PathSigmas(factor * stated.position_m, factor * stated.velocity_mps)

    def variation_mps(self, direction: np.ndarray, turn_per_s: np.ndarray, last: int, hops: int) -> float:
        """The RMS error that is left in a point's closing speed, about its mean over the hops up to a knot.

        `direction` is the point's line of sight, and `turn_per_s` the velocity over its range.
        """
        chosen = np.eye(len(self.knots))[: last + 1 - self.knots.start][-hops - 1 :]
        # What changes from knot to knot makes sidelobes, and no width.
        chosen = ndimage.uniform_filter1d(chosen, 3, axis=0)
        travel_s = self._hop_s * np.cumsum(chosen, axis=0)
        closing = np.kron(chosen, direction) - 2 * np.kron(travel_s, turn_per_s)
        closing -= closing.mean(axis=0)
        variance = np.vdot(closing @ self._covariance[_VELOCITIES, _VELOCITIES], closing) / len(closing)
        return math.sqrt(max(variance, 0))

    def advance(self, first: int, last: int, sigmas: PathSigmas) -> None:
        """Add the knots up to `last`, of which only the fixes tell so far. Forget those before `first`."""
        stated = sigmas.velocity_mps**2 * (1 - self._decay**2)
        scale = min(self._scale, (_WORST_MPS / sigmas.velocity_mps) ** 2)
        for knot in range(self.knots.stop, last + 1):
            self._add_knot(scale * stated)
            self._unsettled.append((knot, stated, scale))
        if (hops := last + 1 - self.knots.stop) <= 0:
            return
        # So weighted, the positions draw the path as fast as they do in `Trajectory`.
        self._hold_position(self.revised(sigmas).position_m ** 2 * 2 * MEMORY_S / (hops * self._hop_s))
        self._age_push(math.exp(-hops * self._hop_s / _PUSH_MEMORY_S))
        self._sums *= math.exp(-hops / _RECENT_HOPS)
        first = max(self.knots.start, min(first, self._unsettled[0][0] - 1))
        kept = np.r_[:4, 4 + 3 * (first - self.knots.start) : len(self._state)]
        self._state, self._covariance = self._state[kept], self._covariance[kept][:, kept]
        self.knots = range(first, last + 1)

    def _add_knot(self, variance: float) -> None:
        def extended(old: np.ndarray) -> np.ndarray:
            new = np.concatenate([old, self._decay * old[-3:]])
            new[_POSITION] += self._hop_s * (1 + self._decay) / 2 * old[-3:]
            return new

        self._state, self._covariance = extended(self._state), extended(extended(self._covariance).T)
        noise = np.zeros((len(self._state), 3))
        noise[_POSITION], noise[-3:] = self._hop_s / 2 * np.eye(3), np.eye(3)
        self._covariance += variance * noise @ noise.T

    def _hold_position(self, variance: float) -> None:
        rows = self._covariance[_POSITION]
        gain = np.linalg.solve(rows[:, _POSITION] + variance * np.eye(3), rows).T
        self._state -= gain @ self._state[_POSITION]
        self._covariance -= gain @ rows

    def _age_push(self, decay: float) -> None:
        self._state[_PUSH] *= decay
        self._covariance[_PUSH] *= decay
        self._covariance[:, _PUSH] *= decay
        self._covariance[_PUSH, _PUSH] += _PUSH_SIGMA**2 * (1 - decay**2)

    def measure(self, drifts: Sequence[LookDrift]) -> None:
        """Take drifts that lie within the knots, each only once. Call it after each `advance`."""
        if drifts:
            self._update(drifts)
        self._learn_scale()
        self.found = evidence.evidence(*self._misfits.tolist()) > evidence.CONVINCING / (
            2 if self.found else 1
        )

    def _update(self, drifts: Sequence[LookDrift]) -> None:
        design = np.zeros((sum(len(drift.sigma_mps) for drift in drifts), len(self._state)))
        design[:, _PUSH] = np.concatenate([drift.push_mps for drift in drifts])
        design[:, _VELOCITIES] = DriftModel(drifts, self._hop_s, self.knots, np.eye(3)).matrix()
        closing_mps = np.concatenate([drift.closing_mps for drift in drifts])
        sigma_mps, identity = evidence.sigmas_mps(drifts), np.eye(len(self._state))
        residuals_mps = surprise_mps = closing_mps - design @ self._state
        # A vehicle drifts too. It is gated out from the start, and the gate then narrows about the fit.
        expected_mps = np.sqrt(np.abs(np.sum(design @ self._covariance * design, axis=1)))
        gate_mps, scatter = np.maximum(expected_mps / 2, evidence.shared_mps(drifts, surprise_mps)), 1.0
        repeats = 1 + _SHARED_SPECKLE * (2 * max(drift.pairs for drift in drifts) - 1)
        for iteration in range(_ITERATIONS):
            usual_mps = np.maximum(scatter * sigma_mps, gate_mps / 3**iteration)
            weighted = design.T * evidence.robust_weights(residuals_mps, sigma_mps, usual_mps) / repeats
            information = weighted @ design
            factor = linalg.lu_factor(identity + self._covariance @ information, check_finite=False)
            step = linalg.lu_solve(factor, self._covariance @ (weighted @ surprise_mps), check_finite=False)
            residuals_mps = surprise_mps - design @ step
            scatter = max(evidence.robust_sigma(residuals_mps / sigma_mps), 1)
        covariance = linalg.lu_solve(factor, self._covariance, check_finite=False)
        self._state, self._covariance = self._state + step, (covariance + covariance.T) / 2
        # Without any error of the path, the pattern alone would explain this much.
        self._pushes += weighted[_PUSH] @ closing_mps, information[_PUSH, _PUSH]
        unmoved_mps = closing_mps - design[:, _PUSH] * self._pushes[0] / (self._pushes[1] + _PUSH_SIGMA**-2)
        before, after = (evidence.misfit(each / sigma_mps, scatter) for each in (unmoved_mps, residuals_mps))
        self._misfits += before, after, len(sigma_mps), repeats * np.vdot(covariance, information)

    def _learn_scale(self) -> None:
        """MacKay's rule: the squares of the fitted steps, over how many of them the drifts determine."""
        while self._unsettled and self._unsettled[0][0] < self.knots.stop - _SETTLED_HOPS:
            knot, stated, scale = self._unsettled.popleft()
            at = 4 + 3 * (knot - 1 - self.knots.start)
            pair, step = slice(at, at + 6), np.hstack([-self._decay * np.eye(3), np.eye(3)])
            unknown = np.trace(step @ self._covariance[pair, pair] @ step.T) / (scale * stated)
            self._steps += np.sum((step @ self._state[pair]) ** 2) / stated, max(3 - unknown, 0)
        squares, determined = self._steps + _STATED_HOPS
        self._scale = max(squares / determined, _LEAST_SCALE)
