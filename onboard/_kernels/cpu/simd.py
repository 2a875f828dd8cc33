"""Vectors of eight float32 or int32 lanes, as values inside numba kernels.

LLVM's own vectoriser gives up on gathers, transposes and register blocking, so the hottest loops
are written on explicit vectors. They are LLVM's generic ones: one AVX register, or two of NEON.

Memory is reached through `pointer(array)`, with no bounds check. A pointer does not keep its array
alive, so take it only from an array that the kernel was given.

Only this module and `codelets` use numba's internals and llvmlite's IR. Those may change in any release,
so pyproject.toml bounds both packages. Raise the bounds when tests/kernels passes with the new release.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from onboard._kernels.cpu.jit import inline

LANES = 8
_INT = ir.IntType(32)
FLOAT_VECTOR, _INT_VECTOR = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INT, LANES)


def intrinsic(typer: Callable[..., Any]) -> Any:
    """A piece of a kernel that is written in LLVM. Its callers leave out `typer`'s first argument."""
    return extending.intrinsic(typer)


class _SimdType(types.Type):
    def __init__(self, integer: bool) -> None:
        self.integer = integer
        super().__init__("int32x8" if integer else "float32x8")


@extending.register_model(_SimdType)
class _SimdModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _SimdType) -> None:
        super().__init__(manager, vector, _INT_VECTOR if vector.integer else FLOAT_VECTOR)


floats, ints = _SimdType(integer=False), _SimdType(integer=True)


def emit_shuffle(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, _INT_VECTOR(list(lanes)))


def emit_splat(builder: Any, number: Any) -> Any:
    blank = FLOAT_VECTOR(ir.Undefined)
    return emit_shuffle(builder, builder.insert_element(blank, number, _INT(0)), blank, [0] * LANES)


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Each vector as it is, and each number in every lane."""

    def vector(value: Any, kind: Any) -> Any:
        if isinstance(kind, _SimdType):
            return value
        return emit_splat(builder, context.cast(builder, value, kind, types.float32))

    return list(map(vector, values, signature.args))


def _operator(function: Any, instruction: str) -> None:
    @extending.type_callable(function)
    def _typer(context: Any) -> Any:
        return lambda a, b: floats if floats in (a, b) else None

    @extending.lower_builtin(function, floats, floats)
    @extending.lower_builtin(function, floats, types.Number)
    @extending.lower_builtin(function, types.Number, floats)
    def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(context, builder, signature, values))


for _plain, _in_place, _instruction in (
    (operator.add, operator.iadd, "fadd"),
    (operator.sub, operator.isub, "fsub"),
    (operator.mul, operator.imul, "fmul"),
    (operator.truediv, operator.itruediv, "fdiv"),
):
    _operator(_plain, _instruction)
    _operator(_in_place, _instruction)


def _lanewise(emit: Callable[..., Any], arity: int, result: _SimdType = floats) -> Any:
    """An intrinsic whose arguments are vectors, or numbers that stand for float vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature, values))

    return intrinsic(
        (
            lambda _, a: (result(a), generate),
            lambda _, a, b: (result(a, b), generate),
            lambda _, a, b, c: (result(a, b, c), generate),
            lambda _, a, b, c, d: (result(a, b, c, d), generate),
        )[arity - 1]
    )


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(FLOAT_VECTOR, [FLOAT_VECTOR] * len(values))
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f32"), values
        )

    return emit


def shuffler(*lanes: int) -> Any:
    """A function of (a, b) that picks eight lanes: 0 to 7 from a, 8 to 15 from b."""
    return _lanewise(lambda builder, a, b: emit_shuffle(builder, a, b, lanes), 2)


splat = _lanewise(lambda builder, a: a, 1)
emit_fma = _llvm("fmuladd")
fma = _lanewise(emit_fma, 3)
sqrt = _lanewise(_llvm("sqrt"), 1)
floor = _lanewise(_llvm("floor"), 1)
nearest = _lanewise(_llvm("rint"), 1)
absolute = _lanewise(_llvm("fabs"), 1)
negative = _lanewise(lambda builder, a: builder.fneg(a), 1)
truncate = _lanewise(lambda builder, a: builder.fptosi(a, _INT_VECTOR), 1, ints)
# if_less(a, b, then, otherwise). With a NaN in a or b, it and the two below give their last argument.
if_less = _lanewise(lambda builder, a, b, c, d: builder.select(builder.fcmp_ordered("<", a, b), c, d), 4)
minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), 2)
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), 2)


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """To an array's first number. A complex64 array counts as float32, real part first."""
    result = types.CPointer(types.float32 if array.dtype == types.complex64 else array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, context.get_value_type(result))

    return result(array), generate


@intrinsic
def pointer_at(_: Any, address: Any, kind: Any) -> Any:
    """An address as a pointer to numbers of the class `kind`."""
    result = types.CPointer(kind.instance_type)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(result))

    return result(types.intp, kind), generate


@intrinsic
def lanes_above(_: Any, a: Any, b: Any) -> Any:
    """A mask whose bit k is set if a > b in lane k."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(builder.fcmp_ordered(">", *values), ir.IntType(LANES))

    return types.uint8(floats, floats), generate


def _prefetcher(locality: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        address = builder.inttoptr(values[0], cgutils.voidptr_t)
        builder.call(function, [address, _INT(0), _INT(locality), _INT(1)])

    return intrinsic(lambda _, address: (types.void(types.intp), generate))


# These start to bring an address's line to the first- or the second-level cache. Any address is safe.
prefetch, prefetch_far = _prefetcher(3), _prefetcher(2)


def _address(builder: Any, base: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(base, [offset]), kind.as_pointer())


@intrinsic
def load(_: Any, base: Any, offset: Any) -> Any:
    """Eight floats from `base[offset:]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(builder, values[0], values[1], FLOAT_VECTOR), align=4)

    return floats(types.CPointer(types.float32), types.intp), generate


@intrinsic
def load_counts(_: Any, base: Any, offset: Any) -> Any:
    """Eight I and eight Q, as floats, from pairs of int16: shifts part them more cheaply than shuffles do."""
    result = types.UniTuple(floats, 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = builder.load(_address(builder, values[0], values[1], _INT_VECTOR), align=1)
        half = _INT_VECTOR([16] * LANES)
        parts = builder.ashr(builder.shl(pairs, half), half), builder.ashr(pairs, half)
        return context.make_tuple(builder, result, [builder.sitofp(part, FLOAT_VECTOR) for part in parts])

    return result(types.CPointer(types.int16), types.intp), generate


@intrinsic
def store(_: Any, base: Any, offset: Any, vector: Any) -> Any:
    """Eight floats to a float32 `base[offset:]`, or eight integers to an int32 one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(builder, values[0], values[1], values[2].type), align=4)

    element = types.int32 if vector.integer else types.float32
    return types.void(types.CPointer(element), types.intp, vector), generate


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return (types.int32 if vector.integer else types.float32)(vector, types.int32), generate


@intrinsic
def load_halves(_: Any, base: Any, low: Any, high: Any) -> Any:
    """Four floats from `base[low:]`, then four from `base[high:]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        half = ir.VectorType(ir.FloatType(), LANES // 2)
        halves = [builder.load(_address(builder, values[0], at, half), align=4) for at in values[1:]]
        return emit_shuffle(builder, halves[0], halves[1], range(LANES))

    return floats(types.CPointer(types.float32), types.intp, types.intp), generate


# These four stay within each half of a register, which makes them the cheapest shuffles.
evens = shuffler(0, 2, 8, 10, 4, 6, 12, 14)
odds = shuffler(1, 3, 9, 11, 5, 7, 13, 15)
zip_low = shuffler(0, 8, 1, 9, 4, 12, 5, 13)
zip_high = shuffler(2, 10, 3, 11, 6, 14, 7, 15)


@inline
def load_complex(base: Any, offset: int) -> Any:
    """Real and imaginary parts of the eight complex numbers whose floats start at `offset`."""
    a, b = load_halves(base, offset, offset + 8), load_halves(base, offset + 4, offset + 12)
    return evens(a, b), odds(a, b)


_first_halves = shuffler(0, 1, 2, 3, 8, 9, 10, 11)
_second_halves = shuffler(4, 5, 6, 7, 12, 13, 14, 15)


@inline
def store_complex(base: Any, offset: int, real: Any, imag: Any) -> None:
    a, b = zip_low(real, imag), zip_high(real, imag)
    store(base, offset, _first_halves(a, b))
    store(base, offset + 8, _second_halves(a, b))


@inline
def add_to(base: Any, offset: int, vector: Any) -> None:
    store(base, offset, load(base, offset) + vector)
