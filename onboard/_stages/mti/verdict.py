"""Decides whether a track is a mover, from its history.

A fixed point is strongest when its Doppler is the centroid, and dark where the antenna has a null.
A mover's main lobe lies elsewhere in Doppler, and is twice as wide as anything's sidelobe.
"""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from onboard._geometry.terrain import Terrain
from onboard._stages.mti.cpi import lobe_sine
from onboard._stages.mti.lobes import Amplitudes
from onboard._stages.mti.motion import Course, Motion
from onboard._stages.mti.tracks import BACKGROUND, FASTEST_MPS, FEWEST_HITS, OFFSET, POWER, History
from onboard.pipeline import Sensor

_LEAST_OBLIQUITY = 0.1  # within 6° of nadir a range says little of the place
_SPAN = 0.55  # lobes: the least of the main lobe that must have been seen
_PASSED = 0.5  # lobes past the centre, where a sidelobe would have ended
_MARGIN = 14.0  # of loss: the main lobe is a thousand times likelier than any sidelobe
_MISFIT = 6.0  # of loss a hit: amplitudes a quarter of the peak off the pattern
# The main lobe has 0.4 of its amplitude half a lobe out, the furthest that a null can be. Fixed
# ground has 0.2 of a sidelobe's when the beam's direction is a tenth of a lobe wrong.
_AT_NULL = 0.25
_NULLS = 8  # further out, a fixed point would need 55 dB more than a mover of the same power
_FIXED_RATE = 0.1  # a forward speed under this share of the aircraft's may be an error of navigation
_TWINKLE = 0.4  # lobes: two scatterers in a cell can move their power peak by 0.35
_RELIEF_M = 30.0  # a roof or a treetop above the assumed ground
_DRIFT_RAD_S = math.radians(2)  # of a beam that is not being measured
_MOST_DRIFT, _NULL_DRIFT = 1.0, 0.3  # lobes; the second where only the nulls tell a mover from fixed ground
_FORWARD_MPS = np.linspace(-40, 40, 17)
_STEADY_MPS2 = 0.05  # the scale of a vehicle's radial acceleration; the tails are Cauchy's


class Doubt(Enum):
    """Why a track is not reported, for now."""

    FIXED = "it may be fixed ground"
    SHAPE = "it has not shown the main lobe"
    COURSE = "nothing on the ground moves so"
    BEAM = "the beam's direction is not known"


@dataclass(frozen=True)
class Passage:
    """A mover's passage through the beam; `centre` and `forward_mps` are for `Motion.mover`."""

    motion: Motion
    centre: float
    forward_mps: float
    t_ns: int  # of the spectrum nearest to the beam's centre
    power: float
    snr_db: float


def judge(sensor: Sensor, history: History, terrain: Terrain | None) -> Passage | Doubt:
    hits, view = history.hits, history.views[history.peak]
    seen = ~np.isnan(hits[:, POWER])
    if seen.sum() < FEWEST_HITS:
        return Doubt.SHAPE
    course = Course(sensor, history)
    if (fold := course.unfold()) is None:
        return Doubt.COURSE
    motion = Motion(sensor, history, course, terrain)
    if motion.obliquity < _LEAST_OBLIQUITY:
        return Doubt.COURSE
    steady_mps = motion.solve()
    passing_mps = float(view.velocity_mps @ motion.forward)
    offsets = hits[:, OFFSET]
    like_ground = view.pose.coasting or abs(steady_mps) < _FIXED_RATE * abs(passing_mps)
    could_be_fixed = like_ground and not fold and abs(offsets[history.peak]) < _NULLS
    if could_be_fixed and not _lit_at_a_null(hits):
        return Doubt.FIXED

    # The Doppler rate gives the forward speed, and so the lobe's width, unless the target accelerates.
    forward_mps = np.concatenate([[steady_mps, 0], _FORWARD_MPS])
    accelerations_mps2 = motion.acceleration_mps2(forward_mps)
    penalties = 2 * np.log1p(((accelerations_mps2 - accelerations_mps2[0]) / _STEADY_MPS2) ** 2)
    angles = motion.angles(forward_mps)
    amplitudes = _amplitudes(history, motion.gains(), offsets[history.peak] + angles[1])
    fit = amplitudes.main_lobe(angles, penalties)
    off_centre = angles[fit.which] - fit.centre
    lit = off_centre[seen & (np.abs(off_centre) < 1)]
    if len(lit) < FEWEST_HITS or np.ptp(lit) < _SPAN or not lit.min() - 0.1 < 0 < lit.max() + 0.1:
        return Doubt.SHAPE
    # With its width in doubt, only the absence of a stronger lobe to follow proves it the main one.
    if not history.ended and abs(off_centre[-1]) < (_PASSED if penalties[fit.which] < 4 else 1.3):
        return Doubt.SHAPE
    margin = max(_MARGIN, 0.5 * len(lit))
    if (
        fit.loss > _MISFIT * len(lit) + penalties[fit.which]
        or amplitudes.sidelobe_loss(angles[:2]) < fit.loss + margin
    ):
        return Doubt.SHAPE

    crossing = history.views[int(np.abs(off_centre).argmin())]
    radial_mps = motion.mover(fit.centre, forward_mps[fit.which], crossing).radial_mps
    drift_rad = _DRIFT_RAD_S * max(
        other.coasted_s for other, hit in zip(history.views, seen, strict=True) if hit
    )
    if drift_rad > (_NULL_DRIFT if could_be_fixed else _MOST_DRIFT) * lobe_sine(sensor):
        return Doubt.BEAM
    if abs(radial_mps) > FASTEST_MPS:
        return Doubt.COURSE
    slowest_mps = abs(passing_mps) * drift_rad + math.hypot(
        passing_mps * _TWINKLE * lobe_sine(sensor),
        view.velocity_mps @ motion.upward * _RELIEF_M / motion.range_m,
    )
    # On any fold: were the centroid's own fold wrong, all the ground would seem to move.
    if abs(math.remainder(radial_mps, sensor.wavelength_m * view.prf_hz / 2)) < slowest_mps:
        return Doubt.FIXED
    power, background = hits[history.peak, [POWER, BACKGROUND]]
    return Passage(
        motion, fit.centre, forward_mps[fit.which], crossing.t_ns, power, 10 * math.log10(power / background)
    )


def _lit_at_a_null(hits: np.ndarray) -> bool:
    """Whether it was bright while its Doppler crossed one at which all fixed ground is dark."""
    lobes, power = np.floor(np.abs(hits[:, OFFSET])), hits[:, POWER]
    seen = ~np.isnan(power)
    lobes, power, rows = lobes[seen], power[seen], np.flatnonzero(seen)
    crossed = (lobes[1:] != lobes[:-1]) & (np.diff(rows) == 1)
    return bool(np.any(np.sqrt(power[1:] * power[:-1])[crossed] > _AT_NULL**2 * power.max()))


def _amplitudes(history: History, gains: np.ndarray, offsets: np.ndarray) -> Amplitudes:
    """`offsets` says roughly where, from the centroid, the track lay in each spectrum."""
    power, rows = history.hits[:, POWER], np.arange(len(gains))
    seen = ~np.isnan(power)
    background = np.interp(rows, rows[seen], history.hits[seen, BACKGROUND])
    # A miss in the clutter band says nothing.
    ceiling = np.where(np.abs(offsets) < 0.9, np.inf, 1.5 * history.thresholds * background)
    return Amplitudes(power / gains, background / gains, ceiling / gains)
