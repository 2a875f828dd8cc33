"""Straight-line code for small Fourier transforms, written out while a kernel compiles.

The Python here runs once, at compile time: arithmetic on a `ComplexVector` emits LLVM instructions. So one
recursive definition gives a butterfly of any radix, fully unrolled.
"""

import cmath
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from numba import types
from numba.core import cgutils

from onboard._kernels.cpu.simd import FLOAT_VECTOR, LANES, emit_fma, emit_shuffle, emit_splat, intrinsic

POINT = 2 * LANES  # floats in a stored point, one cache line: eight real parts, then eight imaginary


@dataclass(frozen=True)
class ComplexVector:
    """Eight complex numbers, in two registers."""

    builder: Any
    real: Any
    imag: Any

    def __add__(self, other: "ComplexVector") -> "ComplexVector":
        add = self.builder.fadd
        return ComplexVector(self.builder, add(self.real, other.real), add(self.imag, other.imag))

    def __sub__(self, other: "ComplexVector") -> "ComplexVector":
        sub = self.builder.fsub
        return ComplexVector(self.builder, sub(self.real, other.real), sub(self.imag, other.imag))

    def __mul__(self, other: "ComplexVector") -> "ComplexVector":
        b = self.builder
        real = emit_fma(b, self.real, other.real, b.fneg(b.fmul(self.imag, other.imag)))
        return ComplexVector(b, real, emit_fma(b, self.real, other.imag, b.fmul(self.imag, other.real)))

    def conjugate(self) -> "ComplexVector":
        return ComplexVector(self.builder, self.real, self.builder.fneg(self.imag))

    def scaled(self, factor: float) -> "ComplexVector":
        b, scale = self.builder, _constant(factor)
        return ComplexVector(b, b.fmul(self.real, scale), b.fmul(self.imag, scale))

    def rotated(self, eighths: float) -> "ComplexVector":
        """Times exp(j·2π·eighths/8). Whole eighths take few multiplications, or none."""
        b = self.builder
        if eighths % 1:
            factor = cmath.exp(0.25j * math.pi * eighths)
            return self * ComplexVector(b, _constant(factor.real), _constant(factor.imag))
        if eighths % 2:
            return (self + self.rotated(2)).scaled(0.5**0.5).rotated(eighths - 1)
        return ComplexVector(b, b.fneg(self.imag), self.real).rotated(eighths - 2) if eighths % 8 else self


def dft(points: list[ComplexVector], sign: int) -> list[ComplexVector]:
    """X[k] = Σ x[n]·exp(sign·j2πnk/N)."""
    size = len(points)
    if size == 1:
        return points
    if size % 2:
        return _odd_dft(points, sign)
    even, odd = dft(points[::2], sign), dft(points[1::2], sign)
    pairs = [(even[k], point.rotated(sign * 8 * k / size)) for k, point in enumerate(odd)]
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _odd_dft(points: list[ComplexVector], sign: int) -> list[ComplexVector]:
    size, half = len(points), range(1, len(points) // 2 + 1)
    sums = {n: points[n] + points[-n] for n in half}
    differences = {n: points[n] - points[-n] for n in half}
    result = [sum(sums.values(), points[0])] * size
    for k in half:
        cosines = sum((sums[n].scaled(math.cos(2 * math.pi * n * k / size)) for n in half), points[0])
        first, *rest = (differences[n].scaled(math.sin(2 * math.pi * n * k / size)) for n in half)
        sines = sum(rest, first).rotated(2 * sign)
        result[k], result[-k] = cosines + sines, cosines - sines
    return result


def transposed(points: list[ComplexVector]) -> list[ComplexVector]:
    """Lane i of point k becomes lane k of point i."""
    builder = points[0].builder

    def swap(rows: list[Any], apart: int, low: list[int], high: list[int]) -> list[Any]:
        pairs = [(rows[i], rows[i + apart]) for i in range(LANES) if not i & apart]
        return [emit_shuffle(builder, a, b, lanes) for a, b in pairs for lanes in (low, high)]

    def transpose(rows: list[Any]) -> list[Any]:
        rows = swap(rows, 1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
        rows = swap(rows, 2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
        rows = swap(rows, 4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])
        return rows[::2] + rows[1::2]

    parts = transpose([p.real for p in points]), transpose([p.imag for p in points])
    return [ComplexVector(builder, real, imag) for real, imag in zip(*parts, strict=True)]


@dataclass(frozen=True)
class FloatPointer:
    """A pointer to float32. Indices are Python integers or LLVM values."""

    builder: Any
    base: Any

    def after(self, index: Any, floats_each: int = POINT) -> "FloatPointer":
        index = cgutils.intp_t(index) if isinstance(index, int) else index
        return FloatPointer(
            self.builder, self.builder.gep(self.base, [self.builder.mul(index, index.type(floats_each))])
        )

    def strided(self, stride: Any, count: int) -> list["FloatPointer"]:
        """The places of `count` points, `stride` points apart."""
        return [self.after(stride, POINT * k) for k in range(count)]

    def load(self) -> ComplexVector:
        return ComplexVector(self.builder, *(self.builder.load(part, align=4) for part in self._parts()))

    def store(self, point: ComplexVector) -> None:
        for value, part in zip((point.real, point.imag), self._parts(), strict=True):
            self.builder.store(value, part, align=4)

    def spread(self, index: int) -> ComplexVector:
        """The complex64 at `index`, in every lane."""
        numbers = (self.builder.load(self.after(2 * index + part, 1).base) for part in (0, 1))
        return ComplexVector(self.builder, *(emit_splat(self.builder, number) for number in numbers))

    def _parts(self) -> list[Any]:
        return [self.builder.bitcast(self.after(k, LANES).base, FLOAT_VECTOR.as_pointer()) for k in (0, 1)]


def _constant(value: float) -> Any:
    return FLOAT_VECTOR([value] * LANES)


def codelet(emit: Callable[..., None]) -> Any:
    """Make a piece of a kernel from a function that emits its code.

    A kernel calls it with int64 numbers and pointers to float32. `emit` gets LLVM values and `FloatPointer`s.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pairs = zip(cgutils.unpack_tuple(builder, values[0]), signature.args[0], strict=True)
        emit(*(FloatPointer(builder, v) if isinstance(kind, types.CPointer) else v for v, kind in pairs))

    return intrinsic(lambda _, *kinds: (types.void(types.StarArgTuple.from_types(kinds)), generate))


def if_equal(builder: Any, value: Any, number: int) -> Any:
    """A context whose code runs only if `value` is `number`."""
    return builder.if_then(builder.icmp_signed("==", value, value.type(number)))


@contextmanager
def for_range(builder: Any, start: int, stop: Any) -> Iterator[Any]:
    """A context whose code is the body of a loop. It gives the index."""
    with cgutils.for_range(builder, stop, start=stop.type(start)) as loop:
        yield loop.index
