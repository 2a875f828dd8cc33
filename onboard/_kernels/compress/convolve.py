"""The circular filtering of `PULSES` pulses side by side, in place and within the first-level cache.

A pulse of 64·B samples lies in 8·B points, eight consecutive samples in its eight lanes of each. Its
transform is split 8 × B × 8. The outer pass transposes, so that all the rest is the same in every lane;
the inner pass goes forward, through the filter and back while the numbers are in registers.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from onboard._kernels.cpu import fft
from onboard._kernels.cpu.butterflies import ComplexVector, dft, load, spread, store, transposed_points
from onboard._kernels.cpu.codelets import FloatPointer, Register, codelet
from onboard._kernels.cpu.jit import inline
from onboard._kernels.cpu.simd import LANES, WIDE, emit_shuffle, pointer, prefetch_far
from onboard._kernels.memory import cpu as memory

PULSES = WIDE // LANES
POINT = 2 * LANES  # floats in a point of a table, which serves one pulse
_wide_codelet = partial(codelet, lanes=WIDE)


def as_points(rows: np.ndarray) -> np.ndarray:
    """Complex (..., 8·n) as float32 (..., n, 2, 8)."""
    lanes = rows.reshape(*rows.shape[:-1], rows.shape[-1] // LANES, LANES)
    points = memory.empty((*lanes.shape[:-1], 2, LANES), np.float32)
    points[..., 0, :], points[..., 1, :] = lanes.real, lanes.imag
    return points


def bin_order(length: int) -> np.ndarray:
    """The order in which the inner pass meets the bins."""
    bins = np.arange(length).reshape(8, -1, LANES)
    return bins[:, fft.plan(length // 64).order].transpose(1, 0, 2).ravel()


def tables(length: int) -> tuple[np.ndarray, ...]:
    """The last four arguments of `convolve`."""
    plan, k = fft.plan(length // 64, 8), np.arange(1, 8)
    outer = np.exp(-2j * np.pi / length * np.arange(length // 8).reshape(-1, 1, LANES) * k[:, None])
    inner = np.exp(-2j * np.pi * 8 / length * np.outer(plan.order, k))
    return as_points(outer.ravel()), inner.astype(np.complex64), plan.steps, plan.twiddles


def _side_by_side(tables: Sequence[FloatPointer], point: int) -> ComplexVector:
    """One point of each pulse's own table."""

    def joined(a: Register, b: Register) -> Register:
        return a.apply(emit_shuffle, b, lanes=range(WIDE))

    a, b = (load(FloatPointer(table.builder, table.base).after(point)) for table in (tables[0], tables[-1]))
    return ComplexVector(joined(a.real, b.real), joined(a.imag, b.imag))


@_wide_codelet
def _forward_column(work: FloatPointer, column: Any, columns: Any, table: FloatPointer) -> None:
    places, twiddles = work.after(column).strided(columns, 8), table.after(column, 7 * POINT)
    first, *rest = dft([load(place) for place in places], -1)
    points = transposed_points(
        [first, *(point * _side_by_side([twiddles], k) for k, point in enumerate(rest))]
    )
    for place, point in zip(places, points, strict=True):
        store(place, point)


@_wide_codelet
def _inverse_column(work: FloatPointer, column: Any, columns: Any, table: FloatPointer) -> None:
    places, twiddles = work.after(column).strided(columns, 8), table.after(column, 7 * POINT)
    first, *rest = transposed_points([load(place) for place in places])
    points = [first, *(point * _side_by_side([twiddles], k).conjugate() for k, point in enumerate(rest))]
    for place, point in zip(places, dft(points, 1), strict=True):
        store(place, point)


@_wide_codelet
def _inner_column(
    work: FloatPointer, column: Any, columns: Any, table: FloatPointer, *spectra: FloatPointer
) -> None:
    places, twiddles = work.after(column).strided(columns, 8), table.after(column, 7 * 2)
    factors = [spectrum.after(column, 8 * POINT) for spectrum in spectra]
    points = [load(place) * spread(twiddles, k - 1) if k else load(place) for k, place in enumerate(places)]
    points = dft([point * _side_by_side(factors, k) for k, point in enumerate(dft(points, -1))], 1)
    for k, (place, point) in enumerate(zip(places, points, strict=True)):
        store(place, point * spread(twiddles, k - 1).conjugate() if k else point)


@inline
def _fetch(addresses: Any, first: int, lines: int) -> None:
    for pulse in range(PULSES):
        for line in range(lines):
            prefetch_far(addresses[pulse] + 64 * (first + line))


@inline
def convolve(
    work: Any,
    spectra: Any,
    soon: Any,
    outer: np.ndarray,
    inner: np.ndarray,
    steps: np.ndarray,
    twiddles: np.ndarray,
) -> None:
    """Multiply the transform of the points at `work` by those at `spectra`, and by the length.

    `soon` holds the addresses of the filters, the next pulses and the outputs, which come from memory
    while the arithmetic runs. These and `spectra` are pairs, of which `PULSES` are used.
    """
    columns = len(inner)
    for column in range(columns):
        _fetch(soon[0], 8 * column, 8)
        _fetch(soon[2], 2 * column, 2)
        _forward_column(work, column, columns, pointer(outer))
    fft.forward(work, steps, twiddles)
    for column in range(columns):
        _fetch(soon[2], 2 * columns + 3 * column, 3)
        _fetch(soon[1], 2 * column, 2)
        _inner_column(work, column, columns, pointer(inner), spectra[0], spectra[1])
    fft.inverse(work, steps, twiddles)
    for column in range(columns):
        _fetch(soon[2], 5 * columns + column, 1)
        _fetch(soon[1], 2 * columns + 2 * column, 2)
        _inverse_column(work, column, columns, pointer(outer))
