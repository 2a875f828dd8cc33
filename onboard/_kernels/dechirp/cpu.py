"""FMCW compression on the CPU, a few sweeps at a time, so that they stay in cache around SciPy's FFT."""

import numpy as np
import scipy.fft
from numba import complex64, float32, int32

from onboard._kernels.cpu.jit import given, in_parts, kernel, written
from onboard._kernels.dechirp import SweepTables

_AT_ONCE = 16


class Dechirper:
    def __init__(self, length: int, bins: np.ndarray, scales: np.ndarray) -> None:
        self._length, self._bins, self._scales = length, bins.astype(np.int32), scales.astype(np.complex64)

    def run(
        self, sweeps: np.ndarray, window: np.ndarray, tables: SweepTables, out: np.ndarray, threads: int
    ) -> None:
        flat = sweeps.reshape(len(sweeps), -1)

        def part(start: int, stop: int) -> None:
            for first in range(start, stop, _AT_ONCE):
                rows, *taps = (table[first : min(first + _AT_ONCE, stop)] for table in tables)
                work = np.empty((len(rows), self._length), np.complex64)
                _combine(flat, window, *taps, work)
                _cut_gates(scipy.fft.fft(work, overwrite_x=True), self._bins, self._scales, rows, out)

        in_parts(part, len(tables.rows), threads, _AT_ONCE)


@kernel(
    *(given(float32, 2), given(complex64), given(int32, 2), given(complex64, 2), given(float32, 3)),
    written(complex64, 2),
)
def _combine(
    sweeps: np.ndarray,
    window: np.ndarray,
    sources: np.ndarray,
    factors: np.ndarray,
    polynomials: np.ndarray,
    work: np.ndarray,
) -> None:
    samples = len(window)
    xs = ((2 * np.arange(samples) + 1) / samples - 1).astype(np.float32)
    real, imag = np.empty(samples, np.float32), np.empty(samples, np.float32)
    for p in range(len(work)):
        real[:] = imag[:] = 0
        for tap in range(sources.shape[1]):
            if factors[p, tap] == 0:
                continue
            sweep, cos, sin = sweeps[sources[p, tap]], factors[p, tap].real, factors[p, tap].imag
            a, b, c, d, e = polynomials[p, tap]
            if len(sweep) == samples:
                for k in range(samples):
                    x = xs[k]
                    value = (a + x * (b + x * (c + x * (d + x * e)))) * sweep[k]
                    real[k] += value * cos
                    imag[k] += value * sin
            else:
                for k in range(samples):
                    x, i, q = xs[k], sweep[2 * k], sweep[2 * k + 1]
                    weight = a + x * (b + x * (c + x * (d + x * e)))
                    real[k] += weight * (i * cos - q * sin)
                    imag[k] += weight * (i * sin + q * cos)
        row = work[p]
        for k in range(samples):
            row[k] = np.complex64(complex(real[k], imag[k])) * window[k]
        row[samples:] = 0


@kernel(given(complex64, 2), given(int32), given(complex64), given(int32), written(complex64, 2))
def _cut_gates(
    spectra: np.ndarray, bins: np.ndarray, scales: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    for p in range(len(rows)):
        spectrum, row = spectra[p], out[rows[p]]
        for gate in range(len(bins)):
            row[gate] = spectrum[bins[gate]] * scales[gate]
