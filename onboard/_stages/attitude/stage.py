"""The attitude stage: when to acquire the beam, track it or coast, and what to report.

The first blocks of a flight wait for acquisition, for at most 0.4 s. After that no block is held back. A
report is valid while the echoes leave a standard error under 0.12°, or under 6% of the azimuth beamwidth
up to 0.6°. They never make that of a wide beam valid.

Where `orientation` comes, it alone steers a wide beam, whose Doppler tells little. A narrow beam is still
tracked in the echoes, since an autopilot's error may be all of its width. Orientation then settles the
Doppler ambiguity, and steers through water and shadow with the offset that the echoes last showed.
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
from onboard._kernels.pending import Pausing
from onboard._stages.attitude import ground, pulse_pair
from onboard._stages.attitude.acquisition import SearchBackOff, acquire, at_alias, is_coherent
from onboard._stages.attitude.range_walk import RangeWalkSurvey
from onboard._stages.attitude.reasons import (
    AMBIGUOUS,
    GPS_COASTING,
    HOVERING,
    NARROW,
    NO_ECHO,
    NO_POSE,
    STEERED,
    UNCERTAIN,
    UNKNOWN_ROLL,
    WIDE,
    ReasonAlerts,
)
from onboard._stages.attitude.swath import ClutterObservation, ClutterSwath, spread_hz
from onboard._stages.attitude.tracker import AttitudeTracker
from onboard._stages.imaging.passband import WIDE_BEAM_RAD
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
_WORST_ERROR_RAD = math.radians(0.12), math.radians(0.6)  # for the narrowest and the widest beams
_WORST_ERROR_BEAMS = 0.06
_NARROW_SPAN_RAD = math.radians(8)
_WITH_SIGMA = None, UNCERTAIN, UNKNOWN_ROLL  # so that the user sees how far a report is from being valid

_HeldBlocks = list[tuple[CompressedBlock, ClutterObservation | None]]


class AttitudeEstimator(BuiltinStage):
    """Sets `beam` on every block that has a pose, and reports the attitude 20 times a second."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        _ = context.backend.centroid  # so that nothing compiles in flight
        self._to_host = context.backend.memory.to_host
        self._terrain = context.terrain
        self._sensor: Sensor | None = None
        self.counters.update(valid=0, searches=0)
        self._reported = 0
        self._last: wire.Attitude | None = None
        self._reason_alerts = ReasonAlerts(self._alerts)
        self._reset()

    def _reset(self) -> None:
        self._held: _HeldBlocks | None = []  # None once the first acquisition is over
        self._observations: deque[ClutterObservation] = deque(maxlen=_HELD_BLOCKS)
        self._since_acquisition = 0
        self._before: CompressedBlock | None = None
        self._tracker: AttitudeTracker | None = None
        self._assumed_angles: np.ndarray | None = None
        self._reason: str | None = NO_ECHO
        self._back_off = SearchBackOff()
        self._ground_watch = ground.GroundWatch(self._to_host, np.zeros(2))
        self._walk = RangeWalkSurvey(self._to_host)
        self._trim_rad = np.zeros(2)  # from the orientation's angles to the echoes'
        self._middle_hz = 0.0
        self._coasting = False

    def process(self, block: CompressedBlock) -> Iterator[Any]:
        self.counters["in"] += block.rows
        if block.pose and block.pose.antenna_rad and block.pose.side != block.sensor.side:
            block = replace(block, sensor=replace(block.sensor, side=block.pose.side))  # it travels backward
        if block.sensor.monostatic() != self._sensor or block.pose is None:
            yield from self.finish()
            self._sensor = block.sensor.monostatic()
            self._reset()
        if block.pose is None:
            yield block
            yield from self._report(block, NO_POSE)
        elif block.sensor.spot is not None:
            angles = _towards_spot(block.sensor.spot, block.pose)
            swath = self._swath(block, angles)
            yield from self._send(block, swath, angles - (swath.tilt_rad, 0), STEERED)
        elif block.pose.hovering or (
            block.pose.antenna_rad and block.sensor.az_beamwidth_rad >= WIDE_BEAM_RAD
        ):
            yield from self._release()
            self._lose_lock(block.pose.t_ns)
            angles = self._angles(block.sensor, block.pose)
            yield from self._send(block, None, angles, HOVERING if block.pose.hovering else None)
        else:
            if self._coasting and not block.pose.coasting and self._held is None:
                self._lose_lock(block.pose.t_ns)  # the velocity jumps, and yaw is counted from it
            self._coasting = block.pose.coasting
            observation = (yield from self._observe(block, block.pose)) if block.primary else None
            if self._held is None:
                yield from self._track(block, observation)
            else:
                yield from self._hold(self._held, block, observation)

    def finish(self) -> Iterator[Any]:
        if self._held:
            self._acquire(last_chance=True)
            yield from self._release()
        self._reason_alerts.end()

    def gauges(self) -> dict[str, Any]:
        last = self._last
        return {"reason": last and last.reason, "squint_deg": last and last.squint_deg}

    def _observe(self, block: CompressedBlock, pose: Pose) -> Pausing[ClutterObservation | None]:
        angles = self._angles(block.sensor, pose)
        before, self._before = self._before, block
        if pose.antenna_rad and not self._tracker:
            self._middle_hz = float(self._swath(block, angles).model(angles)[0, block.sensor.gates // 2])
        spread = spread_hz(block.sensor, pose, angles[1])
        measured = yield from pulse_pair.correlate(
            self.context.backend, before, block, spread, self._middle_hz, _PAIRS
        )
        return ClutterObservation(block, self._swath(block, angles), measured) if measured else None

    def _swath(self, block: CompressedBlock, angles: np.ndarray) -> ClutterSwath:
        assert block.pose is not None
        return ClutterSwath.under(block.sensor, block.pose, angles, self._terrain)

    def _angles(self, sensor: Sensor, pose: Pose) -> np.ndarray:
        """The best guess for a pose's time."""
        if self._tracker:
            return self._tracker.angles_at(pose.t_ns)
        if pose.antenna_rad:
            return pose.antenna_rad + self._trim_rad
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
            self._acquire(last_chance=full)
        if full or self._tracker:
            yield from self._release()

    def _release(self) -> Iterator[Any]:
        held, self._held = self._held or [], None
        if held and not self._tracker:
            self._assumed_angles = None
        for block, observation in held:  # the tracker runs through them again, now from a settled start
            yield from self._track(block, observation, may_acquire=False)

    def _remember(self, observation: ClutterObservation) -> bool:
        """Keep an observation for acquisition, and say whether an attempt is due."""
        self._observations.append(observation)
        while observation.acf.t_ns - self._observations[0].acf.t_ns > _HELD_BLOCKS * BLOCK_NS:
            self._observations.popleft()
        self._since_acquisition += 1
        return self._since_acquisition >= _ACQUISITION_BLOCKS

    def _acquire(self, last_chance: bool = False) -> None:
        """Search the kept observations. A beam of unsettled ambiguity is followed only as a `last_chance`."""
        observations, self._since_acquisition = list(self._observations), 0
        if not observations or not self._back_off.allows(observations[-1]):
            return
        self.counters["searches"] += 1
        self._reason = NO_ECHO
        if not is_coherent(observations):
            self._back_off = SearchBackOff()
        elif not (found := self._search(observations)):
            self._back_off.failed(observations)
        else:
            tracker, angles, self._reason = found
            if last_chance or not self._reason:
                swath = observations[-1].swath
                self._follow(tracker, self._angles(swath.sensor, swath.pose))
            self._assumed_angles = angles

    def _search(
        self, observations: list[ClutterObservation]
    ) -> tuple[AttitudeTracker, np.ndarray, str | None] | None:
        """A tracker that has followed these blocks, its first angles, and why they are not valid."""
        if not ground.is_ground(observations, self._to_host):
            return None
        angles, reason = acquire(observations, self._middle_hz, self._to_host)
        for _ in range(2 if self._terrain else 0):  # which ground is lit depends on the angles
            if angles is not None:
                for observation in observations:
                    observation.swath = self._swath(observation.block, angles)
                angles, reason = acquire(observations, self._middle_hz, self._to_host)
        if angles is None:
            return None
        if reason == AMBIGUOUS and observations[-1].swath.pose.antenna_rad:
            reason = None  # the alias nearest to the orientation's centroid was taken
        tracker = AttitudeTracker(observations[0].swath, angles, observations[0].acf.t_ns)
        seen = [tracker.update(observation) for observation in observations]
        too_faint = np.mean(seen[-_ACQUISITION_BLOCKS:]) < 0.75
        return None if too_faint else (tracker, angles, reason)

    def _follow(self, tracker: AttitudeTracker, fallback_angles: np.ndarray) -> None:
        self._tracker, self._back_off = tracker, SearchBackOff()
        self._ground_watch = ground.GroundWatch(self._to_host, fallback_angles)
        self._walk = RangeWalkSurvey(self._to_host)
        self._observations.clear()

    def _lose_lock(self, t_ns: int) -> None:
        """Give up the tracker, and coast on its last angles until the beam is acquired again."""
        if self._tracker:
            self._assumed_angles = self._tracker.angles_at(t_ns)
            self._ground_watch.clear()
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
            self._update(self._tracker, observation)
        elif observation and may_acquire and self._remember(observation):
            self._acquire(last_chance=True)
        stale = self._tracker is not None and t_ns - self._tracker.seen_ns > _STALE_NS
        reason = NO_ECHO if stale else self._reason
        swath = observation.swath if observation else None
        angles = self._angles(block.sensor, block.pose)
        if oriented_rad := block.pose.antenna_rad:
            if reason is None:
                self._trim_rad = angles - oriented_rad
            angles, reason = oriented_rad + self._trim_rad, None
        yield from self._send(block, swath, angles, reason)

    def _update(self, tracker: AttitudeTracker, observation: ClutterObservation) -> None:
        """Follow a block, unless it turns out that points have taken the ground's place."""
        t_ns = observation.acf.t_ns
        before = tracker.angles
        if not tracker.update(observation):
            return
        assert tracker.observed_hz is not None
        if (trusted := self._ground_watch.add(observation, tracker.observed_hz, before)) is not None:
            self._lose_lock(t_ns)
            self._assumed_angles = trusted
        elif self._reason == AMBIGUOUS and (prfs := self._walk.add(observation, tracker.angles)) is not None:
            self._reason = None
            if prfs:
                angles = at_alias(observation, tracker.angles, prfs)
                self._follow(AttitudeTracker(observation.swath, angles, t_ns), angles)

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
            observed_hz=self._tracker.observed_hz if self._tracker and reason != NO_ECHO else None,
        )
        if block.pose.antenna_rad:
            self._assumed_angles = angles  # for when it lapses
        block = replace(block, beam=beam)
        yield from self._report(block, reason, swath)  # first, or it would wait for the block's readers
        yield block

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
            prf_hz = (block.rows - 1) * 1e9 / max(int(block.t_ns[-1] - block.t_ns[0]), 1)
            report.platform = platform(block.sensor, swath.pose, beam, self._terrain, prf_hz)
            report.reason = reason or self._invalid_reason(swath)
            if beam.measured:
                report.squint_deg = math.degrees(swath.squint_rad(self._middle_hz))
            if self._tracker and not self._tracker.squint_only and report.reason in _WITH_SIGMA:
                report.sigma_deg = math.degrees(self._tracker.errors.sigma_rad(swath.pose))
            if report.reason is None:
                report.valid = True
                report.pitch_deg, report.yaw_deg = math.degrees(beam.pitch_rad), math.degrees(beam.yaw_rad)
        self.counters["out"] += 1
        self.counters["valid"] += report.valid
        self._last = report
        self._reason_alerts.add(t_ns, block.sensor, report.reason)
        yield report

    def _invalid_reason(self, swath: ClutterSwath) -> str | None:
        """Why a measured beam does not give pitch and yaw."""
        if swath.pose.coasting:
            return GPS_COASTING
        if self._tracker is None or swath.pose.antenna_rad:
            return None
        beam_rad, (least_rad, most_rad) = swath.sensor.az_beamwidth_rad, _WORST_ERROR_RAD
        if beam_rad >= WIDE_BEAM_RAD:
            return WIDE
        worst_rad = min(max(_WORST_ERROR_BEAMS * beam_rad, least_rad), most_rad)
        errors = self._tracker.errors
        if not self._tracker.squint_only and errors.ground_rad < worst_rad:
            return None if errors.echoes_rad < worst_rad else UNKNOWN_ROLL
        return UNCERTAIN if np.ptp(swath.look_angles_rad) > _NARROW_SPAN_RAD else NARROW


def _towards_spot(spot: tuple[float, float, float], pose: Pose) -> np.ndarray:
    ahead_m, outward_m, _ = pose.axes @ (to_ecef(*spot) - pose.position_m)
    return np.array([0.0, math.atan2(ahead_m, outward_m)])
