"""Straight-line vector code, written out while a kernel compiles.

A codelet's Python runs once, at compile time: arithmetic on a `Register` emits LLVM instructions. So one
recursive definition gives a butterfly of any radix, fully unrolled.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite.ir import FloatType, IRBuilder, VectorType
from numba import types
from numba.core import cgutils

from onboard._kernels.cpu.simd import LANES, emit_fma, emit_shuffle, emit_splat, intrinsic


@dataclass(frozen=True)
class Register:
    """A vector of floats. A number as an operand stands in every lane."""

    builder: Any
    value: Any

    def __add__(self, other: "Register") -> "Register":
        return self.apply(IRBuilder.fadd, other)

    def __sub__(self, other: "Register") -> "Register":
        return self.apply(IRBuilder.fsub, other)

    def __mul__(self, other: "Register | float") -> "Register":
        return self.apply(IRBuilder.fmul, other)

    def __neg__(self) -> "Register":
        return self.apply(IRBuilder.fneg)

    def fma(self, factor: "Register | float", term: "Register") -> "Register":
        return self.apply(emit_fma, factor, term)

    def apply(self, emit: Callable[..., Any], *others: "Register | float", **options: Any) -> "Register":
        vector = self.value.type
        values = (x.value if isinstance(x, Register) else vector([x] * vector.count) for x in others)
        return Register(self.builder, emit(self.builder, self.value, *values, **options))


def transposed(registers: Iterable[Register]) -> list[Register]:
    """Lane i of register k becomes lane k of register i, within each eight lanes of eight registers."""

    def swap(rows: list[Register], apart: int, low: list[int], high: list[int]) -> list[Register]:
        pairs = [(rows[i], rows[i + apart]) for i in range(LANES) if not i & apart]
        width = rows[0].value.type.count
        picks = [
            [first + k % LANES + k // LANES * width for first in range(0, width, LANES) for k in eight]
            for eight in (low, high)
        ]
        return [a.apply(emit_shuffle, b, lanes=lanes) for a, b in pairs for lanes in picks]

    rows = swap(list(registers), 1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
    rows = swap(rows, 2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
    rows = swap(rows, 4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])
    return rows[::2] + rows[1::2]


@dataclass(frozen=True)
class FloatPointer:
    """A pointer to float32, for vectors of `lanes`. Indices are Python integers or LLVM values.

    Unless told otherwise they count points, which are complex vectors.
    """

    builder: Any
    base: Any
    lanes: int = LANES

    def after(self, index: Any, floats_each: int | None = None) -> "FloatPointer":
        index = cgutils.intp_t(index) if isinstance(index, int) else index
        floats = self.builder.mul(index, index.type(2 * self.lanes if floats_each is None else floats_each))
        return FloatPointer(self.builder, self.builder.gep(self.base, [floats]), self.lanes)

    def strided(self, stride: Any, count: int, floats_each: int | None = None) -> list["FloatPointer"]:
        """`count` places, `stride` · `floats_each` floats apart."""
        return [self.after(stride, (floats_each or 2 * self.lanes) * k) for k in range(count)]

    def load(self) -> Register:
        return Register(self.builder, self.builder.load(self._to_vector(), align=4))

    def store(self, register: Register) -> None:
        self.builder.store(register.value, self._to_vector(), align=4)

    def spread(self) -> Register:
        """One float, in every lane."""
        return Register(self.builder, emit_splat(self.builder, self.builder.load(self.base), self.lanes))

    def _to_vector(self) -> Any:
        return self.builder.bitcast(self.base, VectorType(FloatType(), self.lanes).as_pointer())


def codelet(emit: Callable[..., None], lanes: int = LANES) -> Any:
    """Make a piece of a kernel from a function that emits its code.

    A kernel calls it with int64 numbers and pointers to float32. `emit` gets LLVM values and `FloatPointer`s.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pairs = zip(cgutils.unpack_tuple(builder, values[0]), signature.args[0], strict=True)
        emit(
            *(FloatPointer(builder, v, lanes) if isinstance(kind, types.CPointer) else v for v, kind in pairs)
        )

    return intrinsic(lambda _, *kinds: (types.void(types.StarArgTuple.from_types(kinds)), generate))


def if_equal(builder: Any, value: Any, number: int) -> Any:
    """A context whose code runs only if `value` is `number`."""
    return builder.if_then(builder.icmp_signed("==", value, value.type(number)))


@contextmanager
def for_range(builder: Any, start: int, stop: Any) -> Iterator[Any]:
    """A context whose code is the body of a loop. It gives the index."""
    with cgutils.for_range(builder, stop, start=stop.type(start)) as loop:
        yield loop.index
