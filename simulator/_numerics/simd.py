"""The inner steps that LLVM does not vectorise by itself, written on its generic vectors.

numba's cache of `kernels` does not notice an edit here: edit that file too.
"""

import math
from functools import reduce
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.cgutils import for_range_slice, get_or_insert_function, voidptr_t
from numba.extending import intrinsic

LANES = 8
LINE = 16  # floats in a cache line
RADICES = range(2, 12)
POINT_TAPS, SLOW_TAPS = 64, 8
_INDEX = ir.IntType(32)


class _VectorEmitter:
    """Emits arithmetic on vectors of float32. A complex vector is a pair of them."""

    def __init__(self, context: Any, builder: Any, count: int) -> None:
        self._context, self._builder = context, builder
        self.type = ir.VectorType(ir.FloatType(), count)

    def data(self, kind: Any, array: Any) -> Any:
        return self._context.make_array(kind)(self._context, self._builder, array).data

    def after(self, pointer: Any, floats: Any, times: int = 1) -> Any:
        step = ir.IntType(64)(floats) if isinstance(floats, int) else floats
        return self._builder.gep(pointer, [self._builder.mul(step, step.type(times))])

    def load(self, pointer: Any) -> Any:
        return self._builder.load(self._builder.bitcast(pointer, self.type.as_pointer()), align=4)

    def store(self, pointer: Any, value: Any) -> None:
        self._builder.store(value, self._builder.bitcast(pointer, self.type.as_pointer()), align=4)

    def add(self, a: Any, b: Any) -> Any:
        return self._builder.fadd(a, b, flags=["contract"])

    def subtract(self, a: Any, b: Any) -> Any:
        return self._builder.fsub(a, b, flags=["contract"])

    def times(self, a: Any, b: Any) -> Any:
        return self._builder.fmul(a, b, flags=["contract"])

    def pick(self, a: Any, b: Any, lanes: Any) -> Any:
        """Lanes of a followed by b."""
        return self._builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))

    def alternate(self, even: Any, odd: Any) -> Any:
        """Two numbers, in every other lane each."""
        pair = self._builder.insert_element(ir.Constant(self.type, ir.Undefined), even, _INDEX(0))
        pair = self._builder.insert_element(pair, odd, _INDEX(1))
        return self.pick(pair, pair, [0, int(even is not odd)] * (self.type.count // 2))

    def complex_times(self, z: Any, w: Any) -> Any:
        real = self.subtract(self.times(z[0], w[0]), self.times(z[1], w[1]))
        return real, self.add(self.times(z[0], w[1]), self.times(z[1], w[0]))

    def rotate(self, z: Any, turns: float) -> Any:
        """z · exp(−2πj · turns)."""
        if 4 * turns % 1:
            parts = math.cos(math.tau * turns), -math.sin(math.tau * turns)
            return self.complex_times(z, [ir.Constant(self.type, [part] * self.type.count) for part in parts])
        for _ in range(round(4 * turns) % 4):
            z = z[1], self._builder.fneg(z[0])
        return z

    def dft(self, points: Any) -> list[Any]:
        """Radix-2 steps while the count is even, and then the DFT's own sum."""
        count = len(points)
        if count % 2:
            terms = ([self.rotate(z, k * n / count) for n, z in enumerate(points)] for k in range(count))
            return [[reduce(self.add, part) for part in zip(*each, strict=True)] for each in terms]
        halves = [*zip(points[: count // 2], points[count // 2 :], strict=True)]
        even = self.dft([[*map(self.add, a, b)] for a, b in halves])
        odd = self.dft(
            [self.rotate([*map(self.subtract, a, b)], n / count) for n, (a, b) in enumerate(halves)]
        )
        return [z for pair in zip(even, odd, strict=True) for z in pair]

    def transpose(self, vectors: Any) -> list[Any]:
        """Of eight vectors of eight. Only the last of its three exchanges crosses their halves."""
        rows = list(vectors)
        for bit in (1, 2, 4):
            low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
            for k in (k for k in range(LANES) if not k & bit):
                a, b = rows[k], rows[k + bit]
                rows[k], rows[k + bit] = self.pick(a, b, low), self.pick(a, b, [lane + bit for lane in low])
        return rows


@intrinsic
def _splat(_: Any, grid: Any, at: Any, stride: Any, fraction: Any, re: Any, im: Any, weights: Any) -> Any:
    """Add re + j·im to 4 × 4 complex cells: a cubic B-spline along a row, `weights` down the rows."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = _VectorEmitter(context, builder, 8)
        powers = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6
        spline, *rest = (ir.Constant(lanes.type, np.repeat(row, 2).tolist()) for row in powers)
        for coefficient in rest:
            spline = lanes.add(lanes.times(spline, lanes.alternate(args[3], args[3])), coefficient)
        value = lanes.times(spline, lanes.alternate(args[4], args[5]))
        corner = lanes.after(lanes.data(signature.args[0], args[0]), args[1])
        for row in range(4):
            weight, cells = builder.extract_value(args[6], row), lanes.after(corner, args[2], row)
            term = lanes.times(value, lanes.alternate(weight, weight))
            lanes.store(cells, lanes.add(lanes.load(cells), term))

    return numba.void(grid, numba.intp, numba.intp, fraction, re, im, weights), emit


@intrinsic
def _prefetch(_: Any, values: Any, at: Any) -> Any:
    """Start to bring a line in from memory. The flat index may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = _VectorEmitter(context, builder, LINE)
        place = lanes.after(lanes.data(signature.args[0], args[0]), args[1])
        kind = ir.FunctionType(ir.VoidType(), [voidptr_t, _INDEX, _INDEX, _INDEX])
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(place, voidptr_t), *map(_INDEX, (0, 2, 1))])

    return numba.void(values, numba.intp), emit


@intrinsic
def _add_taps(_: Any, profile: Any, at: Any, taps: Any, first: Any, scale: Any) -> Any:
    """Add `scale` times POINT_TAPS values from `first` on to those from `at` on. Indices are flat."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = _VectorEmitter(context, builder, POINT_TAPS)
        target, source = (lanes.after(lanes.data(signature.args[k], args[k]), args[k + 1]) for k in (0, 2))
        term = lanes.times(lanes.load(source), lanes.alternate(args[4], args[4]))
        lanes.store(target, lanes.add(lanes.load(target), term))

    return numba.void(profile, numba.intp, taps, numba.intp, numba.float32), emit


@intrinsic
def _compose(
    _: Any, out: Any, slow: Any, code: Any, at: Any, plane: Any, weights: Any, c: Any, s: Any
) -> Any:
    """LINE bins of (out + (c + js) · Σ weights[k] · slow[k]) · code, for SLOW_TAPS spectra of `slow`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes, plane = _VectorEmitter(context, builder, LINE), args[4]
        out, slow, code = (lanes.after(lanes.data(signature.args[k], args[k]), args[3]) for k in range(3))
        weights, terms = lanes.data(signature.args[5], args[5]), []
        for k in range(SLOW_TAPS):
            weight, place = builder.load(lanes.after(weights, k)), lanes.after(slow, plane, 2 * k)
            spread = lanes.alternate(weight, weight)
            terms.append([lanes.times(lanes.load(part), spread) for part in _parts(lanes, place, plane)])
        clutter = [reduce(lanes.add, part) for part in zip(*terms, strict=True)]
        clutter = lanes.complex_times(clutter, [lanes.alternate(part, part) for part in args[6:]])
        places = _parts(lanes, out, plane)
        total = [*map(lanes.add, clutter, map(lanes.load, places))]
        _store(lanes, [places], [lanes.complex_times(total, [*map(lanes.load, _parts(lanes, code, plane))])])

    return numba.void(out, slow, code, numba.intp, numba.intp, weights, c, s), emit


def _pass(forward: bool) -> Any:
    """One pass in place, over one run of `radix` · `stride` points that starts at `first`.

    The arrays are flat, with their imaginary parts `plane` after the real. Forward, the twiddles follow
    the butterflies. The inverse is that pass transposed, with real and imaginary parts exchanged.
    """

    @intrinsic
    def run(_: Any, values: Any, twiddles: Any, first: Any, radix: Any, stride: Any, plane: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            lanes, (first, chosen, stride, plane) = _VectorEmitter(context, builder, LANES), args[2:]
            values, table = (lanes.data(signature.args[k], args[k]) for k in (0, 1))
            for radix in RADICES:
                with (
                    builder.if_then(builder.icmp_signed("==", chosen, chosen.type(radix))),
                    for_range_slice(builder, stride.type(0), stride, stride.type(LANES)) as (at, _),
                ):
                    top = lanes.after(lanes.after(values, first), at)
                    turns = lanes.after(table, at, 2 * (radix - 1))
                    places = [
                        _parts(lanes, lanes.after(top, stride, k), plane, forward) for k in range(radix)
                    ]
                    points = [[*map(lanes.load, place)] for place in places]
                    if forward:
                        _store(lanes, places, _twiddled(lanes, lanes.dft(points), turns))
                    else:
                        _store(lanes, places, lanes.dft(_twiddled(lanes, points, turns)))

        return numba.void(values, twiddles, *[numba.intp] * 4), emit

    return run


def _square(forward: bool) -> Any:
    """The whole transform, in place and in order, of the LANES² points that start at `first`."""

    @intrinsic
    def run(_: Any, values: Any, twiddles: Any, first: Any, plane: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            lanes = _VectorEmitter(context, builder, LANES)
            values, table = (lanes.data(signature.args[k], args[k]) for k in (0, 1))
            start = lanes.after(values, args[2])
            places = [_parts(lanes, lanes.after(start, LANES, k), args[3], forward) for k in range(LANES)]
            rows = _twiddled(lanes, lanes.dft([[*map(lanes.load, place)] for place in places]), table)
            columns = [*zip(*map(lanes.transpose, zip(*rows, strict=True)), strict=True)]
            _store(lanes, places, lanes.dft(columns))

        return numba.void(values, twiddles, numba.intp, numba.intp), emit

    return run


def _parts(lanes: _VectorEmitter, real: Any, plane: Any, forward: bool = True) -> list[Any]:
    return [real, lanes.after(real, plane)][:: 1 if forward else -1]


def _twiddled(lanes: _VectorEmitter, points: Any, table: Any) -> list[Any]:
    """All but the first, each by the next two vectors of the table."""
    turns = (
        [lanes.load(lanes.after(table, LANES, 2 * k + part)) for part in (0, 1)]
        for k in range(len(points) - 1)
    )
    return [points[0], *map(lanes.complex_times, points[1:], turns)]


def _store(lanes: _VectorEmitter, places: Any, points: Any) -> None:
    for place, point in zip(places, points, strict=True):
        for pointer, vector in zip(place, point, strict=True):
            lanes.store(pointer, vector)


splat: Any = _splat
prefetch: Any = _prefetch
compose: Any = _compose
add_taps: Any = _add_taps
split, join = _pass(forward=True), _pass(forward=False)
split_square, join_square = _square(forward=True), _square(forward=False)
