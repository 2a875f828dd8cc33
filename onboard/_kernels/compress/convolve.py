"""The circular filtering of one pulse, in place and within the first-level cache.

A pulse of 64·B samples lies in 8·B points, eight consecutive samples to a point. Its transform is
split 8 × B × 8. The outer pass transposes, so that all the rest is the same in every lane; the inner
pass goes forward, through the filter and back while the numbers are in registers.
"""

from typing import Any

import numpy as np

from onboard._kernels.cpu import fft
from onboard._kernels.cpu.butterflies import dft, load, spread, store, transposed_points
from onboard._kernels.cpu.codelets import POINT, FloatPointer, codelet
from onboard._kernels.cpu.jit import inline
from onboard._kernels.cpu.simd import LANES, pointer, prefetch_far
from onboard._kernels.memory import cpu as memory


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


@codelet
def _forward_column(work: FloatPointer, column: Any, columns: Any, table: FloatPointer) -> None:
    places, twiddles = work.after(column).strided(columns, 8), table.after(column, 7 * POINT)
    first, *rest = dft([load(place) for place in places], -1)
    points = transposed_points([first, *(point * load(twiddles.after(k)) for k, point in enumerate(rest))])
    for place, point in zip(places, points, strict=True):
        store(place, point)


@codelet
def _inverse_column(work: FloatPointer, column: Any, columns: Any, table: FloatPointer) -> None:
    places, twiddles = work.after(column).strided(columns, 8), table.after(column, 7 * POINT)
    first, *rest = transposed_points([load(place) for place in places])
    points = [first, *(point * load(twiddles.after(k)).conjugate() for k, point in enumerate(rest))]
    for place, point in zip(places, dft(points, 1), strict=True):
        store(place, point)


@codelet
def _inner_column(
    work: FloatPointer, column: Any, columns: Any, table: FloatPointer, spectrum: FloatPointer
) -> None:
    places, twiddles = work.after(column).strided(columns, 8), table.after(column, 7 * 2)
    factors = spectrum.after(column, 8 * POINT)
    points = [load(place) * spread(twiddles, k - 1) if k else load(place) for k, place in enumerate(places)]
    points = dft([point * load(factors.after(k)) for k, point in enumerate(dft(points, -1))], 1)
    for k, (place, point) in enumerate(zip(places, points, strict=True)):
        store(place, point * spread(twiddles, k - 1).conjugate() if k else point)


@inline
def _fetch(address: int, column: int, lines: int) -> None:
    for line in range(lines):
        prefetch_far(address + 64 * (column * lines + line))


@inline
def convolve(
    work: Any,
    spectrum: Any,
    soon: tuple[int, int, int],
    outer: np.ndarray,
    inner: np.ndarray,
    steps: np.ndarray,
    twiddles: np.ndarray,
) -> None:
    """Multiply the transform of the points at `work` by those at `spectrum`, and by the length.

    `soon` holds the addresses of the filter, the next pulse and the output. They come from memory
    while the arithmetic runs.
    """
    columns = len(inner)
    for column in range(columns):
        _fetch(soon[0], column, 8)
        _forward_column(work, column, columns, pointer(outer))
    fft.forward(work, steps, twiddles)
    for column in range(columns):
        _fetch(soon[2], column, 6)
        _inner_column(work, column, columns, pointer(inner), spectrum)
    fft.inverse(work, steps, twiddles)
    for column in range(columns):
        _fetch(soon[1], column, 4)
        _inverse_column(work, column, columns, pointer(outer))
