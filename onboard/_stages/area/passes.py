"""Follows the beam's pass over each tile, and says which pulses make its apertures.

An angle here is how far the line of sight has turned about the vertical, times the sine of the incidence.
A look of angle θ resolves about λ/2θ on the ground. These loops run on the host, whatever the back end.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import boolean, float64, from_dtype, int64, typeof

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._kernels.cpu.projection import dot
from onboard._stages.area.pulse_store import PLACED_PULSE
from onboard._stages.imaging.plan import FEWEST_PULSES

LEAST_SHARE = 1 / 16  # of a look: a pass that sweeps less is not imaged
_VISITS = 8  # to a tile, as the line of sight turns through an aperture

# Pulses are named by their number since the store began.
BEAM_PASS = np.dtype(
    [
        ("start", "i8"),  # the first pulse that no aperture has used
        ("centre", "i8"),  # the pulse at which the beam's centre came nearest
        ("furthest", "i8"),  # the pulse at which the angle was greatest
        ("angle", "f4"),  # since the start, in the pass's own sense
        ("centre_angle", "f4"),
        ("furthest_angle", "f4"),
        ("centre_sine", "f4"),  # how near it came; 0 once it has crossed
        ("done_sine", "f4"),  # the mean sine off the beam's centre, in this pass's last aperture
        ("done_angle", "f4"),  # and that aperture's angle
        ("sense", "i1"),  # +1 or −1 as the line of sight turns
        ("lit", "?"),
    ],
    align=True,
)
# From pulse `first` to pulse `last`, counted among those in the store.
APERTURE = np.dtype([("tile", "i4"), ("first", "i4"), ("last", "i4"), ("looks", "i4"), ("angle", "f8")])


class ApertureRule(NamedTuple):
    look_rad: float
    looks: float
    beam_rad: float  # in azimuth
    lit_sine: float  # a tile is lit up to this far off the beam's centre in azimuth,
    lit_cosine: float  # and in elevation
    margin_m: float  # the most that a pixel is from its tile's centre
    kept_m: float  # how much of the path stays in the store


_RULE, _PULSES = typeof(ApertureRule(*[0.0] * len(ApertureRule._fields))), given(from_dtype(PLACED_PULSE))


@inline
def from_antenna_m(pulse: Any, point_m: Any) -> Any:
    at_m = pulse.position_m
    return point_m[0] - at_m[0], point_m[1] - at_m[1], point_m[2] - at_m[2]


@inline
def line_of_sight(pulse: Any, point_m: Any) -> Any:
    """Its unit vector, and the range."""
    x, y, z = from_antenna_m(pulse, point_m)
    range_m = math.sqrt(x * x + y * y + z * z) + 1e-9
    per_m = 1 / range_m
    return (x * per_m, y * per_m, z * per_m), range_m


@inline
def swept_rad(before: Any, after: Any) -> float:
    """From one unit line of sight to another nearby. It is positive anticlockwise."""
    x, y = before[0] + after[0], before[1] + after[1]
    return 2 * (before[0] * after[1] - before[1] * after[0]) / math.sqrt(x * x + y * y + 1e-12)


@inline
def _is_lit(rule: Any, pulse: Any, los: Any, range_m: float, sine: float) -> bool:
    """Whether any pixel of a tile may be."""
    slack = rule.margin_m / range_m
    in_range = pulse.near_m - rule.margin_m < range_m < pulse.far_m + rule.margin_m
    ahead = dot(los, pulse.boresight) + slack > rule.lit_cosine * math.sqrt(max(1 - sine * sine, 0.0))
    return in_range and ahead and abs(sine) < rule.lit_sine + slack


@kernel(_PULSES, given(float64), int64, int64, int64, float64, int64)
def _walk(pulses: Any, point_m: Any, at: int, limit: int, sense: int, angle: float, fewest: int) -> Any:
    """From one pulse toward another, until so much angle and so many pulses are passed. Returns both."""
    step = 1 if limit > at else -1
    los, swept, began = line_of_sight(pulses[at], point_m)[0], 0.0, at
    while at != limit and (swept < angle or abs(at - began) < fewest):
        at += step
        before, los = los, line_of_sight(pulses[at], point_m)[0]
        swept += sense * step * swept_rad(before, los)
    return at, swept


@inline
def _span(pulses: Any, point_m: Any, bounds: Any, sense: int, look_rad: float, looks: int) -> Any:
    """The first and the last pulse, and the angle, of an aperture as near to the centre as it can lie."""
    (start, centre, end), wanted, fewest = bounds, look_rad * (looks + 1) / 2, looks * FEWEST_PULSES // 2
    first, behind = _walk(pulses, point_m, centre, start, sense, wanted / 2, fewest)
    last, ahead = _walk(pulses, point_m, centre, end, sense, wanted - behind, 2 * fewest - (centre - first))
    first, more = _walk(
        pulses, point_m, first, start, sense, wanted - behind - ahead, 2 * fewest - (last - first)
    )
    return first, last, behind + ahead + more


@kernel(_RULE, _PULSES, int64, given(float64), from_dtype(BEAM_PASS), from_dtype(APERTURE))
def _place(rule: Any, pulses: Any, oldest: int, point_m: Any, state: Any, aperture: Any) -> bool:
    """Fill in the aperture of a pass so far, and say whether it is worth summing."""
    start, end = max(state.start - oldest, 0), max(state.furthest - oldest, 0)
    bounds, looks = (start, min(max(state.centre - oldest, start), end), end), int(rule.looks)
    first, last, angle = _span(pulses, point_m, bounds, state.sense, rule.look_rad, looks)
    fitting = max(int(2 * angle / rule.look_rad + 0.05) - 1, 1)
    if fitting < looks:
        looks = fitting
        first, last, angle = _span(pulses, point_m, bounds, state.sense, rule.look_rad, looks)
    aperture.first, aperture.last, aperture.looks, aperture.angle = first, last, looks, angle
    if angle < LEAST_SHARE * rule.look_rad or last - first < FEWEST_PULSES:
        return False
    sine = 0.0
    for sample in range(_VISITS):
        pulse = pulses[first + (2 * sample + 1) * (last - first) // (2 * _VISITS)]
        sine += abs(dot(line_of_sight(pulse, point_m)[0], pulse.long_axis)) / _VISITS
    # The rest of a wide beam would only add looks that nobody asked for.
    if sine > state.done_sine + min(angle, rule.beam_rad) / 3 and angle < 1.2 * state.done_angle:
        return False
    state.done_sine, state.done_angle = min(sine, state.done_sine), angle
    return True


@inline
def _begin(state: Any, start: int, now: int, angle: float, sine: float) -> None:
    state.start, state.centre, state.furthest = start, now, now
    state.angle = state.centre_angle = state.furthest_angle = angle
    state.centre_sine = max(abs(sine), 1e-9)


@kernel(
    *(_RULE, _PULSES, int64, int64, float64, boolean),
    *(given(float64, 2), written(from_dtype(BEAM_PASS)), int64, written(from_dtype(APERTURE))),
)
def follow(
    rule: ApertureRule,
    pulses: np.ndarray,
    oldest: int,
    new: int,
    turned_rad: float,
    ending: bool,
    centres_m: np.ndarray,
    passes: np.ndarray,
    tile: int,
    apertures: np.ndarray,
) -> tuple[int, int]:
    """Move the passes from `tile` on through the `new` last pulses, over which the antenna has so turned.

    It stops early if `apertures`, which must hold at least 2·new + 2, may run out. Returns the next tile,
    and how many apertures are due.
    """
    last, count = len(pulses) - 1, 0
    seen, wanted = max(last - new, 0), rule.look_rad * (rule.looks + 1) / 2
    flown_m = pulses[last].flown_m - pulses[seen].flown_m
    while tile < len(passes) and count + 2 * new + 2 <= len(apertures):
        state, point_m, now = passes[tile], centres_m[tile], seen
        los, range_m = line_of_sight(pulses[now], point_m)
        sine = dot(los, pulses[now].long_axis)
        visits = _VISITS * (flown_m / range_m / min(wanted, rule.beam_rad) + 2 * turned_rad / rule.beam_rad)
        stride = max(int(new / (visits + 1)), 1)
        while now < last:
            then, before, old_sine, now = now, los, sine, min(now + stride, last)
            pulse = pulses[now]
            los, range_m = line_of_sight(pulse, point_m)
            sine = dot(los, pulse.long_axis)
            lit = _is_lit(rule, pulse, los, range_m, sine)
            if state.lit and (
                not lit or pulse.missed_m - pulses[then].missed_m > rule.look_rad * range_m / 4
            ):
                apertures[count].tile, state.lit = tile, False
                count += _place(rule, pulses, oldest, point_m, state, apertures[count])
            if not lit:
                continue
            swept = swept_rad(before, los)
            if not state.lit:
                state.lit, state.sense, state.done_sine = True, 1 if swept > 0 else -1, math.inf
                if oldest + then:
                    _begin(state, oldest + now, oldest + now, 0.0, sine)
                    continue
                _begin(state, 0, 0, 0.0, old_sine)
            state.angle += state.sense * swept
            if state.angle > state.furthest_angle:
                state.furthest, state.furthest_angle = oldest + now, state.angle
            if state.centre_sine and sine * old_sine < 0:
                back = sine / (sine - old_sine)
                state.centre, state.centre_sine = oldest + now - round(back * (now - then)), 0.0
                state.centre_angle = state.angle - back * state.sense * swept
            elif abs(sine) < state.centre_sine:
                state.centre, state.centre_angle, state.centre_sine = oldest + now, state.angle, abs(sine)
            retreat = state.furthest_angle - state.angle
            turned_back = retreat > min(wanted, state.furthest_angle) / 4
            whole = not state.centre_sine and state.angle > max(wanted, state.centre_angle + wanted / 2)
            whole = whole and oldest + now - max(state.centre, state.start) > rule.looks * FEWEST_PULSES
            needed_m = pulses[max(state.centre - oldest, 0)].flown_m - rule.kept_m / 2
            needed_m = max(needed_m, pulses[max(state.start - oldest, 0)].flown_m)
            if turned_back or whole or pulse.flown_m - needed_m > rule.kept_m:
                aperture = apertures[count]
                aperture.tile = tile
                count += _place(rule, pulses, oldest, point_m, state, aperture)
                if turned_back:
                    state.sense = -state.sense
                    _begin(state, state.furthest, oldest + now, retreat, sine)
                else:
                    since = swept_rad(line_of_sight(pulses[aperture.last], point_m)[0], los)
                    _begin(state, oldest + aperture.last, oldest + now, state.sense * since, sine)
        if ending and state.lit:
            apertures[count].tile, state.lit = tile, False
            count += _place(rule, pulses, oldest, point_m, state, apertures[count])
        tile += 1
    return tile, count
