"""A decimating filter about each gate's own Doppler frequency, for one band or a bank of them."""

from typing import Any

import numpy as np
from numba import complex64, float32, int32, int64

from onboard._kernels.cpu import memory
from onboard._kernels.cpu.jit import given, in_parts, inline, kernel, written
from onboard._kernels.cpu.simd import (
    LANES,
    fma,
    load,
    load_complex,
    phasor,
    pointer,
    splat,
    store,
    store_complex,
    times,
)
from onboard._kernels.tables import DECIMATION_TAPS as TAPS

_STREAMS = 8  # rows read side by side: more than this defeats the processor's prefetcher


class Sums:
    """A ring of `slots` unfinished output rows in each of `bands`, of at least eight `gates`."""

    def __init__(self, bands: int, slots: int, gates: int, threads: int = 1) -> None:
        self._threads = threads
        self._sums = memory.zeros((bands, -(-gates // LANES), slots, 2 * LANES), np.float32)

    def add(
        self,
        data: np.ndarray,
        turns: np.ndarray,
        hz: np.ndarray,
        dt_s: np.ndarray,
        band_turns: np.ndarray,
        slot: np.ndarray,
        taps: np.ndarray,
    ) -> None:
        """Turn each row of `data` (rows, gates) back, and add it to six consecutive slots.

        Slot `slot[n] + j` (modulo the ring) of band b gains
        taps[n, j] · data[n, g] · exp(−2πj (turns[g] + hz[g]·dt_s[n] + band_turns[b, n])).
        """
        sums = self._sums
        in_parts(
            lambda start, stop: _add(data, turns, hz, dt_s, band_turns, slot, taps, sums, start, stop),
            sums.shape[1],
            self._threads,
        )

    def take(self, slot: np.ndarray, turns: np.ndarray, band_turns: np.ndarray, out: np.ndarray) -> None:
        """Empty some slots into `out` (rows × bands, gates), a row's bands together.

        Each is multiplied by exp(+2πj (turns[m, g] + band_turns[b, m])).
        """
        _take(self._sums, slot, turns, band_turns, out)


@inline
def _gain(sums: Any, at: int, real: Any, imag: Any) -> None:
    store(sums, at, load(sums, at) + real)
    store(sums, at + LANES, load(sums, at + LANES) + imag)


@kernel(
    given(complex64, 2),
    given(float32),
    given(float32),
    given(float32),
    given(float32, 2),
    given(int32),
    given(float32, 2),
    written(float32, 4),
    int64,
    int64,
)
def _add(
    data: np.ndarray,
    turns: np.ndarray,
    hz: np.ndarray,
    dt_s: np.ndarray,
    band_turns: np.ndarray,
    slot: np.ndarray,
    taps: np.ndarray,
    sums: np.ndarray,
    start: int,
    stop: int,
) -> None:
    (rows, gates), (bands, vectors, slots, _) = data.shape, sums.shape
    source, target, tap = pointer(data), pointer(sums), pointer(taps)
    first = 0
    while first < rows:
        last = first + 1
        while last < min(rows, first + _STREAMS) and slot[last] == slot[first]:
            last += 1
        for band in range(bands):
            for vector in range(start, stop):
                gate = min(vector * LANES, gates - LANES)  # the last vector overlaps the one before
                gate_turns, gate_hz = load(pointer(turns), gate), load(pointer(hz), gate)
                r0 = r1 = r2 = r3 = r4 = r5 = i0 = i1 = i2 = i3 = i4 = i5 = splat(0.0)
                for n in range(first, last):
                    cos, sin = phasor(fma(gate_hz, dt_s[n], gate_turns + band_turns[band, n]))
                    real, imag = load_complex(source, 2 * (n * gates + gate))
                    imag, real = times(imag, real, cos, sin)  # swapping the parts conjugates the phasor
                    at = n * TAPS
                    r0, i0 = fma(real, tap[at], r0), fma(imag, tap[at], i0)
                    r1, i1 = fma(real, tap[at + 1], r1), fma(imag, tap[at + 1], i1)
                    r2, i2 = fma(real, tap[at + 2], r2), fma(imag, tap[at + 2], i2)
                    r3, i3 = fma(real, tap[at + 3], r3), fma(imag, tap[at + 3], i3)
                    r4, i4 = fma(real, tap[at + 4], r4), fma(imag, tap[at + 4], i4)
                    r5, i5 = fma(real, tap[at + 5], r5), fma(imag, tap[at + 5], i5)
                ring, k = (band * vectors + vector) * slots, int(slot[first])
                for real, imag in ((r0, i0), (r1, i1), (r2, i2), (r3, i3), (r4, i4), (r5, i5)):
                    _gain(target, (ring + k) * 2 * LANES, real, imag)
                    k = k + 1 if k + 1 < slots else 0
        first = last


@kernel(written(float32, 4), given(int32), given(float32, 2), given(float32, 2), written(complex64, 2))
def _take(
    sums: np.ndarray, slot: np.ndarray, turns: np.ndarray, band_turns: np.ndarray, out: np.ndarray
) -> None:
    (bands, vectors, slots, _), gates = sums.shape, out.shape[1]
    source, target = pointer(sums), pointer(out)
    for band in range(bands):
        for vector in range(vectors):
            gate = min(vector * LANES, gates - LANES)
            for m in range(len(slot)):
                at = ((band * vectors + vector) * slots + slot[m]) * 2 * LANES
                cos, sin = phasor(load(pointer(turns), m * gates + gate) + band_turns[band, m])
                real, imag = times(load(source, at), load(source, at + LANES), cos, sin)
                store_complex(target, 2 * ((m * bands + band) * gates + gate), real, imag)
                store(source, at, splat(0.0))
                store(source, at + LANES, splat(0.0))
