"""Pulse compression on the CPU.

One kernel converts, corrects, transforms, filters and scales a pulse while it lies in the first-level cache.
"""

from typing import Any

import numpy as np
from numba import boolean, complex64, float32, int32, int64

from onboard._kernels.compress import convolve
from onboard._kernels.compress.convolve import POINT, PULSES
from onboard._kernels.cpu import simd
from onboard._kernels.cpu.jit import given, in_parts, inline, kernel, written
from onboard._kernels.cpu.phasors import phasor, times
from onboard._kernels.cpu.rows import row_addresses
from onboard._kernels.cpu.simd import LANES, WIDE, WIDE_POINT, fma, load, pointer, pointer_at, store
from onboard._kernels.memory import cpu as memory
from onboard._kernels.pending import Pending, Ready


class Compressor:
    def __init__(
        self, spectra: np.ndarray, samples: int, mixer: np.ndarray | None, clip_counts: float
    ) -> None:
        self._length, self._samples, self._clip_counts = spectra.shape[1], samples, clip_counts
        order = convolve.bin_order(self._length)
        self._spectra = convolve.as_points(spectra.take(order, axis=1))
        self._frequencies = np.fft.fftfreq(self._length)[order].astype(np.float32)
        self._tables = convolve.tables(self._length)
        self._mixer = self._padded(np.zeros((0, samples)) if mixer is None else mixer[None])
        self._scratch: dict[int, np.ndarray] = {}

    def correction(self, balance: np.ndarray, tones: np.ndarray, probes: np.ndarray) -> Any:
        return balance.astype(np.float32), self._padded(tones), self._padded(probes)

    def run(
        self,
        pieces: list[np.ndarray],
        correction: Any,
        rows: np.ndarray,
        filters: np.ndarray,
        delays: np.ndarray,
        scales: np.ndarray,
        whole_gates: tuple[int, int],
        out: np.ndarray,
        threads: int,
    ) -> Pending[np.ndarray]:
        levels, is_float = np.empty((3, len(rows)), np.float32), pieces[0].dtype == np.float32
        addresses = row_addresses(pieces)
        shared = (*correction, self._clip_counts, self._mixer, self._spectra, self._frequencies)
        arguments = (rows, filters, delays, scales, *whole_gates, out, levels, *shared, *self._tables)

        def part(start: int, stop: int) -> None:
            if start not in self._scratch:
                self._scratch[start] = memory.empty((2, PULSES, 2 * self._length), np.float32)
            _compress(addresses, is_float, self._samples, start, stop, self._scratch[start], *arguments)

        in_parts(part, len(rows), threads, 16)
        return Ready(levels)

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(rows), -(-self._samples // LANES) * LANES), np.complex64)
        padded[:, : self._samples] = rows
        return convolve.as_points(padded)


@inline
def _entry(table: Any, point: int) -> Any:
    return load(table, POINT * point), load(table, POINT * point + LANES)


@inline
def _get(work: Any, point: int) -> Any:
    """One pulse's lanes of a point."""
    return load(work, WIDE_POINT * point), load(work, WIDE_POINT * point + WIDE)


@inline
def _put(work: Any, point: int, real: Any, imag: Any) -> None:
    store(work, WIDE_POINT * point, real)
    store(work, WIDE_POINT * point + WIDE, imag)


@inline
def _read(address: int, is_float: bool, samples: int, balance: np.ndarray, work: Any, points: int) -> Any:
    """Corrected samples into `points` points, padded with zeros. Gives their summed and peak powers."""
    a, b, c, d = balance[0], balance[1], balance[2], balance[3]
    floats, counts = pointer_at(address, np.float32), pointer_at(address, np.int16)
    total = peak = simd.splat(0)
    for k in range(samples // LANES):
        i, q = simd.load_complex(floats, POINT * k) if is_float else simd.load_counts(counts, POINT * k)
        i, q = i + a, fma(q, d, fma(i, c, b))
        _put(work, k, i, q)
        power = fma(i, i, q * q)
        total, peak = total + power, simd.maximum(power, peak)
    for k in range(samples // LANES, points):
        _put(work, k, simd.splat(0), simd.splat(0))
    if samples % LANES:
        k = samples // LANES
        for n in range(samples % LANES):
            at = POINT * k + 2 * n
            x = floats[at] if is_float else np.float32(counts[at])
            y = floats[at + 1] if is_float else np.float32(counts[at + 1])
            work[WIDE_POINT * k + n], work[WIDE_POINT * k + WIDE + n] = x + a, b + c * x + d * y
        i, q = _get(work, k)
        total, peak = total + fma(i, i, q * q), simd.maximum(fma(i, i, q * q), peak)
    return total, peak


@inline
def _clipped(address: int, is_float: bool, samples: int, limit: float) -> int:
    floats, counts, found = pointer_at(address, np.float32), pointer_at(address, np.int16), 0
    for n in range(samples):
        i = floats[2 * n] if is_float else np.float32(counts[2 * n])
        q = floats[2 * n + 1] if is_float else np.float32(counts[2 * n + 1])
        found += int((abs(i) >= limit) | (abs(q) >= limit))
    return found


@inline
def _take_out(tones: np.ndarray, probes: np.ndarray, work: Any) -> Any:
    """Gives the summed and peak powers of what is left."""
    points, table = tones.shape[1], pointer(tones)
    total = peak = simd.splat(0)
    for first in range(0, len(tones) * points, points):
        real = imag = total = peak = simd.splat(0)
        for k in range(points):
            (i, q), (cos, sin) = _get(work, k), _entry(pointer(probes), first + k)
            real, imag = real + fma(i, cos, q * sin), imag + (q * cos - i * sin)
        real, imag = simd.splat(simd.sum_lanes(real)), simd.splat(simd.sum_lanes(imag))
        for k in range(points):
            (i, q), (cos, sin) = _get(work, k), _entry(table, first + k)
            tone_i, tone_q = times(real, imag, cos, sin)
            i, q = i - tone_i, q - tone_q
            _put(work, k, i, q)
            total, peak = total + fma(i, i, q * q), simd.maximum(fma(i, i, q * q), peak)
    return total, peak


@inline
def _mix(mixer: Any, work: Any, points: int) -> None:
    for k in range(points):
        (i, q), (cos, sin) = _get(work, k), _entry(mixer, k)
        i, q = times(i, q, cos, sin)
        _put(work, k, i, q)


@inline
def _delay(spectrum: Any, frequencies: np.ndarray, delay: float, result: Any) -> None:
    for k in range(len(frequencies) // LANES):
        real, imag = _entry(spectrum, k)
        cos, sin = phasor(load(pointer(frequencies), LANES * k) * -delay)
        real, imag = times(real, imag, cos, sin)
        store(result, POINT * k, real)
        store(result, POINT * k + LANES, imag)


@inline
def _write(work: Any, scale_i: float, scale_q: float, low: int, high: int, row: Any, gates: int) -> None:
    cos, sin = simd.splat(scale_i), simd.splat(scale_q)
    for k in range(high // LANES):
        i, q = _get(work, k)
        i, q = times(i, q, cos, sin)
        simd.store_complex(row, POINT * k, i, q)
    for gate in range(high // LANES * LANES, high):
        at = gate // LANES * WIDE_POINT + gate % LANES
        x, y = work[at], work[at + WIDE]
        row[2 * gate], row[2 * gate + 1] = x * scale_i - y * scale_q, x * scale_q + y * scale_i
    for at in range(2 * low):
        row[at] = 0
    for at in range(2 * high, 2 * gates):
        row[at] = 0


@kernel(
    *(given(int64), boolean, int64, int64, int64, written(float32, 3)),
    *(given(int32), given(int32), given(float32), given(complex64), int64, int64),
    *(written(complex64, 2), written(float32, 2), given(float32), given(float32, 4)),
    *(given(float32, 4), float32, given(float32, 4), given(float32, 4), given(float32)),
    *(given(float32, 3), given(complex64, 2), given(int64, 2), given(complex64)),
)
def _compress(
    addresses: np.ndarray,
    is_float: bool,
    samples: int,
    start: int,
    stop: int,
    scratch: np.ndarray,
    rows: np.ndarray,
    filters: np.ndarray,
    delays: np.ndarray,
    scales: np.ndarray,
    low: int,
    high: int,
    out: np.ndarray,
    levels: np.ndarray,
    balance: np.ndarray,
    tones: np.ndarray,
    probes: np.ndarray,
    clip_counts: float,
    mixer: np.ndarray,
    spectra: np.ndarray,
    frequencies: np.ndarray,
    outer: np.ndarray,
    inner: np.ndarray,
    steps: np.ndarray,
    twiddles: np.ndarray,
) -> None:
    length, work_at = len(frequencies), np.intp(scratch.ctypes.data)
    # No sample below half of full scale after correction can have been clipped, unless tones were in it.
    suspect = 0 if len(tones) else max(clip_counts / 2 - abs(balance[0]) - abs(balance[1]), 0) ** 2
    filter_at, next_at, row_at = np.zeros((3, 2), np.intp)
    for first in range(start, stop, PULSES):
        for k in range(PULSES):
            p, work = min(first + k, stop - 1), pointer_at(work_at + 4 * LANES * k, np.float32)
            total, peaks = _read(addresses[p], is_float, samples, balance, work, length // LANES)
            if len(tones):
                total, peaks = _take_out(tones, probes, work)
            peak = np.float32(0)
            for lane in range(LANES):
                peak = max(peak, simd.lane(peaks, lane))
            levels[0, p], levels[1, p], levels[2, p] = simd.sum_lanes(total) / samples, peak, 0
            if peak >= suspect and clip_counts < np.inf:
                levels[2, p] = _clipped(addresses[p], is_float, samples, clip_counts)
            if len(mixer):
                _mix(pointer(mixer), work, mixer.shape[1])
            filter_at[k] = np.intp(spectra.ctypes.data) + filters[p] * spectra.strides[0]
            if delays[p] != 0:
                _delay(pointer_at(filter_at[k], np.float32), frequencies, delays[p], pointer(scratch[1, k]))
                filter_at[k] = scratch[1, k].ctypes.data
            row_at[k] = np.intp(out.ctypes.data) + rows[p] * out.strides[0]
            next_at[k] = addresses[min(p + PULSES, stop - 1)]
        own = pointer_at(filter_at[0], np.float32), pointer_at(filter_at[1], np.float32)
        soon = (filter_at[0], filter_at[1]), (next_at[0], next_at[1]), (row_at[0], row_at[1])
        convolve.convolve(pointer(scratch), own, soon, outer, inner, steps, twiddles)
        for k in range(min(PULSES, stop - first)):
            scale, work = scales[first + k], pointer_at(work_at + 4 * LANES * k, np.float32)
            scale_i, scale_q = np.float32(scale.real / length), np.float32(scale.imag / length)
            _write(work, scale_i, scale_q, low, high, pointer_at(row_at[k], np.float32), out.shape[1])
