"""Finding the beam with no earlier estimate: the folded centroid, its ambiguity, then the angles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onboard._stages.attitude.fit import robust_step
from onboard._stages.attitude.lags import FAINT, LONG, POWER, SHORT, Lags
from onboard._stages.attitude.swath import Swath, bin_edges, fewest_bins
from onboard.pipeline import CompressedBlock

NO_ECHO = "no echo from the ground"
AMBIGUOUS = "the Doppler ambiguity is not settled"
_SIGNIFICANT = 3.5  # times the coherence of noise alone
_LIKELY_RAD = np.radians([20.0, 32.0])  # pitch and yaw beyond which an aircraft is not flying straight
_STEEPEST_SINE = 0.9
_WALK_PAIRS = 24
_WALK_SIGMAS = 4.0


@dataclass
class Look:
    """A block, the ground under it and its lags."""

    block: CompressedBlock
    swath: Swath
    lags: Lags


@dataclass
class Found:
    """The best angles, if there are any, and what is in doubt about them."""

    angles: np.ndarray | None
    doubt: str | None = None


def search(looks: Sequence[Look], to_host: Callable[[Any], np.ndarray]) -> Found:
    """The mean pitch and yaw over some blocks."""
    swath = looks[len(looks) // 2].swath
    folded = _Bins(looks, SHORT, None)
    if not folded.enough:
        return Found(None, NO_ECHO)
    prf_hz = 1 / folded.delay_s
    centroids_hz = folded.unwrapped_hz(swath.forward_hz)
    folds, settled = _ambiguity(looks, folded, centroids_hz, to_host)
    angles = folded.fit(centroids_hz + folds * prf_hz)
    for lag in (SHORT, LONG):
        rest = _Bins(looks, lag, angles)
        if not rest.enough:
            return Found(None, NO_ECHO)
        errors_hz = rest.unwrapped_hz(min(0.2 * swath.forward_hz, 8 / rest.delay_s))
        angles = rest.fit(swath.model(angles)[0, rest.gates] + errors_hz, angles)
    return Found(angles, None if settled else AMBIGUOUS)


class _Bins:
    """One lag summed over blocks and range bins, less the centroid of some angles; clear bins only."""

    def __init__(self, looks: Sequence[Look], lag: int, angles: np.ndarray | None) -> None:
        self.swath = swath = looks[len(looks) // 2].swath
        self.delay_s = float(np.mean([look.lags.delays_s[lag] for look in looks]))
        products, power = np.zeros((2, swath.sensor.gates), complex)
        for look in looks:
            turns = 0 if angles is None else look.swath.model(angles)[0] * look.lags.delays_s[lag]
            ground = look.swath.ground(look.block.whole_gates, 0.0 if angles is None else angles[0])
            products += ground * look.lags.pairs * look.lags.products[lag] * np.exp(-2j * np.pi * turns)
            power += ground * look.lags.pairs * look.lags.products[POWER]
        edges, lit = bin_edges(len(power)), power.real > 0
        gates = np.add.reduceat(lit, edges[:-1], dtype=int)
        # Every gate counts alike, so that bright points and movers are outvoted.
        coherence = np.add.reduceat(products / np.where(lit, power.real, 1), edges[:-1]) / np.maximum(
            gates, 1
        )
        cells = gates * swath.sensor.looks_per_gate
        clear = np.abs(coherence) * np.sqrt(cells * sum(look.lags.pairs for look in looks)) > _SIGNIFICANT
        clear &= 2 * gates > np.diff(edges)
        coherent = np.abs(coherence) * np.add.reduceat(power.real, edges[:-1])
        faint = coherent <= FAINT * power.real.max() * gates
        clear &= ~faint | (np.abs(coherence) > looks[0].lags.faint_coherence)
        self.enough = clear.sum() >= fewest_bins(len(clear))
        self.coherence, self.gates = coherence[clear], ((edges[:-1] + edges[1:]) // 2)[clear]

    def unwrapped_hz(self, steepest_hz: float) -> np.ndarray:
        """Each bin's frequency, on the fold nearest the best straight line over the look angle.

        The line's slope is at most `steepest_hz` a radian, and its middle is on the fold nearest zero.
        """
        looks_rad = self.swath.looks_rad[self.gates]
        turns = (looks_rad - looks_rad.mean()) * self.delay_s
        steps = math.ceil(min(16 * steepest_hz * np.ptp(turns), 500))
        lines = np.outer(np.arange(-steps, steps + 1) * steepest_hz / max(steps, 1), turns)
        sums = np.exp(-2j * np.pi * lines) @ self.coherence
        best = np.abs(sums).argmax()
        line = lines[best] + np.angle(sums[best]) / (2 * np.pi)
        return (line + np.angle(self.coherence * np.exp(-2j * np.pi * line)) / (2 * np.pi)) / self.delay_s

    def fit(self, centroids_hz: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """Pitch and yaw for the bins' centroids, by Gauss-Newton steps."""
        swath = self.swath
        if swath.pinned:
            return swath.angles_for(float(np.median(centroids_hz)))
        angles = swath.angles_for(float(np.median(centroids_hz))) if start is None else start
        variances = (1e-4 * swath.forward_hz / np.abs(self.coherence)) ** 2
        damping, weights = np.eye(2) / 0.1**2, np.empty(len(variances))
        for _ in range(6):
            model = np.ascontiguousarray(swath.model(angles)[:, self.gates])
            step = robust_step(centroids_hz - model[0], variances, model[1:3], damping, weights)
            angles = np.clip(angles + step, -1.3, 1.3)
        return angles


def _ambiguity(
    looks: Sequence[Look], folded: _Bins, centroids_hz: np.ndarray, to_host: Callable[[Any], np.ndarray]
) -> tuple[int, bool]:
    """How many PRFs to add to the centroids, and whether that is certain; if not, the nearest broadside."""
    swath, prf_hz = folded.swath, 1 / folded.delay_s
    per_gate_hz = np.interp(np.arange(swath.sensor.gates), folded.gates, centroids_hz)
    middle_hz = per_gate_hz[swath.sensor.gates // 2]
    if swath.sensor.squint_rad is not None:
        return round((swath.doppler_hz(swath.sensor.squint_rad) - middle_hz) / prf_hz), True
    nearest = round(-middle_hz / prf_hz)
    if prf_hz - abs(middle_hz + nearest * prf_hz) > _STEEPEST_SINE * swath.forward_hz:
        return nearest, True
    excess_hz, error_hz = _walk_hz(looks, per_gate_hz, to_host)
    walked = round(excess_hz / prf_hz)
    possible = abs(middle_hz + walked * prf_hz) < _STEEPEST_SINE * swath.forward_hz
    margin_hz = prf_hz / 2 - abs(excess_hz - walked * prf_hz)
    if possible and margin_hz > max(_WALK_SIGMAS / 2 * error_hz, prf_hz / 8):
        return (walked, True) if _WALK_SIGMAS * error_hz < prf_hz else (nearest, False)
    likely = [
        folds
        for folds in (nearest - 1, nearest, nearest + 1)
        if (np.abs(folded.fit(centroids_hz + folds * prf_hz)) < _LIKELY_RAD).all()
    ]
    return (likely[0], True) if len(likely) == 1 else (nearest, False)


def _walk_hz(
    looks: Sequence[Look], folded_hz: np.ndarray, to_host: Callable[[Any], np.ndarray]
) -> tuple[float, float]:
    """The true centroid less the folded one, and its standard error, from the range walk.

    Over the long lag the echo moves by λ·f·τ/2, which no PRF folds. It shows as a slope of phase
    over range frequency, in plain speckle too.
    """
    sensor, estimates = looks[0].block.sensor, []
    cycles = np.fft.fftfreq(sensor.gates, sensor.gate_m)  # per metre
    for look in looks:
        block, rows = look.block, look.lags.long_rows
        starts = np.arange(0, block.rows - rows, max((block.rows - rows) // _WALK_PAIRS, 1))
        power = np.convolve(look.lags.products[POWER].real, np.ones(min(33, sensor.gates)), "same")
        scale = look.swath.ground(block.whole_gates, 0.0) / np.sqrt(np.maximum(power, 1e-30))
        share = np.abs(look.lags.products[LONG]) * scale**2
        for part in (starts[: len(starts) // 2], starts[len(starts) // 2 :]):
            if not len(part) or not share.any():
                continue
            delays_s = (block.t_ns[part + rows] - block.t_ns[part]) * 1e-9
            early, late = (to_host(block.data[0][at]) * scale for at in (part, part + rows))
            late *= np.exp(-2j * np.pi * np.outer(delays_s, folded_hz))
            cross = (np.fft.fft(early).conj() * np.fft.fft(late)).sum(axis=0)
            if not cross.any():
                continue
            cross *= np.exp(-1j * np.angle(cross.sum()))
            offsets = cycles - np.average(cycles, weights=np.abs(cross))
            closer_m = (offsets @ cross.imag) / (2 * np.pi * offsets**2 @ cross.real)
            true_hz = 2 * closer_m / (sensor.wavelength_m * delays_s.mean())
            estimates.append(true_hz - np.average(folded_hz, weights=share))
    if len(estimates) < 6:
        return 0.0, math.inf
    return float(np.median(estimates)), 1.25 * float(np.std(estimates, ddof=1)) / math.sqrt(len(estimates))
