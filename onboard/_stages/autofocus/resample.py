"""Band-limited interpolation on the host. Autofocus works at the pre-filtered rate, so it needs no GPU."""

from functools import cache
from typing import Any

import numpy as np
from numba import complex64, float32

from onboard._kernels.cpu import phasors, simd
from onboard._kernels.cpu.jit import given, inline, kernel, written

_STEPS = 1024  # of a sample, in the tables


@cache
def sinc_table(taps: int) -> np.ndarray:
    """Kaiser-windowed sincs, a row for each fraction of a sample, each weight twice (for I and Q)."""
    offsets = np.arange(taps) - (taps // 2 - 1) - np.linspace(0, 1, _STEPS + 1)[:, None]
    shape = 2.0 + taps / 4
    weights = np.sinc(offsets) * np.i0(shape * np.sqrt(np.maximum(1 - (2 * offsets / taps) ** 2, 0)))
    return np.repeat(weights / weights.sum(axis=1, keepdims=True), 2, axis=1).astype(np.float32)


@inline
def _weighted(data: Any, start: int, table: Any, row: int, floats: int) -> Any:
    total = simd.splat(0.0)
    for k in range(0, floats, simd.LANES):
        total = simd.fma(simd.load(data, start + k), simd.load(table, row * floats + k), total)
    return total


@inline
def _as_complex(v: Any) -> Any:
    real = (simd.lane(v, 0) + simd.lane(v, 4)) + (simd.lane(v, 2) + simd.lane(v, 6))
    imag = (simd.lane(v, 1) + simd.lane(v, 5)) + (simd.lane(v, 3) + simd.lane(v, 7))
    return complex(real, imag)


@kernel(given(complex64, 2), given(float32, 2), given(float32, 2), written(complex64, 2))
def _along_rows(data: Any, places: Any, table: Any, out: Any) -> None:
    samples, weights = simd.pointer(data), simd.pointer(table)
    length, floats = data.shape[1], table.shape[1]
    taps = floats // 2
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            place = places[i, j]
            if not -1 < place < length:
                out[i, j] = 0
                continue
            whole = int(np.floor(place))
            row, first = int((place - whole) * _STEPS + 0.5), whole - taps // 2 + 1
            if first >= 0 and first + taps <= length:
                out[i, j] = _as_complex(_weighted(samples, 2 * (i * length + first), weights, row, floats))
            else:
                total = np.complex64(0)
                for k in range(max(-first, 0), min(taps, length - first)):
                    total += data[i, first + k] * table[row, 2 * k]
                out[i, j] = total


@kernel(given(complex64, 2), given(float32), given(float32), given(float32, 2), written(complex64))
def _at_points(data: Any, rows: Any, columns: Any, table: Any, out: Any) -> None:
    samples, weights = simd.pointer(data), simd.pointer(table)
    height, width = data.shape
    floats = table.shape[1]
    half = floats // 4
    for n in range(len(out)):
        row, column = rows[n], columns[n]
        if not (half - 1 <= row < height - half and half - 1 <= column < width - half):
            out[n] = 0
            continue
        i, j = int(row), int(column)
        down, across = int((row - i) * _STEPS + 0.5), int((column - j) * _STEPS + 0.5)
        total = simd.splat(0.0)
        for k in range(2 * half):
            start = 2 * ((i - half + 1 + k) * width + j - half + 1)
            total = simd.fma(_weighted(samples, start, weights, across, floats), table[down, 2 * k], total)
        out[n] = _as_complex(total)


@kernel(written(complex64), given(float32))
def _rotate(data: Any, turns: Any) -> None:
    samples, angles = simd.pointer(data), simd.pointer(turns)
    whole = len(data) // simd.LANES * simd.LANES
    for n in range(0, whole, simd.LANES):
        real, imag = simd.load_complex(samples, 2 * n)
        cos, sin = phasors.phasor(simd.load(angles, n))
        real, imag = phasors.times(real, imag, cos, sin)
        simd.store_complex(samples, 2 * n, real, imag)
    for n in range(whole, len(data)):
        data[n] *= np.exp(2j * np.pi * turns[n])


def rotate(data: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """`data` times exp(2πj·turns), of the same shape. Contiguous complex64 is overwritten."""
    if data.shape != turns.shape:
        raise ValueError("each sample needs one angle")
    data = np.ascontiguousarray(data, np.complex64)
    _rotate(data.reshape(-1), np.ascontiguousarray(turns, np.float32).reshape(-1))
    return data


def along_rows(data: np.ndarray, places: np.ndarray, taps: int = 8) -> np.ndarray:
    """Each row of `data` at its own row of fractional indices; zero beyond it. `taps` is a multiple of 4."""
    if len(places) != len(data):
        raise ValueError("each row of data needs one row of places")
    out = np.empty(places.shape, np.complex64)
    data, places = np.ascontiguousarray(data, np.complex64), np.ascontiguousarray(places, np.float32)
    _along_rows(data, places, sinc_table(taps), out)
    return out


def at_points(data: np.ndarray, rows: np.ndarray, columns: np.ndarray, taps: int = 8) -> np.ndarray:
    """`data` at fractional indices of any one shape; zero within half of `taps` of its edges."""
    down, across = (np.ascontiguousarray(a, np.float32).ravel() for a in np.broadcast_arrays(rows, columns))
    out = np.empty(len(down), np.complex64)
    _at_points(np.ascontiguousarray(data, np.complex64), down, across, sinc_table(taps), out)
    return out.reshape(np.broadcast_shapes(rows.shape, columns.shape))


def phasor(phase_rad: np.ndarray) -> np.ndarray:
    """exp(j·phase) as complex64. Whole turns are dropped first, so a float64 phase may be huge."""
    if phase_rad.dtype != np.float32:
        turns = phase_rad * (1 / (2 * np.pi))
        turns -= np.rint(turns)
        phase_rad = turns.astype(np.float32) * np.float32(2 * np.pi)
    out = np.empty(phase_rad.shape, np.complex64)
    out.real, out.imag = np.cos(phase_rad), np.sin(phase_rad)
    return out
