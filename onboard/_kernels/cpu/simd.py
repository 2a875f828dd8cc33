"""Vectors of eight float32 or int32 lanes, as values inside numba kernels.

LLVM's own vectoriser gives up on gathers, transposes and register blocking, so the hottest loops
are written on explicit vectors. They are LLVM's generic ones: one AVX register, or two of NEON.
A wide vector has `WIDE` lanes: sixteen with AVX-512, and otherwise eight. Arithmetic takes either kind.

Memory is reached through `pointer(array)`, with no bounds check. A pointer does not keep its array
alive, so take it only from an array that the kernel was given.

Only this module and `codelets` use numba's internals and llvmlite's IR. Those may change in any release,
so pyproject.toml bounds both packages. Raise the bounds when tests/kernels passes with the new release.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, config

from onboard._kernels.cpu.jit import inline

LANES = 8
_FEATURES = vars(config)["CPU_FEATURES"]  # None for the host's own
_FEATURES = codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES
WIDE = 16 if "+avx512f" in _FEATURES.split(",") else LANES
WIDE_POINT = 2 * WIDE  # floats in a complex vector as it lies in memory: the real parts, then the imaginary
_INT = ir.IntType(32)
_FLOAT_VECTOR, _INT_VECTOR = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INT, LANES)


def intrinsic(typer: Callable[..., Any]) -> Any:
    """A piece of a kernel that is written in LLVM. Its callers leave out `typer`'s first argument."""
    return extending.intrinsic(typer)


class _SimdType(types.Type):
    def __init__(self, integer: bool, lanes: int = LANES) -> None:
        self.integer, self.lanes = integer, lanes
        super().__init__(f"{'int' if integer else 'float'}32x{lanes}")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(_INT if self.integer else ir.FloatType(), self.lanes)


@extending.register_model(_SimdType)
class _SimdModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _SimdType) -> None:
        super().__init__(manager, vector, vector.llvm)


floats, wide_floats = _SimdType(False), _SimdType(False, WIDE)


def _lanes(*kinds: Any) -> int:
    """Those of the first vector among some types."""
    return next((kind.lanes for kind in kinds if isinstance(kind, _SimdType)), LANES)


def emit_shuffle(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(lanes))(list(lanes)))


def emit_splat(builder: Any, number: Any, lanes: int = LANES) -> Any:
    blank = ir.VectorType(ir.FloatType(), lanes)(ir.Undefined)
    return emit_shuffle(builder, builder.insert_element(blank, number, _INT(0)), blank, [0] * lanes)


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Each vector as it is, and each number in every lane."""

    def vector(value: Any, kind: Any) -> Any:
        if isinstance(kind, _SimdType):
            return value
        return emit_splat(
            builder, context.cast(builder, value, kind, types.float32), signature.return_type.lanes
        )

    return list(map(vector, values, signature.args))


def _operator(function: Any, instruction: str) -> None:
    @extending.type_callable(function)
    def _typer(context: Any) -> Any:
        return lambda a, b: next((kind for kind in (a, b) if kind in (floats, wide_floats)), None)

    @extending.lower_builtin(function, _SimdType, _SimdType)
    @extending.lower_builtin(function, _SimdType, types.Number)
    @extending.lower_builtin(function, types.Number, _SimdType)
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


def _lanewise(emit: Callable[..., Any], arity: int, integer: bool = False, lanes: int = 0) -> Any:
    """An intrinsic whose arguments are vectors of one width, or numbers that stand for float vectors."""

    def result(*kinds: Any) -> Any:
        return _SimdType(integer, lanes or _lanes(*kinds))(*kinds)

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
        vector = values[0].type
        kind, full_name = ir.FunctionType(vector, [vector] * len(values)), f"llvm.{name}.v{vector.count}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)

    return emit


def _each_lane(builder: Any, indices: Any, element: Any, fetch: Callable[[Any], Any]) -> Any:
    """A vector of `fetch(index)` for each lane of `indices`."""
    vector = ir.VectorType(element, indices.type.count)(ir.Undefined)
    for k in map(_INT, range(indices.type.count)):
        vector = builder.insert_element(vector, fetch(builder.extract_element(indices, k)), k)
    return vector


def shuffler(*lanes: int) -> Any:
    """A function of (a, b) that picks as many lanes as each has, counting those of a and then those of b."""
    return _lanewise(lambda builder, a, b: emit_shuffle(builder, a, b, lanes), 2)


splat = _lanewise(lambda builder, a: a, 1)
splat_wide = _lanewise(lambda builder, a: a, 1, lanes=WIDE)
emit_fma = _llvm("fmuladd")
fma = _lanewise(emit_fma, 3)
sqrt = _lanewise(_llvm("sqrt"), 1)
floor = _lanewise(_llvm("floor"), 1)
nearest = _lanewise(_llvm("rint"), 1)
absolute = _lanewise(_llvm("fabs"), 1)
negative = _lanewise(lambda builder, a: builder.fneg(a), 1)
truncate = _lanewise(lambda builder, a: builder.fptosi(a, ir.VectorType(_INT, a.type.count)), 1, True)
# permute(a, indices) has a[indices[k]] in lane k. LLVM makes one instruction of it where there is one.
permute = _lanewise(
    lambda builder, a, at: _each_lane(builder, at, ir.FloatType(), partial(builder.extract_element, a)), 2
)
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
        return builder.bitcast(builder.fcmp_ordered(">", *values), ir.IntType(a.lanes))

    return types.Integer.from_bitwidth(a.lanes, signed=False)(a, a), generate


@intrinsic
def prefetch_far(_: Any, address: Any) -> Any:
    """Start to bring an address's line to the second-level cache. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [builder.inttoptr(values[0], cgutils.voidptr_t), _INT(0), _INT(2), _INT(1)])

    return types.void(types.intp), generate


@intrinsic
def address_of(_: Any, base: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(builder.gep(values[0], [values[1]]), cgutils.intp_t)

    return types.intp(base, types.intp), generate


def _address(builder: Any, base: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(base, [offset]), kind.as_pointer())


def _loader(vector: _SimdType) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(builder, values[0], values[1], vector.llvm), align=4)

    return intrinsic(lambda _, base, offset: (vector(types.CPointer(types.float32), types.intp), generate))


load, load_wide = _loader(floats), _loader(wide_floats)  # (base, offset): a vector from `base[offset:]`


@intrinsic
def _load_like(_: Any, base: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(builder, values[0], values[1], vector.llvm), align=4)

    return vector(types.CPointer(types.float32), types.intp, vector), generate


@intrinsic
def gather_pairs(_: Any, base: Any, offset: Any, indices: Any) -> Any:
    """The vectors `base[offset + indices]` and `base[offset + indices + 1]`."""
    vector, lanes = _SimdType(False, indices.lanes), indices.lanes
    result, pair = types.UniTuple(vector, 2), ir.DoubleType()

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(values[0], [values[1]])
        pairs = _each_lane(
            builder, values[2], pair, lambda at: builder.load(_address(builder, start, at, pair), align=4)
        )
        both = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * lanes))
        parts = [emit_shuffle(builder, both, both, range(part, 2 * lanes, 2)) for part in (0, 1)]
        return context.make_tuple(builder, result, parts)

    return result(types.CPointer(types.float32), types.intp, indices), generate


@intrinsic
def load_counts(_: Any, base: Any, offset: Any) -> Any:
    """Eight I and eight Q, as floats, from pairs of int16: shifts part them more cheaply than shuffles do."""
    result = types.UniTuple(floats, 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = builder.load(_address(builder, values[0], values[1], _INT_VECTOR), align=1)
        half = _INT_VECTOR([16] * LANES)
        parts = builder.ashr(builder.shl(pairs, half), half), builder.ashr(pairs, half)
        return context.make_tuple(builder, result, [builder.sitofp(part, _FLOAT_VECTOR) for part in parts])

    return result(types.CPointer(types.int16), types.intp), generate


@intrinsic
def store(_: Any, base: Any, offset: Any, vector: Any) -> Any:
    """Floats to a float32 `base[offset:]`, or integers to an int32 one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(builder, values[0], values[1], values[2].type), align=4)

    element = types.int32 if vector.integer else types.float32
    return types.void(types.CPointer(element), types.intp, vector), generate


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return (types.int32 if vector.integer else types.float32)(vector, types.int32), generate


@inline
def sum_lanes(vector: Any) -> Any:
    total = types.float32(0)
    for k in range(LANES):
        total += lane(vector, k)
    return total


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


_all_evens, _all_odds = (shuffler(*range(part, 2 * WIDE, 2)) for part in (0, 1))
_zip_first, _zip_second = (
    shuffler(*(first + k // 2 + k % 2 * WIDE for k in range(WIDE))) for first in (0, WIDE // 2)
)


@inline
def _load_sixteen_complex(base: Any, offset: int) -> Any:
    a, b = load_wide(base, offset), load_wide(base, offset + WIDE)
    return _all_evens(a, b), _all_odds(a, b)


# Only AVX-512 can shuffle across two whole registers.
load_complex_wide = load_complex if WIDE == LANES else _load_sixteen_complex


@inline
def store_complex_wide(base: Any, offset: int, real: Any, imag: Any) -> None:
    store(base, offset, _zip_first(real, imag))
    store(base, offset + WIDE, _zip_second(real, imag))


@inline
def add_to(base: Any, offset: int, vector: Any) -> None:
    store(base, offset, _load_like(base, offset, vector) + vector)
