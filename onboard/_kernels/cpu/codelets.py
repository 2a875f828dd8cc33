"""Straight-line code for small Fourier transforms, written out while a kernel compiles.

The Python here runs once, at compile time: arithmetic on a `Point` emits LLVM instructions. So one
recursive definition gives a butterfly of any radix, fully unrolled.
"""

import cmath
import math
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from onboard._kernels.cpu.simd import LANES

POINT = 2 * LANES  # floats in a stored point, one cache line: eight real parts, then eight imaginary
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


@dataclass(frozen=True)
class Point:
    """Eight complex numbers, in two registers."""

    builder: Any
    real: Any
    imag: Any

    def __add__(self, other: "Point") -> "Point":
        add = self.builder.fadd
        return Point(self.builder, add(self.real, other.real), add(self.imag, other.imag))

    def __sub__(self, other: "Point") -> "Point":
        sub = self.builder.fsub
        return Point(self.builder, sub(self.real, other.real), sub(self.imag, other.imag))

    def __mul__(self, other: "Point") -> "Point":
        b = self.builder
        real = _fma(b, self.real, other.real, b.fneg(b.fmul(self.imag, other.imag)))
        return Point(b, real, _fma(b, self.real, other.imag, b.fmul(self.imag, other.real)))

    def conjugate(self) -> "Point":
        return Point(self.builder, self.real, self.builder.fneg(self.imag))

    def scaled(self, factor: float) -> "Point":
        mul = self.builder.fmul
        return Point(self.builder, mul(self.real, _constant(factor)), mul(self.imag, _constant(factor)))

    def turned(self, eighths: float) -> "Point":
        """Times exp(j·2π·eighths/8). Whole eighths take few multiplications, or none."""
        b = self.builder
        if eighths % 1:
            factor = cmath.exp(0.25j * math.pi * eighths)
            return self * Point(b, _constant(factor.real), _constant(factor.imag))
        if eighths % 2:
            return (self + self.turned(2)).scaled(0.5**0.5).turned(eighths - 1)
        return Point(b, b.fneg(self.imag), self.real).turned(eighths - 2) if eighths % 8 else self


def dft(points: list[Point], sign: int) -> list[Point]:
    """X[k] = Σ x[n]·exp(sign·j2πnk/N)."""
    size = len(points)
    if size == 1:
        return points
    if size % 2:
        return _odd_dft(points, sign)
    even, odd = dft(points[::2], sign), dft(points[1::2], sign)
    pairs = [(even[k], point.turned(sign * 8 * k / size)) for k, point in enumerate(odd)]
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _odd_dft(points: list[Point], sign: int) -> list[Point]:
    size, half = len(points), range(1, len(points) // 2 + 1)
    sums = {n: points[n] + points[-n] for n in half}
    differences = {n: points[n] - points[-n] for n in half}
    result = [sum(sums.values(), points[0])] * size
    for k in half:
        cosines = sum((sums[n].scaled(math.cos(2 * math.pi * n * k / size)) for n in half), points[0])
        first, *rest = (differences[n].scaled(math.sin(2 * math.pi * n * k / size)) for n in half)
        sines = sum(rest, first).turned(2 * sign)
        result[k], result[-k] = cosines + sines, cosines - sines
    return result


def transposed(points: list[Point]) -> list[Point]:
    """Lane i of point k becomes lane k of point i."""
    builder = points[0].builder

    def swap(rows: list[Any], apart: int, low: list[int], high: list[int]) -> list[Any]:
        pairs = [(rows[i], rows[i + apart]) for i in range(LANES) if not i & apart]
        return [builder.shuffle_vector(a, b, _lanes(lanes)) for a, b in pairs for lanes in (low, high)]

    def transpose(rows: list[Any]) -> list[Any]:
        rows = swap(rows, 1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
        rows = swap(rows, 2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
        rows = swap(rows, 4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])
        return rows[::2] + rows[1::2]

    parts = transpose([p.real for p in points]), transpose([p.imag for p in points])
    return [Point(builder, real, imag) for real, imag in zip(*parts, strict=True)]


@dataclass(frozen=True)
class Floats:
    """A pointer to float32. Indices are Python integers or LLVM values."""

    builder: Any
    base: Any

    def after(self, index: Any, floats_each: int = POINT) -> "Floats":
        index = cgutils.intp_t(index) if isinstance(index, int) else index
        return Floats(
            self.builder, self.builder.gep(self.base, [self.builder.mul(index, index.type(floats_each))])
        )

    def strided(self, stride: Any, count: int) -> list["Floats"]:
        """The places of `count` points, `stride` points apart."""
        return [self.after(stride, POINT * k) for k in range(count)]

    def load(self) -> Point:
        return Point(self.builder, *(self.builder.load(part, align=4) for part in self._parts()))

    def store(self, point: Point) -> None:
        for value, part in zip((point.real, point.imag), self._parts(), strict=True):
            self.builder.store(value, part, align=4)

    def spread(self, index: int) -> Point:
        """The complex64 at `index`, in every lane."""
        b, blank = self.builder, ir.Constant(_VECTOR, ir.Undefined)
        numbers = (b.load(self.after(2 * index + part, 1).base) for part in (0, 1))
        firsts = (b.insert_element(blank, number, _INT(0)) for number in numbers)
        return Point(b, *(b.shuffle_vector(first, blank, _lanes([0] * LANES)) for first in firsts))

    def _parts(self) -> list[Any]:
        return [self.builder.bitcast(self.after(k, LANES).base, _VECTOR.as_pointer()) for k in (0, 1)]


def _constant(value: float) -> ir.Constant:
    return ir.Constant(_VECTOR, [value] * LANES)


def _lanes(lanes: list[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(_INT, LANES), lanes)


def _fma(builder: Any, *values: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v8f32"), values)
