"""Cross-correlating two registered images along their rows, patch by patch, and finding the peaks."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import float32, int64

from onboard._kernels.cpu import simd
from onboard._kernels.cpu.jit import given, kernel, written
from onboard._stages.autofocus.looks import BINS_PER_CELL

ROWS_PER_GROUP = 2  # a group's speckle is independent of the next one's
_REACH = round(3 * BINS_PER_CELL) + 2
_COLUMNS_PER_SECTOR, _MOST_SECTORS = 80, 5
SIGNIFICANT, _FAINT = 3.8, 1.0  # standard deviations
_NEAR_STEPS = 2.5
_FINEST_STEPS = 0.03  # of a curve: interpolation is no truer than this


@kernel(given(float32, 2), given(float32, 2), given(float32, 3), given(int64, 2), written(float32, 4))
def _correlate(a: Any, b: Any, shares: Any, spans: Any, curves: Any) -> None:
    first, second, weights = simd.pointer(a), simd.pointer(b), simd.pointer(shares)
    range_blocks, sectors, groups, lags = curves.shape
    for group in range(range_blocks * groups):
        for sector in range(sectors):
            for lag in range(lags):
                total, shared = simd.splat(0.0), (sector * lags + lag) * a.shape[1]
                for x in range(spans[sector, 0], spans[sector, 1], simd.LANES):
                    product = simd.splat(0.0)
                    for row in range(ROWS_PER_GROUP * group, ROWS_PER_GROUP * (group + 1)):
                        later = simd.load(second, row * b.shape[1] + x + lag)
                        product = simd.fma(simd.load(first, row * a.shape[1] + x), later, product)
                    total = simd.fma(product, simd.load(weights, shared + x), total)
                curves[group // groups, sector, group % groups, lag] = simd.sum_lanes(total)


def correlate(a: np.ndarray, b: np.ndarray, weight: np.ndarray, height: int) -> tuple[np.ndarray, np.ndarray]:
    """The curves (patches, groups of rows, lags) of two weighted images, and each patch's (row, column).

    A patch is `height` rows by one sector of the columns.
    """
    range_blocks, columns = len(a) // height, a.shape[1]
    shares, spans = _sectors(columns)
    sectors, lags, padded = shares.shape
    first, second = (np.zeros((len(a), width), np.float32) for width in (padded, padded + 2 * _REACH))
    np.multiply(a, weight, out=first[:, :columns])
    np.multiply(b, weight, out=second[:, _REACH : _REACH + columns])
    curves = np.empty((range_blocks, sectors, height // ROWS_PER_GROUP, lags), np.float32)
    _correlate(first, second, shares, spans, curves)
    range_block, sector = np.divmod(np.arange(range_blocks * sectors), sectors)
    middles = np.column_stack([(range_block + 0.5) * height, (sector + 0.5) * columns / sectors - 0.5])
    return curves.reshape(range_blocks * sectors, -1, lags), middles


@lru_cache(maxsize=128)
def _sectors(columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Each one's share (sectors, lags, columns) in a product, and its span, which starts a vector.

    A product belongs halfway between its pixels, so no edge pulls a peak.
    """
    sectors = min(max(round(columns / _COLUMNS_PER_SECTOR), 1), _MOST_SECTORS)
    halfway = np.arange(columns + -columns % simd.LANES) + (np.arange(-_REACH, _REACH + 1)[:, None] + 1) / 2
    within = (
        np.clip(halfway * sectors / columns, 0.5, sectors - 0.5) - np.arange(sectors)[:, None, None] - 0.5
    )
    shares = np.clip(0.5 + 8 * (0.5 - np.abs(within)), 0, 1).astype(np.float32)
    used = [np.flatnonzero(each.any(axis=0)) for each in shares]
    return shares, np.array([(each[0] - each[0] % simd.LANES, each[-1] + 1) for each in used])


class Expectation(NamedTuple):
    """For each set of curves: whether it can have a peak, whether it surely has, and at what step, or NaN."""

    possible: np.ndarray
    sure: np.ndarray
    step: np.ndarray


class Curves:
    """Sets of independent curves (sets, curves, steps). Their disagreement tells the noise of each set's sum.

    Attributes:
        scores: (sets, steps less four): how sharply each sum peaks at each step, in standard deviations.
    """

    def __init__(self, curves: np.ndarray, alike: bool = False) -> None:
        """Sets that are `alike` have about the same noise, which a small set estimates poorly by itself."""
        self._curves, sets = curves, len(curves)
        heights = 2 * curves[..., 2:-2] - curves[..., :-4] - curves[..., 4:]
        self._slopes = (curves[..., 3:-1] - curves[..., 1:-3]) / 2
        sigma, self._slope_sigma = _sigma_of_sum(np.concatenate([heights, self._slopes])).reshape(2, sets)
        sigma = np.maximum(sigma, np.sort(sigma)[sets // 2] if alike else 0)
        self.scores = heights.sum(axis=1) / np.maximum(sigma, 1e-30)[:, None]

    def peaks(
        self, significant: float = SIGNIFICANT, expected: Expectation | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where each set's sum peaks, in steps from the middle, and the standard deviation of that.

        It is infinite where the score is not `significant`. A faint peak is enough near where one is
        `expected`.
        """
        curves, (sets, steps) = self._curves, self.scores.shape
        total, every = curves[..., 2:-2].sum(axis=1), np.arange(sets)
        best = total.argmax(axis=1)
        stands_out = self.scores[every, best] > significant
        if expected is not None:
            stands_out &= expected.possible
            is_near = np.abs(np.arange(steps) - steps // 2 - expected.step[:, None]) <= _NEAR_STEPS
            best = np.where(stands_out, best, np.where(is_near, total, -np.inf).argmax(axis=1))
            stands_out |= is_near[every, best] & (self.scores[every, best] > _FAINT)
        slopes = self._slopes[every, :, best]
        bends = 2 * (curves[every, :, best + 2] - curves[every, :, best + 1] - slopes)
        bend = np.maximum(bends.sum(axis=1), 1e-30)
        offset = np.clip(slopes.sum(axis=1) / bend, -1, 1)
        scatter = np.sqrt(np.sum((slopes - offset[:, None] * bends) ** 2, axis=1))
        sigma = np.hypot(np.maximum(scatter, self._slope_sigma) / bend, _FINEST_STEPS)
        return best + offset - steps // 2, np.where(stands_out & (np.abs(offset) <= 0.5), sigma, np.inf)


def _sigma_of_sum(curves: np.ndarray) -> np.ndarray:
    """The standard deviation of the sum of each set's curves, which a few strong ones do not raise."""
    sets, count, steps = curves.shape
    ordered = np.sort(curves, axis=1)
    median = (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2
    deviations = np.sort(np.abs(ordered - median[:, None]).reshape(sets, -1), axis=1)
    # Of the curves that hold something: a patch may lie partly outside the swath.
    empty = count * steps - np.count_nonzero(curves.reshape(sets, -1), axis=1)
    picks = np.minimum(empty + 0.8 * (count * steps - empty), count * steps - 1).astype(int)
    return deviations[np.arange(sets), picks] * count / np.sqrt(max(count - 1, 1)) / 1.28
