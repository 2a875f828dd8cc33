"""Finds the beam with no earlier estimate: the baseband Doppler centroid, its ambiguity, then the angles.

The Doppler ambiguity number comes from the first of these that gives it:

1. The radar's `squint_deg`, which must be right to half a PRF.
2. The speed, if no other number is possible.
3. The range walk over the long lag.
4. The only number that keeps pitch and yaw within those of straight flight.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onboard._stages.attitude.pulse_pair import FAINT, LONG, POWER, SHORT, PulsePairCorrelations
from onboard._stages.attitude.robust_fit import robust_step
from onboard._stages.attitude.swath import ClutterSwath, bin_edges, fewest_bins
from onboard.pipeline import CompressedBlock

NO_ECHO = "no echo from the ground"
AMBIGUOUS = "the Doppler ambiguity is not settled"
_SIGNIFICANT = 3.5  # times the coherence of noise alone
_LIKELY_RAD = np.radians([20.0, 32.0])  # pitch and yaw beyond which an aircraft is not flying straight
_STEEPEST_SINE = 0.9
_WALK_PAIRS = 24
_WALK_SIGMAS = 4.0


@dataclass
class ClutterObservation:
    """A block, the ground that it lit, and its autocorrelation function (ACF) at three lags."""

    block: CompressedBlock
    swath: ClutterSwath
    acf: PulsePairCorrelations


def acquire(
    observations: Sequence[ClutterObservation], to_host: Callable[[Any], np.ndarray]
) -> tuple[np.ndarray | None, str | None]:
    """The mean (pitch, yaw) over some blocks, if there is any, and why it is not valid, if it is not."""
    baseband = _BinnedCorrelation(observations, SHORT, None)
    if not baseband.enough:
        return None, NO_ECHO
    swath, prf_hz = baseband.swath, 1 / baseband.delay_s
    centroids_hz = baseband.unwrapped_hz(swath.forward_hz)
    ambiguity, resolved = _ambiguity_number(observations, baseband, centroids_hz, to_host)
    angles = baseband.fit(centroids_hz + ambiguity * prf_hz)
    for lag in (SHORT, LONG):
        residual = _BinnedCorrelation(observations, lag, angles)
        if not residual.enough:
            return None, NO_ECHO
        errors_hz = residual.unwrapped_hz(min(0.2 * swath.forward_hz, 8 / residual.delay_s))
        angles = residual.fit(swath.model(angles)[0, residual.gates] + errors_hz, angles)
    return angles, None if resolved else AMBIGUOUS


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
        """Pitch and yaw for the bins' centroids, by Gauss-Newton steps."""
        swath, angles = self.swath, start
        if angles is None or swath.squint_only:
            angles = swath.angles_for(float(np.median(centroids_hz)))
        if swath.squint_only:
            return angles
        variances = (1e-4 * swath.forward_hz / np.abs(self.coherence)) ** 2
        damping, weights = np.eye(2) / 0.1**2, np.empty(len(variances))
        for _ in range(6):
            model = np.ascontiguousarray(swath.model(angles)[:, self.gates])
            step = robust_step(centroids_hz - model[0], variances, model[1:3], damping, weights)
            angles = np.clip(angles + step, -1.3, 1.3)
        return angles


def _ambiguity_number(
    observations: Sequence[ClutterObservation],
    baseband: _BinnedCorrelation,
    centroids_hz: np.ndarray,
    to_host: Callable[[Any], np.ndarray],
) -> tuple[int, bool]:
    """How many PRFs to add to the centroids, and whether that is certain. If not, it is nearest broadside."""
    swath, prf_hz = baseband.swath, 1 / baseband.delay_s
    per_gate_hz = np.interp(np.arange(swath.sensor.gates), baseband.gates, centroids_hz)
    middle_hz = per_gate_hz[swath.sensor.gates // 2]
    if swath.sensor.squint_rad is not None:
        return round((swath.doppler_hz(swath.sensor.squint_rad) - middle_hz) / prf_hz), True
    nearest = round(-middle_hz / prf_hz)
    if prf_hz - abs(middle_hz + nearest * prf_hz) > _STEEPEST_SINE * swath.forward_hz:
        return nearest, True
    excess_hz, error_hz = _range_walk_hz(observations, per_gate_hz, to_host)
    from_walk = round(excess_hz / prf_hz)
    possible = abs(middle_hz + from_walk * prf_hz) < _STEEPEST_SINE * swath.forward_hz
    margin_hz = prf_hz / 2 - abs(excess_hz - from_walk * prf_hz)
    if possible and margin_hz > max(_WALK_SIGMAS / 2 * error_hz, prf_hz / 8):
        return (from_walk, True) if _WALK_SIGMAS * error_hz < prf_hz else (nearest, False)
    likely = [
        ambiguity
        for ambiguity in (nearest - 1, nearest, nearest + 1)
        if (np.abs(baseband.fit(centroids_hz + ambiguity * prf_hz)) < _LIKELY_RAD).all()
    ]
    return (likely[0], True) if len(likely) == 1 else (nearest, False)


def _range_walk_hz(
    observations: Sequence[ClutterObservation], baseband_hz: np.ndarray, to_host: Callable[[Any], np.ndarray]
) -> tuple[float, float]:
    """The absolute Doppler centroid less the baseband one, and its standard error, from the range walk.

    Over the long lag τ the echo moves by λ·f·τ/2, which the PRF does not alias. That appears as a slope of
    phase over range frequency, in plain speckle too.
    """
    sensor, estimates = observations[0].block.sensor, []
    cycles = np.fft.fftfreq(sensor.gates, sensor.gate_m)  # per metre
    for each in observations:
        block, rows = each.block, each.acf.long_lag_pulses
        starts = np.arange(0, block.rows - rows, max((block.rows - rows) // _WALK_PAIRS, 1))
        power = np.convolve(each.acf.products[POWER].real, np.ones(min(33, sensor.gates)), "same")
        scale = each.swath.clutter_gates(block.whole_gates, 0.0) / np.sqrt(np.maximum(power, 1e-30))
        share = np.abs(each.acf.products[LONG]) * scale**2
        for part in (starts[: len(starts) // 2], starts[len(starts) // 2 :]):
            if not len(part) or not share.any():
                continue
            delays_s = (block.t_ns[part + rows] - block.t_ns[part]) * 1e-9
            early, late = (to_host(block.data[0][at]) * scale for at in (part, part + rows))
            late *= np.exp(-2j * np.pi * np.outer(delays_s, baseband_hz))
            cross = (np.fft.fft(early).conj() * np.fft.fft(late)).sum(axis=0)
            if not cross.any():
                continue
            cross *= np.exp(-1j * np.angle(cross.sum()))
            offsets = cycles - np.average(cycles, weights=np.abs(cross))
            closer_m = (offsets @ cross.imag) / (2 * np.pi * offsets**2 @ cross.real)
            true_hz = 2 * closer_m / (sensor.wavelength_m * delays_s.mean())
            estimates.append(true_hz - np.average(baseband_hz, weights=share))
    if len(estimates) < 6:
        return 0.0, math.inf
    return float(np.median(estimates)), 1.25 * float(np.std(estimates, ddof=1)) / math.sqrt(len(estimates))
