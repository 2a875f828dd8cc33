"""The built-in countryside: an endless, seeded function from a place to its brightness and height.

A gently bent grid of roads cuts the land into blocks of fields, woods and orchards. Towns stand at some
crossings, and a river meanders along the track. Brightness is in dB about the scene's σ⁰.
"""

import math
from typing import Any

import numba
import numpy as np

LANDSCAPE, TOWN, FIELDS = range(3)
TALLEST_M = 20.0
BLOCK_M = 720.0  # between roads
WATER_DB = -19.0
_ROAD_DB = -13.0
_SHADOW = 10**-2.2
# Whatever the seed, a town stands here and an airfield beside it, in view of the Ku radar's first minute.
_HOME_X_M, _HOME_Y_M = 1230.0, 2230.0
_COS, _SIN = math.cos(0.3), math.sin(0.3)
_RIVER_Y_M, _RIVER_EVERY_M = 1480.0, 4300.0

_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy"}
_OPTIONS["fastmath"] = {"arcp", "contract"}
compiled, inlined = numba.njit(**_OPTIONS), numba.njit(forceinline=True, **_OPTIONS)


@inlined
def _hash01(seed: int, i: float, j: float, salt: int) -> float:
    """A repeatable number in [0, 1) for a cell."""
    x = np.uint64((int(i) * 73_856_093 + int(j) * 2_654_435_761 + salt * 83_492_791) ^ (seed << 20))
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x >> np.uint64(11)) * 2.0**-53


@inlined
def _value_noise(seed: int, x: float, y: float, salt: int) -> float:
    """Smooth noise in [−1, 1], with features one unit across."""
    i, j = np.floor(x), np.floor(y)
    s, t = x - i, y - j
    s, t = s * s * (3 - 2 * s), t * t * (3 - 2 * t)
    low = _hash01(seed, i, j, salt) * (1 - s) + _hash01(seed, i + 1, j, salt) * s
    high = _hash01(seed, i, j + 1, salt) * (1 - s) + _hash01(seed, i + 1, j + 1, salt) * s
    return 2 * (low + (high - low) * t) - 1


@inlined
def _wave(turns: Any) -> Any:
    """Nearly a sine, and much cheaper."""
    x = turns - np.floor(turns + 0.5)
    y = 8 * x * (1 - 2 * np.abs(x))
    return y * (0.775 + 0.225 * np.abs(y))


@inlined
def _cell(x: float, size: float) -> tuple[float, float]:
    """The nearest multiple of `size`, as a count, and the distance from it."""
    index = np.floor(x / size + 0.5)
    return index, x - index * size


@inlined
def _length(x: float, y: float) -> float:
    return math.sqrt(x * x + y * y)


@inlined
def _bend_m(along_m: float) -> float:
    return 34 * _wave(along_m / 1900) + 9 * _wave(along_m / 730)


@compiled
def road_points(crosswise: np.ndarray, offset_m: np.ndarray, along_m: np.ndarray) -> np.ndarray:
    """Map points (n, 2) on lines of the road grid: roads lie at offsets that are multiples of BLOCK_M."""
    out = np.empty((len(along_m), 2))
    for k in range(len(along_m)):
        aside_m = offset_m[k] - _bend_m(along_m[k])
        u, v = (aside_m, along_m[k]) if crosswise[k] else (along_m[k], aside_m)
        out[k, 0], out[k, 1] = _HOME_X_M + u * _COS - v * _SIN, _HOME_Y_M + u * _SIN + v * _COS
    return out


@inlined
def road_frame(x: float, y: float) -> tuple[float, float]:
    """A map point in the axes of the road grid, before it is bent."""
    x, y = x - _HOME_X_M, y - _HOME_Y_M
    return x * _COS + y * _SIN, y * _COS - x * _SIN


@inlined
def _beyond_bank_m(seed: int, x: float, y: float) -> float:
    """The distance from the river's edge, negative on the water."""
    river, across_m = _cell(y - _RIVER_Y_M, _RIVER_EVERY_M)
    if abs(across_m) > 520:
        return 500.0
    fast, slow = x / 1250 + _hash01(seed, river, 0, 1), x / 3300 + _hash01(seed, river, 0, 2)
    slope = 2 * np.pi * (170 / 1250 * _wave(fast + 0.25) + 130 / 3300 * _wave(slow + 0.25))
    distance_m = abs(across_m - 170 * _wave(fast) - 130 * _wave(slow)) / math.sqrt(1 + slope**2)
    return distance_m - 38 - 9 * _wave(x / 870)


@compiled
def _trees(seed: int, u: float, v: float, spacing_m: float, cover: float) -> tuple[float, float]:
    """Round crowns, one to a cell. The height is 0 between them."""
    (i, du), (j, dv) = _cell(u, spacing_m), _cell(v, spacing_m)
    size = _hash01(seed, i, j, 3)
    if size > cover:
        return 0.0, 0.0
    slack_m = max(0.0, spacing_m - 9)
    du, dv = du + slack_m * (_hash01(seed, i, j, 4) - 0.5), dv + slack_m * (_hash01(seed, i, j, 5) - 0.5)
    dome = 1 - (du * du + dv * dv) / 4.8**2
    return (6.5, (8 + 5 * size / cover) * (0.6 + 0.4 * dome)) if dome > 0 else (0.0, 0.0)


@inlined
def _building(du: float, dv: float, half_u: float, half_v: float, style: float) -> tuple[float, float]:
    """A roof, and at the foot of its walls their double bounce. The height is negative outside."""
    outside_m = max(abs(du) - half_u, abs(dv) - half_v)
    if outside_m > 1.5:
        return 0.0, -1.0
    if outside_m > 0:
        return 15 + 5 * style, 0.0
    return 4 + 8 * (style * 7 % 1), 5 + 6 * style


@compiled
def _town(seed: int, u: float, v: float) -> tuple[float, float]:
    (i, du), (j, dv) = _cell(u - 45, 90.0), _cell(v - 45, 90.0)
    if max(abs(du), abs(dv)) > 38:
        return _ROAD_DB + 2, 0.0
    use = _hash01(seed, i, j, 6)
    if use < 0.12:  # a park
        return _trees(seed, u, v, 13.0, 0.5)
    if use < 0.3:  # one large hall
        level, height = _building(du, dv, 30.0, 16 + 60 * (use - 0.12), _hash01(seed, i, j, 7))
        return (level, height) if height >= 0 else (-7.0, 0.0)
    i, j = 2 * i + (du > 0), 2 * j + (dv > 0)
    half_u, half_v = 7 + 6 * _hash01(seed, i, j, 8), 6 + 6 * _hash01(seed, i, j, 9)
    level, height = _building(abs(du) - 20, abs(dv) - 20, half_u, half_v, _hash01(seed, i, j, 10))
    return (level, height) if height >= 0 else (-1.5, 0.0)


@inlined
def _in_town(seed: int, u: float, v: float) -> bool:
    (i, du), (j, dv) = _cell(u, BLOCK_M), _cell(v, BLOCK_M)
    home = i == 0 and j == 0
    if not home and (_hash01(seed, i, j, 11) > 0.16 or max(abs(i), abs(j)) < 2):
        return False
    radius_m = 325.0 if home else 130 + 170 * _hash01(seed, i, j, 12)
    (p, _), (q, _) = _cell(du - 45, 90.0), _cell(dv - 45, 90.0)  # a street block is all in or all out
    return _length(90 * p + 45, 90 * q + 45) < radius_m * (0.8 + 0.3 * _hash01(seed, p + i, q + j, 13))


@compiled
def _airfield(u: float, v: float) -> tuple[float, float]:
    """About the middle of the runway."""
    runway = abs(u) < 320 and abs(v) < 19
    taxiway = abs(u) < 276 and -76 < v < 0 and (v < -62 or abs(_cell(u, 269.0)[1]) < 7)
    if runway or taxiway or (abs(u + 120) < 95 and -125 < v < -62):
        return _ROAD_DB - 2, 0.0
    if abs(u + 120) < 90:
        level, height = _building(_cell(u + 120, 60.0)[1], v + 142, 20.0, 13.0, 0.8)
        if height >= 0:
            return level, height
    return -2.5, 0.0


@inlined
def _strip(seed: int, u: float, v: float) -> tuple[float, float, float, float, float]:
    """A place across and along its block's strips; its strip's width and number; and how far off centre."""
    i, j = np.floor(u / BLOCK_M), np.floor(v / BLOCK_M)
    a, b = (u, v) if _hash01(seed, i, j, 14) < 0.5 else (v, u)
    width_m = BLOCK_M / (3 + np.floor(3 * _hash01(seed, i, j, 15)))
    strip, da = _cell(a - width_m / 2, width_m)
    return a, b, width_m, strip + 64 * (i + 31 * j), da


@inlined
def _field(seed: int, u: float, v: float, plot: Any, plain: bool) -> tuple[float, float]:
    """`plot` is the field's size, the place from its middle, three random numbers and the mottle."""
    width_m, length_m, da, db, crop, use, hedge, mottle = plot
    if plain:
        return crop - 0.5, 0.0
    level = -6.5 + 10.5 * crop + 0.9 * mottle
    edge_m = min(width_m / 2 - abs(da), length_m / 2 - abs(db))
    if use < 0.11:  # a wood
        canopy = _value_noise(seed, u / 7, v / 7, 20)
        if edge_m > 9 + 7 * _value_noise(seed, u / 25, v / 25, 21):
            return 5 + 2 * canopy, 14 + 4.5 * canopy
    elif use < 0.17 and edge_m > 9:  # an orchard
        tree = _length(_cell(da, 15.0)[1], _cell(db, 15.0)[1]) < 3.4
        return (8.0, 4.0) if tree else (-4.0, 0.0)
    elif use < 0.27 and _length(da, db) < min(width_m, length_m) / 2 - 7:  # watered from a pivot
        return 4.5 if crop < 0.6 else -6.0, 0.0
    elif use < 0.6:  # furrows
        level += 1.6 * _wave(da / (11 + 40 * (use - 0.27)))
    elif use > 0.92:  # a farm
        barn, height = _building(abs(da) - 19, db - length_m / 2 + 45, 11.0, 8.0, crop)
        if height >= 0:
            return barn, height
    if da > width_m / 2 - 7 and hedge < 0.45:  # a hedgerow
        bush = _value_noise(seed, u / 6, v / 6, 23)
        if bush > -0.55:
            return 7 + 2 * bush, 7 + 3 * bush
    return (2.5 if edge_m < 1.5 else level), 0.0


@inlined
def _land_cover(
    seed: int, kind: int, x: float, y: float, u: float, v: float, bank_m: float, plot: Any
) -> tuple[float, float]:
    """Brightness in dB, and height above the ground."""
    if kind == FIELDS:
        return _field(seed, u, v, plot, True)
    road_m = min(abs(_cell(u, BLOCK_M)[1]), abs(_cell(v, BLOCK_M)[1]))
    if road_m < 10 and bank_m < 10:  # a bridge with its railings
        return (17.0 if road_m > 7 else _ROAD_DB + 6), 3.0
    if road_m < 7.5:
        return _ROAD_DB, 0.0
    if bank_m < 0:
        return WATER_DB, 0.0
    # Reeds line the bank, and then a meadow with trees.
    if bank_m < 45 and bank_m < 27 + 18 * _value_noise(seed, x / 90, y / 90, 24):
        level, height = _trees(seed, x, y, 12.0, 0.4)
        return (level, height) if height > 0 else (5.0 if bank_m < 5 else 0.5, 0.0)
    if kind == TOWN or _in_town(seed, u, v):
        return _town(seed, u, v)
    if road_m < 11:
        return 3.0, 0.0
    if -BLOCK_M < u < 0 and 2 * BLOCK_M / 3 - 90 < v < BLOCK_M:
        return _airfield(u + BLOCK_M / 2, v - BLOCK_M + 120)
    return _field(seed, u, v, plot, False)


@compiled
def _land_covers(seed: int, kind: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`_land_cover` of many map points, (2, n). Short loops without branches vectorise."""
    count = len(x)
    u, v, bank_m = np.empty(count), np.empty(count), np.full(count, 500.0)
    a, b, width_m, length_m, da, db = [np.empty(count) for _ in range(6)]
    strip, plot, crop, use, hedge, mottle = [np.empty(count) for _ in range(6)]
    for k in range(count):
        along, across = road_frame(x[k], y[k])
        u[k], v[k] = along + _bend_m(across), across + _bend_m(along)
    for k in range(count if kind == LANDSCAPE else 0):
        bank_m[k] = _beyond_bank_m(seed, x[k], y[k])
    for k in range(count):
        a[k], b[k], width_m[k], strip[k], da[k] = _strip(seed, u[k], v[k])
    for k in range(count):
        length_m[k] = BLOCK_M / (2 + np.floor(3 * _hash01(seed, strip[k], np.floor(v[k] / BLOCK_M), 16)))
        plot[k], db[k] = _cell(b[k] - length_m[k] / 2, length_m[k])
    for k in range(count):
        crop[k], use[k] = _hash01(seed, strip[k], plot[k], 17), _hash01(seed, strip[k], plot[k], 18)
        hedge[k] = _hash01(seed, strip[k], plot[k], 22)
    for k in range(count):
        mottle[k] = _value_noise(seed, a[k] / 45, b[k] / 80, 19)
    out = np.empty((2, count))
    for k in range(count):
        field = width_m[k], length_m[k], da[k], db[k], crop[k], use[k], hedge[k], mottle[k]
        out[0, k], out[1, k] = _land_cover(seed, kind, x[k], y[k], u[k], v[k], bank_m[k], field)
    return out


@compiled
def reflectivity(seed: int, kind: int, xy_m: np.ndarray, toward: np.ndarray, step_m: float) -> np.ndarray:
    """Relative power and height (2, n) at nearby map points, shadowed from the direction `toward`."""
    out = _land_covers(seed, kind, xy_m[:, 0].copy(), xy_m[:, 1].copy())
    for k in range(len(xy_m)):
        out[0, k] = math.exp(np.float32(out[0, k] * (math.log(10) / 10)))
    level_m = math.hypot(toward[0], toward[1])
    if kind != FIELDS and level_m > 0:
        _shade(seed, kind, xy_m, toward * (step_m / level_m), step_m, out)
    return out


@compiled
def _shade(
    seed: int, kind: int, xy_m: np.ndarray, stride: np.ndarray, step_m: float, out: np.ndarray
) -> None:
    """Sweep a raster away from the radar, carrying the height of the shadow's upper edge."""
    ex, ey = stride[0] / step_m, stride[1] / step_m
    ahead = (xy_m[:, 0] * ex + xy_m[:, 1] * ey) / step_m
    aside = (xy_m[:, 1] * ex - xy_m[:, 0] * ey) / step_m
    ahead_0, aside_0 = np.floor(ahead.min()), np.floor(aside.min())
    rows, columns = int(aside.max() - aside_0) + 1, int(ahead.max() - ahead_0) + 1
    margin = int(min(TALLEST_M / max(stride[2], 1e-6), 60 / step_m)) + 1
    edge_m = np.full((rows, columns + margin), -1.0)  # first the heights that the points themselves tell
    for k in range(len(xy_m)):
        edge_m[int(aside[k] - aside_0), int(ahead[k] - ahead_0)] = out[1, k]
    aside_at, ahead_at = np.nonzero(edge_m < 0)
    a, b = (ahead_0 + ahead_at + 0.5) * step_m, (aside_0 + aside_at + 0.5) * step_m
    for k, height_m in enumerate(_land_covers(seed, kind, a * ex - b * ey, a * ey + b * ex)[1]):
        edge_m[aside_at[k], ahead_at[k]] = height_m
    for row in range(rows):
        shadow_m = 0.0
        for column in range(columns + margin - 1, -1, -1):
            shadow_m -= stride[2]
            height_m, edge_m[row, column] = edge_m[row, column], shadow_m
            shadow_m = max(shadow_m, height_m)
    for k in range(len(xy_m)):
        if edge_m[int(aside[k] - aside_0), int(ahead[k] - ahead_0)] > out[1, k] + 0.5:
            out[0, k] = min(out[0, k], 1.0) * _SHADOW
