"""Map drift: how far the ground moves between two looks, which only an error in the path can make it do.

The logarithms of looks 2 to 32 hops apart are cross-correlated along Doppler, in patches of 64 gates. The
patches at one range make a range block.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from onboard._geometry.terrain import Terrain
from onboard._stages.autofocus.looks import (
    BINS_PER_CELL,
    GATES_PER_ROW,
    ROWS_PER_PATCH,
    LookGeometry,
    LookImage,
    LookTiming,
    Subaperture,
    SubapertureBuffer,
    form_look,
)
from onboard._stages.autofocus.resample import at_points
from onboard.pipeline import PrefilteredBlock

_LAGS = (2, 4, 8, 16, 32)  # in hops. Looks that overlap share their speckle, which never drifts
_REACH = round(3 * BINS_PER_CELL) + 2
_SLOW_HOP_S = 0.14  # looks that come no more often leave the time to measure every lag
_ROWS_PER_GROUP = 2
_COLUMNS_PER_SECTOR = 80
_MOST_SAMPLES = 200_000  # in one look: more cost time and tell little
_LOOKS_PER_SELECTION = 32
_SIGNIFICANT = 3.8  # standard deviations
_FINEST_STEPS = 0.03  # of a curve: interpolation is no truer than this


@dataclass(frozen=True)
class LookDrift:
    """What some patches of ground show of the path's error e (true less navigated) between two looks.

    Attributes:
        los_m: (patches, 3), from the antenna in the first look.
        closing_mps: How much faster than expected each patch closed in the second look than in the first.
        sigma_mps: Its standard deviation.
        range_blocks: The number of each patch's range block.
        blocks_searched: How many range blocks were searched.
    """

    first: LookGeometry
    second: LookGeometry
    los_m: np.ndarray
    closing_mps: np.ndarray
    sigma_mps: np.ndarray
    range_blocks: np.ndarray
    blocks_searched: int

    @cached_property
    def lag_s(self) -> float:
        return round(self.second.t_s - self.first.t_s, 6)

    @cached_property
    def typical_mps(self) -> float:
        return float(np.median(np.abs(self.closing_mps)))

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """(patches, 3, 3): `closing_mps` per unit of ė in the first look, ė in the second, and e's change.

        To first order it is u·(ė₂ − ė₁), the paper's acceleration along the line of sight u times the lag.
        The rest is what a wide beam adds, and lets it see the error along the track too.
        """
        moved_m = self.second.position_m - self.first.position_m
        u1, g1 = _gradients(self.los_m, self.first.velocity_mps)
        u2, g2 = _gradients(self.los_m - moved_m, self.second.velocity_mps)
        # A patch appears moved along the ground, so split g₁ into g₂, u₂ and the vertical.
        up = np.broadcast_to(self.first.position_m / np.linalg.norm(self.first.position_m), u2.shape)
        parts = np.linalg.solve(np.stack([g2, u2, up], axis=-1), g1[..., None])
        return np.stack([-u1, parts[:, 0] * u2, -parts[:, 0] * g2 - parts[:, 1] * u2], axis=1)


def _gradients(los_m: np.ndarray, velocity_mps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a point's range and of its closing speed, with respect to its position."""
    ranges_m = np.linalg.norm(los_m, axis=1, keepdims=True)
    unit = los_m / ranges_m
    return unit, (velocity_mps - (unit @ velocity_mps)[:, None] * unit) / ranges_m


def peaks(curves: np.ndarray, significant: float = _SIGNIFICANT) -> tuple[np.ndarray, np.ndarray]:
    """Where the sum of each set of curves (sets, independent curves, steps) peaks, in steps from the middle.

    Also gives the standard deviation, from how the curves disagree. It is infinite where the peak
    is within `significant` of those of what chance would make it.
    """
    sets, count, steps = curves.shape
    best = 2 + np.argmax(curves.sum(axis=1)[:, 2:-2], axis=1)
    around = np.take_along_axis(curves, best[:, None, None] + np.arange(-2, 3), axis=2)
    slopes = (around[..., 3] - around[..., 1]) / 2
    bends = 2 * around[..., 2] - around[..., 1] - around[..., 3]
    bend = np.maximum(bends.sum(axis=1), 1e-30)
    offset = np.clip(slopes.sum(axis=1) / bend, -1, 1)
    heights = 2 * curves[..., 2:-2] - curves[..., :-4] - curves[..., 4:]
    height = heights.sum(axis=1)[np.arange(sets), best - 2]
    stands_out = height > significant * _robust_sigma(heights) * np.sqrt(count)
    scatter = np.sum((slopes - offset[:, None] * bends) ** 2, axis=1)
    usual = count * _robust_sigma((curves[..., 2:] - curves[..., :-2]) / 2) ** 2
    sigma = np.hypot(np.sqrt(np.maximum(scatter, usual)) / bend, _FINEST_STEPS)
    return best + offset - steps // 2, np.where(stands_out & (np.abs(offset) <= 0.5), sigma, np.inf)


def _robust_sigma(values: np.ndarray) -> np.ndarray:
    """A standard deviation across each set's curves that a few strong ones do not raise."""
    deviations = np.abs(values - np.median(values, axis=1, keepdims=True)).reshape(len(values), -1)
    # Of the curves that hold something: a patch may lie partly outside the swath.
    ordered = np.sort(deviations, axis=1)
    empty = np.sum(values == 0, axis=(1, 2))
    picks = np.minimum(empty + 0.8 * (deviations.shape[1] - empty), deviations.shape[1] - 1).astype(int)
    return ordered[np.arange(len(values)), picks] / 1.28


def measure_drift(first: LookImage, second: LookImage) -> LookDrift | None:
    """The drift of every patch in which both looks show the same picture."""
    rows, columns = first.pixels.shape
    # Where the second look should show each pixel of the first: cubic along a row.
    nodes = np.linspace(0, columns - 1, 4)
    moved_m = second.geometry.position_m - first.geometry.position_m
    down, across = second.pixel_indices(first.ground_los_m(np.arange(rows)[:, None], nodes) - moved_m)
    basis = np.linalg.solve(np.vander(nodes / columns).T, np.vander(np.arange(columns) / columns, 4).T)
    down, across = (at_nodes.astype(np.float32) @ basis.astype(np.float32) for at_nodes in (down, across))
    registered = at_points(second.pixels, down, across, taps=4)
    weight = np.sqrt(first.pixels.imag * np.maximum(registered.imag, 0))
    shared = np.flatnonzero(weight.max(axis=0) > 0.2)
    if len(shared) < 4 * BINS_PER_CELL:
        return None
    span = slice(shared[0], shared[-1] + 1)
    curves, middles = _correlate(
        first.pixels.real[:, span] * weight[:, span], registered.real[:, span] * weight[:, span]
    )
    shift, sigma = peaks(curves)
    good = np.isfinite(sigma)
    if not good.any():
        return None
    los_m = first.ground_los_m(middles[good, 0].astype(int), middles[good, 1] + span.start)
    closing_mps, sigma_mps = shift[good] * first.bin_mps, sigma[good] * first.bin_mps
    range_blocks = first.ranges_m[middles[good, 0].astype(int)] // (ROWS_PER_PATCH * first.row_m)
    return LookDrift(
        first.geometry, second.geometry, los_m, closing_mps, sigma_mps, range_blocks, rows // ROWS_PER_PATCH
    )


def _correlate(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cross-correlations along the rows, (patches, groups of rows, lags), and each patch's (row, column)."""
    height = min(ROWS_PER_PATCH, len(a) // _ROWS_PER_GROUP * _ROWS_PER_GROUP)
    range_blocks, columns = len(a) // height, a.shape[1]
    sectors = min(max(round(columns / _COLUMNS_PER_SECTOR), 1), 5)
    a, b = (x[: range_blocks * height].reshape(-1, _ROWS_PER_GROUP, columns) for x in (a, b))
    b = np.pad(b, ((0, 0), (0, 0), (_REACH, _REACH)))
    curves = np.empty((2 * _REACH + 1, len(a), sectors), np.float32)
    for lag, shares in enumerate(_shares(columns, sectors)):
        curves[lag] = np.einsum("grx,grx->gx", a, b[..., lag : lag + columns]) @ shares
    curves = curves.reshape(len(curves), range_blocks, -1, sectors).transpose(1, 3, 2, 0)
    range_block, sector = np.divmod(np.arange(range_blocks * sectors), sectors)
    middles = np.c_[(range_block + 0.5) * height, (sector + 0.5) * columns / sectors - 0.5]
    return curves.reshape(range_blocks * sectors, -1, 2 * _REACH + 1), middles


@lru_cache(maxsize=64)
def _shares(columns: int, sectors: int) -> np.ndarray:
    """(lags, columns, sectors). A product belongs halfway between its pixels, so no edge pulls a peak."""
    across = (np.arange(columns) + (np.arange(-_REACH, _REACH + 1)[:, None] + 1) / 2) * sectors / columns
    within = np.clip(across, 0.5, sectors - 0.5)[..., None] - np.arange(sectors) - 0.5
    return np.clip(0.5 + 8 * (0.5 - np.abs(within)), 0, 1).astype(np.float32)


def _most_textured_rows(subaperture: Subaperture, terrain: Terrain | None) -> np.ndarray:
    """All rows; or where a wide beam shows too much, the most textured in each third of the swath."""
    rows = np.arange(subaperture.block.sensor.gates // GATES_PER_ROW)
    range_blocks = len(rows) // ROWS_PER_PATCH
    each = max(_MOST_SAMPLES // (3 * len(subaperture.offsets_s) * GATES_PER_ROW * ROWS_PER_PATCH), 2)
    if 4 * each >= range_blocks or (look := form_look(subaperture, rows, terrain)) is None:
        return rows
    squares = (look.pixels.real**2 * look.pixels.imag)[: range_blocks * ROWS_PER_PATCH]
    texture = squares.reshape(range_blocks, -1).sum(axis=1)
    seen = np.flatnonzero(texture)
    chosen = [third[np.argsort(texture[third])[-each:]] for third in np.array_split(seen, 3)]
    return rows[np.isin(rows // ROWS_PER_PATCH, np.concatenate(chosen))]


class MapDriftEstimator:
    """Measures the drift between each look of a stream and some earlier ones.

    Looks last two of `timing`'s hops, times `length_factor`. Lags reach `longest_s`, which a live caller
    gives, since it has few looks to fit. Without it, long lags are always measured seldom: over a whole frame
    their overlapping measurements would pass for independent evidence.
    """

    def __init__(
        self, timing: LookTiming, terrain: Terrain | None, length_factor: int = 1, longest_s: float = np.inf
    ) -> None:
        self._hop_s, self._terrain = timing.hop_s * length_factor, terrain
        self._subapertures = SubapertureBuffer(self._hop_s, self._hop_s)
        self._lags = [lag for lag in _LAGS if lag * self._hop_s <= min(0.6 * timing.dwell_s, longest_s)]
        self._every_lag = len(self._lags) <= 2 or (self._hop_s >= _SLOW_HOP_S and longest_s < np.inf)
        self._rows, self._selection_due = np.arange(0), -np.inf
        self._looks: dict[int, LookImage] = {}

    def feed(self, block: PrefilteredBlock) -> Iterator[LookDrift]:
        if not self._lags:
            return
        for subaperture in self._subapertures.feed(block):
            now = round(subaperture.t_s / self._hop_s)
            if now >= self._selection_due:
                self._rows = _most_textured_rows(subaperture, self._terrain)
                self._selection_due = now + _LOOKS_PER_SELECTION
            if (look := form_look(subaperture, self._rows, self._terrain)) is None:
                continue
            self._looks = {at: old for at, old in self._looks.items() if at >= now - self._lags[-1]}
            self._looks[now] = look
            for lag in self._lags:
                # Among many lags, a long one only has to hold the slow part of the error: measure it seldom.
                due = now - lag in self._looks and (self._every_lag or now % (lag // 2) == 0)
                if due and (drift := measure_drift(self._looks[now - lag], look)) is not None:
                    yield drift
