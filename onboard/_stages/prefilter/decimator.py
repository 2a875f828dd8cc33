"""Resamples rows of echoes to a lower rate, keeping a band about each gate's own centroid.

Rows are turned back by the centroid's running phase, filtered, and turned forward again by the
phase at each output's own time. So an output has the phase that a pulse sent then would have had,
and gates can still be interpolated (Vavriv 2006, 2.4). The filter is a continuous function of
time, so uneven pulses and a rate that follows the speed need no special case.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import float32, float64, int32, int64

from onboard._kernels import Backend
from onboard._kernels.cpu.jit import given, kernel, written
from onboard._kernels.tables import DECIMATION_TAPS as TAPS

FEWEST_GATES = 8
BAND_STEP = 0.4  # between a bank's bands, as a share of the output rate
_PHASES = 2048
_SLOTS = 23  # odd, so that the ring's rows do not all fall into the same few cache sets


def _design() -> np.ndarray:
    """Row p: the taps for an input p/_PHASES of the way from one output to the next.

    A Kaiser-windowed sinc, flat to 0.05 dB over ±1/4 of the output rate and 45 dB down beyond ±3/4.
    """
    x = np.arange(1 - TAPS // 2, 1 + TAPS // 2) - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
    taps = np.sinc(x) * np.i0(4.5 * np.sqrt(1 - (2 * x / TAPS) ** 2))
    return (taps / taps.sum(1).mean()).astype(np.float32)


_TAPS = _design()


def response(frequency: np.ndarray) -> np.ndarray:
    """The filter's amplitude at offsets from the centroid, in units of the output rate."""
    step = _PHASES // 16
    x = (
        np.arange(1 - TAPS // 2, 1 + TAPS // 2)
        - (np.arange(step // 2, _PHASES, step)[:, None] + 0.5) / _PHASES
    )
    return np.cos(2 * np.pi * np.multiply.outer(frequency, x.ravel())) @ _TAPS[step // 2 :: step].ravel() / 16


@dataclass
class Rows:
    """Rows of echoes, with an entry of each array a row. `data` is (rows × bands, gates)."""

    t_ns: np.ndarray
    last_pulse_ns: np.ndarray
    sent_ns: np.ndarray
    weight: np.ndarray
    position_m: np.ndarray
    data: Any


class Decimator:
    """Filters one unbroken stretch of rows into `bands`, which lie evenly about the centroid."""

    def __init__(
        self, backend: Backend, threads: int, gates: int, bands: int = 1, place: float = 0.0
    ) -> None:
        """`place` is where the first input lies between two outputs, from 0 up to 1."""
        self._sums = backend.decimate.Sums(bands, _SLOTS, gates, threads)
        self._offsets = BAND_STEP * (np.arange(bands)[:, None] - (bands - 1) / 2)
        self._turns = np.zeros(gates)  # the centroid's phase at the last input
        self._last_ns: int | None = None
        self._last = np.array([place, 0, 0, 0])  # that input's place, counted in outputs, and its position
        self._next = 1  # the first output not yet given
        # Of the outputs being summed: time, last pulse and its stamp; weight and position; phase.
        self._times = np.zeros((_SLOTS, 3), np.int64)
        self._states = np.zeros((_SLOTS, 4))
        self._phases = np.zeros((_SLOTS, gates), np.float32)

    def push(self, rows: Rows, centroid_hz: np.ndarray, rate_hz: float, allocate: Any) -> Rows:
        """The outputs that these rows complete. `allocate(rows, gates)` gives their memory."""
        count, bands = len(rows.t_ns), len(self._offsets)
        if self._last_ns is None:
            self._last_ns, self._last[1:] = int(rows.t_ns[0]), rows.position_m[0]
        x, dt_s = np.empty(count), np.empty(count, np.float32)
        slot, taps = np.empty(count, np.int32), np.empty((count, TAPS), np.float32)
        _place(rows.t_ns, self._last_ns, self._last[0], rate_hz, _TAPS, x, dt_s, slot, taps)
        ready = max(int(x[-1]) + 1 - TAPS // 2 - self._next, 0)
        times, states = np.empty((3, ready), np.int64), np.empty((ready, 4))
        data, turns = allocate(ready * bands, len(centroid_hz)), self._turns.astype(np.float32)
        inputs = rows.t_ns, rows.last_pulse_ns, rows.sent_ns, rows.weight, rows.position_m, x, taps
        phase, ring = (self._turns, centroid_hz, self._last_ns), (self._times, self._states, self._phases)
        start = filled = 0
        while start < count:
            stop = _describe(*inputs, *phase, self._last, *ring, start)
            part = slice(start, stop)
            band_turns = self._band_turns(x[part])
            self._sums.add(
                rows.data[part], turns, centroid_hz, dt_s[part], band_turns, slot[part], taps[part]
            )
            outputs = np.arange(self._next, int(x[stop - 1]) + 1 - TAPS // 2)
            if len(outputs):
                done, taken = (outputs % _SLOTS).astype(np.int32), slice(filled, filled + len(outputs))
                times[:, taken], states[taken] = self._times[done].T, self._states[done]
                self._states[done, 0] = 0
                out = data[taken.start * bands : taken.stop * bands]
                self._sums.take(done, self._phases[done], self._band_turns(outputs), out)
                self._next, filled = self._next + len(outputs), taken.stop
            start = stop
        self._turns += centroid_hz * ((rows.t_ns[-1] - self._last_ns) * 1e-9)
        self._turns -= np.rint(self._turns)
        self._last_ns = int(rows.t_ns[-1])
        weight = np.minimum(np.abs(states[:, 0]), 1, dtype=np.float32)
        return Rows(times[0], times[1], times[2], weight, states[:, 1:].copy(), data)

    def _band_turns(self, x: np.ndarray) -> np.ndarray:
        if len(self._offsets) == 1:
            return np.zeros((1, len(x)), np.float32)
        turns = self._offsets * x
        return (turns - np.rint(turns)).astype(np.float32)


@kernel(
    *(given(int64), int64, float64, float64, given(float32, 2)),
    *(written(float64), written(float32), written(int32), written(float32, 2)),
)
def _place(
    t_ns: np.ndarray,
    last_ns: int,
    last_x: float,
    rate_hz: float,
    table: np.ndarray,
    x: np.ndarray,
    dt_s: np.ndarray,
    slot: np.ndarray,
    taps: np.ndarray,
) -> None:
    """Each input's place among the outputs, time since the last block, first slot and taps."""
    before_ns = last_ns
    for n in range(len(t_ns)):
        step = min(max(t_ns[n] - before_ns, 0) * 1e-9 * rate_hz, 1.0)  # at most one output, even over a pause
        last_x, before_ns = last_x + step, t_ns[n]
        first, row = int(last_x) + 1 - TAPS // 2, int(last_x % 1 * _PHASES)
        x[n], dt_s[n], slot[n] = last_x, (t_ns[n] - last_ns) * 1e-9, first % _SLOTS
        for j in range(TAPS):  # outputs before the first are never taken, so they must get nothing
            taps[n, j] = table[row, j] * step if first + j > 0 else 0


@kernel(
    *(given(int64), given(int64), given(int64), given(float32), given(float64, 2)),
    *(given(float64), given(float32, 2), given(float64), given(float32), int64),
    *(written(float64), written(int64, 2), written(float64, 2), written(float32, 2), int64),
)
def _describe(
    t_ns: np.ndarray,
    last_pulse_ns: np.ndarray,
    sent_ns: np.ndarray,
    weight: np.ndarray,
    position_m: np.ndarray,
    x: np.ndarray,
    taps: np.ndarray,
    turns: np.ndarray,
    centroid_hz: np.ndarray,
    last_ns: int,
    last: np.ndarray,
    times: np.ndarray,
    states: np.ndarray,
    phases: np.ndarray,
    start: int,
) -> int:
    """Fill in the ring for the inputs from `start` on, as many as it can hold. Returns where it stopped."""
    limit = int(last[0]) + _SLOTS - TAPS - 1
    for n in range(start, len(t_ns)):
        output = int(x[n])
        if output > limit:
            return n
        for j in range(TAPS):
            states[(output + 1 - TAPS // 2 + j) % _SLOTS, 0] += taps[n, j] * weight[n]
        if output > last[0]:  # this input passed one output's centre, and the end of another's taps
            share, centre = (output - last[0]) / (x[n] - last[0]), output % _SLOTS
            before_ns = t_ns[n - 1] if n else last_ns
            times[centre, 0] = before_ns + round(share * (t_ns[n] - before_ns))
            for k in range(3):
                states[centre, 1 + k] = last[1 + k] + share * (position_m[n, k] - last[1 + k])
            dt_s = (times[centre, 0] - last_ns) * 1e-9
            for gate in range(len(turns)):
                phase = turns[gate] + centroid_hz[gate] * dt_s
                phases[centre, gate] = phase - np.rint(phase)
            complete = (output - TAPS // 2) % _SLOTS
            times[complete, 1], times[complete, 2] = last_pulse_ns[n], sent_ns[n]
        last[0], last[1], last[2], last[3] = x[n], position_m[n, 0], position_m[n, 1], position_m[n, 2]
    return len(t_ns)
