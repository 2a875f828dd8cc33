"""Which drifts to believe, and whether they show an error of the path at all.

Patches that disagree with the rest, such as vehicles, are weighted down. An error counts as found only if
patches at five ranges (or half those of a small swath) show a drift more often than chance would, and a fit
explains three times as much of the drift as chance would.
"""

from collections.abc import Sequence

import numpy as np

from onboard._stages.autofocus.drift import LookDrift

CONVINCING = 3.0
_OUTLIER = 4.0  # standard deviations
_QUORUM = 4  # patches whose median no vehicle can set
_FEWEST_MEASUREMENTS = 8
_CHANCE_SHARE = 0.02  # of the drifts: speckle alone shows one at a given range in under half as many


def is_textured(drifts: Sequence[LookDrift]) -> bool:
    """Whether enough ranges show something. A few lone points may be boats or cars, and prove nothing."""
    if not drifts:
        return False
    range_blocks, counts = np.unique(
        np.concatenate([drift.range_blocks for drift in drifts]), return_counts=True
    )
    # One look's chance likeness can show in all its pairs.
    by_chance = 1 + max(drift.pairs for drift in drifts) + _CHANCE_SHARE * len(drifts)
    showing = range_blocks[counts > by_chance]
    # One point may lie across the border of two range blocks, so a run of them counts for one less.
    runs = np.split(showing, np.flatnonzero(np.diff(showing) > 1) + 1)
    ranges = sum(max(len(run) - 1, 1) for run in runs if len(run))
    wanted = min(5, max(drift.blocks_searched for drift in drifts) // 2)
    return bool(counts.sum() >= _FEWEST_MEASUREMENTS and ranges >= wanted)


def median(values: np.ndarray) -> float:
    """For so few values, numpy's own spends most of its time on checks."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def robust_sigma(values: np.ndarray) -> float:
    """A standard deviation about zero that outliers do not raise."""
    return median(np.abs(values)) / 0.675


def sigmas_mps(drifts: Sequence[LookDrift]) -> np.ndarray:
    """Of all their patches, with a floor, since one bright point must not rule."""
    sigma_mps = np.concatenate([drift.sigma_mps for drift in drifts])
    return np.maximum(sigma_mps, median(sigma_mps) / 2)


def shared_mps(drifts: Sequence[LookDrift], values_mps: np.ndarray) -> np.ndarray:
    """For each patch, the size of value that those of its drift share; 0 if they are too few to trust."""
    counts = [len(drift.sigma_mps) for drift in drifts]
    each_mps = np.split(np.abs(values_mps), np.cumsum(counts)[:-1])
    return np.repeat([median(each) if len(each) >= _QUORUM else 0 for each in each_mps], counts)


def robust_weights(residuals_mps: np.ndarray, sigma_mps: np.ndarray, usual_mps: np.ndarray) -> np.ndarray:
    """Inverse variances, in which a residual of several times the usual size counts for almost nothing."""
    return (sigma_mps * (1 + (residuals_mps / (_OUTLIER * usual_mps)) ** 2)) ** -2


def misfit(sigmas: np.ndarray, scatter: float) -> float:
    """The sum of the squares of some residuals, in standard deviations, to which outliers add little."""
    scale = _OUTLIER * scatter / 2
    return float(scale**2 * np.log1p((sigmas / scale) ** 2).sum())


def evidence(before: float, after: float, count: float, freedom: float) -> float:
    """How much of the misfit a fit explains, against what chance would: about 1 if there is no error."""
    spare = count - freedom
    return (before - after) / max(freedom, 1) / max(after / spare, 1) if spare > 4 else 0.0
