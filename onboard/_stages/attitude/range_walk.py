"""The Doppler ambiguity number, from the range walk.

Over the long lag τ the echo moves by λ·f·τ/2, which the PRF does not alias. That appears as a slope of phase
over range frequency, in plain speckle too. With a fine resolution in range a few blocks are enough. With a
coarse one the evidence has to be gathered over seconds or minutes.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from onboard._stages.attitude.pulse_pair import LONG, POWER, SHORT
from onboard._stages.attitude.swath import ClutterObservation, ClutterSwath

STEEPEST_SINE = 0.9  # of any beam's squint
_PAIRS = 24
_SIGMAS = 4.0
_FEWEST_ESTIMATES, _MOST_ESTIMATES = 6, 4096
_BLOCKS_PER_VERDICT = 8
_BLOCKS_PER_STRIDE, _LONGEST_STRIDE = 64, 16  # after so many measured blocks, twice as many are passed over


class RangeWalkSurvey:
    """Measures the walk against a tracker's centroids, on ever fewer blocks while it stays undecided."""

    def __init__(self, to_host: Callable[[Any], np.ndarray]) -> None:
        self._to_host = to_host
        self._excesses_hz: deque[float] = deque(maxlen=_MOST_ESTIMATES)
        self._measured = self._to_skip = 0

    def add(self, observation: ClutterObservation, angles: np.ndarray) -> int | None:
        """Take a block of ground. Returns how many PRFs the centroids of `angles` lack, once that is sure."""
        if self._to_skip:
            self._to_skip -= 1
            return None
        self._measured += 1
        self._to_skip = min(1 << min(self._measured // _BLOCKS_PER_STRIDE, 30), _LONGEST_STRIDE) - 1
        swath, prf_hz = observation.swath, 1 / observation.acf.delays_s[SHORT]
        centroids_hz = swath.model(angles)[0]
        self._excesses_hz += excesses_hz(observation, centroids_hz, self._to_host)
        if self._measured % _BLOCKS_PER_VERDICT:
            return None
        return ambiguity_number(self._excesses_hz, swath, centroids_hz[len(centroids_hz) // 2], prf_hz)


def ambiguity_number(
    estimates_hz: Sequence[float], swath: ClutterSwath, middle_hz: float, prf_hz: float
) -> int | None:
    """How many PRFs some `excesses_hz` add to mid-swath's centroid; None if they leave it in doubt."""
    if len(estimates_hz) < _FEWEST_ESTIMATES:
        return None
    values_hz = np.array(estimates_hz)
    excess_hz, error_hz = np.median(values_hz), 1.25 * values_hz.std(ddof=1) / math.sqrt(len(values_hz))
    number = round(excess_hz / prf_hz)
    possible = abs(middle_hz + number * prf_hz) < STEEPEST_SINE * swath.forward_hz
    margin_hz = prf_hz / 2 - abs(excess_hz - number * prf_hz)
    return number if possible and margin_hz > max(_SIGMAS / 2 * error_hz, prf_hz / 8) else None


def excesses_hz(
    observation: ClutterObservation, centroids_hz: np.ndarray, to_host: Callable[[Any], np.ndarray]
) -> list[float]:
    """From each half of a block: the true Doppler centroid less `centroids_hz`, which are the gates' own."""
    block, acf, estimates = observation.block, observation.acf, []
    sensor, rows = block.sensor, acf.long_lag_pulses
    cycles = np.fft.fftfreq(sensor.gates, sensor.gate_m)  # per metre
    starts = np.arange(0, block.rows - rows, max((block.rows - rows) // _PAIRS, 1))
    power = np.convolve(acf.products[POWER].real, np.ones(min(33, sensor.gates)), "same")
    scale = observation.swath.clutter_gates(block.whole_gates, 0.0) / np.sqrt(np.maximum(power, 1e-30))
    share = np.abs(acf.products[LONG]) * scale**2
    for part in (starts[: len(starts) // 2], starts[len(starts) // 2 :]):
        if not len(part) or not share.any():
            continue
        delays_s = (block.t_ns[part + rows] - block.t_ns[part]) * 1e-9
        early, late = (to_host(block.data[0][at]) * scale for at in (part, part + rows))
        late *= np.exp(-2j * np.pi * np.outer(delays_s, centroids_hz))
        cross = (np.fft.fft(early).conj() * np.fft.fft(late)).sum(axis=0)
        if not cross.any():
            continue
        cross *= np.exp(-1j * np.angle(cross.sum()))
        magnitudes = np.abs(cross)
        offsets = cycles - cycles @ magnitudes / magnitudes.sum()
        closer_m = (offsets @ cross.imag) / (2 * np.pi * offsets**2 @ cross.real)
        true_hz = 2 * closer_m / (sensor.wavelength_m * delays_s.mean())
        estimates.append(float(true_hz - centroids_hz @ share / share.sum()))
    return estimates
