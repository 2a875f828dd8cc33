"""The inner steps that LLVM does not vectorise by itself, written on its generic vectors.

numba's cache of `_kernels` does not notice an edit here: touch that file too.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

LANES = 16
POINT_TAPS = 64
_INDEX = ir.IntType(32)


class _Lanes:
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

    def turn(self, z: Any, w: Any) -> Any:
        real = self.subtract(self.times(z[0], w[0]), self.times(z[1], w[1]))
        return real, self.add(self.times(z[0], w[1]), self.times(z[1], w[0]))

    def dft4(self, points: Any) -> list[Any]:
        (s, t), (u, v) = (
            ([*map(self.add, a, b)], [*map(self.subtract, a, b)]) for a, b in (points[::2], points[1::2])
        )
        return [
            [*map(self.add, s, u)],
            [self.add(t[0], v[1]), self.subtract(t[1], v[0])],
            [*map(self.subtract, s, u)],
            [self.subtract(t[0], v[1]), self.add(t[1], v[0])],
        ]

    def reorder(self, vectors: Any, order: np.ndarray) -> list[Any]:
        """Four vectors, taken end to end, in a new order."""
        low, high = (self.pick(a, b, range(2 * LANES)) for a, b in (vectors[:2], vectors[2:]))
        return [self.pick(low, high, lanes) for lanes in order.reshape(4, LANES).tolist()]


@intrinsic
def _splat(_: Any, grid: Any, at: Any, stride: Any, fraction: Any, re: Any, im: Any, weights: Any) -> Any:
    """Add re + j·im to 4 × 4 complex cells: a cubic B-spline along a row, `weights` down the rows."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = _Lanes(context, builder, 8)
        powers = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6
        spline, *rest = (ir.Constant(lanes.type, np.repeat(row, 2).tolist()) for row in powers)
        for coefficient in rest:
            spline = lanes.add(lanes.times(spline, lanes.alternate(args[3], args[3])), coefficient)
        value = lanes.times(spline, lanes.alternate(args[4], args[5]))
        corner = lanes.after(lanes.data(signature.args[0], args[0]), args[1])
        for row in range(4):
            weight, cells = builder.extract_value(args[6], row), lanes.after(corner, args[2], row)
            lanes.store(
                cells, lanes.add(lanes.load(cells), lanes.times(value, lanes.alternate(weight, weight)))
            )

    return numba.void(grid, numba.intp, numba.intp, fraction, re, im, weights), emit


@intrinsic
def _add_taps(_: Any, profile: Any, at: Any, taps: Any, first: Any, scale: Any) -> Any:
    """Add `scale` times POINT_TAPS values from `first` on to those from `at` on. Indices are flat."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = _Lanes(context, builder, POINT_TAPS)
        target, source = (lanes.after(lanes.data(signature.args[k], args[k]), args[k + 1]) for k in (0, 2))
        term = lanes.times(lanes.load(source), lanes.alternate(args[4], args[4]))
        lanes.store(target, lanes.add(lanes.load(target), term))

    return numba.void(profile, numba.intp, taps, numba.intp, numba.float32), emit


def _radix4(forward: bool) -> Any:
    """LANES butterflies of one pass, between four points a quarter block apart and four in a row.

    The arrays are flat, with their imaginary parts `plane` after the real. The inverse is the
    forward pass transposed, with real and imaginary parts exchanged.
    """

    @intrinsic
    def butterflies(_: Any, apart: Any, in_row: Any, twiddles: Any, at: Any, quarter: Any, plane: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            lanes, (at, quarter, plane) = _Lanes(context, builder, LANES), args[3:]
            spread, packed, table = (
                lanes.after(lanes.data(kind, array), at, times)
                for kind, array, times in zip(signature.args, args, (1, 4, 1), strict=False)
            )
            parts = (0, 1) if forward else (1, 0)
            far = [[lanes.after(lanes.after(spread, quarter, k), plane, p) for p in parts] for k in range(4)]
            near = [[lanes.after(lanes.after(packed, LANES, k), plane, p) for k in range(4)] for p in parts]
            turns = [[lanes.load(lanes.after(table, quarter, 2 * k + p)) for p in (0, 1)] for k in range(3)]
            weave = np.arange(4 * LANES).reshape(4, LANES).T.ravel()
            if forward:
                first, *rest = lanes.dft4([[*map(lanes.load, point)] for point in far])
                turned = zip(first, *map(lanes.turn, rest, turns), strict=True)
                places, values = near, [lanes.reorder(part, weave) for part in turned]
            else:
                loaded = (lanes.reorder([*map(lanes.load, part)], np.argsort(weave)) for part in near)
                first, *rest = zip(*loaded, strict=True)
                places, values = far, lanes.dft4([first, *map(lanes.turn, rest, turns)])
            for pointers, vectors in zip(places, values, strict=True):
                for pointer, vector in zip(pointers, vectors, strict=True):
                    lanes.store(pointer, vector)

        return numba.void(apart, in_row, twiddles, numba.intp, numba.intp, numba.intp), emit

    return butterflies


splat: Any = _splat
add_taps: Any = _add_taps
split, join = _radix4(forward=True), _radix4(forward=False)
