"""Where a new look lies among the earlier ones, from all its patches and lags together.

Faint ground shows no peak in any one patch of any one pair. But each look has one place, its drift in bins
from some first look. Once those of the earlier looks are known, the new look's curves can be added in line.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from onboard._stages.autofocus.correlation import SIGNIFICANT, Expectation
from onboard._stages.autofocus.drift import LookPair

# In standard deviations.
_LOUDEST = 4.0  # that one range block can add, so that no vehicle leads
_SHOWING, _POSSIBLE = 2.0, 3.0  # of a range block over all its pairs: at the look's place, and at any
_STRIDE_BINS = 1.5  # the usual move from one look to the next
_JURY = 4  # pairs, enough to overrule a peak that only one of them has


def locate(
    pairs: Sequence[LookPair], earlier_bins: Sequence[float], last_bins: float
) -> tuple[float, list[Expectation]]:
    """The look's place, and what to expect of each pair's patches. Where nothing shows it stays `last_bins`.

    `earlier_bins` are the places of the pairs' first looks.
    """
    counts = [len(pair.rows) for pair in pairs]
    scores = np.concatenate([pair.curves.scores for pair in pairs])
    unmoved_bins = np.repeat(last_bins - np.array(earlier_bins), counts)
    _, block = np.unique(np.concatenate([pair.range_blocks for pair in pairs]), return_inverse=True)
    members = (np.arange(block.max() + 1)[:, None] == block) & scores.any(axis=1)
    by_range = members @ _shifted(scores, unmoved_bins) / np.sqrt(np.maximum(members.sum(axis=1), 1))[:, None]
    loudest = by_range.max(axis=1)
    possible = (loudest[block] > _POSSIBLE) | (len(pairs) < _JURY)
    sure = np.maximum(loudest[block], scores.max(axis=1)) > SIGNIFICANT
    shares = _LOUDEST / np.maximum(loudest, _LOUDEST) * members.any(axis=1)
    if (move_bins := _move_bins(shares @ by_range / max(np.sqrt(shares @ shares), 1e-30))) is None:
        move_bins, shifts_bins = 0.0, np.full(len(block), np.nan)
    else:
        shows = by_range[block, round(move_bins) + scores.shape[1] // 2] > _SHOWING
        shifts_bins = np.where(shows, unmoved_bins + move_bins, np.nan)
    spans = [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]
    return last_bins + move_bins, [
        Expectation(possible[span], sure[span], shifts_bins[span]) for span in spans
    ]


def _shifted(scores: np.ndarray, by_bins: np.ndarray) -> np.ndarray:
    """Each row with its own shift taken out, and zero beyond its ends."""
    steps = np.rint(by_bins).astype(int)[:, None] + np.arange(scores.shape[1])
    within = np.clip(steps, 0, scores.shape[1] - 1)
    return np.take_along_axis(scores, within, axis=1) * (steps == within)


def _move_bins(scores: np.ndarray) -> float | None:
    """The likeliest peak, from the middle; None if chance could have made it. A far one must be higher."""
    moves_bins = np.arange(len(scores)) - len(scores) // 2
    odds = scores * np.abs(scores) - (moves_bins / _STRIDE_BINS) ** 2
    best = 1 + int(odds[1:-1].argmax())
    before, peak, after = odds[best - 1 : best + 2]
    if peak <= max(SIGNIFICANT**2, before, after):
        return None
    return float(moves_bins[best] + (after - before) / (2 * (2 * peak - before - after)))
