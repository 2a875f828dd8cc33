"""The attitude stage: when to search, track or coast, and what to tell the user."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard import wire
from onboard._geometry.earth import to_ecef
from onboard._geometry.pose import Pose
from onboard._stages.attitude import lags
from onboard._stages.attitude.search import AMBIGUOUS, NO_ECHO, Look, search
from onboard._stages.attitude.swath import Swath, spread_hz
from onboard._stages.attitude.tracker import Tracker
from onboard._stages.platform import platform
from onboard.pipeline import Beam, CompressedBlock, Sensor
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import BuiltinStage, Context

_REPORT_NS = 50_000_000
_SEARCH_BLOCKS = 4  # between searches, and the fewest that one takes
_HELD_BLOCKS = 16
_STALE_NS = 3 * BLOCK_NS  # with no echo for this long, the beam is a guess
_LOST_NS = 12 * BLOCK_NS  # and for this long, it must be searched for
_PAIRS = 64
_WORST_ERROR_RAD = math.radians(0.12)
_WORST_ERROR_BEAMS = 0.06
_NARROW_SPAN_RAD = math.radians(8)
NO_POSE = "not flying, or no position or ground height"
STEERED = "the beam is steered to a spot"
GPS_COASTING = "no GPS fix"
NARROW = "the swath is too narrow to tell pitch from yaw"
UNCERTAIN = "the echoes do not fix pitch and yaw well enough"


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
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._held: (
            list[tuple[CompressedBlock, Look | None]] | None
        ) = []  # None once the first search is over
        self._looks: deque[Look] = deque(maxlen=_HELD_BLOCKS)
        self._since_search = 0
        self._before: CompressedBlock | None = None
        self._tracker: Tracker | None = None
        self._guess: np.ndarray | None = None
        self._doubt: str | None = NO_ECHO
        self._middle_hz = 0.0
        self._coasting = False

    def process(self, block: CompressedBlock) -> Iterator[Any]:
        self.counters["in"] += block.rows
        if block.sensor != self._sensor or block.pose is None:
            yield from self.finish()
            self._sensor = block.sensor
            self._start_afresh()
        if block.pose is None:
            yield block
            yield from self._report(block, NO_POSE)
        elif block.sensor.spot is not None:
            angles = _towards_spot(block.sensor.spot, block.pose)
            swath = Swath.under(block.sensor, block.pose, angles, self._terrain)
            yield from self._send(block, swath, angles - (swath.tilt_rad, 0), STEERED)
        else:
            if self._coasting and not block.pose.coasting and self._held is None:
                self._lose(block.pose.t_ns)  # the velocity jumps, and yaw is counted from it
            self._coasting = block.pose.coasting
            look = self._look(block, block.pose) if block.primary else None
            if self._held is None:
                yield from self._follow(block, look)
            else:
                yield from self._hold(self._held, block, look)

    def finish(self) -> Iterator[Any]:
        if self._held:
            self._search()
            yield from self._release()

    def gauges(self) -> dict[str, Any]:
        last = self._last
        return {
            "reason": last.reason if last else None,
            "squint_deg": last.squint_deg if last else None,
        }

    def _look(self, block: CompressedBlock, pose: Pose) -> Look | None:
        angles = self._angles(block, pose)
        before, self._before = self._before, block
        spread = spread_hz(block.sensor, pose, angles[1])
        measured = lags.measure(self._kernels, before, block, spread, self._middle_hz, _PAIRS)
        if measured is None:
            return None
        return Look(block, Swath.under(block.sensor, pose, angles, self._terrain), measured)

    def _angles(self, block: CompressedBlock, pose: Pose) -> np.ndarray:
        """The best guess for a block's time."""
        if self._tracker:
            return self._tracker.angles_at(pose.t_ns)
        if self._guess is None:
            swath, squint_rad = Swath.under(block.sensor, pose, (0, 0), None), block.sensor.squint_rad
            self._guess = (
                np.zeros(2) if squint_rad is None else swath.angles_for(swath.doppler_hz(squint_rad))
            )
        return self._guess

    def _hold(
        self, held: list[tuple[CompressedBlock, Look | None]], block: CompressedBlock, look: Look | None
    ) -> Iterator[Any]:
        """Keep the first blocks until there is an estimate to steer them by."""
        held.append((block, look))
        full = block.t_ns[-1] - held[0][0].t_ns[0] >= (_HELD_BLOCKS - 0.5) * BLOCK_NS
        due = look is not None and self._remember(look) and not look.swath.orbital
        if full or due:
            self._search()
        if full or self._tracker:
            yield from self._release()

    def _release(self) -> Iterator[Any]:
        held, self._held = self._held or [], None
        for block, look in held:  # the tracker runs through them again, now from a settled start
            yield from self._follow(block, look, searching=False)

    def _remember(self, look: Look) -> bool:
        """Keep a look for searching, and say if a search is due."""
        self._looks.append(look)
        while look.lags.t_ns - self._looks[0].lags.t_ns > _HELD_BLOCKS * BLOCK_NS:
            self._looks.popleft()
        self._since_search += 1
        return self._since_search >= _SEARCH_BLOCKS

    def _search(self) -> None:
        looks, self._since_search = list(self._looks), 0
        if not looks:
            return
        self.counters["searches"] += 1
        found = search(looks, self._to_host)
        for _ in range(2 if self._terrain else 0):  # which ground is lit depends on the angles
            if found.angles is not None:
                for look in looks:
                    look.swath = Swath.under(look.swath.sensor, look.swath.pose, found.angles, self._terrain)
                found = search(looks, self._to_host)
        self._doubt = found.doubt
        if found.angles is None:
            return
        tracker = Tracker(looks[0].swath, found.angles, looks[0].lags.t_ns)
        seen = [tracker.update(look) for look in looks]
        if np.mean(seen[-_SEARCH_BLOCKS:]) < 0.75:  # lone points, or an echo too faint to follow
            self._doubt = NO_ECHO
            return
        self._guess = found.angles
        if not found.doubt:
            tracker.sharpen(self.context.backend)
            self._tracker = tracker
            self._looks.clear()

    def _lose(self, t_ns: int) -> None:
        """Give up the tracker, and coast on its last angles until a search succeeds."""
        if self._tracker:
            self._guess = self._tracker.angles_at(t_ns)
        self._tracker, self._doubt, self._since_search = None, NO_ECHO, 0
        self._looks.clear()

    def _follow(self, block: CompressedBlock, look: Look | None, searching: bool = True) -> Iterator[Any]:
        assert block.pose is not None
        t_ns = block.pose.t_ns
        if self._tracker and (self._tracker.slipped or t_ns - self._tracker.seen_ns > _LOST_NS):
            self._lose(t_ns)
        if look and self._tracker:
            self._tracker.update(look)
        elif look and searching and self._remember(look):
            self._search()
        if self._doubt == AMBIGUOUS:
            self.alert(f"{AMBIGUOUS} by the echoes; have the radar send squint_deg")
        stale = self._tracker is not None and t_ns - self._tracker.seen_ns > _STALE_NS
        doubt = NO_ECHO if stale else self._doubt
        yield from self._send(block, look.swath if look else None, self._angles(block, block.pose), doubt)

    def _send(
        self, block: CompressedBlock, swath: Swath | None, angles: np.ndarray, doubt: str | None
    ) -> Iterator[Any]:
        assert block.pose is not None
        swath = swath or Swath.under(block.sensor, block.pose, angles, self._terrain)
        centroid_hz = swath.model(angles)[0].astype(np.float32)
        self._middle_hz = float(centroid_hz[len(centroid_hz) // 2])
        beam = Beam(
            pitch_rad=float(angles[0]) + swath.tilt_rad,
            yaw_rad=float(angles[1]),
            measured=doubt in (None, STEERED),
            centroid_hz=centroid_hz,
            observed_hz=self._tracker.observed_hz if self._tracker else None,
        )
        block = replace(block, beam=beam)
        yield block
        yield from self._report(block, doubt, swath)

    def _report(
        self, block: CompressedBlock, reason: str | None, swath: Swath | None = None
    ) -> Iterator[wire.Attitude]:
        """One report for the first primary block of each 50 ms, at its middle pulse."""
        if not (block.primary and block.rows):
            return
        row = block.rows // 2
        t_ns, beam = int(block.t_ns[row]), block.beam
        if t_ns // _REPORT_NS == self._reported:
            return
        self._reported = t_ns // _REPORT_NS
        report = wire.Attitude(t_ns=t_ns, pitch_deg=None, yaw_deg=None, valid=False, reason=reason)
        report.source_sent_ns = int(block.sent_ns[row]) or None
        if beam and swath:
            report.platform = platform(block.sensor, swath.pose, beam, self._terrain)
            report.reason = reason or self._why_not(swath)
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

    def _why_not(self, swath: Swath) -> str | None:
        """Why a measured beam does not give pitch and yaw."""
        assert self._tracker is not None
        if swath.pose.coasting:
            return GPS_COASTING
        worst_rad = max(_WORST_ERROR_RAD, _WORST_ERROR_BEAMS * swath.sensor.az_beamwidth_rad)
        if not self._tracker.pinned and self._tracker.error_rad < worst_rad:
            return None
        if np.ptp(swath.looks_rad) > _NARROW_SPAN_RAD:
            return UNCERTAIN
        self.alert(f"{NARROW}; the squint and the Doppler centroid are still measured")
        return NARROW


def _towards_spot(spot: tuple[float, float, float], pose: Pose) -> np.ndarray:
    ahead_m, outward_m, _ = pose.axes @ (to_ecef(*spot) - pose.position_m)
    return np.array([0.0, math.atan2(ahead_m, outward_m)])
