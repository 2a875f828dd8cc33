"""The attitude stage: when to acquire the beam, track it or coast, and what to report.

The first blocks of a flight wait for acquisition, for at most 0.4 s. After that no block is held back. A
report is valid while its standard error is under 0.12°, or 6% of the azimuth beamwidth if that is more.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard import wire
from onboard._geometry.earth import to_ecef
from onboard._geometry.pose import Pose
from onboard._stages.attitude import pulse_pair
from onboard._stages.attitude.acquisition import AMBIGUOUS, NO_ECHO, ClutterObservation, acquire
from onboard._stages.attitude.swath import ClutterSwath, spread_hz
from onboard._stages.attitude.tracker import AttitudeTracker
from onboard._stages.platform import platform
from onboard.pipeline import Beam, CompressedBlock, Sensor
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import BuiltinStage, Context

_REPORT_NS = 50_000_000
_ACQUISITION_BLOCKS = 4  # between attempts, and the fewest that one takes
_HELD_BLOCKS = 16
_STALE_NS = 3 * BLOCK_NS  # with no echo for this long, the beam is a guess
_LOST_NS = 12 * BLOCK_NS  # and for this long, it must be acquired again
_PAIRS = 64
_WORST_ERROR_RAD = math.radians(0.12)
_WORST_ERROR_BEAMS = 0.06
_NARROW_SPAN_RAD = math.radians(8)
NO_POSE = "not flying, or no position or ground height"
STEERED = "the beam is steered to a spot"
GPS_COASTING = "no GPS fix"
NARROW = "the swath is too narrow to tell pitch from yaw"
UNCERTAIN = "the echoes do not fix pitch and yaw well enough"

_HeldBlocks = list[tuple[CompressedBlock, ClutterObservation | None]]


class AttitudeEstimator(BuiltinStage):
    """Sets `beam` on every block that has a pose, and reports the attitude 20 times a second."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._kernels = context.backend.centroid
        _ = context.backend.decimate  # so that nothing compiles in flight
        self._to_host = context.backend.memory.to_host
        self._terrain = context.terrain
        self._sensor: Sensor | None = None
        self.counters.update(valid=0, searches=0)
        self._reported = 0
        self._last: wire.Attitude | None = None
        self._reset()

    def _reset(self) -> None:
        self._held: _HeldBlocks | None = []  # None once the first acquisition is over
        self._observations: deque[ClutterObservation] = deque(maxlen=_HELD_BLOCKS)
        self._since_acquisition = 0
        self._before: CompressedBlock | None = None
        self._tracker: AttitudeTracker | None = None
        self._assumed_angles: np.ndarray | None = None
        self._reason: str | None = NO_ECHO
        self._middle_hz = 0.0
        self._coasting = False

    def process(self, block: CompressedBlock) -> Iterator[Any]:
        self.counters["in"] += block.rows
        if block.sensor != self._sensor or block.pose is None:
            yield from self.finish()
            self._sensor = block.sensor
            self._reset()
        if block.pose is None:
            yield block
            yield from self._report(block, NO_POSE)
        elif block.sensor.spot is not None:
            angles = _towards_spot(block.sensor.spot, block.pose)
            swath = self._swath(block, angles)
            yield from self._send(block, swath, angles - (swath.tilt_rad, 0), STEERED)
        else:
            if self._coasting and not block.pose.coasting and self._held is None:
                self._lose_lock(block.pose.t_ns)  # the velocity jumps, and yaw is counted from it
            self._coasting = block.pose.coasting
            observation = self._observe(block, block.pose) if block.primary else None
            if self._held is None:
                yield from self._track(block, observation)
            else:
                yield from self._hold(self._held, block, observation)

    def finish(self) -> Iterator[Any]:
        if self._held:
            self._acquire()
            yield from self._release()

    def gauges(self) -> dict[str, Any]:
        last = self._last
        return {"reason": last and last.reason, "squint_deg": last and last.squint_deg}

    def _observe(self, block: CompressedBlock, pose: Pose) -> ClutterObservation | None:
        angles = self._angles(block.sensor, pose)
        before, self._before = self._before, block
        spread = spread_hz(block.sensor, pose, angles[1])
        measured = pulse_pair.correlate(self._kernels, before, block, spread, self._middle_hz, _PAIRS)
        return ClutterObservation(block, self._swath(block, angles), measured) if measured else None

    def _swath(self, block: CompressedBlock, angles: np.ndarray) -> ClutterSwath:
        assert block.pose is not None
        return ClutterSwath.under(block.sensor, block.pose, angles, self._terrain)

    def _angles(self, sensor: Sensor, pose: Pose) -> np.ndarray:
        """The best guess for a pose's time."""
        if self._tracker:
            return self._tracker.angles_at(pose.t_ns)
        if self._assumed_angles is None:
            swath, squint_rad = ClutterSwath.under(sensor, pose, (0, 0), None), sensor.squint_rad
            self._assumed_angles = (
                np.zeros(2) if squint_rad is None else swath.angles_for(swath.doppler_hz(squint_rad))
            )
        return self._assumed_angles

    def _hold(
        self, held: _HeldBlocks, block: CompressedBlock, observation: ClutterObservation | None
    ) -> Iterator[Any]:
        """Keep the first blocks until there is an estimate to steer them by."""
        held.append((block, observation))
        full = block.t_ns[-1] - held[0][0].t_ns[0] >= (_HELD_BLOCKS - 0.5) * BLOCK_NS
        due = observation is not None and self._remember(observation) and not observation.swath.orbital
        if full or due:
            self._acquire()
        if full or self._tracker:
            yield from self._release()

    def _release(self) -> Iterator[Any]:
        held, self._held = self._held or [], None
        for block, observation in held:  # the tracker runs through them again, now from a settled start
            yield from self._track(block, observation, may_acquire=False)

    def _remember(self, observation: ClutterObservation) -> bool:
        """Keep an observation for acquisition, and say whether an attempt is due."""
        self._observations.append(observation)
        while observation.acf.t_ns - self._observations[0].acf.t_ns > _HELD_BLOCKS * BLOCK_NS:
            self._observations.popleft()
        self._since_acquisition += 1
        return self._since_acquisition >= _ACQUISITION_BLOCKS

    def _acquire(self) -> None:
        observations, self._since_acquisition = list(self._observations), 0
        if not observations:
            return
        self.counters["searches"] += 1
        angles, self._reason = acquire(observations, self._to_host)
        for _ in range(2 if self._terrain else 0):  # which ground is lit depends on the angles
            if angles is not None:
                for observation in observations:
                    observation.swath = self._swath(observation.block, angles)
                angles, self._reason = acquire(observations, self._to_host)
        if angles is None:
            return
        tracker = AttitudeTracker(observations[0].swath, angles, observations[0].acf.t_ns)
        seen = [tracker.update(observation) for observation in observations]
        if np.mean(seen[-_ACQUISITION_BLOCKS:]) < 0.75:  # lone points, or an echo too faint to follow
            self._reason = NO_ECHO
            return
        self._assumed_angles = angles
        if not self._reason:
            tracker.enable_skirts(self.context.backend)
            self._tracker = tracker
            self._observations.clear()

    def _lose_lock(self, t_ns: int) -> None:
        """Give up the tracker, and coast on its last angles until the beam is acquired again."""
        if self._tracker:
            self._assumed_angles = self._tracker.angles_at(t_ns)
        self._tracker, self._reason, self._since_acquisition = None, NO_ECHO, 0
        self._observations.clear()

    def _track(
        self, block: CompressedBlock, observation: ClutterObservation | None, may_acquire: bool = True
    ) -> Iterator[Any]:
        assert block.pose is not None
        t_ns = block.pose.t_ns
        if self._tracker and (self._tracker.ambiguity_slipped or t_ns - self._tracker.seen_ns > _LOST_NS):
            self._lose_lock(t_ns)
        if observation and self._tracker:
            self._tracker.update(observation)
        elif observation and may_acquire and self._remember(observation):
            self._acquire()
        if self._reason == AMBIGUOUS:
            self.alert(f"{AMBIGUOUS} by the echoes", "have the radar send squint_deg")
        stale = self._tracker is not None and t_ns - self._tracker.seen_ns > _STALE_NS
        reason = NO_ECHO if stale else self._reason
        swath = observation.swath if observation else None
        yield from self._send(block, swath, self._angles(block.sensor, block.pose), reason)

    def _send(
        self, block: CompressedBlock, swath: ClutterSwath | None, angles: np.ndarray, reason: str | None
    ) -> Iterator[Any]:
        assert block.pose is not None
        swath = swath or self._swath(block, angles)
        centroid_hz = swath.model(angles)[0].astype(np.float32)
        self._middle_hz = float(centroid_hz[len(centroid_hz) // 2])
        beam = Beam(
            pitch_rad=float(angles[0]) + swath.tilt_rad,
            yaw_rad=float(angles[1]),
            measured=reason in (None, STEERED),
            centroid_hz=centroid_hz,
            observed_hz=self._tracker.observed_hz if self._tracker else None,
        )
        block = replace(block, beam=beam)
        yield block
        yield from self._report(block, reason, swath)

    def _report(
        self, block: CompressedBlock, reason: str | None, swath: ClutterSwath | None = None
    ) -> Iterator[wire.Attitude]:
        """One report for the first primary block of each 50 ms, at its middle pulse."""
        if not (block.primary and block.rows):
            return
        pulse = block.rows // 2
        t_ns, beam = int(block.t_ns[pulse]), block.beam
        if t_ns // _REPORT_NS == self._reported:
            return
        self._reported = t_ns // _REPORT_NS
        report = wire.Attitude(t_ns=t_ns, pitch_deg=None, yaw_deg=None, valid=False, reason=reason)
        report.source_sent_ns = int(block.sent_ns[pulse]) or None
        if beam and swath:
            report.platform = platform(block.sensor, swath.pose, beam, self._terrain)
            report.reason = reason or self._invalid_reason(swath)
            if beam.measured:
                report.squint_deg = math.degrees(swath.squint_rad(self._middle_hz))
            if report.reason is None:
                assert self._tracker is not None
                report.valid, report.sigma_deg = True, math.degrees(self._tracker.error_rad)
                report.pitch_deg, report.yaw_deg = math.degrees(beam.pitch_rad), math.degrees(beam.yaw_rad)
        self.counters["out"] += 1
        self.counters["valid"] += report.valid
        self._last = report
        yield report

    def _invalid_reason(self, swath: ClutterSwath) -> str | None:
        """Why a measured beam does not give pitch and yaw."""
        assert self._tracker is not None
        if swath.pose.coasting:
            return GPS_COASTING
        worst_rad = max(_WORST_ERROR_RAD, _WORST_ERROR_BEAMS * swath.sensor.az_beamwidth_rad)
        if not self._tracker.squint_only and self._tracker.error_rad < worst_rad:
            return None
        if np.ptp(swath.look_angles_rad) > _NARROW_SPAN_RAD:
            return UNCERTAIN
        self.alert(NARROW, "the squint and the Doppler centroid are still measured")
        return NARROW


def _towards_spot(spot: tuple[float, float, float], pose: Pose) -> np.ndarray:
    ahead_m, outward_m, _ = pose.axes @ (to_ecef(*spot) - pose.position_m)
    return np.array([0.0, math.atan2(ahead_m, outward_m)])
