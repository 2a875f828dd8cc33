"""The errors that make the bright points sharpest.

A short aperture is forgiving, so all errors can be tried on it in coarse steps. The aperture is then doubled
and the steps refined, around each of the best few, until the beam or the navigation's own errors end the
gain.
"""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from onboard._offline.calibration.scatterers import Focus, PointAperture
from onboard._offline.calibration.trials import Trials

CLEARLY_SHARPER = math.log(1.15)
_STEP_RAD, _STEPS_KEPT = 0.4, 3.0  # RMS phase from one trial to the next, and the next level's reach in them
_MOST_TRIALS, _MOST_DELAYS, _MOST_CANDIDATES = 12_000, 60, 6
_LEAST_CONTRAST = 30.0  # speckle reaches it once in 10⁹ cells
_LEAST_POWER_KEPT = 0.65  # by an aperture twice as long


class Candidate(NamedTuple):
    """A peak of sharpness, with how far from it a longer aperture's may lie. The rest is for each point."""

    errors: np.ndarray
    reach: np.ndarray
    apertures: list[PointAperture]
    focused: list[Focus]
    sharpness: np.ndarray

    def only(self, chosen: np.ndarray) -> "Candidate":
        apertures, focused = list(compress(self.apertures, chosen)), list(compress(self.focused, chosen))
        return Candidate(self.errors, self.reach, apertures, focused, self.sharpness[chosen])


def search(trials: Trials) -> list[Candidate]:
    """The sharpest, and then its rivals. None at all if no point is bright enough."""
    if not trials.points:
        return []
    span_s, (least, greatest) = trials.shortest_s, trials.bounds
    apertures = [trials.aperture(point, span_s) for point in trials.points]
    best = _survivors(_peaks(trials, apertures, (least + greatest) / 2, (greatest - least) / 2))
    while best and span_s < trials.longest_s(best[0].errors):
        span_s, found = 2 * span_s, []
        for each in best:
            apertures = [trials.aperture(focus.scatterer, span_s, each.errors) for focus in each.focused]
            found += _peaks(trials, apertures, each.errors, each.reach)
        kept = [
            new.power / old.power for new, old in zip(_sharpest(found).focused, best[0].focused, strict=True)
        ]
        if np.median(kept) < _LEAST_POWER_KEPT or not (found := _survivors(found)):
            break
        best = found
    return best


def _peaks(
    trials: Trials, apertures: list[PointAperture], middle: np.ndarray, reach: np.ndarray
) -> list[Candidate]:
    """The best few within reach."""
    tried = [middle + reach * [share, 0] for share in (-0.7, -0.3, 0, 0.3, 0.7)]
    information = np.mean([trials.information(apertures, errors) for errors in tried], axis=(0, 1))
    counts = np.maximum(2 * reach * np.sqrt(information.diagonal()) / _STEP_RAD, 4)
    counts[1] = min(counts[1], _MOST_DELAYS)
    counts[0] = min(counts[0], _MOST_TRIALS / counts[1])
    steps = 2 * reach / counts
    onward = _STEPS_KEPT * np.maximum(_STEP_RAD * trials.per_radian(information), steps)
    onward = np.minimum(onward, np.ptp(trials.bounds, axis=0))
    offsets_s, per_m = trials.axes(middle, reach, np.ceil(counts).astype(int) + 1)
    sharpness = trials.sharpness(apertures, offsets_s, per_m).mean(axis=0)
    profile = sharpness.max(axis=1)
    least = profile.max() - 3 * CLEARLY_SHARPER
    peaks = find_peaks(np.pad(profile, 1, constant_values=-np.inf), least, distance=_STEPS_KEPT)[0] - 1
    return [
        _refined(
            trials, apertures, np.array([offsets_s[peak], per_m[sharpness[peak].argmax()]]), steps, onward
        )
        for peak in peaks[np.argsort(-profile[peaks])][:_MOST_CANDIDATES]
    ]


def _refined(
    trials: Trials, apertures: list[PointAperture], errors: np.ndarray, steps: np.ndarray, reach: np.ndarray
) -> Candidate:
    for finer in (1, 4):
        offsets_s, per_m = trials.axes(errors, steps / finer, 9)
        sharpness = trials.sharpness(apertures, offsets_s, per_m)
        row, column = np.unravel_index(sharpness.mean(axis=0).argmax(), sharpness.shape[1:])
        errors = np.array([offsets_s[row], per_m[column]])
    focused = [each.focus(trials.ranges_m(each.point, each.t_s, *errors)[0, 0]) for each in apertures]
    return Candidate(errors, reach, apertures, focused, sharpness[:, row, column])


def _sharpest(candidates: list[Candidate]) -> Candidate:
    return max(candidates, key=lambda each: each.sharpness.mean())


def _survivors(candidates: list[Candidate]) -> list[Candidate]:
    """The sharpest first, with its distinct rivals. Only the points that it shows to be bright are kept."""
    bright = np.array([each.contrast > _LEAST_CONTRAST for each in _sharpest(candidates).focused])
    if not bright.any():
        return []
    ranked = sorted((each.only(bright) for each in candidates), key=lambda each: -each.sharpness.mean())
    kept: list[Candidate] = []
    for each in ranked:
        distinct = all(abs(each.errors[0] - other.errors[0]) > other.reach[0] for other in kept)
        if distinct and each.sharpness.mean() > ranked[0].sharpness.mean() - CLEARLY_SHARPER:
            kept.append(each)
    return kept[:_MOST_CANDIDATES]
