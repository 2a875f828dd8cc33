"""Finds the beam with no earlier estimate: the baseband Doppler centroid, its ambiguity, then the angles.

The Doppler ambiguity number comes from the first of these that gives it:

1. The radar's `squint_deg`, which must be right to half a PRF.
2. The speed, if no other number is possible.
3. The range walk over the long lag.
4. The only number that keeps pitch and yaw within those of straight flight.

If none does, the beam is tracked on a guess while `range_walk` gathers more.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from onboard._stages.attitude import range_walk
from onboard._stages.attitude.pulse_pair import FAINT, LONG, POWER, SHORT
from onboard._stages.attitude.reasons import AMBIGUOUS, NO_ECHO
from onboard._stages.attitude.swath import ClutterObservation, ClutterSwath, bin_edges, fewest_bins

_SIGNIFICANT = 3.5  # times the coherence of noise alone
_LIKELY_RAD = np.radians([20.0, 32.0])  # pitch and yaw beyond which an aircraft is not flying straight
_PROMPT_FAILURES, _MOST_SKIPPED = 10, 7
_FIT_STEPS = 10
_OUTLIER_MEDIANS = 3.0  # a bin whose error is so many times the median counts half


class SearchBackOff:
    """Spaces out the searches of an echo that keeps failing them, until it grows stronger."""

    def __init__(self) -> None:
        self._failures = self._to_skip = 0
        self._failed_level = 0.0

    def allows(self, latest: ClutterObservation) -> bool:
        """Whether to make a search that is due."""
        self._to_skip -= 1
        return self._to_skip < 0 or _coherent_level(latest) > 2 * self._failed_level

    def failed(self, observations: Sequence[ClutterObservation]) -> None:
        self._failures += 1
        self._to_skip = min(max(self._failures - _PROMPT_FAILURES, 0), _MOST_SKIPPED)
        self._failed_level = max(map(_coherent_level, observations[-4:]))


def _coherent_level(observation: ClutterObservation) -> float:
    """That which a quarter of the gates reach."""
    levels = np.sort(np.abs(observation.acf.products[SHORT]))
    return float(levels[3 * len(levels) // 4])


def is_coherent(observations: Sequence[ClutterObservation]) -> bool:
    """Whether enough range bins hold more than noise to be worth a search."""
    return bool(_BinnedCorrelation(observations, SHORT, None).enough)


def acquire(
    observations: Sequence[ClutterObservation], expected_hz: float, to_host: Callable[[Any], np.ndarray]
) -> tuple[np.ndarray | None, str | None]:
    """The mean (pitch, yaw) over some blocks, if there is any, and why it is not valid, if it is not.

    If nothing settles the ambiguity, mid-swath's centroid is the alias nearest `expected_hz`.
    """
    baseband = _BinnedCorrelation(observations, SHORT, None)
    if not baseband.enough:
        return None, NO_ECHO
    swath, prf_hz = baseband.swath, 1 / baseband.delay_s
    centroids_hz = baseband.unwrapped_hz(swath.forward_hz)
    per_gate_hz = np.interp(np.arange(swath.sensor.gates), baseband.gates, centroids_hz)
    settled = _ambiguity_number(observations, baseband, centroids_hz, per_gate_hz, to_host)
    guess = round((expected_hz - per_gate_hz[len(per_gate_hz) // 2]) / prf_hz)
    angles = baseband.fit(centroids_hz + (guess if settled is None else settled) * prf_hz)
    for lag in (SHORT, LONG):
        residual = _BinnedCorrelation(observations, lag, angles)
        if not residual.enough:
            return None, NO_ECHO
        errors_hz = residual.unwrapped_hz(min(0.2 * swath.forward_hz, 8 / residual.delay_s))
        angles = residual.fit(swath.model(angles)[0, residual.gates] + errors_hz, angles)
    return angles, AMBIGUOUS if settled is None else None


def at_alias(observation: ClutterObservation, angles: np.ndarray, prfs: int) -> np.ndarray:
    """The angles whose centroids lie so many PRFs above those of `angles`."""
    swath = observation.swath
    gates = np.flatnonzero(swath.clutter_gates(observation.block.whole_gates, angles[0]))
    gates = gates[:: len(gates) // 48 + 1] if len(gates) else np.array([swath.sensor.gates // 2])
    centroids_hz = swath.model(angles)[0, gates] + prfs / observation.acf.delays_s[SHORT]
    return _fit(swath, gates, centroids_hz, np.ones(len(gates)), None)


class _BinnedCorrelation:
    """One lag summed over blocks and range bins, less the centroid of some angles; clear bins only."""

    def __init__(
        self, observations: Sequence[ClutterObservation], lag: int, angles: np.ndarray | None
    ) -> None:
        self.swath = swath = observations[len(observations) // 2].swath
        self.delay_s = float(np.mean([each.acf.delays_s[lag] for each in observations]))
        products, power = np.zeros((2, swath.sensor.gates), complex)
        for each in observations:
            turns = 0 if angles is None else each.swath.model(angles)[0] * each.acf.delays_s[lag]
            pitch_rad = 0.0 if angles is None else angles[0]
            weights = each.swath.clutter_gates(each.block.whole_gates, pitch_rad) * each.acf.pairs
            products += weights * each.acf.products[lag] * np.exp(-2j * np.pi * turns)
            power += weights * each.acf.products[POWER]
        edges, lit = bin_edges(len(power)), power.real > 0
        gates = np.add.reduceat(lit, edges[:-1], dtype=int)
        # Every gate counts alike, so that bright points and movers are outvoted.
        normalised = products / np.where(lit, power.real, 1)
        coherence = np.add.reduceat(normalised, edges[:-1]) / np.maximum(gates, 1)
        samples = gates * swath.sensor.looks_per_gate * sum(each.acf.pairs for each in observations)
        clear = np.abs(coherence) * np.sqrt(samples) > _SIGNIFICANT
        clear &= 2 * gates > np.diff(edges)
        coherent = np.abs(coherence) * np.add.reduceat(power.real, edges[:-1])
        faint = coherent <= FAINT * power.real.max() * gates
        clear &= ~faint | (np.abs(coherence) > observations[0].acf.faint_coherence)
        self.enough = clear.sum() >= fewest_bins(len(clear))
        self.coherence, self.gates = coherence[clear], ((edges[:-1] + edges[1:]) // 2)[clear]

    def unwrapped_hz(self, steepest_hz: float) -> np.ndarray:
        """Each bin's frequency, at the alias nearest the best straight line over the look angle.

        The line's slope is at most `steepest_hz` a radian, and its middle is the alias nearest zero.
        """
        look_angles_rad = self.swath.look_angles_rad[self.gates]
        turns = (look_angles_rad - look_angles_rad.mean()) * self.delay_s
        steps = math.ceil(min(16 * steepest_hz * np.ptp(turns), 500))
        lines = np.outer(np.arange(-steps, steps + 1) * steepest_hz / max(steps, 1), turns)
        sums = np.exp(-2j * np.pi * lines) @ self.coherence
        best = np.abs(sums).argmax()
        line = lines[best] + np.angle(sums[best]) / (2 * np.pi)
        return (line + np.angle(self.coherence * np.exp(-2j * np.pi * line)) / (2 * np.pi)) / self.delay_s

    def fit(self, centroids_hz: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        return _fit(self.swath, self.gates, centroids_hz, np.abs(self.coherence), start)


def _fit(
    swath: ClutterSwath,
    gates: np.ndarray,
    centroids_hz: np.ndarray,
    coherence: np.ndarray,
    angles: np.ndarray | None,
) -> np.ndarray:
    """Pitch and yaw for some gates' centroids, by Gauss-Newton steps from `angles` with Cauchy weights."""
    if angles is None or swath.squint_only:
        angles = swath.angles_for(float(np.median(centroids_hz)))
    if swath.squint_only:
        return angles
    variances, damping = (1e-4 * swath.forward_hz / coherence) ** 2, np.eye(2) / 0.1**2
    for _ in range(_FIT_STEPS):
        model = swath.model(angles)[:, gates]
        errors_hz, jacobian = centroids_hz - model[0], model[1:3]
        squares = errors_hz**2 / variances
        weighted = jacobian / (variances * (max(np.median(squares), 1) + squares / _OUTLIER_MEDIANS**2))
        step = np.linalg.solve(weighted @ jacobian.T + damping, weighted @ errors_hz)
        angles = np.clip(angles + step, -1.3, 1.3)
    return angles


def _ambiguity_number(
    observations: Sequence[ClutterObservation],
    baseband: _BinnedCorrelation,
    centroids_hz: np.ndarray,
    per_gate_hz: np.ndarray,
    to_host: Callable[[Any], np.ndarray],
) -> int | None:
    """How many PRFs to add to the centroids, if that is certain."""
    swath, prf_hz = baseband.swath, 1 / baseband.delay_s
    middle_hz = per_gate_hz[swath.sensor.gates // 2]
    if swath.sensor.squint_rad is not None:
        return round((swath.doppler_hz(swath.sensor.squint_rad) - middle_hz) / prf_hz)
    nearest = round(-middle_hz / prf_hz)
    if prf_hz - abs(middle_hz + nearest * prf_hz) > range_walk.STEEPEST_SINE * swath.forward_hz:
        return nearest
    excesses_hz = [hz for each in observations for hz in range_walk.excesses_hz(each, per_gate_hz, to_host)]
    if (from_walk := range_walk.ambiguity_number(excesses_hz, swath, middle_hz, prf_hz)) is not None:
        return from_walk
    likely = [
        ambiguity
        for ambiguity in (nearest - 1, nearest, nearest + 1)
        if (np.abs(baseband.fit(centroids_hz + ambiguity * prf_hz)) < _LIKELY_RAD).all()
    ]
    return likely[0] if len(likely) == 1 else None
