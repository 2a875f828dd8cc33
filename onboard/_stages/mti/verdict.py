"""Classifies a track as a mover or as clutter, from its history.

A stationary point is strongest when its Doppler is the centroid, and dark where the antenna has a null. A
mover's main lobe lies elsewhere in Doppler, and is twice as wide as any sidelobe. It must pass these tests:

- Its range walk agrees with its Doppler for some ambiguity number. That rejects chance alignments of noise.
- It is lit where the clutter lies in a null, or its Doppler rate is not the clutter's. That rejects
  stationary points on the beam's flank or in a sidelobe.
- The main lobe fits its amplitudes a thousand times better than any sidelobe does.
- It is faster than a roof's height, or the glint of two scatterers in a cell, could make a building seem.
- The beam was measured so recently that it cannot have drifted far.

With several receivers, a phase that fixed ground cannot have stands in for the second test, lowers the speed
of the fourth, and gives the place. A track can pass from when the beam's centre is near it.
"""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from onboard._geometry.terrain import Terrain
from onboard._stages.mti.bearing import PhaseFit, fit_phases
from onboard._stages.mti.cpi import CpiGeometry, is_ambiguous, lobe_sine
from onboard._stages.mti.motion import RangeHistory, TargetMotion, TargetState
from onboard._stages.mti.pattern_fit import PatternFit, TrackAmplitudes
from onboard._stages.mti.tracks import (
    BACKGROUND,
    FASTEST_MPS,
    FEWEST_DETECTIONS,
    OFFSET,
    POWER,
    SNAPSHOT,
    UNLIKE,
    TrackHistory,
    TrackKey,
)
from onboard.pipeline import Sensor

_LEAST_OBLIQUITY = 0.1  # within 6° of nadir a range says little of the place
_SPAN = 0.55  # lobes: the least of the main lobe that must have been seen
_PASSED = 0.5  # lobes past the centre, where a sidelobe would have ended
_NEAR, _LIT = 0.3, 0.85  # lobes from the centre: where a track may first be confirmed, and last reported
_MARGIN = 14.0  # of loss: the main lobe is a thousand times likelier than any sidelobe
_MANY, _LEAST_SCATTER = 8, 0.2  # detections, and the share of their assumed variance
_UNLIKE = 1.5  # the mean of `UNLIKE` below which the phases cannot show motion
_MISFIT = 6.0  # of loss for each detection: amplitudes a quarter of the peak off the pattern
# The main lobe has 0.4 of its amplitude half a lobe out, the furthest that a null can be. Clutter
# has 0.2 of a sidelobe's when the beam's direction is a tenth of a lobe wrong.
_AT_NULL = 0.25
_NULLS = 8  # further out, a stationary point would need 55 dB more than a mover of the same power
_STATIONARY_RATE = 0.1  # a forward speed under this share of the aircraft's may be an error of navigation
_GLINT = 0.4  # lobes: two scatterers in a cell can move their power peak by 0.35
_RELIEF_M = 30.0  # a roof or a treetop above the assumed ground
_DRIFT_RAD_S = math.radians(2)  # of a beam that is not being measured
_MOST_DRIFT, _NULL_DRIFT = 1.0, 0.3  # lobes; the second where only the nulls tell a mover from clutter
_FORWARD_MPS = np.linspace(-40, 40, 17)
_STEADY_MPS2 = 0.05  # the scale of a vehicle's radial acceleration; the tails are Cauchy's
_BEAM_SIGMA = 0.012  # lobes: of the beam's direction, over a passage
_VELOCITY_S = 2.0  # how long an error of the aircraft's velocity lasts
_LEAST_MPS2 = 0.003  # of the error in a Doppler rate, however good the navigation


class Rejection(Enum):
    """Why a track is not reported, for now."""

    STATIONARY = "it may be a stationary point"
    SHAPE = "it has not shown the main lobe"
    KINEMATICS = "nothing on the ground moves so"
    BEAM = "the beam's direction is not known"


@dataclass(frozen=True)
class ConfirmedTarget:
    """A mover's passage through the beam, so far; `centre` and `forward_mps` are for `TargetMotion.mover`."""

    track: TrackKey
    motion: TargetMotion
    centre: float
    forward_mps: float
    sigma_m: float  # along the track
    forward_sigma_mps: float
    t_ns: int  # of the CPI nearest to the beam's centre
    seen_ns: tuple[int, int]  # of its first and last detections
    power: float
    snr_db: float
    lit: bool
    passed: bool  # more of it would add little
    tentative: bool  # in a town only its phase tells it from the ground, so it must pass a second time

    def state(self, geometry: CpiGeometry) -> TargetState:
        return self.motion.mover(self.centre, self.forward_mps, geometry)


def classify_track(
    sensor: Sensor, history: TrackHistory, terrain: Terrain | None
) -> ConfirmedTarget | Rejection:
    detections, geometry = history.detections, history.geometries[history.peak]
    seen = ~np.isnan(detections[:, POWER])
    if seen.sum() < FEWEST_DETECTIONS:
        return Rejection.SHAPE
    range_history = RangeHistory(sensor, history)
    if (ambiguity := range_history.resolve_ambiguity()) is None:
        return Rejection.KINEMATICS
    motion = TargetMotion(sensor, history, range_history, terrain)
    if motion.obliquity < _LEAST_OBLIQUITY:
        return Rejection.KINEMATICS
    steady_mps = motion.solve()
    passing_mps = float(geometry.velocity_mps @ motion.forward)
    offsets = detections[:, OFFSET]
    like_clutter = geometry.pose.coasting or abs(steady_mps) < _STATIONARY_RATE * abs(passing_mps)
    at_rest = not ambiguity or is_ambiguous(geometry.beam)  # the clutter's own number may then be wrong
    could_be_stationary = like_clutter and at_rest and abs(offsets[history.peak]) < _NULLS
    in_doubt = could_be_stationary and not _lit_at_a_null(detections)
    phased = detections[:, SNAPSHOT] >= 0
    if in_doubt and not detections[phased, UNLIKE].sum() > _UNLIKE * phased.sum():
        return Rejection.STATIONARY

    # The Doppler rate gives the forward speed, and so the lobe's width, unless the target accelerates.
    forward_mps = np.concatenate([[steady_mps, 0], _FORWARD_MPS])
    accelerations_mps2 = motion.acceleration_mps2(forward_mps)
    penalties = 2 * np.log1p(((accelerations_mps2 - accelerations_mps2[0]) / _STEADY_MPS2) ** 2)
    angles = motion.angles(forward_mps)
    phases = fit_phases(history, angles, penalties) if phased.any() else None
    moving = phases if phases and phases.moves else None
    if in_doubt and not moving:
        return Rejection.STATIONARY
    if (shape := _fit_main_lobe(history, motion, angles, penalties, moving)) is None:
        return Rejection.SHAPE
    fit, passed = shape
    off_centre = np.abs(angles[fit.trial] - fit.centre)
    crossing = history.geometries[int(off_centre.argmin())]
    radial_mps = motion.mover(fit.centre, forward_mps[fit.trial], crossing).radial_mps
    detected = [history.geometries[k] for k in np.flatnonzero(seen).tolist()]
    drift_rad = _DRIFT_RAD_S * max(other.coasted_s for other in detected)
    if drift_rad > (_NULL_DRIFT if could_be_stationary and not moving else _MOST_DRIFT) * lobe_sine(sensor):
        return Rejection.BEAM
    if abs(radial_mps) > FASTEST_MPS:
        return Rejection.KINEMATICS
    lobe_mps = abs(passing_mps) * lobe_sine(sensor)
    relief_mps = geometry.velocity_mps @ motion.upward * _RELIEF_M / motion.range_m
    slowest_mps = abs(passing_mps) * drift_rad + math.hypot(lobe_mps * _GLINT, relief_mps)
    tentative = bool(moving and moving.among_bright_points and abs(radial_mps) < slowest_mps)
    if tentative and abs(forward_mps[fit.trial] - steady_mps) > _STATIONARY_RATE * abs(passing_mps) / 2:
        return Rejection.KINEMATICS  # its Doppler and its phase disagree, as when it hops between points
    if moving:
        slowest_mps = math.hypot(lobe_mps * math.hypot(moving.slowest, moving.sigmas * fit.sigma), relief_mps)
    # Modulo the blind speed: if the centroid's ambiguity number were wrong, all clutter would seem to move.
    if abs(math.remainder(radial_mps, sensor.wavelength_m * geometry.prf_hz / 2)) < slowest_mps:
        return Rejection.STATIONARY
    if phases and not moving and not phases.is_blind(radial_mps / lobe_mps):
        return Rejection.STATIONARY

    pose, lobe_m = geometry.pose, motion.range_m * lobe_sine(sensor)
    own_mps = pose.velocity_sigma_mps or 0.0
    # By phase, an error of the aircraft's velocity turns the bearing. By amplitude, one of the beam does.
    turned = math.hypot(own_mps / lobe_mps, _BEAM_SIGMA / 2) if moving else _BEAM_SIGMA
    sigma_m = math.hypot(lobe_m * math.hypot(fit.sigma, turned), pose.position_sigma_m or 0.0)
    forward_sigma_mps = motion.forward_sigma_mps(steady_mps, math.hypot(own_mps / _VELOCITY_S, _LEAST_MPS2))
    power, background = detections[history.peak, [POWER, BACKGROUND]].tolist()
    return ConfirmedTarget(
        track=history.track,
        motion=motion,
        centre=fit.centre,
        forward_mps=forward_mps[fit.trial],
        sigma_m=sigma_m,
        forward_sigma_mps=math.hypot(forward_sigma_mps, forward_mps[fit.trial] - steady_mps),
        t_ns=crossing.t_ns,
        seen_ns=(detected[0].t_ns, detected[-1].t_ns),
        power=power,
        snr_db=10 * math.log10(power / background),
        lit=bool(off_centre[-1] < _LIT) and not history.ended,
        passed=passed,
        tentative=tentative,
    )


def _fit_main_lobe(
    history: TrackHistory,
    motion: TargetMotion,
    angles: np.ndarray,
    penalties: np.ndarray,
    phases: PhaseFit | None,
) -> tuple[PatternFit, bool] | None:
    """Where the beam's centre lay, and whether it has passed. None unless this is surely the main lobe."""
    power, background, offsets = history.detections[:, [POWER, BACKGROUND, OFFSET]].T
    if phases:
        seen = ~np.isnan(phases.power)
        power, background = np.where(seen, phases.power, power), np.where(seen, phases.background, background)
    amplitudes = _amplitudes(power, background, history, motion.gains(), offsets[history.peak] + angles[1])
    if phases:
        fit, over_wraps = amplitudes.with_phases(angles, penalties, phases.centres, phases.losses)
    else:
        fit, over_wraps = amplitudes.main_lobe(angles, penalties), math.inf
    off_centre = angles[fit.trial] - fit.centre
    lit = off_centre[amplitudes.seen & (np.abs(off_centre) < 1)]
    if len(lit) < FEWEST_DETECTIONS or np.ptp(lit) < _SPAN:
        return None
    short = max(lit.min(), -lit.max())  # of the centre
    # With its width in doubt, only the absence of a stronger lobe to follow proves it the main one.
    sure = penalties[fit.trial] < 4
    passed = short < 0.1 and (history.ended or abs(off_centre[-1]) >= (_PASSED if sure else 1.3))
    if not passed and (not sure or short > _NEAR or (history.ended and not phases)):
        return None
    # Many amplitudes that hug the pattern show the beam to be steadier, and the target too, than is assumed.
    scatter = min(max(2 * fit.loss / len(lit), _LEAST_SCATTER), 1) if len(lit) >= _MANY else 1
    margin = scatter * max(_MARGIN, 0.5 * len(lit))
    if fit.loss > _MISFIT * len(lit) + penalties[fit.trial] or over_wraps < _MARGIN:
        return None
    return (fit, bool(passed)) if amplitudes.sidelobe_loss(angles[:2]) >= fit.loss + margin else None


def _lit_at_a_null(detections: np.ndarray) -> bool:
    """Whether it was bright while its Doppler crossed one at which all clutter is in a null."""
    lobes, power = np.floor(np.abs(detections[:, OFFSET])), detections[:, POWER]
    seen = ~np.isnan(power)
    lobes, power, rows = lobes[seen], power[seen], np.flatnonzero(seen)
    crossed = (lobes[1:] != lobes[:-1]) & (np.diff(rows) == 1)
    return bool(np.any(np.sqrt(power[1:] * power[:-1])[crossed] > _AT_NULL**2 * power.max()))


def _amplitudes(
    power: np.ndarray, background: np.ndarray, history: TrackHistory, gains: np.ndarray, offsets: np.ndarray
) -> TrackAmplitudes:
    """`offsets` says roughly where, from the centroid, the track lay in each CPI."""
    rows, seen = np.arange(len(gains)), ~np.isnan(power)
    background = np.interp(rows, rows[seen], background[seen])
    # A miss in the clutter band says nothing.
    upper_bound = np.where(np.abs(offsets) < 0.9, np.inf, 1.5 * history.thresholds * background)
    return TrackAmplitudes(power / gains, background / gains, upper_bound / gains)
