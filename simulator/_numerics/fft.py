"""The range FFT that pulses and clutter go through, for use inside kernels.

This FFT is kept because it is 2.2 times as fast as scipy.fft at 2048 points and 2.7 times at 3072 (complex64,
one core), and runs inside the compiled loop over pulses. With two FFTs a pulse at 20 kHz, scipy's would add
0.13 of a core to the heaviest Ku flight, which already needs 0.8 to keep real time.

A size is 2 to 11 blocks of a power of four. Passes in place split it into those blocks, and then by fours
into runs of 64, each of which is transformed at once. A spectrum is (2, size) float32, the real parts and
then the imaginary, with its bins in a scrambled order that spares both directions a reordering.
"""

import math
from functools import partial, reduce
from operator import add, sub
from typing import Any, NamedTuple

import numba
import numpy as np

from onboard._kernels.cpu.codelets import FloatPointer, codelet, for_range, if_equal, transposed
from onboard._kernels.cpu.simd import LANES, pointer

_RADICES = range(2, 12)
_POWERS = range(3, 10)
UNWRAPPED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # compiles sooner
# A piece of a kernel that is written on vectors, whose arithmetic the compiler may fuse but not reorder.
in_order = numba.njit(error_model="numpy", fastmath={"contract"}, **UNWRAPPED)


class EchoFftPlan(NamedTuple):
    passes: np.ndarray  # (passes, 3): the radix, the stride, and where its twiddles start
    twiddles: np.ndarray  # flat, beginning with those of a run of 64
    bins: np.ndarray  # the signed frequency bin at each place of a spectrum


def fast_size(least: float) -> int:
    """The first size from `least` on that has a transform."""
    return min(size for power in _POWERS for blocks in _RADICES if (size := blocks * 4**power) >= least)


def make_plan(size: int) -> EchoFftPlan:
    power = max(power for power in _POWERS if size % 4**power == 0 and size // 4**power in _RADICES)
    radices = [size // 4**power, *[4] * (power - 3)]
    if radices[:2] == [2, 4]:  # one pass fewer
        radices[:2] = [8]
    tables, passes, stride = [_twiddles(LANES, LANES)], [], size
    for radix in radices:
        stride //= radix
        passes.append((radix, stride, sum(map(len, tables))))
        tables.append(_twiddles(radix, stride))
    bins = np.arange(size).reshape(stride, *radices[::-1]).T.ravel()
    signed = (bins + size // 2) % size - size // 2
    return EchoFftPlan(np.array(passes), aligned(np.concatenate(tables)), signed.astype(np.int32))


def places(plan: EchoFftPlan, bins: np.ndarray) -> np.ndarray:
    """Where signed frequency bins lie in a spectrum."""
    return np.argsort(plan.bins)[bins + len(plan.bins) // 2].astype(np.uint32)


def _twiddles(radix: int, stride: int) -> np.ndarray:
    """For each vector of the stride and each output but the first: the real parts, then the imaginary."""
    at = np.arange(stride).reshape(-1, 1, LANES)
    return planes(np.exp(-2j * np.pi * at * np.arange(1, radix)[:, None] / (radix * stride))).ravel()


def planes(values: np.ndarray) -> np.ndarray:
    """Complex (..., n) as float32 (..., 2, n)."""
    return aligned(np.stack([values.real, values.imag], -2))


def aligned(values: np.ndarray) -> np.ndarray:
    """A float32 copy that starts on a cache line, so that no vector straddles two."""
    out = zeros(values.shape)
    out[...] = values
    return out


def zeros(shape: tuple[int, ...]) -> np.ndarray:
    memory = np.zeros(math.prod(shape) + 16, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


@in_order
def forward(values: np.ndarray, plan: EchoFftPlan) -> None:
    """Turn samples (2, size) into their spectrum."""
    size, real, imag = values.shape[1], pointer(values), pointer(values[1])
    for radix, stride, table in plan.passes:
        for first in range(0, size, radix * stride):
            _split(real, imag, first, pointer(plan.twiddles[table:]), radix, stride, stride // LANES)
    for first in range(0, size, LANES * LANES):
        _transform_run(real, imag, first, pointer(plan.twiddles))


@in_order
def inverse(values: np.ndarray, plan: EchoFftPlan) -> None:
    """Turn a spectrum into its samples, not divided by its size: `forward` transposed, on exchanged parts."""
    size, real, imag = values.shape[1], pointer(values), pointer(values[1])
    for first in range(0, size, LANES * LANES):
        _transform_run(imag, real, first, pointer(plan.twiddles))
    for radix, stride, table in plan.passes[::-1]:
        for first in range(0, size, radix * stride):
            _join(imag, real, first, pointer(plan.twiddles[table:]), radix, stride, stride // LANES)


# The rest runs at compile time. A point is a pair of registers, real and imaginary; a place, of pointers.


def _pass(
    splits: bool, real: FloatPointer, imag: FloatPointer, first: Any, table: FloatPointer, *step: Any
) -> None:
    """One pass over the radix · stride samples from `first` on. In a split, twiddles follow butterflies."""
    (wanted, stride, vectors), builder = step, real.builder
    for radix in _RADICES:
        with if_equal(builder, wanted, radix), for_range(builder, 0, vectors) as vector:
            places = _places(real.after(vector, LANES), imag.after(vector, LANES), first, stride, radix)
            points, twiddles = _load(places), table.after(vector, 2 * LANES * (radix - 1))
            _store(places, _twiddled(_dft(points), twiddles) if splits else _dft(_twiddled(points, twiddles)))


_split, _join = codelet(partial(_pass, True)), codelet(partial(_pass, False))


@codelet
def _transform_run(real: FloatPointer, imag: FloatPointer, first: Any, table: FloatPointer) -> None:
    """The whole transform, in order, of the LANES² samples from `first` on."""
    places = _places(real, imag, first, LANES, LANES)
    rows = _twiddled(_dft(_load(places)), table)
    _store(places, _dft([*zip(*map(transposed, zip(*rows, strict=True)), strict=True)]))


def _places(real: FloatPointer, imag: FloatPointer, first: Any, stride: Any, count: int) -> list[Any]:
    return [*zip(*(part.after(first, 1).strided(stride, count, 1) for part in (real, imag)), strict=True)]


def _load(places: list[Any]) -> list[Any]:
    return [(real.load(), imag.load()) for real, imag in places]


def _store(places: list[Any], points: list[Any]) -> None:
    for (real, imag), (x, y) in zip(places, points, strict=True):
        real.store(x)
        imag.store(y)


def _twiddled(points: list[Any], table: FloatPointer) -> list[Any]:
    """All but the first, each by the next two vectors of the table."""
    twiddles = _load(_places(table, table.after(1, LANES), 0, 2 * LANES, len(points) - 1))
    return [points[0], *map(_times, points[1:], twiddles)]


def _dft(points: list[Any]) -> list[Any]:
    """Radix-2 steps while the count is even, and then the DFT's own sum."""
    count = len(points)
    if count % 2:
        terms = ([_rotated(z, k * n / count) for n, z in enumerate(points)] for k in range(count))
        return [[reduce(add, part) for part in zip(*each, strict=True)] for each in terms]
    halves = [*zip(points[: count // 2], points[count // 2 :], strict=True)]
    even = _dft([[*map(add, a, b)] for a, b in halves])
    odd = _dft([_rotated([*map(sub, a, b)], n / count) for n, (a, b) in enumerate(halves)])
    return [z for pair in zip(even, odd, strict=True) for z in pair]


def _rotated(z: Any, turns: float) -> Any:
    """z · exp(−2πj · turns)."""
    if 4 * turns % 1:
        return _times(z, (math.cos(math.tau * turns), -math.sin(math.tau * turns)))
    for _ in range(round(4 * turns) % 4):
        z = z[1], -z[0]
    return z


def _times(z: Any, w: Any) -> Any:
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]
