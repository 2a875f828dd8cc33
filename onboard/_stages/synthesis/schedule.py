"""Which tiles start, work and end in a round. These loops run on the host, whatever the back end.

A tile is imaged when the beam first moves forward over it. A turn toward the side looked at sweeps the
ranges beyond the turn's centre backward, and new ground that is swept only in that way stays empty.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64, from_dtype, int64, typeof

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._kernels.cpu.projection import dot
from onboard._kernels.focus import PULSE, TILE
from onboard._stages.imaging.plan import LEAST_OBLIQUITY

NEVER = 2**62
# Of the apertures in a row of tiles, along the track.
APERTURE_SPAN = np.dtype([("first_start_m", "f8"), ("last_centre_m", "f8"), ("last_end_m", "f8")], align=True)
_TILE = from_dtype(TILE)


class PlacementRule(NamedTuple):
    """How apertures are placed. Angles are ahead of the beam's centre."""

    near_m: float  # tiles between these ranges are worked on
    far_m: float
    margin_m: float  # the most that a tile's corner can be from its centre
    look_rad: float
    beam_share: float  # as in the plan
    subapertures: float
    lead_rad: float  # a tile is placed when it comes this near
    rear_rad: float  # and is passed over if it is already behind this
    earliest_m: float  # along the track: an aperture that would start sooner is moved on to here
    steered: bool  # the beam stays on the tiles, which all share one aperture


@inline
def _subaperture_m(los_m: Any, up: Any, heading: Any, rule: PlacementRule, sweep: float) -> float:
    """Resolution is asked across the line of sight, on the ground, and squint foreshortens the path.

    A swinging beam crosses the ground `sweep` times as fast as a steady one, and so tapers the look more.
    """
    square, rise_m = dot(los_m, los_m), dot(los_m, up)
    ahead_m = dot(los_m, heading) - rise_m * dot(up, heading)
    across = 1 - ahead_m * ahead_m / (square - rise_m * rise_m + 1e-9)
    lit = (1 - rule.beam_share * sweep**2) / (1 - rule.beam_share)
    return rule.look_rad / 2 * math.sqrt(square / max(across * lit, LEAST_OBLIQUITY**2))


@kernel(
    typeof(PlacementRule(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False)),
    *(given(from_dtype(PULSE)), given(float64), given(_TILE, 2), written(from_dtype(APERTURE_SPAN)), int64),
    *(written(int64), given(int64), written(_TILE), int64),
)
def place(
    rule: PlacementRule,
    pulses: np.ndarray,
    swing_per_m: np.ndarray,
    layout: np.ndarray,
    spans: np.ndarray,
    first_row: int,
    front: np.ndarray,
    limit: np.ndarray,
    tiles: np.ndarray,
    count: int,
) -> tuple[int, int]:
    """Move each column's `front` past the tiles that are due at the newest pulse, and start those in range.

    The first `count` of `tiles` are at work, and the rest hold only the pool's free slots. Returns the
    new count and −1, or the row that it reached if it needs a longer `layout` or more `tiles`.
    `swing_per_m` is the change of the antenna's axis for each metre flown.
    """
    pulse, columns, los_m, idle = pulses[-1], len(front), np.empty(3), np.empty(len(front), np.bool_)
    closing, moved = max(dot(pulse.heading, pulse.antenna_axis), 0.2), True
    while moved:
        if front.max() >= first_row + len(layout) or count + columns > len(tiles):
            return count, front.max()
        moved, first_lit = False, NEVER
        for column in range(columns):
            row, idle[column] = front[column], False
            if row >= limit[column]:
                continue
            ground = layout[row - first_row, column]
            for k in range(3):
                los_m[k] = ground.centre_m[k] - pulse.position_m[k]
            # If the beam has turned across the strip, as on a broken path, every row to come seems due.
            step_m = ground.line_step_m
            out_of_reach = dot(los_m, step_m) > 2 * rule.far_m * math.sqrt(dot(step_m, step_m))
            ahead_m = 0.0 if rule.steered else dot(los_m, pulse.antenna_axis)
            to_go_m = ahead_m / closing  # until the beam's centre crosses
            for k in range(3):
                los_m[k] -= to_go_m * pulse.heading[k]
            range_m = math.sqrt(dot(los_m, los_m))
            lit = rule.near_m - rule.margin_m < range_m < rule.far_m + rule.margin_m
            first_lit = min(first_lit, row) if lit else first_lit
            if ahead_m > rule.lead_rad * range_m or (out_of_reach and not (lit or rule.steered)):
                idle[column] = not lit
                continue
            front[column], moved = row + 1, True
            if not lit or ahead_m < rule.rear_rad * range_m - rule.margin_m:
                continue
            if rule.steered:
                to_go_m = rule.look_rad / 4 * rule.subapertures * rule.far_m / max(closing, LEAST_OBLIQUITY)
            sweep = 1 - dot(los_m, swing_per_m) / closing
            subaperture_m = _subaperture_m(los_m, ground.up, pulse.heading, rule, sweep)
            centre_m, half_m = pulse.along_track_m + to_go_m, subaperture_m * rule.subapertures / 2
            centre_m = max(centre_m, rule.earliest_m + half_m)
            tile, span, slot = tiles[count], spans[row - first_row], tiles[count].slot
            tiles[count] = ground
            tile.start_m, tile.subaperture_m = centre_m - half_m, subaperture_m
            tile.slot, tile.row, tile.column = slot, row, column
            span.first_start_m = min(span.first_start_m, centre_m - half_m)
            span.last_centre_m = max(span.last_centre_m, centre_m)
            span.last_end_m = max(span.last_end_m, centre_m + half_m)
            count += 1
        for column in range(columns):  # a tile outside the swath must not keep its line waiting for the beam
            if idle[column] and front[column] <= first_lit < NEVER:
                front[column], moved = front[column] + 1, True
    return count, -1


@kernel(written(_TILE), int64, float64, int64, int64)
def take_work(tiles: np.ndarray, columns: int, along_track_m: float, looks: int, at_once: int) -> np.ndarray:
    """A copy of the tiles that have the pulses of `at_once` new looks, or of their last.

    Those looks then count as summed. It is in order of column, so tiles that read the same samples adjoin.
    """
    starts = np.zeros(columns + 1, np.int64)
    for tile in tiles:
        ready = int(min((along_track_m - tile.start_m) / tile.subaperture_m - 1, looks))
        tile.ready = ready if ready >= min(tile.summed + at_once, looks) else tile.summed
        starts[tile.column + 1] += tile.ready > tile.summed
    starts = starts.cumsum()
    work = np.empty(starts[-1], TILE)
    for tile in tiles:
        if tile.ready > tile.summed:
            work[starts[tile.column]] = tile
            starts[tile.column] += 1
            tile.summed = tile.ready
    return work


@kernel(written(_TILE), int64, given(int64), given(int64))
def retire(tiles: np.ndarray, looks: int, front: np.ndarray, limit: np.ndarray) -> tuple[int, int]:
    """Move the finished tiles behind the rest. Returns how many remain, and the first unfinished row."""
    n, count, unfinished, held = 0, len(tiles), NEVER, np.empty(1, TILE)
    while n < count:
        if tiles[n].summed < looks:
            n, unfinished = n + 1, min(unfinished, tiles[n].row)
            continue
        count -= 1
        held[0] = tiles[n]  # a record is a view, so a swap needs a copy
        tiles[n] = tiles[count]
        tiles[count] = held[0]
    for column in range(len(front)):
        if front[column] < limit[column]:
            unfinished = min(unfinished, front[column])
    return count, unfinished
