"""Each gate's power in three narrow Doppler filters: on the clutter spectrum's two skirts, and at its peak.

The skirts lie 19 dB down, so they need every pulse. Runs of pulses are first presummed about each gate's
Doppler centroid. A short window over the newest sums, 55 ms for the Ku radar, then forms the filters.
"""

import math
from typing import Any

import numpy as np
from numba import complex64, float32, float64, int32

from onboard._kernels import Backend
from onboard._kernels.cpu import phasors, simd
from onboard._kernels.cpu.jit import given, kernel, written
from onboard._kernels.decimate import DECIMATION_TAPS
from onboard._kernels.pending import Pausing
from onboard.pipeline import CompressedBlock

UPPER, LOWER, CENTRE, NOISE_GAIN = range(4)
TOLERANCE = 1.5  # the factor by which a gate's spread may differ from that which the sums were made for
# In standard deviations of the spectrum, or in their reciprocals.
_OFFSET = 3.0  # of the outer bands
_HALF_WINDOW = 0.66
DELAY = 0.55  # of the window's middle. Its light end may lie beyond the last pulse
_RATE = 10.0  # of the sums

_KEPT = 48  # sums
_LEAST_PRESENT = 0.98  # of a window's pulses: a gap would leak the centre into the skirts


class SkirtFilterBank:
    """Holds the newest sums of one unbroken train of pulses."""

    def __init__(self, backend: Backend, gates: int) -> None:
        self._backend, self._memory = backend, backend.memory
        self._presummer = backend.decimate.FilterAccumulator(_KEPT + DECIMATION_TAPS, gates)
        self._sums = np.zeros((_KEPT, gates), np.complex64)  # a ring, as is `_runs`
        self._runs = np.zeros((3, _KEPT))  # each one's time from `end_ns`, its pulses, and those present
        self._no_turns, self._out = np.zeros((_KEPT, gates), np.float32), np.zeros((4, gates), np.float32)
        self._next_pulse, self._count = -1, 0
        self.end_ns = 0

    def add(self, block: CompressedBlock, centroid_hz: np.ndarray, spread_hz: float) -> Pausing[None]:
        """Sum a block's pulses. Each sum keeps the phase that the echo had at its middle."""
        if block.first != self._next_pulse:
            self._runs[:] = 0
        end_ns, self._next_pulse = int(block.t_ns[-1]), block.first + block.rows
        self._runs[0] -= (end_ns - self.end_ns) * 1e-9
        self.end_ns, times_s = end_ns, (block.t_ns - end_ns) * 1e-9
        count = min(math.ceil(-times_s[0] * _RATE * spread_hz) or 1, block.rows, _KEPT)
        slots = np.arange(count, dtype=np.int32)
        ring = (self._count + slots) % _KEPT
        self._count += count
        run, dt_s = np.empty(block.rows, np.int32), np.empty(block.rows, np.float32)
        taps = np.zeros((block.rows, DECIMATION_TAPS), np.float32)
        _assign_pulses(times_s, block.weight, ring, self._runs, run, dt_s, taps)
        sums = self._memory.empty((count, len(centroid_hz)), np.complex64)
        self._presummer.add(block.data[0], self._no_turns[0], centroid_hz, dt_s, run, taps)
        self._presummer.take(slots, self._no_turns[:count], sums)
        self._sums[ring] = yield from self._backend.awaited(self._memory.fetch(sums))

    def powers(self, centroid_hz: np.ndarray, spread_hz: np.ndarray) -> np.ndarray | None:
        """(4, gates): the three powers, and the share of a pulse's white noise that each holds.

        Each gate's window is centred `DELAY / spread_hz` before `end_ns`. None if many pulses are missing.
        """
        return self._out if _filter(self._sums, self._runs, centroid_hz, spread_hz, self._out) else None


@kernel(
    given(float64), given(float32), given(int32), written(float64, 2),
    written(int32), written(float32), written(float32, 2),
)  # fmt: skip
def _assign_pulses(times_s: Any, weight: Any, ring: Any, runs: Any, run: Any, dt_s: Any, taps: Any) -> None:
    """Divide the pulses into even runs, one for each place in `ring`."""
    for number, place in enumerate(ring):
        start, stop = number * len(run) // len(ring), (number + 1) * len(run) // len(ring)
        runs[0, place], runs[1, place] = times_s[start:stop].mean(), stop - start
        runs[2, place] = weight[start:stop].sum()
        for pulse in range(start, stop):
            run[pulse], dt_s[pulse], taps[pulse, 0] = number, times_s[pulse] - runs[0, place], 1


@kernel(given(complex64, 2), given(float64, 2), given(float32), given(float32), written(float32, 2))
def _filter(sums: Any, runs: Any, centroid_hz: Any, spread_hz: Any, out: Any) -> bool:
    gates, reach_s = sums.shape[1], (DELAY + _HALF_WINDOW) / spread_hz.min()
    held = runs[1] > 0
    used = np.flatnonzero(held & (runs[0] > -reach_s))
    if len(used) == held.sum() or runs[2][used].sum() < _LEAST_PRESENT * runs[1][used].sum():
        return False
    source, target = simd.pointer(sums), simd.pointer(out)
    for first in range(0, gates, simd.LANES):
        g = min(first, gates - simd.LANES)
        hz, spread = simd.load(simd.pointer(centroid_hz), g), simd.load(simd.pointer(spread_hz), g)
        re = im = even_re = even_im = odd_re = odd_im = total = squares = simd.splat(0.0)
        for n in used:
            x = simd.fma(spread, runs[0, n], DELAY)
            taper = simd.maximum(1.0 - x * x * (1 / _HALF_WINDOW**2), 0.0)
            taper = taper * taper
            total, squares = simd.fma(taper, runs[1, n], total), simd.fma(taper * taper, runs[1, n], squares)
            cos, sin = phasors.phasor(hz * -runs[0, n])
            real, imag = simd.load_complex(source, 2 * (n * gates + g))
            real, imag = phasors.times(real, imag, cos * taper, sin * taper)
            cos, sin = phasors.phasor(x * _OFFSET)
            re, im = re + real, im + imag
            even_re, even_im = simd.fma(real, cos, even_re), simd.fma(imag, cos, even_im)
            odd_re, odd_im = simd.fma(real, sin, odd_re), simd.fma(imag, sin, odd_im)
        scale = 1.0 / (total * total)
        for band, real, imag in (
            (UPPER, even_re + odd_im, even_im - odd_re),
            (LOWER, even_re - odd_im, even_im + odd_re),
            (CENTRE, re, im),
        ):
            simd.store(target, band * gates + g, simd.fma(real, real, imag * imag) * scale)
        simd.store(target, NOISE_GAIN * gates + g, squares * scale)
    return True
