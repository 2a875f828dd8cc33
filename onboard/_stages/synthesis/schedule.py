"""Which tiles start, work and end in a round. These loops run on the host, whatever the back end.

The first `count` entries of `tiles` are at work, with their rank and file in `places`. The entries
after them hold only the pool's free slots.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import boolean, float64, int64, typeof

from onboard._kernels import tables as t
from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.synthesis.plan import LEAST_OBLIQUITY

NEVER = 2**62
FIRST_START_M, LAST_CENTRE_M, LAST_END_M = range(3)  # of a rank's apertures, on the odometer


class Rule(NamedTuple):
    """How apertures are placed. Angles are ahead of the beam's centre."""

    near_m: float  # tiles between these ranges are worked on
    far_m: float
    margin_m: float  # the most that a tile's corner can be from its centre
    look_rad: float
    segments: float
    lead_rad: float  # a tile is placed when it comes this near
    rear_rad: float  # and is passed over if it is already behind this
    steered: bool  # the beam stays on the tiles, which all share one aperture


@inline
def _dot(a: Any, at: int, b: Any, to: int) -> float:
    return a[at] * b[to] + a[at + 1] * b[to + 1] + a[at + 2] * b[to + 2]


@inline
def _segment_m(sight_m: Any, frame: Any, row: Any, look_rad: float) -> float:
    """Resolution is asked across the line of sight, on the ground; squint foreshortens the path."""
    square, rise_m = _dot(sight_m, 0, sight_m, 0), _dot(sight_m, 0, frame, t.TILE_UP)
    ahead_m = _dot(sight_m, 0, row, t.ROW_HEADING) - rise_m * _dot(frame, t.TILE_UP, row, t.ROW_HEADING)
    across = 1 - ahead_m * ahead_m / (square - rise_m * rise_m + 1e-9)
    return look_rad / 2 * math.sqrt(square / max(across, LEAST_OBLIQUITY**2))


@kernel(
    typeof(Rule(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False)),
    *(given(float64), given(float64, 3), written(float64, 2), int64),
    *(written(int64), given(int64), written(float64, 2), written(int64, 2), int64),
)
def place(
    rule: Rule,
    row: np.ndarray,
    frames: np.ndarray,
    spans_m: np.ndarray,
    base: int,
    front: np.ndarray,
    limit: np.ndarray,
    tiles: np.ndarray,
    places: np.ndarray,
    count: int,
) -> tuple[int, int]:
    """Move each file's `front` past the tiles that are due at the newest `row`, and start those in range.

    Returns the new count, and −1; or, if it needs more `frames` or `tiles`, the rank that it reached.
    """
    files, sight_m, idle = len(front), np.empty(3), np.empty(len(front), np.bool_)
    closing, moved = max(_dot(row, t.ROW_HEADING, row, t.ROW_AXIS), 0.2), True
    while moved:
        if front.max() >= base + len(frames) or count + files > len(tiles):
            return count, front.max()
        moved, first_lit = False, NEVER
        for file in range(files):
            rank, idle[file] = front[file], False
            if rank >= limit[file]:
                continue
            frame = frames[rank - base, file]
            for k in range(3):
                sight_m[k] = frame[k] - row[t.ROW_POSITION_M + k]
            ahead_m = 0.0 if rule.steered else _dot(sight_m, 0, row, t.ROW_AXIS)
            to_go_m = ahead_m / closing  # until the beam's centre crosses
            for k in range(3):
                sight_m[k] -= to_go_m * row[t.ROW_HEADING + k]
            range_m = math.sqrt(_dot(sight_m, 0, sight_m, 0))
            lit = rule.near_m - rule.margin_m < range_m < rule.far_m + rule.margin_m
            first_lit = min(first_lit, rank) if lit else first_lit
            if ahead_m > rule.lead_rad * range_m:
                idle[file] = not lit
                continue
            front[file], moved = rank + 1, True
            if not lit or ahead_m < rule.rear_rad * range_m - rule.margin_m:
                continue
            if rule.steered:
                to_go_m = rule.look_rad / 4 * rule.segments * rule.far_m / max(closing, LEAST_OBLIQUITY)
            segment_m, centre_m = (
                _segment_m(sight_m, frame, row, rule.look_rad),
                row[t.ROW_ODOMETER_M] + to_go_m,
            )
            tile, span_m, half_m = tiles[count], spans_m[rank - base], segment_m * rule.segments / 2
            for k in range(t.TILE_START_M):
                tile[k] = frame[k]
            tile[t.TILE_START_M], tile[t.TILE_SEGMENT_M], tile[t.TILE_DONE] = centre_m - half_m, segment_m, 0
            span_m[FIRST_START_M] = min(span_m[FIRST_START_M], centre_m - half_m)
            span_m[LAST_CENTRE_M] = max(span_m[LAST_CENTRE_M], centre_m)
            span_m[LAST_END_M] = max(span_m[LAST_END_M], centre_m + half_m)
            places[count, 0], places[count, 1] = rank, file
            count += 1
        for file in range(files):  # a tile outside the swath must not keep its line waiting for the beam
            if idle[file] and front[file] <= first_lit < NEVER:
                front[file], moved = front[file] + 1, True
    return count, -1


@kernel(written(float64, 2), given(int64, 2), int64, int64, float64, int64, boolean)
def take_work(
    tiles: np.ndarray,
    places: np.ndarray,
    count: int,
    files: int,
    odometer_m: float,
    segments: int,
    last: bool,
) -> np.ndarray:
    """The table of the tiles with new segments, which then count as done. If `last`, all segments are.

    It is in order of file, so that tiles that read the same samples come together.
    """
    starts = np.zeros(files + 1, np.int64)
    for n in range(count):
        passed = (odometer_m - tiles[n, t.TILE_START_M]) / tiles[n, t.TILE_SEGMENT_M]
        tiles[n, t.TILE_READY] = segments if last else min(max(int(passed), 0), segments)
        starts[places[n, 1] + 1] += tiles[n, t.TILE_READY] > tiles[n, t.TILE_DONE]
    for file in range(files):
        starts[file + 1] += starts[file]
    work = np.empty((starts[files], t.TILE_COLUMNS))
    for n in range(count):
        if tiles[n, t.TILE_READY] > tiles[n, t.TILE_DONE]:
            for k in range(t.TILE_COLUMNS):
                work[starts[places[n, 1]], k] = tiles[n, k]
            starts[places[n, 1]] += 1
            tiles[n, t.TILE_DONE] = tiles[n, t.TILE_READY]
    return work


@kernel(written(float64, 2), written(int64, 2), int64, int64, given(int64), given(int64))
def retire(
    tiles: np.ndarray, places: np.ndarray, count: int, segments: int, front: np.ndarray, limit: np.ndarray
) -> tuple[int, int]:
    """Move the finished tiles behind the rest. Returns how many remain, and the first unfinished rank."""
    n, unfinished = 0, NEVER
    while n < count:
        if tiles[n, t.TILE_DONE] < segments:
            n, unfinished = n + 1, min(unfinished, places[n, 0])
            continue
        count -= 1
        for k in range(t.TILE_COLUMNS):
            tiles[n, k], tiles[count, k] = tiles[count, k], tiles[n, k]
        for k in range(2):
            places[n, k], places[count, k] = places[count, k], places[n, k]
    for file in range(len(front)):
        if front[file] < limit[file]:
            unfinished = min(unfinished, front[file])
    return count, unfinished
