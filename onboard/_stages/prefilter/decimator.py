"""Resamples pulses to a lower rate, keeping a band about each gate's own Doppler centroid.

Pulses are demodulated by the centroid's running phase, filtered, and remodulated by the phase at each
output's own time. So an output has the phase that a pulse sent then would have had, and gates can still be
interpolated (Vavriv 2006, 2.4). The filter is six outputs long and is a continuous function of time, so
uneven pulses and a rate that follows the speed need no special case.
"""

from typing import NamedTuple

import numpy as np
from numba import float32, float64, int32, int64

from onboard._kernels import Backend
from onboard._kernels.cpu.jit import given, kernel, written
from onboard._kernels.decimate import DECIMATION_TAPS as TAPS
from onboard._kernels.decimate import DecimatingFilter
from onboard._kernels.memory import DeviceArray
from onboard._stages.imaging.passband import PHASES, TAP_TABLE, fixed_phases

_SLOTS = 23  # odd, so that the ring's rows do not all fall into the same few cache sets


class PulseMetadata(NamedTuple):
    """The fields of a `PrefilteredBlock` that have an entry for each pulse."""

    t_ns: np.ndarray
    last_pulse_ns: np.ndarray
    sent_ns: np.ndarray
    weight: np.ndarray
    position_m: np.ndarray


class FilterPass(NamedTuple):
    """As many inputs as the filter's ring holds, with the tables of its `add` and of its `take`."""

    inputs: slice
    add_tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
    outputs: slice
    take_tables: tuple[np.ndarray, np.ndarray]

    def run(self, sums: DecimatingFilter, data: DeviceArray, out: DeviceArray) -> None:
        """From `data` (inputs, gates) to `out` (outputs, gates)."""
        sums.add(data[self.inputs], *self.add_tables)
        if self.outputs.stop > self.outputs.start:
            sums.take(*self.take_tables, out[self.outputs])


class Decimator:
    """Plans the filtering of unbroken pulses. Its passes must all run, in order, on one `new_filter`."""

    def __init__(self, gates: int, offset: float = 0.0, factor: int | None = None) -> None:
        """`offset` is where the first input lies between two outputs, from 0 up to 1.

        With a `factor`, there is one output for so many inputs, whatever their times and the rate.
        """
        self._factor, self._count = factor, round(offset * (factor or 0))
        self._turns = np.zeros(gates)  # the centroid's phase at the last input
        self._last_ns: int | None = None
        self._last = np.array([offset, 0, 0, 0])  # that input's time, counted in outputs, and its position
        self._next = 1  # the first output not yet given
        # Of the outputs being summed: time, last pulse and its stamp; weight and position; phase.
        self._times = np.zeros((_SLOTS, 3), np.int64)
        self._states = np.zeros((_SLOTS, 4))
        self._phases = np.zeros((_SLOTS, gates), np.float32)

    def new_filter(self, backend: Backend, threads: int) -> DecimatingFilter:
        return backend.decimate.FilterAccumulator(_SLOTS, len(self._turns), threads)

    def push(
        self, pulses: PulseMetadata, centroid_hz: np.ndarray, rate_hz: float
    ) -> tuple[PulseMetadata, list[FilterPass]]:
        """The outputs that these pulses complete, and the passes that make their samples."""
        t_ns = pulses.t_ns
        if self._last_ns is None:
            self._last_ns, self._last[1:] = int(t_ns[0]), pulses.position_m[0]
        x, dt_s, slot, taps = _choose_taps(t_ns, self._last_ns, self._last[0], rate_hz, TAP_TABLE)
        if self._factor:
            x, slot, taps = self._fixed_taps(len(t_ns), self._factor)
        ready = max(int(x[-1]) + 1 - TAPS // 2 - self._next, 0)
        times, weight, position_m = (
            np.empty((3, ready), np.int64),
            np.empty(ready, np.float32),
            np.empty((ready, 3)),
        )
        slots, phases = np.empty(ready, np.int32), np.empty((ready, len(self._turns)), np.float32)
        turns, passes = self._turns.astype(np.float32), []
        phase, ring = (self._turns, centroid_hz, self._last_ns), (self._times, self._states, self._phases)
        start = filled = 0
        while start < len(t_ns):
            stop = _describe_outputs(*pulses, x, taps, *phase, self._last, *ring, start)
            part, end = slice(start, stop), max(int(x[stop - 1]) + 1 - TAPS // 2 - self._next, filled)
            _hand_out(*ring, self._next, filled, end, times, weight, position_m, slots, phases)
            add, taken = (turns, centroid_hz, dt_s[part], slot[part], taps[part]), slice(filled, end)
            passes.append(FilterPass(part, add, taken, (slots[taken], phases[taken])))
            start, filled = stop, end
        self._turns += centroid_hz * np.float64((int(t_ns[-1]) - self._last_ns) * 1e-9)
        self._turns -= np.rint(self._turns)
        self._last_ns, self._next = int(t_ns[-1]), self._next + ready
        return PulseMetadata(times[0], times[1], times[2], weight, position_m), passes

    def _fixed_taps(self, inputs: int, factor: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `_choose_taps`, but counted in whole numbers, so that the taps repeat exactly."""
        counts = self._count + np.arange(inputs)
        self._count += inputs
        first = counts // factor + 1 - TAPS // 2
        taps = TAP_TABLE[fixed_phases(counts, factor)] / np.float32(factor)
        taps[first[:, None] + np.arange(TAPS) <= 0] = 0
        return counts / factor, (first % _SLOTS).astype(np.int32), taps


@kernel(given(int64), int64, float64, float64, given(float32, 2))
def _choose_taps(
    t_ns: np.ndarray, last_ns: int, last_x: float, rate_hz: float, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each input's time counted in outputs, its time since the last block, its first slot and its taps."""
    x, dt_s, before_ns = np.empty(len(t_ns)), np.empty(len(t_ns), np.float32), last_ns
    slot, taps = np.empty(len(t_ns), np.int32), np.empty((len(t_ns), TAPS), np.float32)
    for n in range(len(t_ns)):
        step = min(max(t_ns[n] - before_ns, 0) * 1e-9 * rate_hz, 1.0)  # at most one output, even over a pause
        last_x, before_ns = last_x + step, t_ns[n]
        first, row = int(last_x) + 1 - TAPS // 2, int(last_x % 1 * PHASES)
        x[n], dt_s[n], slot[n] = last_x, (t_ns[n] - last_ns) * 1e-9, first % _SLOTS
        for j in range(TAPS):  # outputs before the first are never taken, so they must get nothing
            taps[n, j] = table[row, j] * step if first + j > 0 else 0
    return x, dt_s, slot, taps


@kernel(
    *(given(int64), given(int64), given(int64), given(float32), given(float64, 2)),
    *(given(float64), given(float32, 2), given(float64), given(float32), int64),
    *(written(float64), written(int64, 2), written(float64, 2), written(float32, 2), int64),
)
def _describe_outputs(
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


@kernel(
    *(given(int64, 2), written(float64, 2), given(float32, 2), int64, int64, int64),
    *(written(int64, 2), written(float32), written(float64, 2), written(int32), written(float32, 2)),
)
def _hand_out(
    ring_times: np.ndarray,
    ring_states: np.ndarray,
    ring_phases: np.ndarray,
    first: int,
    start: int,
    stop: int,
    times: np.ndarray,
    weight: np.ndarray,
    position_m: np.ndarray,
    slots: np.ndarray,
    phases: np.ndarray,
) -> None:
    """Take the outputs from `first + start` up to `first + stop` out of the ring."""
    for m in range(start, stop):
        slots[m] = slot = (first + m) % _SLOTS
        weight[m], ring_states[slot, 0] = min(abs(ring_states[slot, 0]), 1.0), 0
        for k in range(3):
            times[k, m], position_m[m, k] = ring_times[slot, k], ring_states[slot, 1 + k]
        for gate in range(phases.shape[1]):
            phases[m, gate] = ring_phases[slot, gate]
