"""Plans the merging of pulses into virtual ones, level by level (after Ulander 2003). It runs on the host.

Once the range walk and phase of one point are taken out of the pulses, what is left of those of a pixel near
it varies slowly along the path. It can then be interpolated from a few evenly spaced places, so the pixel's
sum over the pulses becomes a sum over those places, of the pulses weighted by the interpolator's taps. These
virtual pulses serve all pixels near the point, and can be merged in turn for a smaller group of them. The
pulses need not be even, nor the path straight.

The tiles that are due together are split by range and by Doppler into trees of ever smaller groups. The
splitting follows rules of thumb, which decide only the speed. Each group's spacing and range window come from
the true geometry of its tiles, their relief and the path, so turns and hills cost time and not accuracy.
A look is always summed from one set, so that its window has no seam. Nothing is kept between calls.

The interpolation errs by about −55 dB at each level. Besides, the window's ends are softened over one virtual
pulse, which with N of them in a Hamming look changes the image by 0.004/N of its energy.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import float64, from_dtype, int64

from onboard._kernels import focus as f
from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._kernels.cpu.projection import dot
from onboard._kernels.focus import MERGE_TAPS, UPSAMPLE, UPSAMPLE_TAPS, BackprojectionParameters, radiometry

_PASSBAND = 0.3  # to each side, in cycles for each virtual pulse
_FACTOR = 4  # between the levels' rates, roughly
_PANEL_GATES, _PANEL_SHARE = (
    96,
    0.1,
)  # the smallest groups span at most this many gates, and this of their range
_STEPPED_PULSES = 200.0  # in a look whose path has a step
_SHORTEST_HOVER_S, _HOVER_MPS = 0.1, 1.0  # a pause of the pulses is a hover if it is longer, and slower
_PROBES = 12  # the pulses of an aperture at which a tile's geometry is found
# The rows of a table of bounds, with a column for each group. Each is a maximum, so some are negated.
_SPREAD, _NEARER_M, _FURTHER_M, _MINUS_START_M, _STOP_M, _PER_LOOK_M = range(6)


class Factorisation(NamedTuple):
    """The work of one call of `focus`. Trees share nothing but the real pulses."""

    table: np.ndarray  # (FIELDS, pulses), with the real ones first
    sets: np.ndarray  # `PULSE_SET` records, tree by tree, and within a tree level by level
    tiles: np.ndarray  # tree by tree, with their `source`
    trees: list[tuple[slice, slice]]  # each one's sets and tiles
    gates: int  # the samples of the largest tree


class _Level(NamedTuple):
    group: np.ndarray  # of each tile
    parent: np.ndarray  # of each group, in the level above


class MergingTaps(NamedTuple):
    """Row p of the first two finds the value (p + ½)/TAP_PHASES of a step beyond tap count/2 − 1."""

    shift: np.ndarray  # (TAP_PHASES, UPSAMPLE_TAPS), in range
    merge: np.ndarray  # (TAP_PHASES, MERGE_TAPS), along the track
    upsample: np.ndarray  # (UPSAMPLE_TAPS, UPSAMPLE), which also undoes the droop of linear interpolation


@lru_cache(maxsize=8)
def merging_taps(band_edge: float) -> MergingTaps:
    """Those with the least squared error, for a weighted pulse and an even Doppler spectrum."""
    band, phases = np.linspace(-1, 1, 65)[:, None], (np.arange(f.TAP_PHASES) + 0.5) / f.TAP_PHASES

    def fitted(taps: int, cycles: np.ndarray, weight: Any, shares: np.ndarray, gain: Any = 1) -> np.ndarray:
        waves = weight * np.exp(2j * np.pi * cycles * (np.arange(taps) + 1 - taps // 2))
        return (np.linalg.pinv(waves, 1e-4) @ (weight * gain * np.exp(2j * np.pi * cycles * shares))).real

    in_range = UPSAMPLE_TAPS, band_edge * band, 0.6 + 0.4 * np.cos(np.pi * band)
    tables = (
        fitted(*in_range, phases).T,
        fitted(MERGE_TAPS, _PASSBAND * band, 1, phases).T,
        fitted(*in_range, np.arange(UPSAMPLE) / UPSAMPLE, np.sinc(band_edge * band / UPSAMPLE) ** -2),
    )
    return MergingTaps(*(table.astype(np.float32, order="C") for table in tables))


def factorise(
    pulses: np.ndarray,
    gates: int,
    tiles: np.ndarray,
    shape: tuple[int, int],
    parameters: BackprojectionParameters,
) -> Factorisation:
    """For `pulses` of `gates`, and `tiles` of `shape` (lines, pixels). Trees need `fewest_pulses`."""
    real, root = np.empty((f.FIELDS, len(pulses))), np.empty(1, f.PULSE_SET)
    _list_real(pulses, parameters.near_m, gates, f.stride_of(gates), real, root)
    if not parameters.fewest_pulses:
        return Factorisation(real, root, tiles, [], 0)
    if _spans_a_hover(pulses, tiles):
        parameters = parameters._replace(fewest_pulses=max(parameters.fewest_pulses, _STEPPED_PULSES))
    real_spacing_m = float(np.median(pulses["spacing_m"][-64:]))
    levels = _split(pulses, tiles, shape, parameters, real_spacing_m)
    parts, trees, starts_m, above = [root], [np.array([-1])], [np.zeros(1)], 0
    for number, level in enumerate(levels):
        height = len(levels) - 1 - number
        sets, start_m = _describe(pulses, tiles, level.group, height, shape, parameters, real_spacing_m)
        sets["parent"], above = above + level.parent, above + len(parts[-1])
        trees.append(trees[-1][level.parent] if number else np.arange(len(sets)))
        parts, starts_m = [*parts, sets], [*starts_m, start_m]

    order = np.argsort(tree := np.concatenate(trees), kind="stable")
    places, sets, tree = np.argsort(order), np.concatenate(parts, dtype=f.PULSE_SET)[order], tree[order]
    source = places[above + levels[-1].group]
    tiles = tiles.take(by_source := np.argsort(source, kind="stable"))
    tiles["source"], sets["parent"] = source[by_source], places[sets["parent"]]
    sets["first"] = np.cumsum(sets["count"]) - sets["count"]
    set_ends = np.searchsorted(tree, np.arange(tree[-1] + 2))
    tile_ends = np.searchsorted(tiles["source"], set_ends)
    sizes = (sets["count"] + 1).astype(np.int64) * sets[
        "stride"
    ]  # a spare pulse takes what falls off the ends
    offsets = np.cumsum(sizes) - sizes
    sets["offset"][1:] = offsets[1:] - offsets[set_ends[tree[1:]]]
    spans = [(slice(*set_ends[n : n + 2]), slice(*tile_ends[n : n + 2])) for n in range(len(set_ends) - 1)]
    table = _list_virtual(real, pulses, sets[1:], np.concatenate(starts_m)[order][1:])
    return Factorisation(table, sets, tiles, spans, int((sets["offset"] + sizes)[1:].max()))


def _spans_a_hover(pulses: np.ndarray, tiles: np.ndarray) -> bool:
    """Whether the platform stopped within these apertures. It will have drifted, so the path steps aside.

    No interpolation can follow that, so the few virtual pulses about it must be a small part of a look.
    """
    intervals_s, along_m = np.diff(pulses["t_ns"]) * 1e-9, pulses["along_track_m"]
    pauses = np.flatnonzero(intervals_s[1:] > np.maximum(4 * intervals_s[:-1], _SHORTEST_HOVER_S)) + 1
    if not len(pauses):
        return False
    steps_m = along_m[pauses[along_m[pauses + 1] - along_m[pauses] < _HOVER_MPS * intervals_s[pauses]], None]
    into = (steps_m - tiles["start_m"]) / tiles["subaperture_m"]
    return bool(((into > tiles["summed"]) & (into < tiles["ready"] + 1)).any())


def _split(
    pulses: np.ndarray,
    tiles: np.ndarray,
    shape: tuple[int, int],
    parameters: BackprojectionParameters,
    real_spacing_m: float,
) -> list[_Level]:
    """From the largest groups to the smallest. Doppler is the cosine from the heading at mid-aperture."""
    along_m, positions_m, headings = (pulses[name] for name in ("along_track_m", "position_m", "heading"))
    centres_m, lengths_m = np.ascontiguousarray(tiles["centre_m"]), tiles["subaperture_m"]
    middles_m = tiles["start_m"] + (tiles["summed"] + tiles["ready"] + 1) / 2 * lengths_m

    def view(group: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each tile's range, its Doppler above its group's least, and its group's spread."""
        at = along_m[:-1].searchsorted(np.bincount(group, middles_m) / np.bincount(group))
        los_m = centres_m - positions_m[at].take(group, 0)
        range_m = np.sqrt(np.einsum("nk,nk->n", los_m, los_m))
        doppler = np.einsum("nk,nk->n", los_m, headings[at].take(group, 0)) / range_m
        least, most = np.full(len(at), np.inf), np.full(len(at), -np.inf)
        np.minimum.at(least, group, doppler)
        np.maximum.at(most, group, doppler)
        return range_m, doppler - least[group], (most - least)[group]

    group = np.zeros(len(tiles), np.int64)
    range_m = view(group)[0]
    panel_m = min(_PANEL_GATES * UPSAMPLE / parameters.samples_per_m, _PANEL_SHARE * range_m.min())
    panel = ((range_m - range_m.min()) / panel_m).astype(np.int64)
    # The smallest groups fill most of the band that the fewest pulses allow, and hold a few rows of tiles.
    band_m = 2 * _PASSBAND / parameters.turns_per_m  # over the spacing
    tile_m = shape[0] * math.hypot(*tiles[0]["line_step_m"])
    tile_m += shape[1] * math.hypot(*tiles[0]["pixel_step_m"]) * abs(parameters.squint_tangent)
    narrowest = np.maximum(0.6 * band_m * parameters.fewest_pulses / (2 * lengths_m), 2.5 * tile_m / range_m)
    widest = np.minimum(view(_numbered(panel))[2], band_m / (3 * real_spacing_m))
    ratio = max(float(np.max(widest / narrowest)), 1.0)
    depth, levels = round(math.log(ratio, _FACTOR)), []
    for height in range(depth, -1, -1):
        above, group = group, _numbered(group * (panel.max() + 1) + (panel >> min(height, 2)))
        cell = narrowest * (1.01 * ratio) ** (height / max(depth, 1))
        _, doppler, spread = view(group)
        parts = np.ceil(spread / (np.bincount(group, cell) / np.bincount(group))[group])
        part = (doppler / (spread + 1e-12) * parts).astype(np.int64)
        group = _numbered(group * (part.max() + 1) + part)
        parent = np.empty(group.max() + 1, np.int64)
        parent[group] = above
        levels.append(_Level(group, parent))
    return levels


def _numbered(keys: np.ndarray) -> np.ndarray:
    """Small whole numbers, renumbered in their order so that none is left out."""
    return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]


def _describe(
    pulses: np.ndarray,
    tiles: np.ndarray,
    group: np.ndarray,
    height: int,
    shape: tuple[int, int],
    parameters: BackprojectionParameters,
    real_spacing_m: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The sets of one level's groups, and where along the track each starts."""
    totals_m = np.stack([np.bincount(group, each) for each in tiles["centre_m"].T], axis=1)
    centres_m = totals_m / np.bincount(group)[:, None]
    bounds = np.full((6, len(centres_m)), -np.inf)
    _bound(pulses, tiles, group, centres_m, (shape[0] - 1) / 2, (shape[1] - 1) / 2, bounds)
    gate_m = UPSAMPLE / parameters.samples_per_m
    cycles_per_m = bounds[_SPREAD] * (parameters.turns_per_m + parameters.band_edge / gate_m)
    cycles_per_m += bounds[_PER_LOOK_M]  # of the window
    longest_m = 1 / (bounds[_PER_LOOK_M] * parameters.fewest_pulses * (2 if height else 1))
    spacing_m = np.maximum(np.minimum(_PASSBAND / cycles_per_m, longest_m), real_spacing_m / 2)
    # The taps reach beyond the apertures, and beyond the ends of the real pulses.
    reach_m, ends_m = MERGE_TAPS / 2 * spacing_m, pulses["along_track_m"][[0, -1]]
    spans_m = -bounds[_MINUS_START_M] - reach_m * (height > 0), bounds[_STOP_M] + reach_m * (height > 0)
    start_m, stop_m = (
        np.clip(each, ends_m[0] - 1.5 * reach_m, ends_m[1] + 1.5 * reach_m) for each in spans_m
    )
    margin_m = ((height + 1) * UPSAMPLE_TAPS / 2 + 1) * gate_m
    sets = np.zeros(len(centres_m), f.PULSE_SET)
    sets["centre_m"], sets["lead_m"], sets["spacing_m"] = centres_m, bounds[_NEARER_M] + margin_m, spacing_m
    sets["count"], sets["height"] = (stop_m - start_m) / spacing_m + 1.5, height
    sets["gates"] = 8 * np.ceil((bounds[_NEARER_M] + bounds[_FURTHER_M] + 2 * margin_m) / gate_m / 8)
    sets["stride"] = f.stride_of(sets["gates"])
    return sets, start_m


def _list_virtual(real: np.ndarray, pulses: np.ndarray, sets: np.ndarray, starts_m: np.ndarray) -> np.ndarray:
    """The whole table. Beyond the ends of the real pulses, the path goes straight on."""
    counts, beyond_m = sets["count"], np.array([-1e5, 1e5])
    table = np.empty((f.FIELDS, len(pulses) + counts.sum()))
    table[:, : len(pulses)], virtual = real, table[:, len(pulses) :]
    virtual[f.SLOT] = np.arange(len(pulses), table.shape[1]) - sets["first"].repeat(counts)
    along_m = virtual[f.ALONG_TRACK_M] = starts_m.repeat(counts) + virtual[f.SLOT] * sets["spacing_m"].repeat(
        counts
    )
    ends_m = real[: f.NEAR_M, [0, -1]] + beyond_m * np.vstack([[1, 1], pulses["heading"][[0, -1]].T])
    path_m, square_m2 = np.hstack([ends_m[:, :1], real[: f.NEAR_M], ends_m[:, 1:]]), 0.0
    for axis, centre_m in enumerate(sets["centre_m"].T, f.X_M):
        virtual[axis] = np.interp(along_m, path_m[f.ALONG_TRACK_M], path_m[axis])
        square_m2 += (virtual[axis] - centre_m.repeat(counts)) ** 2
    virtual[f.NEAR_M], virtual[f.GAIN_M] = np.sqrt(square_m2) - sets["lead_m"].repeat(counts), 1
    virtual[f.PRESENT_M] = 0
    return table


@inline
def vector(array: Any) -> Any:
    return array[0], array[1], array[2]


@inline
def line_of_sight(pulse: Any, point_m: Any) -> Any:
    x, y, z = vector(pulse.position_m)
    return point_m[0] - x, point_m[1] - y, point_m[2] - z


@kernel(
    given(from_dtype(f.PULSE)), float64, int64, int64, written(float64, 2), written(from_dtype(f.PULSE_SET))
)
def _list_real(
    pulses: np.ndarray, near_m: float, gates: int, stride: int, table: np.ndarray, sets: np.ndarray
) -> None:
    root, present_m = sets[0], 0.0
    root.first, root.count, root.gates, root.stride = 0, len(pulses), gates, stride
    root.spacing_m = root.offset = root.parent = root.height = 0
    for n in range(len(pulses)):
        pulse = pulses[n]
        present_m += radiometry.present_m(pulse.weight, pulse.spacing_m)
        table[f.ALONG_TRACK_M, n], table[f.NEAR_M, n], table[f.SLOT, n] = (
            pulse.along_track_m,
            near_m,
            pulse.slot,
        )
        table[f.X_M, n], table[f.Y_M, n], table[f.Z_M, n] = vector(pulse.position_m)
        table[f.GAIN_M, n] = radiometry.pulse_gain(pulse.weight) * pulse.spacing_m * (pulse.weight > 0)
        table[f.PRESENT_M, n] = present_m


@inline
def _pulse_near(pulses: Any, along_track_m: float) -> int:
    low, high = 0, len(pulses) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if pulses[middle].along_track_m < along_track_m else (low, middle)
    return low


@kernel(
    *(given(from_dtype(f.PULSE)), given(from_dtype(f.TILE)), given(int64), given(float64, 2)),
    *(float64, float64, written(float64, 2)),
)
def _bound(
    pulses: np.ndarray,
    tiles: np.ndarray,
    group: np.ndarray,
    centres_m: np.ndarray,
    half_lines: float,
    half_pixels: float,
    bounds: np.ndarray,
) -> None:
    """How far any pixel of a group gets from its centre, in Doppler and in range, and where its looks lie."""
    for n in range(len(tiles)):
        tile, centre_m = tiles[n], vector(centres_m[group[n]])
        start_m = tile.start_m + tile.summed * tile.subaperture_m
        stop_m = tile.start_m + (tile.ready + 1) * tile.subaperture_m
        first, last = _pulse_near(pulses, start_m), _pulse_near(pulses, stop_m)
        sides = (vector(tile.line_step_m), half_lines), (vector(tile.pixel_step_m), half_pixels)
        spread, nearer_m, further_m = 0.0, -np.inf, -np.inf
        for probe in range(_PROBES):
            pulse = pulses[first + (last - first) * probe // (_PROBES - 1)]
            los, centre_los = line_of_sight(pulse, tile.centre_m), line_of_sight(pulse, centre_m)
            range_m, centre_range_m = math.sqrt(dot(los, los)), math.sqrt(dot(centre_los, centre_los))
            heading, per_m = vector(pulse.heading), 1 / range_m
            doppler, depth_m = dot(los, heading) * per_m, 0.0
            off = abs(doppler - dot(centre_los, heading) / centre_range_m)
            for step_m, steps in (sides[0], sides[1], (vector(tile.up), tile.relief_m)):
                outward_m = dot(step_m, los) * per_m
                depth_m += abs(outward_m) * steps
                off += abs(dot(step_m, heading) - doppler * outward_m) * steps * per_m
            spread, beyond_m = max(spread, off), range_m - centre_range_m
            nearer_m, further_m = max(nearer_m, depth_m - beyond_m), max(further_m, depth_m + beyond_m)
        for row, value in enumerate(
            (spread, nearer_m, further_m, -start_m, stop_m, 0.5 / tile.subaperture_m)
        ):
            bounds[row, group[n]] = max(bounds[row, group[n]], value)
