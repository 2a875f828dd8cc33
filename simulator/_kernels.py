"""The hot loops. They share one file because numba's cache misses a change to a callee in another.

Loops are branch-free float32 with polynomial sines, so that LLVM vectorises them.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

F = np.float32
TILE_SIDE = 64
TILE = TILE_SIDE**2  # scatterers in a tile
SLOW_TAPS = 8
STRIP = 512  # scatterers that are culled together

_FAST = {"contract", "reassoc", "nsz", "arcp", "nnan", "ninf"}
kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_FAST)
inline = numba.njit(inline="always", error_model="numpy", fastmath=_FAST)


@inline
def _sin_turns(turns: Any) -> Any:
    """sin(2π·turns), to 1e-6."""
    x = turns - np.floor(turns + F(0.5))
    x = max(min(x, F(0.5) - x), F(-0.5) - x)
    s = x * x
    return x * (F(6.2831641) + s * (F(-41.337143) + s * (F(81.34077) + s * F(-70.99343))))


@inline
def _phasor(turns: Any) -> Any:
    return np.complex64(complex(_sin_turns(turns + F(0.25)), _sin_turns(turns)))


@inline
def _sinc_squared(x: Any) -> Any:
    x = max(abs(x), F(1e-3))
    ratio = _sin_turns(F(0.5) * x) / (F(np.pi) * x)
    return ratio * ratio


@intrinsic
def _splat(_: Any, grid: Any, at: Any, stride: Any, fraction: Any, re: Any, im: Any, weights: Any) -> Any:
    """Add re + j·im to 4 × 4 complex cells: a cubic B-spline along a row, `weights` down the rows.

    A row's four cells are one 8-lane vector, which LLVM does not find by itself.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), 8)
        flags = ["contract"]

        def alternate(even: Any, odd: Any) -> Any:
            pair = builder.insert_element(ir.Constant(vector, ir.Undefined), even, ir.IntType(32)(0))
            pair = builder.insert_element(pair, odd, ir.IntType(32)(1))
            lanes = [0] * 8 if even is odd else [0, 1] * 4
            return builder.shuffle_vector(pair, pair, ir.Constant(ir.VectorType(ir.IntType(32), 8), lanes))

        powers = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6
        spline, *rest = (ir.Constant(vector, np.repeat(row, 2).tolist()) for row in powers)
        for coefficient in rest:
            product = builder.fmul(spline, alternate(args[3], args[3]), flags=flags)
            spline = builder.fadd(product, coefficient, flags=flags)
        value = builder.fmul(spline, alternate(args[4], args[5]))
        cell = builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]])
        for row in range(4):
            weight = builder.extract_value(args[6], row)
            pointer = builder.bitcast(cell, vector.as_pointer())
            term = builder.fmul(value, alternate(weight, weight), flags=flags)
            builder.store(builder.fadd(builder.load(pointer, align=4), term, flags=flags), pointer, align=4)
            cell = builder.gep(cell, [args[2]])

    return numba.void(grid, numba.intp, numba.intp, fraction, re, im, weights), emit


@kernel
def grid_clutter(
    grid: np.ndarray, pool: np.ndarray, slots: np.ndarray, views: np.ndarray, channel: int, scales: np.ndarray
) -> None:
    """Spread each tile's scatterers over `grid` (Doppler, range), complex64.

    `pool[slot]` holds rows of TILE values: x, y, z from the tile's centre, then an amplitude and a
    phase in turns per channel. A row of `views` is the tile as the antenna sees it: the centre (3),
    its range, its phase in turns and its grid column. Offsets from the centre are short enough for
    float32 to hold their phase.
    `scales`: the antenna's long axis and its elevation axis, in nulls (3 each); the velocity in rows (3);
    the row of zero Doppler; turns and columns per metre; half the square of a null in azimuth;
    the azimuth null at which clutter ends; and the elevation of the nadir, in nulls.
    """
    rows, columns = grid.shape
    cells = grid.reshape(-1)
    ax, ay, az, ex, ey, ez, vx, vy, vz = scales[:9]
    zero_row, turns_per_m, columns_per_m, half_square, last_null, nadir = scales[9:]
    last_row, last_column = F(rows - 3), F(columns - 3)
    work = np.empty(8 * STRIP, F)
    for tile in range(len(slots)):
        cx, cy, cz, centre_m, centre_turns, centre_column = views[tile]
        for start in range(0, TILE, STRIP):
            place = pool[slots[tile], start:]
            echo = place[(3 + 2 * channel) * TILE :]
            if not _in_beam(place, views[tile], ax, ay, az, last_null):
                continue
            for i in range(STRIP):
                dx, dy, dz = place[i], place[TILE + i], place[2 * TILE + i]
                x, y, z = cx + dx, cy + dy, cz + dz
                range_m = np.sqrt(x * x + y * y + z * z)
                inverse = F(1) / range_m
                farther_m = (dx * (cx + x) + dy * (cy + y) + dz * (cz + z)) / (range_m + centre_m)
                nulls = max(abs(x * ax + y * ay + z * az) * inverse, F(1e-3))
                rise = (x * ex + y * ey + z * ez) * inverse * (F(1) + half_square * nulls * nulls)
                row = (x * vx + y * vy + z * vz) * inverse + zero_row
                column = centre_column + farther_m * columns_per_m
                lit = (nulls < last_null) & (rise > nadir) & (column >= F(1)) & (column <= last_column)
                rise = max(abs(rise), F(1e-3))
                field = _sin_turns(F(0.5) * nulls) * _sin_turns(F(0.5) * rise) * inverse / (nulls * rise)
                amplitude = echo[i] * field * field * F(np.pi**-4) if lit else F(0)
                turns = centre_turns + echo[TILE + i] - farther_m * turns_per_m
                work[i] = min(max(row, F(1)), last_row)
                work[STRIP + i] = min(max(column, F(1)), last_column)
                work[2 * STRIP + i] = amplitude * _sin_turns(turns + F(0.25))
                work[3 * STRIP + i] = amplitude * _sin_turns(turns)
            _spread(cells, columns, work)


@inline
def _in_beam(place: np.ndarray, view: np.ndarray, ax: Any, ay: Any, az: Any, last_null: Any) -> bool:
    cx, cy, cz = view[0], view[1], view[2]
    count = np.int32(0)
    for i in range(STRIP):
        x, y, z = cx + place[i], cy + place[TILE + i], cz + place[2 * TILE + i]
        along = x * ax + y * ay + z * az
        count = np.int32(count + np.int32(along * along < last_null * last_null * (x * x + y * y + z * z)))
    return bool(count > 0)


@inline
def _spread(cells: np.ndarray, columns: int, work: np.ndarray) -> None:
    corner = work[7 * STRIP :].view(np.int32)
    for i in range(STRIP):
        row, column = np.floor(work[i]), np.floor(work[STRIP + i])
        t = work[i] - row
        u = F(1) - t
        work[STRIP + i] -= column
        work[i] = u * u * u * F(1 / 6)
        work[4 * STRIP + i] = F(2 / 3) + t * t * (F(0.5) * t - F(1))
        work[5 * STRIP + i] = F(2 / 3) + u * u * (F(0.5) * u - F(1))
        work[6 * STRIP + i] = t * t * t * F(1 / 6)
        corner[i] = (np.int32(row) - 1) * columns + np.int32(column) - 1
    for i in range(STRIP):
        weights = (work[i], work[4 * STRIP + i], work[5 * STRIP + i], work[6 * STRIP + i])
        re, im = work[2 * STRIP + i], work[3 * STRIP + i]
        _splat(cells, corner[i], columns, work[STRIP + i], re, im, weights)  # type: ignore[call-arg]


@kernel
def bend(
    out: np.ndarray, start: int, history: np.ndarray, rows: np.ndarray, motion: np.ndarray, sight: np.ndarray
) -> None:
    """Copy rows of `history` to `out` from column `start`, turned by motion (n, 4) @ sight (4, columns)."""
    s0, s1, s2, s3 = sight[0], sight[1], sight[2], sight[3]
    for m in range(len(rows)):
        out[m, :start] = 0
        out[m, start + len(s0) :] = 0
        source, target = history[rows[m]], out[m, start:]
        m0, m1, m2, m3 = motion[m]
        for i in range(len(s0)):
            target[i] = source[i] * _phasor(m0 * s0[i] + m1 * s1[i] + m2 * s2[i] + m3 * s3[i])


@kernel
def add_shifted(
    out: np.ndarray, spectra: np.ndarray, shift: np.ndarray, weight: np.ndarray, equaliser: np.ndarray
) -> None:
    """Add the band of oversampled `spectra` to `out`, each row weighted and delayed by `shift` samples."""
    size = out.shape[1]
    half = size // 2
    for m in range(len(out)):
        step = F(-shift[m] / size)
        for side in range(2):
            source = spectra[m, side * (spectra.shape[1] - half) :]
            target, gain = out[m, side * half :], equaliser[side * half :]
            first, scale = F(-side * half), weight[m]
            for i in range(half):
                turns, level = step * (first + F(np.int32(i))), scale * gain[i]
                turn = complex(level * _sin_turns(turns + F(0.25)), level * _sin_turns(turns))
                target[i] += source[i] * np.complex64(turn)


@kernel
def add_points(
    profiles: np.ndarray, antenna: np.ndarray, points: np.ndarray, taps: np.ndarray, scales: np.ndarray
) -> None:
    """Fill each pulse's circular range profile with discrete points, from their exact float64 ranges.

    A row of `antenna`: time, the range of bin 0, position (3), long axis (3), boresight (3).
    A row of `points`: position at time 0 (3), velocity (3), amplitude.
    `scales`: turns per metre, bins per metre, bins in reach, and nulls per sine in azimuth and elevation.
    """
    turns_per_m, bins_per_m, reach, az_scale, el_scale = scales
    size, width = profiles.shape[1], taps.shape[1]
    for p in range(len(antenna)):
        t, start_m, px, py, pz, ax, ay, az, bx, by, bz = antenna[p]
        profile = profiles[p]
        profile[:] = 0
        for k in range(len(points)):
            x = points[k, 0] + points[k, 3] * t - px
            y = points[k, 1] + points[k, 4] * t - py
            z = points[k, 2] + points[k, 5] * t - pz
            square = x * x + y * y + z * z
            range_m = np.sqrt(square)
            at = (range_m - start_m) * bins_per_m
            along, ahead = x * ax + y * ay + z * az, x * bx + y * by + z * bz
            if at < 0 or at >= reach or ahead <= 0:
                continue
            off_boresight = np.sqrt(max(0.0, 1 - ahead * ahead / (square - along * along)))
            gain = _sinc_squared(F(az_scale * along / range_m)) * _sinc_squared(F(el_scale * off_boresight))
            turns = -range_m * turns_per_m
            level, turns = F(points[k, 6] / square) * gain, F(turns - np.floor(turns))
            re, im = level * _sin_turns(turns + F(0.25)), level * _sin_turns(turns)
            weights = taps[int((at - int(at)) * (len(taps) - 1) + 0.5)]
            first = int(at) - width // 2 + 1
            if 0 <= first <= size - width:
                target = profile[first:]
                for i in range(width):
                    target[i] += np.complex64(complex(re * weights[i], im * weights[i]))
            else:
                for i in range(width):
                    profile[(first + i) % size] += np.complex64(complex(re * weights[i], im * weights[i]))


@kernel
def modulate(
    out: np.ndarray,
    points: np.ndarray,
    clutter: np.ndarray,
    first: np.ndarray,
    weights: np.ndarray,
    carrier: np.ndarray,
    codes: np.ndarray,
    shift: np.ndarray,
) -> None:
    """Each pulse's spectrum: (points + carrier · clutter, interpolated from row `first` on) · its code."""
    size = out.shape[1]
    half = size // 2
    slow = clutter.view(F)
    ground = np.empty(size, np.complex64)
    flat = ground.view(F)
    for p in range(len(out)):
        r = slow[first[p] :]
        r0, r1, r2, r3, r4, r5, r6, r7 = r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7]
        w0, w1, w2, w3, w4, w5, w6, w7 = weights[p]
        for i in range(2 * size):
            early = w0 * r0[i] + w1 * r1[i] + w2 * r2[i] + w3 * r3[i]
            flat[i] = early + w4 * r4[i] + w5 * r5[i] + w6 * r6[i] + w7 * r7[i]
        turn = carrier[p]
        for side in range(2):
            discrete = points[p, side * (points.shape[1] - half) :]
            target, code, diffuse = (
                out[p, side * half :],
                codes[shift[p], side * half :],
                ground[side * half :],
            )
            for i in range(half):
                target[i] = (discrete[i] + turn * diffuse[i]) * code[i]


@inline
def _mix(x: Any) -> Any:
    u = np.uint32
    x = u(u(x ^ u(x >> u(16))) * u(0x7FEB352D))
    x = u(u(x ^ u(x >> u(15))) * u(0x846CA68B))
    return u(x ^ u(x >> u(16)))


@inline
def _minus_log(uniform: Any) -> Any:
    """−ln of a number in (0, 1], to 2e-5."""
    bits = F(uniform).view(np.int32)
    exponent = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))
    mantissa = np.int32(bits - np.int32(exponent << np.int32(23))).view(F)
    s = (mantissa - F(1)) / (mantissa + F(1))
    return max(F(-0.69314718) * F(exponent) - s * (F(2) + s * s * (F(2 / 3) + s * s * F(0.4))), F(0))


@kernel
def add_noise(echoes: np.ndarray, lead: int, samples: int, keys: np.ndarray, rms: float) -> None:
    """Add complex Gaussian noise to each row's window: Box–Muller on a hash of two keys and the sample."""
    level = F(rms)
    for p in range(len(echoes)):
        row, a, b = echoes[p, lead:], keys[p, 0], keys[p, 1]
        for i in range(samples):
            one = _mix(np.uint32(np.uint32(np.uint32(a + np.uint32(i)) * np.uint32(0x9E3779B1)) ^ b))
            two = _mix(np.uint32(one + a))
            radius = level * np.sqrt(_minus_log((F(np.int32(one >> np.uint32(1))) + F(1)) * F(2.0**-31)))
            turns = F(np.int32(two >> np.uint32(8))) * F(2.0**-24)
            row[i] += np.complex64(complex(radius * _sin_turns(turns + F(0.25)), radius * _sin_turns(turns)))


@kernel
def quantise(out: np.ndarray, echoes: np.ndarray, lead: int, gain: np.ndarray, full_scale: int) -> None:
    """Round and clip each row's window to `out`, (pulses, 2 · samples) of int16."""
    flat = echoes.view(F)
    low, high = F(-full_scale - 1), F(full_scale)
    for p in range(len(out)):
        source, target, scale = flat[p, 2 * lead :], out[p], gain[p]
        for i in range(len(target)):
            target[i] = np.int32(min(max(np.rint(source[i] * scale), low), high))
