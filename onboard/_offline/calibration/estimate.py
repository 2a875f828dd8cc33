"""How far the sharpest errors can be trusted."""

import math
from typing import NamedTuple

import numpy as np

from onboard._offline.calibration.search import CLEARLY_SHARPER, Candidate, search
from onboard._offline.calibration.trials import Trials

_LEAST_BLUR_RAD = 0.1
_DRAWS = 200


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


def estimate_errors(trials: Trials) -> Estimate | None:
    """None if no point is bright enough."""
    if not (candidates := search(trials)):
        return None
    best, rivals_s = candidates[0], np.array([each.errors[0] for each in candidates[1:]])
    offset_s, per_m = best.errors.tolist()
    aperture_s = float(np.median([np.ptp(each.t_s) for each in best.apertures]))
    # Points that share an aperture share the navigation's errors, so they count as one.
    parts = np.unique([each.point.t_s // aperture_s for each in best.apertures], return_inverse=True)[1]
    offset_sigma_s, sigma_per_m = np.maximum(_from_blur(trials, best, parts), _bootstrap(trials, best, parts))
    any_per_m = np.r_[per_m, np.linspace(trials.bounds[0, 1], trials.bounds[1, 1], 200)]
    steady = trials.sharpness(best.apertures, offset_s, any_per_m, steady=True).mean(axis=0).max()
    near = abs(rivals_s - offset_s) < aperture_s / 2  # the same sway, matched less well
    at_limit = np.isclose(best.errors, trials.bounds, rtol=1e-3, atol=0).any(axis=0)
    return Estimate(
        offset_s=offset_s,
        offset_sigma_s=float(np.max(abs(rivals_s[near] - offset_s), initial=offset_sigma_s)),
        bias_m=float(trials.bias_m(per_m)),
        bias_sigma_m=float(sigma_per_m / per_m**2),
        rival_offsets_s=rivals_s[~near].tolist(),
        shows_sway=bool(steady < best.sharpness.mean() - CLEARLY_SHARPER),
        offset_at_limit=bool(at_limit[0]),
        shows_bias=bool(not at_limit[1] and sigma_per_m < per_m / 6),
        points=len(best.apertures),
        aperture_s=aperture_s,
    )


def _from_blur(trials: Trials, best: Candidate, parts: np.ndarray) -> np.ndarray:
    """The errors' deviations if the blur that is left lies as much in them, once for each part."""
    information = trials.information(best.apertures, best.errors)
    # (points, 2): each counts for as much as it tells, which is nothing while the platform stands.
    shares = information.diagonal(axis1=1, axis2=2) + 1e-30
    shares = shares / shares.sum(axis=0)
    blur_rad = np.maximum([each.blur_rad for each in best.focused] @ shares, _LEAST_BLUR_RAD)
    averaging = [np.linalg.norm(np.bincount(parts, each)) for each in shares.T]
    return blur_rad * trials.per_radian(information.mean(axis=0)) * averaging


def _bootstrap(trials: Trials, best: Candidate, parts: np.ndarray) -> np.ndarray:
    """The errors' deviations when the parts of the flight are drawn again at random."""
    count, (offsets_s, per_m) = parts.max() + 1, trials.axes(best.errors, 2 * best.reach, 25)
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _DRAWS)[:, parts]
    sharpness = draws @ trials.sharpness(best.apertures, offsets_s, per_m).reshape(len(parts), -1)
    rows, columns = np.divmod(sharpness.argmax(axis=1), len(per_m))
    return np.array([offsets_s[rows].std(), per_m[columns].std()]) * math.sqrt(count / max(count - 1, 1))
