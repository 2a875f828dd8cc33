"""The clock offset and the range bias that make the bright points sharpest.

A short aperture is forgiving, so all offsets and biases can be tried on it in coarse steps. The aperture is
then doubled and the steps refined, around each of the best few, until the beam or the navigation's own errors
end the gain. The bias is searched as 1/R of a middling point, in which the curvature is linear.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from onboard._offline.calibration.echoes import HeldEchoes
from onboard._offline.calibration.path import SampledPath
from onboard._offline.calibration.scatterers import (
    FEWEST_PULSES,
    Focus,
    PointAperture,
    RangeModel,
    Scatterer,
    pick_scatterers,
)

_STEP_RAD, _STEPS_KEPT = 0.4, 3.0  # RMS phase from one trial to the next, and the next level's reach in them
_MOST_TRIALS, _TRIALS_AT_ONCE, _MOST_CANDIDATES = 12_000, 2000, 6
_CLEARLY_SHARPER = math.log(1.15)
_LEAST_CONTRAST = 30.0  # speckle reaches it once in 10⁹ cells
_LEAST_POWER_KEPT = 0.65  # by an aperture twice as long
_LEAST_BLUR_RAD = 0.1
_WIDEST_RAD, _DRAWS = 1.0, 200


class Estimate(NamedTuple):
    """What to add to the clock offset, and by how much the ranges are too long.

    Attributes:
        rival_offsets_s: Other offsets that are nearly as sharp.
        shows_sway: Whether the path is clearly sharper than a straight, steady one.
        offset_at_limit: Whether it lies at an end of what was searched.
        shows_bias: Whether that lies within the search, and is known to a part of the range.
    """

    offset_s: float
    offset_sigma_s: float
    bias_m: float
    bias_sigma_m: float
    rival_offsets_s: list[float]
    shows_sway: bool
    offset_at_limit: bool
    shows_bias: bool
    points: int
    aperture_s: float


class _Candidate(NamedTuple):
    """`errors` and `reach` are each an offset and a 1/R. The others have an entry for each point."""

    errors: np.ndarray
    reach: np.ndarray
    apertures: list[PointAperture]
    focused: list[Focus]
    sharpness: np.ndarray

    def only(self, chosen: np.ndarray) -> "_Candidate":
        rows = np.flatnonzero(chosen).tolist()
        lists = [self.apertures[row] for row in rows], [self.focused[row] for row in rows]
        return _Candidate(self.errors, self.reach, *lists, self.sharpness[rows])


class SharpnessSearch:
    """`path` counts its time as `echoes` do."""

    def __init__(self, echoes: HeldEchoes, path: SampledPath) -> None:
        sensor, self._echoes = echoes.sensor, echoes
        self._speed_mps = max(path.cruise_mps, 1e-6)
        self._above_m = abs(float(np.median(np.interp(echoes.t_s, path.t_s, path.above_m))))
        self._model = RangeModel(path, self._glance_s(path))
        self._points = pick_scatterers(echoes, self._model.glance_s, self._speed_mps)
        self._range_m = float(np.median([each.range_m for each in self._points] or sensor.ranges_m))
        self._beam_rad = _WIDEST_RAD / 2 if sensor.spot else min(sensor.az_beamwidth_rad, _WIDEST_RAD)

    def _glance_s(self, path: SampledPath) -> float:
        """The time in which the range's curvature, with the path's own, makes a phase of π."""
        sensor, t_s = self._echoes.sensor, self._echoes.t_s
        range_m = max(float(np.percentile(sensor.ranges_m, 30)), self._above_m)
        glance_s = math.sqrt(2 * sensor.wavelength_m * range_m) / self._speed_mps
        sampled_s = path.t_s[1:-1:20]
        for _ in range(3):
            sway_mps = path.velocity_mps(sampled_s + glance_s / 4, glance_s / 2)
            sway_mps -= path.velocity_mps(sampled_s - glance_s / 4, glance_s / 2)
            sway_mps2 = math.sqrt(np.mean(sway_mps**2)) * 2 / glance_s
            glance_s = math.sqrt(2 * sensor.wavelength_m / (self._speed_mps**2 / range_m + sway_mps2))
        return max(min(glance_s, t_s[-1] / 3), (FEWEST_PULSES + 2) * t_s[-1] / len(t_s), 1e-6)

    def run(self, reach_s: float) -> Estimate | None:
        """Offsets up to `reach_s` either way are tried. None if no point is bright enough."""
        if not self._points:
            return None
        nearest_m, furthest_m = max(self._above_m, self._range_m / 8), 2 * max(self._range_m, self._above_m)
        # Only offsets at which the log covers the middle of the echoes.
        covered_s = self._model.path.t_s[[1, -2]] - np.median([each.t_s for each in self._points])
        self._bounds = np.column_stack([covered_s.clip(-reach_s, reach_s), [1 / furthest_m, 1 / nearest_m]])
        aperture_s = 1.5 * self._model.glance_s
        apertures = [self._aperture(point, aperture_s, None) for point in self._points]
        best = _survivors(
            self._search(apertures, self._bounds.mean(axis=0), np.ptp(self._bounds, axis=0) / 2)
        )
        while best and aperture_s < min(self._echoes.t_s[-1] * 2, self._dwell_s(best[0])):
            found = []
            for each in best:
                apertures = [
                    self._aperture(one.scatterer, 2 * aperture_s, each.errors) for one in each.focused
                ]
                found += self._search(apertures, each.errors, each.reach)
            sharpest = max(found, key=lambda each: each.sharpness.sum())
            kept = [new.power / old.power for new, old in zip(sharpest.focused, best[0].focused, strict=True)]
            if np.median(kept) < _LEAST_POWER_KEPT or not (found := _survivors(found)):
                break
            best, aperture_s = found, 2 * aperture_s
        return self._estimate(best) if best else None

    def _dwell_s(self, candidate: _Candidate) -> float:
        return self._beam_rad / candidate.errors[1] / self._speed_mps

    def _ranges_m(
        self, point: Scatterer, t_s: np.ndarray, offsets_s: object, per_m: object, steady: bool = False
    ) -> np.ndarray:
        biases_m = self._range_m - 1 / np.array(per_m, float, ndmin=1)
        return self._model.ranges_m(point, t_s, np.array(offsets_s, float, ndmin=1), biases_m, steady)

    def _aperture(self, point: Scatterer, span_s: float, errors: np.ndarray | None) -> PointAperture:
        """Without `errors` it follows only the point's range rate."""
        dwell_s = max(self._beam_rad * point.range_m / self._speed_mps, self._model.glance_s)
        rows = self._echoes.rows(point.t_s, max(min(span_s, dwell_s), 1.5 * self._model.glance_s))
        t_s = self._echoes.t_s[rows]
        if errors is None:
            return PointAperture(
                self._echoes, point, rows, point.range_m + point.rate_mps * (t_s - point.t_s)
            )
        return PointAperture(self._echoes, point, rows, self._ranges_m(point, t_s, *errors)[0, 0])

    def _information(self, apertures: list[PointAperture], errors: np.ndarray) -> np.ndarray:
        """(points, 2, 2): the mean square of the blurring phase, for each unit of the two errors."""
        steps = np.array([self._model.glance_s / 8, errors[1] / 100])
        matrices = []
        for each in apertures:
            ranges_m = self._ranges_m(each.point, each.t_s, *(errors + steps * [[-1], [0], [1]]).T)
            changes_m = np.array([ranges_m[2, 1] - ranges_m[0, 1], ranges_m[1, 2] - ranges_m[1, 0]])
            slopes = each.phases_rad(changes_m) / (2 * steps[:, None])
            matrices.append(slopes @ slopes.T)
        return np.array(matrices)

    def _covariance(self, information: np.ndarray) -> np.ndarray:
        """What the echoes do not show is left as wide as the search."""
        spans = np.ptp(self._bounds, axis=0) + 1e-9
        return np.linalg.inv(information * np.outer(spans, spans) + 1e-3 * np.eye(2)) * np.outer(spans, spans)

    def _grid(
        self, apertures: list[PointAperture], middle: np.ndarray, reach: np.ndarray, counts: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The two axes, and the sharpness (points, offsets, biases)."""
        low, high = np.clip([middle - reach, middle + reach], *self._bounds)
        offsets_s, per_m = axes = [
            np.unique(np.linspace(*each)) for each in zip(low, high, counts, strict=True)
        ]
        parts = np.array_split(offsets_s, math.ceil(len(offsets_s) * len(per_m) / _TRIALS_AT_ONCE))
        sharpness = [
            [each.sharpness(self._ranges_m(each.point, each.t_s, part, per_m)) for each in apertures]
            for part in parts
        ]
        return axes, np.concatenate(sharpness, axis=1)

    def _search(
        self, apertures: list[PointAperture], middle: np.ndarray, reach: np.ndarray
    ) -> list[_Candidate]:
        """The best few peaks within reach."""
        tried = [middle + reach * [share, 0] for share in (-0.7, -0.3, 0, 0.3, 0.7)]
        information = np.mean([self._information(apertures, errors) for errors in tried], axis=(0, 1))
        counts = np.maximum(2 * reach * np.sqrt(information.diagonal()) / _STEP_RAD, 4)
        counts[1] = min(counts[1], 60)
        counts[0] = min(counts[0], _MOST_TRIALS / counts[1]) if reach[0] else 1
        steps = 2 * reach / counts
        (offsets_s, per_m), sharpness = self._grid(apertures, middle, reach, np.ceil(counts).astype(int) + 1)
        sharpness = sharpness.mean(axis=0)
        profile = sharpness.max(axis=1)
        peaks = find_peaks(np.pad(profile, 1, constant_values=-np.inf), distance=_STEPS_KEPT)[0] - 1
        onward = (
            np.maximum(_STEP_RAD * np.sqrt(self._covariance(information).diagonal()), steps) * _STEPS_KEPT
        )
        candidates = []
        for peak in peaks[np.argsort(-profile[peaks])][:_MOST_CANDIDATES]:
            if profile[peak] < profile.max() - 3 * _CLEARLY_SHARPER:
                break
            errors = np.array([offsets_s[peak], per_m[sharpness[peak].argmax()]])
            for finer in (1, 4):
                axes, near = self._grid(apertures, errors, steps / finer, np.array([9, 9]))
                row, column = np.unravel_index(near.mean(axis=0).argmax(), near.shape[1:])
                errors = np.array([axes[0][row], axes[1][column]])
            pairs = [(each, self._ranges_m(each.point, each.t_s, *errors)[0, 0]) for each in apertures]
            focused, scores = zip(
                *((one.focus(at_m), one.sharpness(at_m)) for one, at_m in pairs), strict=True
            )
            within = np.minimum(onward, np.ptp(self._bounds, axis=0))
            candidates.append(_Candidate(errors, within, apertures, list(focused), np.array(scores)))
        return candidates

    def _sigmas(self, best: _Candidate, aperture_s: float) -> np.ndarray:
        """The greater of two. Points that share an aperture share the navigation's errors, so count as one.

        The blur that is left could as well lie in the estimate. And the estimate moves when the parts of the
        flight are drawn again at random, as a bootstrap does.
        """
        parts = np.unique([each.point.t_s // aperture_s for each in best.apertures], return_inverse=True)[1]
        count = parts.max() + 1
        information = self._information(best.apertures, best.errors)
        # (points, 2): each counts for as much as it tells, which is nothing while the platform stands.
        shares = information.diagonal(axis1=1, axis2=2) + 1e-30
        shares = shares / shares.sum(axis=0)
        blur_rad = np.maximum([each.blur_rad for each in best.focused] @ shares, _LEAST_BLUR_RAD)
        separate = [1 / np.sum(np.bincount(parts, each) ** 2) for each in shares.T]
        modelled = blur_rad * np.sqrt(self._covariance(information.mean(axis=0)).diagonal() / separate)
        axes, sharpness = self._grid(best.apertures, best.errors, 2 * best.reach, np.array([25, 25]))
        draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _DRAWS)[:, parts]
        peaks = np.unravel_index(
            (draws @ sharpness.reshape(len(parts), -1)).argmax(axis=1), sharpness.shape[1:]
        )
        scatter = [
            axis[at].std() * math.sqrt(count / max(count - 1, 1))
            for axis, at in zip(axes, peaks, strict=True)
        ]
        return np.maximum(modelled, scatter)

    def _estimate(self, candidates: list[_Candidate]) -> Estimate:
        (offset_s, per_m), _, apertures, _, sharpness = best = candidates[0]
        aperture_s = float(np.median([np.ptp(each.t_s) for each in apertures]))
        offset_sigma_s, sigma_per_m = self._sigmas(best, aperture_s)
        biases = np.r_[per_m, np.linspace(*self._bounds[:, 1], 200)]
        steady = np.mean(
            [
                each.sharpness(self._ranges_m(each.point, each.t_s, offset_s, biases, True))
                for each in apertures
            ],
            0,
        )
        # A rival within half an aperture is the same sway, matched less well.
        rivals_s = [float(each.errors[0]) for each in candidates[1:]]
        near_s = [abs(each - offset_s) for each in rivals_s if abs(each - offset_s) < aperture_s / 2]
        at_limit = np.isclose(best.errors, self._bounds, rtol=1e-3, atol=0).any(axis=0)
        return Estimate(
            float(offset_s),
            float(max([offset_sigma_s, *near_s])),
            float(self._range_m - 1 / per_m),
            float(sigma_per_m / per_m**2),
            [each for each in rivals_s if abs(each - offset_s) >= aperture_s / 2],
            bool(steady.max() < sharpness.mean() - _CLEARLY_SHARPER),
            bool(at_limit[0]),
            bool(not at_limit[1] and sigma_per_m < per_m / 6),
            len(apertures),
            aperture_s,
        )


def _survivors(candidates: list[_Candidate]) -> list[_Candidate]:
    """The sharpest first, with its distinct rivals. Only the points that it shows to be bright are kept."""
    sharpest = max(candidates, key=lambda each: each.sharpness.sum())
    if not (bright := np.array([each.contrast > _LEAST_CONTRAST for each in sharpest.focused])).any():
        return []
    ranked = sorted((each.only(bright) for each in candidates), key=lambda each: -each.sharpness.mean())
    kept: list[_Candidate] = []
    for each in ranked:
        distinct = all(abs(each.errors[0] - other.errors[0]) > other.reach[0] for other in kept)
        if distinct and each.sharpness.mean() > ranked[0].sharpness.mean() - _CLEARLY_SHARPER:
            kept.append(each)
    return kept[:_MOST_CANDIDATES]
