"""Classifies a track as a mover or as clutter, from its history.

A stationary point is strongest when its Doppler is the centroid, and dark where the antenna has a null. A
mover's main lobe lies elsewhere in Doppler, and is twice as wide as any sidelobe. It must pass these tests:

- Its range walk agrees with its Doppler for some ambiguity number. That rejects chance alignments of noise.
- It is lit where the clutter lies in a null, or its Doppler rate is not the clutter's. That rejects
  stationary points on the beam's flank or in a sidelobe.
- The main lobe fits its amplitudes a thousand times better than any sidelobe does.
- It is faster than a roof's height, or the glint of two scatterers in a cell, could make a building seem.
- The beam was measured so recently that it cannot have drifted far.
"""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from onboard._geometry.terrain import Terrain
from onboard._stages.mti.cpi import is_ambiguous, lobe_sine
from onboard._stages.mti.motion import RangeHistory, TargetMotion
from onboard._stages.mti.pattern_fit import TrackAmplitudes
from onboard._stages.mti.tracks import BACKGROUND, FASTEST_MPS, FEWEST_DETECTIONS, OFFSET, POWER, TrackHistory
from onboard.pipeline import Sensor

_LEAST_OBLIQUITY = 0.1  # within 6° of nadir a range says little of the place
_SPAN = 0.55  # lobes: the least of the main lobe that must have been seen
_PASSED = 0.5  # lobes past the centre, where a sidelobe would have ended
_MARGIN = 14.0  # of loss: the main lobe is a thousand times likelier than any sidelobe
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


class Rejection(Enum):
    """Why a track is not reported, for now."""

    STATIONARY = "it may be a stationary point"
    SHAPE = "it has not shown the main lobe"
    KINEMATICS = "nothing on the ground moves so"
    BEAM = "the beam's direction is not known"


@dataclass(frozen=True)
class ConfirmedTarget:
    """A mover's passage through the beam; `centre` and `forward_mps` are for `TargetMotion.mover`."""

    motion: TargetMotion
    centre: float
    forward_mps: float
    t_ns: int  # of the CPI nearest to the beam's centre
    power: float
    snr_db: float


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
    if could_be_stationary and not _lit_at_a_null(detections):
        return Rejection.STATIONARY

    # The Doppler rate gives the forward speed, and so the lobe's width, unless the target accelerates.
    forward_mps = np.concatenate([[steady_mps, 0], _FORWARD_MPS])
    accelerations_mps2 = motion.acceleration_mps2(forward_mps)
    penalties = 2 * np.log1p(((accelerations_mps2 - accelerations_mps2[0]) / _STEADY_MPS2) ** 2)
    angles = motion.angles(forward_mps)
    amplitudes = _amplitudes(history, motion.gains(), offsets[history.peak] + angles[1])
    fit = amplitudes.main_lobe(angles, penalties)
    off_centre = angles[fit.trial] - fit.centre
    lit = off_centre[seen & (np.abs(off_centre) < 1)]
    if len(lit) < FEWEST_DETECTIONS or np.ptp(lit) < _SPAN or not lit.min() - 0.1 < 0 < lit.max() + 0.1:
        return Rejection.SHAPE
    # With its width in doubt, only the absence of a stronger lobe to follow proves it the main one.
    if not history.ended and abs(off_centre[-1]) < (_PASSED if penalties[fit.trial] < 4 else 1.3):
        return Rejection.SHAPE
    margin = max(_MARGIN, 0.5 * len(lit))
    fits_badly = fit.loss > _MISFIT * len(lit) + penalties[fit.trial]
    if fits_badly or amplitudes.sidelobe_loss(angles[:2]) < fit.loss + margin:
        return Rejection.SHAPE

    crossing = history.geometries[int(np.abs(off_centre).argmin())]
    radial_mps = motion.mover(fit.centre, forward_mps[fit.trial], crossing).radial_mps
    drift_rad = _DRIFT_RAD_S * max(
        other.coasted_s for other, detection in zip(history.geometries, seen, strict=True) if detection
    )
    if drift_rad > (_NULL_DRIFT if could_be_stationary else _MOST_DRIFT) * lobe_sine(sensor):
        return Rejection.BEAM
    if abs(radial_mps) > FASTEST_MPS:
        return Rejection.KINEMATICS
    slowest_mps = abs(passing_mps) * drift_rad + math.hypot(
        passing_mps * _GLINT * lobe_sine(sensor),
        geometry.velocity_mps @ motion.upward * _RELIEF_M / motion.range_m,
    )
    # Modulo the blind speed: if the centroid's ambiguity number were wrong, all clutter would seem to move.
    if abs(math.remainder(radial_mps, sensor.wavelength_m * geometry.prf_hz / 2)) < slowest_mps:
        return Rejection.STATIONARY
    power, background = detections[history.peak, [POWER, BACKGROUND]]
    return ConfirmedTarget(
        motion, fit.centre, forward_mps[fit.trial], crossing.t_ns, power, 10 * math.log10(power / background)
    )


def _lit_at_a_null(detections: np.ndarray) -> bool:
    """Whether it was bright while its Doppler crossed one at which all clutter is in a null."""
    lobes, power = np.floor(np.abs(detections[:, OFFSET])), detections[:, POWER]
    seen = ~np.isnan(power)
    lobes, power, rows = lobes[seen], power[seen], np.flatnonzero(seen)
    crossed = (lobes[1:] != lobes[:-1]) & (np.diff(rows) == 1)
    return bool(np.any(np.sqrt(power[1:] * power[:-1])[crossed] > _AT_NULL**2 * power.max()))


def _amplitudes(history: TrackHistory, gains: np.ndarray, offsets: np.ndarray) -> TrackAmplitudes:
    """`offsets` says roughly where, from the centroid, the track lay in each CPI."""
    power, rows = history.detections[:, POWER], np.arange(len(gains))
    seen = ~np.isnan(power)
    background = np.interp(rows, rows[seen], history.detections[seen, BACKGROUND])
    # A miss in the clutter band says nothing.
    upper_bound = np.where(np.abs(offsets) < 0.9, np.inf, 1.5 * history.thresholds * background)
    return TrackAmplitudes(power / gains, background / gains, upper_bound / gains)
