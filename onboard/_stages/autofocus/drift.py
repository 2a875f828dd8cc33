"""How far the ground drifts between two looks, which only an error in the path can make it do."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from onboard._geometry.terrain import Terrain
from onboard._stages.autofocus.looks import (
    BINS_PER_CELL,
    GATES_PER_ROW,
    ROWS_PER_PATCH,
    Interval,
    Intervals,
    Look,
    Timing,
    View,
    form_look,
)
from onboard._stages.autofocus.resample import at_points
from onboard.pipeline import PrefilteredBlock

_LAGS = (2, 4, 8, 16, 32)  # in hops. Looks that overlap share their speckle, which never drifts
_REACH = round(3 * BINS_PER_CELL) + 2
_ROWS_PER_GROUP = 2
_COLUMNS_PER_SECTOR = 80
_MOST_SAMPLES = 200_000  # in one look: more cost time and tell little
_LOOKS_PER_SURVEY = 32
_SIGNIFICANT = 3.8  # standard deviations
_FINEST_STEPS = 0.03  # of a curve: interpolation is no truer than this


@dataclass(frozen=True)
class Drift:
    """What some patches of ground show of the path's error e (true less navigated) between two looks.

    Attributes:
        sights_m: (patches, 3), from the first view.
        closing_mps: How much faster than expected each patch closed in the second look than in the first.
        sigma_mps: Its standard deviation.
        tiers: For each patch, a number for its span of range.
        tiers_searched: How many such spans were looked at.
    """

    first: View
    second: View
    sights_m: np.ndarray
    closing_mps: np.ndarray
    sigma_mps: np.ndarray
    tiers: np.ndarray
    tiers_searched: int

    @property
    def lag_s(self) -> float:
        return round(self.second.t_s - self.first.t_s, 6)

    @cached_property
    def typical_mps(self) -> float:
        return float(np.median(np.abs(self.closing_mps)))

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """(patches, 3, 3): `closing_mps` per unit of ė in the first look, ė in the second, and e's change.

        To first order it is u·(ė₂ − ė₁), the paper's acceleration along the sight u times the lag.
        The rest is what a wide beam adds, and lets it see the error along the track too.
        """
        moved_m = self.second.position_m - self.first.position_m
        (u1, g1), (u2, g2) = (
            _gradients(self.sights_m, self.first.velocity_mps),
            _gradients(self.sights_m - moved_m, self.second.velocity_mps),
        )
        # A patch appears moved along the ground, so split g₁ into g₂, u₂ and the vertical.
        up = np.broadcast_to(self.first.position_m / np.linalg.norm(self.first.position_m), u2.shape)
        parts = np.linalg.solve(np.stack([g2, u2, up], axis=-1), g1[..., None])
        return np.stack([-u1, parts[:, 0] * u2, -parts[:, 0] * g2 - parts[:, 1] * u2], axis=1)


def _gradients(sights_m: np.ndarray, velocity_mps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a point's range and of its closing speed, with respect to its position."""
    ranges_m = np.linalg.norm(sights_m, axis=1, keepdims=True)
    unit = sights_m / ranges_m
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
    stands_out = height > significant * _spread(heights) * np.sqrt(count)
    scatter = np.sum((slopes - offset[:, None] * bends) ** 2, axis=1)
    usual = count * _spread((curves[..., 2:] - curves[..., :-2]) / 2) ** 2
    sigma = np.hypot(np.sqrt(np.maximum(scatter, usual)) / bend, _FINEST_STEPS)
    return best + offset - steps // 2, np.where(stands_out & (np.abs(offset) <= 0.5), sigma, np.inf)


def _spread(values: np.ndarray) -> np.ndarray:
    """A standard deviation across each set's curves that a few strong ones do not raise."""
    deviations = np.abs(values - np.median(values, axis=1, keepdims=True)).reshape(len(values), -1)
    # Of the curves that hold something: a patch may lie partly outside the swath.
    ordered = np.sort(deviations, axis=1)
    empty = np.sum(values == 0, axis=(1, 2))
    picks = np.minimum(empty + 0.8 * (deviations.shape[1] - empty), deviations.shape[1] - 1).astype(int)
    return ordered[np.arange(len(values)), picks] / 1.28


def compare(first: Look, second: Look) -> Drift | None:
    """The drift of every patch in which both looks show the same picture."""
    rows, columns = first.pixels.shape
    # Where the second look should show each pixel of the first: cubic along a row.
    nodes = np.linspace(0, columns - 1, 4)
    moved_m = second.view.position_m - first.view.position_m
    down, across = second.place(first.ground(np.arange(rows)[:, None], nodes) - moved_m)
    basis = np.linalg.solve(np.vander(nodes / columns).T, np.vander(np.arange(columns) / columns, 4).T)
    laid = at_points(second.pixels, _along(down, basis), _along(across, basis), taps=4)
    weight = np.sqrt(first.pixels.imag * np.maximum(laid.imag, 0))
    shared = np.flatnonzero(weight.max(axis=0) > 0.2)
    if len(shared) < 4 * BINS_PER_CELL:
        return None
    span = slice(shared[0], shared[-1] + 1)
    curves, middles = _correlate(
        first.pixels.real[:, span] * weight[:, span], laid.real[:, span] * weight[:, span]
    )
    shift, sigma = peaks(curves)
    good = np.isfinite(sigma)
    if not good.any():
        return None
    sights_m = first.ground(middles[good, 0].astype(int), middles[good, 1] + span.start)
    closing_mps, sigma_mps = shift[good] * first.bin_mps, sigma[good] * first.bin_mps
    tiers = first.ranges_m[middles[good, 0].astype(int)] // (ROWS_PER_PATCH * first.row_m)
    return Drift(first.view, second.view, sights_m, closing_mps, sigma_mps, tiers, rows // ROWS_PER_PATCH)


def _along(at_nodes: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return at_nodes.astype(np.float32) @ basis.astype(np.float32)


def _correlate(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cross-correlations along the rows, (patches, groups of rows, lags), and each patch's (row, column)."""
    height = min(ROWS_PER_PATCH, len(a) // _ROWS_PER_GROUP * _ROWS_PER_GROUP)
    tiers, columns = len(a) // height, a.shape[1]
    sectors = min(max(round(columns / _COLUMNS_PER_SECTOR), 1), 5)
    a, b = (x[: tiers * height].reshape(-1, _ROWS_PER_GROUP, columns) for x in (a, b))
    b = np.pad(b, ((0, 0), (0, 0), (_REACH, _REACH)))
    curves = np.empty((2 * _REACH + 1, len(a), sectors), np.float32)
    for lag, shares in enumerate(_shares(columns, sectors)):
        curves[lag] = np.einsum("grx,grx->gx", a, b[..., lag : lag + columns]) @ shares
    curves = curves.reshape(len(curves), tiers, -1, sectors).transpose(1, 3, 2, 0)
    tier, sector = np.divmod(np.arange(tiers * sectors), sectors)
    middles = np.c_[(tier + 0.5) * height, (sector + 0.5) * columns / sectors - 0.5]
    return curves.reshape(tiers * sectors, -1, 2 * _REACH + 1), middles


@lru_cache(maxsize=64)
def _shares(columns: int, sectors: int) -> np.ndarray:
    """(lags, columns, sectors). A product belongs halfway between its pixels, so no edge pulls a peak."""
    across = (np.arange(columns) + (np.arange(-_REACH, _REACH + 1)[:, None] + 1) / 2) * sectors / columns
    within = np.clip(across, 0.5, sectors - 0.5)[..., None] - np.arange(sectors) - 0.5
    return np.clip(0.5 + 8 * (0.5 - np.abs(within)), 0, 1).astype(np.float32)


def _richest_rows(interval: Interval, terrain: Terrain | None) -> np.ndarray:
    """All rows; or where a wide beam shows too much, the most textured in each third of the swath."""
    rows = np.arange(interval.block.sensor.gates // GATES_PER_ROW)
    tiers = len(rows) // ROWS_PER_PATCH
    each = max(_MOST_SAMPLES // (3 * len(interval.offsets_s) * GATES_PER_ROW * ROWS_PER_PATCH), 2)
    if 4 * each >= tiers or (look := form_look(interval, rows, terrain)) is None:
        return rows
    squares = (look.pixels.real**2 * look.pixels.imag)[: tiers * ROWS_PER_PATCH]
    texture = squares.reshape(tiers, -1).sum(axis=1)
    seen = np.flatnonzero(texture)
    chosen = [third[np.argsort(texture[third])[-each:]] for third in np.array_split(seen, 3)]
    return rows[np.isin(rows // ROWS_PER_PATCH, np.concatenate(chosen))]


class DriftMeter:
    """Measures the drift between each look of a stream and some earlier ones.

    Looks last two of `timing`'s hops, times `stretch`.
    """

    def __init__(
        self, timing: Timing, terrain: Terrain | None, stretch: int = 1, longest_s: float = np.inf
    ) -> None:
        self._hop_s, self._terrain = timing.hop_s * stretch, terrain
        self._intervals = Intervals(self._hop_s, self._hop_s)
        self._lags = [lag for lag in _LAGS if lag * self._hop_s <= min(0.6 * timing.dwell_s, longest_s)]
        self._rows, self._survey_due = np.arange(0), -np.inf
        self._looks: dict[int, Look] = {}

    def feed(self, block: PrefilteredBlock) -> Iterator[Drift]:
        if not self._lags:
            return
        for interval in self._intervals.feed(block):
            now = round(interval.t_s / self._hop_s)
            if now >= self._survey_due:
                self._rows, self._survey_due = _richest_rows(interval, self._terrain), now + _LOOKS_PER_SURVEY
            if (look := form_look(interval, self._rows, self._terrain)) is None:
                continue
            self._looks = {at: old for at, old in self._looks.items() if at >= now - self._lags[-1]}
            self._looks[now] = look
            for lag in self._lags:
                # Among many lags, a long one only has to hold the slow part of the error: measure it seldom.
                due = now - lag in self._looks and (len(self._lags) <= 2 or now % (lag // 2) == 0)
                if due and (drift := compare(self._looks[now - lag], look)) is not None:
                    yield drift
