"""Undoes the radar's motion during a sweep, so that all of its samples seem taken from one place.

A sample taken u after the sweep's middle has turned by the echo's Doppler times u, which the transform
reads as a shift in range: Doppler × duration, in cells. The shift differs from point to point, so no
phase ramp removes it. Instead, each sample is interpolated across the neighbouring sweeps, back by u.
That also removes the blur from the range's change within the sweep.

The interpolator is the least-squares one for a band of Doppler around the ground's, at the sweeps' true
times, so it serves uneven intervals and gaps too. Its taps are polynomials in u. An echo that lies n sweep
rates from that band is left n cells out of place, or fewer if the radar pauses between sweeps.
"""

import cmath
import math
from collections import deque
from functools import lru_cache

import numpy as np
import scipy.fft

from onboard._geometry.beam import elevation_axes
from onboard._geometry.earth import to_ecef
from onboard._geometry.pose import Pose
from onboard._kernels.dechirp import TAPS, TERMS
from onboard._stages.compress.sweeps import SweepPlan
from onboard.pipeline import Sensor

REACH = TAPS // 2
_BAND = 0.8  # of the sweep rate
_NOISE = 1e-3  # bounds the taps where neighbours are missing
_STEPS = 256  # in an interval: times are rounded to these, so that the taps can be reused
_ABSENT = np.iinfo(np.int32).max
_NODES = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)  # Chebyshev's, of which the middle one is 0
_LEAST_SHIFT_CELLS = 0.01
_WIDEST_MEASURED_RAD = math.radians(20)
_CENTROID_NS, _CENTROID_SWEEPS, _CENTROID_MEMORY = 100_000_000, 3, 5


def matters(plan: SweepPlan, pose: Pose | None) -> bool:
    if pose is None or pose.hovering:
        return False
    return _fastest_hz(plan.sensor, pose) * plan.span_s > _LEAST_SHIFT_CELLS


def tap_polynomials(lags: np.ndarray, present: np.ndarray, half_span: float) -> np.ndarray:
    """(sweeps, TAPS, TERMS) for neighbours at `lags`, (sweeps, TAPS). Times are in sweep intervals."""
    steps = np.where(present, np.rint(np.clip(lags, -1000, 1000) * _STEPS), _ABSENT).astype(np.int32)
    alike = (steps == steps[0]).all()
    polynomials = _polynomials((steps[:1] if alike else steps).tobytes(), round(half_span, 4))
    return polynomials.repeat(len(steps), axis=0) if alike else polynomials


@lru_cache(maxsize=8)
def _polynomials(steps: bytes, half_span: float) -> np.ndarray:
    rounded = np.frombuffer(steps, np.int32).reshape(-1, TAPS, 1)
    lags, present = rounded / _STEPS, rounded != _ABSENT
    among = np.sinc(_BAND * (lags - lags.mT)) * (present & present.mT) + _NOISE * np.eye(TAPS)
    taps = np.linalg.solve(among, np.sinc(_BAND * (lags + half_span * _NODES)) * present)
    polynomials = taps @ np.linalg.inv(np.vander(_NODES, increasing=True)).T
    polynomials[..., 0] = np.arange(TAPS) == REACH  # the sweep's middle is as it was taken
    return polynomials.astype(np.float32)


class GroundDoppler:
    """The middle of the ground's Doppler band: measured within a sweep rate, and placed by the geometry.

    Each gate has one vote, so that no bright point or mover decides it. A wide beam is not measured: the
    scene pulls its centroid further than a crab angle does.
    """

    def __init__(self, plan: SweepPlan) -> None:
        self._plan, self._tick = plan, -1
        self._votes: deque[complex] = deque(maxlen=_CENTROID_MEMORY)
        self._offset_hz = 0.0

    def centroid_hz(self, sweeps: np.ndarray, t_ns: np.ndarray, interval_s: float, pose: Pose) -> float:
        """`sweeps` is (sweeps, samples, parts), at the times `t_ns`."""
        plan = self._plan
        if _fastest_hz(plan.sensor, pose) * interval_s < _BAND / 2:
            return 0.0
        stated_hz = _stated_hz(plan.sensor, pose)
        tick = pose.t_ns // _CENTROID_NS
        if tick != self._tick and plan.sensor.az_beamwidth_rad < _WIDEST_MEASURED_RAD:
            self._tick = tick
            self._vote(
                sweeps[:_CENTROID_SWEEPS], np.diff(t_ns[:_CENTROID_SWEEPS]) / 1e9, interval_s, stated_hz
            )
        return stated_hz + self._offset_hz

    def _vote(self, sweeps: np.ndarray, lags_s: np.ndarray, interval_s: float, stated_hz: float) -> None:
        plan, adjacent = self._plan, np.abs(lags_s / interval_s - 1) < 0.1
        samples = (sweeps.view(np.complex64) if sweeps.shape[2] == 2 else sweeps)[..., 0]
        echoes = scipy.fft.fft(samples * plan.taper, plan.length)[:, plan.bins].astype(complex)
        turns = np.sign((echoes[1:] * echoes[:-1].conj())[adjacent].sum(axis=0))
        self._votes.append(complex(turns.sum()) * cmath.exp(-2j * math.pi * stated_hz * interval_s))
        total = sum(self._votes)
        if abs(total) < 4 * math.sqrt(len(self._votes) * len(turns)):  # as noise alone would give
            self._offset_hz = 0.0
            return
        # The nearest alias to the last, so that a band half a sweep rate away does not hop from side to side.
        measured, last = cmath.phase(total) / (2 * math.pi), self._offset_hz * interval_s
        followed = measured + round(last - measured)
        self._offset_hz = (followed if abs(followed) < 0.75 else measured) / interval_s


def _fastest_hz(sensor: Sensor, pose: Pose) -> float:
    return 2 * math.hypot(*pose.velocity_mps) / sensor.wavelength_m


def _stated_hz(sensor: Sensor, pose: Pose) -> float:
    """Where the radar, or its orientation, says that the beam points."""
    if sensor.spot:
        sight = to_ecef(*sensor.spot) - pose.position_m
        return 2 * float(sight @ pose.velocity_mps) / math.hypot(*sight) / sensor.wavelength_m
    if pose.antenna_rad:
        boresight = elevation_axes(pose, *pose.antenna_rad, sensor.el_boresight_rad)[0]
        return 2 * float(boresight @ pose.velocity_mps) / sensor.wavelength_m
    ahead_mps = pose.speed_mps * math.sin(sensor.squint_rad or 0.0)
    return 2 * (ahead_mps - pose.climb_mps * math.cos(sensor.el_boresight_rad)) / sensor.wavelength_m
