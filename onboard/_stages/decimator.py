"""Resamples rows of echoes to a lower rate, keeping a band about each gate's own centroid.

Rows are turned back by the centroid's running phase, filtered, and turned forward again by the
phase at each output's own time. So an output has the phase that a pulse sent then would have had,
and gates can still be interpolated (Vavriv 2006, 2.4). The filter is a continuous function of
time, so uneven pulses and a rate that follows the speed need no special case.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from onboard._kernels.tables import DECIMATION_TAPS as TAPS
from onboard._stages.base import Context

FEWEST_GATES = 8
BAND_STEP = 0.4  # between a bank's bands, as a share of the output rate
_PHASES = 2048
_SLOTS, _MOST_AT_ONCE = 16, 8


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

    def __init__(self, context: Context, gates: int, bands: int = 1) -> None:
        self._sums = context.backend.load("decimate").Sums(bands, _SLOTS, gates, context.threads)
        self._offsets = BAND_STEP * (np.arange(bands)[:, None] - (bands - 1) / 2)
        self._turns = np.zeros(gates)  # the centroid's phase at the last input
        self._last: tuple[int, np.ndarray] | None = None  # that input's time and position
        self._x = 0.0  # and its place, counted in outputs
        self._next = 1  # the first output not yet given
        self._weights = np.zeros(_SLOTS)
        self._centres: deque[tuple[int, np.ndarray, np.ndarray]] = deque()  # time, position, phase

    def push(self, rows: Rows, centroid_hz: np.ndarray, rate_hz: float, allocate: Any) -> Rows:
        """The outputs that these rows complete. `allocate(rows, gates)` gives their memory."""
        before_ns, before_m = self._last or (int(rows.t_ns[0]) - 1, rows.position_m[0])
        dt_s = (rows.t_ns - before_ns) * 1e-9
        # An input never spans more than one output, even across a pause.
        steps = np.minimum(np.diff(dt_s, prepend=0.0) * rate_hz, 1.0)
        x = self._x + np.cumsum(steps)
        whole = x.astype(np.int64)
        taps = _TAPS[((x - whole) * _PHASES).astype(np.int64)] * steps[:, None].astype(np.float32)
        if self._x < TAPS // 2:  # outputs before the first are never taken, so they must get nothing
            taps[whole[:, None] + np.arange(1 - TAPS // 2, 1 + TAPS // 2) < 1] = 0
        for output in range(math.floor(self._x) + 1, whole[-1] + 1):
            n = int(np.searchsorted(x, output))
            share = 1 - (x[n] - output) / steps[n]
            from_s, from_m = (dt_s[n - 1], rows.position_m[n - 1]) if n else (0.0, before_m)
            at_ns = round((from_s + share * (dt_s[n] - from_s)) * 1e9)
            position_m = from_m + share * (rows.position_m[n] - from_m)
            self._centres.append((before_ns + at_ns, position_m, self._phase(centroid_hz, at_ns * 1e-9)))
        ready = max(whole[-1] - TAPS // 2 + 1 - self._next, 0)
        out = self._blank(ready, len(centroid_hz), allocate)
        turns, dt_s32, first, start = self._turns.astype(np.float32), dt_s.astype(np.float32), self._next, 0
        while start < len(x):  # in pieces that the ring can hold
            part = slice(start, int(np.searchsorted(whole, whole[start] + _MOST_AT_ONCE)))
            slot = ((whole[part] + 1 - TAPS // 2) % _SLOTS).astype(np.int32)
            self._sums.add(
                rows.data[part], turns, centroid_hz, dt_s32[part], self._band_turns(x[part]), slot, taps[part]
            )
            self._weigh(slot, taps[part], rows.weight[part])
            self._take(out, first, whole[part.stop - 1] - TAPS // 2 + 1)
            start = part.stop
        completing = np.searchsorted(x, np.arange(first, self._next) + TAPS // 2)
        out.last_pulse_ns[:], out.sent_ns[:] = rows.last_pulse_ns[completing], rows.sent_ns[completing]
        self._turns = self._phase(centroid_hz, dt_s[-1])
        self._x, self._last = x[-1], (int(rows.t_ns[-1]), rows.position_m[-1])
        return out

    def _phase(self, centroid_hz: np.ndarray, dt_s: float) -> np.ndarray:
        turns = self._turns + centroid_hz * np.float64(dt_s)
        return turns - np.rint(turns)

    def _band_turns(self, x: np.ndarray) -> np.ndarray:
        turns = self._offsets * x
        return (turns - np.rint(turns)).astype(np.float32)

    def _blank(self, rows: int, gates: int, allocate: Any) -> Rows:
        times = np.empty((3, rows), np.int64)
        data = allocate(rows * len(self._offsets), gates)
        return Rows(times[0], times[1], times[2], np.empty(rows, np.float32), np.empty((rows, 3)), data)

    def _weigh(self, slot: np.ndarray, taps: np.ndarray, weight: np.ndarray) -> None:
        starts = np.flatnonzero(np.diff(slot, prepend=-1))
        sums = np.add.reduceat(taps * weight[:, None], starts)
        np.add.at(self._weights, (slot[starts, None] + np.arange(TAPS)) % _SLOTS, sums)

    def _take(self, out: Rows, first: int, stop: int) -> None:
        """Move the outputs before `stop` into `out`, whose first row is output `first`."""
        if stop <= self._next:
            return
        outputs, bands = np.arange(self._next, stop), len(self._offsets)
        part, slot = slice(self._next - first, stop - first), (outputs % _SLOTS).astype(np.int32)
        out.t_ns[part], out.position_m[part], turns = zip(
            *(self._centres.popleft() for _ in outputs), strict=True
        )
        out.weight[part], self._weights[slot] = np.clip(self._weights[slot], 0, 1), 0
        data = out.data[part.start * bands : part.stop * bands]
        self._sums.take(slot, np.array(turns, np.float32), self._band_turns(outputs), data)
        self._next = stop
