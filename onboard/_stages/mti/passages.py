"""Turns confirmed tracks into products: a line of `tracks` while a mover is lit, and one detection a passage.

A mover keeps its number if its track breaks and another takes it up, or if a swinging beam lights it again.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from onboard import wire
from onboard._geometry.earth import enu_axes, to_geodetic
from onboard._stages.mti.cpi import CpiGeometry, lobe_sine
from onboard._stages.mti.motion import TargetState
from onboard._stages.mti.tracks import REPORT_S, TrackTable
from onboard._stages.mti.verdict import ConfirmedTarget
from onboard._stages.platform import platform
from onboard.pipeline import Sensor
from onboard.pipeline._builtin import BuiltinStage

_OLDEST_NS = 600_000_000  # of a detection, which leaves 0.4 s of a second for the other stages
_LOST_NS = 3_000_000_000  # a mover that is unconfirmed for this long gets its detection from what was known
_SIDELOBE_LEVEL = 10 ** (-15 / 10)  # the first sidelobe is at −26 dB
_SAME_PLACE = 0.3  # lobes
_SAME_RATE_MPS = 0.3
_UNSEEN_MPS2 = 0.1  # how a mover may accelerate between confirmations, beyond what it had shown
_SAME_PASSAGE = 0.5  # of the time that a lobe takes to pass
_HEADING_SIGMA_RAD = math.radians(20)  # a heading less sure than this is not given


@dataclass
class _Passage:
    number: int
    target: ConfirmedTarget
    mover: TargetState  # when it was last confirmed
    reported_ns: int = 0
    detected: bool = False


class PassageLog:
    """The movers that the stage has lately confirmed."""

    def __init__(self, stage: BuiltinStage) -> None:
        self._stage = stage
        self._passages: deque[_Passage] = deque(maxlen=512)
        self._undetected: list[_Passage] = []
        self._published_ns = 0

    def clear(self) -> None:
        """The clock may have stepped."""
        self._passages.clear()
        self._published_ns = 0

    def report(
        self,
        sensor: Sensor,
        table: TrackTable,
        confirmed: list[ConfirmedTarget],
        now_ns: int,
        *,
        ending: bool,
    ) -> Iterator[wire.Detections | wire.Tracks]:
        """Take the tracks that were confirmed at the table's latest CPI. If `ending`, no CPI follows it."""
        latest, lit = table.latest, []
        assert latest
        for target in confirmed:
            mover = target.state(latest)
            if (passage := self._identify(sensor, target, mover)) is None:
                continue
            wait_s = REPORT_S - (latest.t_ns - passage.reported_ns) / 1e9
            if not passage.reported_ns or (target.lit and wait_s < 0.01):
                passage.reported_ns, wait_s = latest.t_ns, REPORT_S
                lit.append(_track_report(passage))
            table.classify_in(target.track[0], wait_s if target.lit else REPORT_S)
        if lit:
            yield wire.Tracks(t_ns=latest.t_ns, source_sent_ns=latest.sent_ns or None, targets=lit)
        for passage in sorted(self._undetected, key=lambda each: each.target.t_ns):
            if ending or passage.target.passed or latest.t_ns - passage.mover.geometry.t_ns > _LOST_NS:
                # One that took long to confirm is extrapolated, so that no report is stale or out of order.
                geometry = table.recent(max(passage.target.t_ns, now_ns - _OLDEST_NS, self._published_ns))
                self._published_ns, passage.detected = geometry.t_ns, True
                self._stage.counters["out"] += 1
                yield self._detection(sensor, passage, geometry)
        self._undetected = [passage for passage in self._undetected if not passage.detected]

    def _identify(self, sensor: Sensor, target: ConfirmedTarget, mover: TargetState) -> _Passage | None:
        """The passage that a track belongs to, brought up to date. None for the sidelobe of a known mover."""
        lobe_m = mover.range_m * lobe_sine(sensor)
        lobe_s = lobe_m / max(mover.geometry.pose.speed_mps, 1.0)
        oldest_ns = mover.geometry.t_ns - (10 + 4 * lobe_s) * 1e9
        while self._passages and self._passages[0].mover.geometry.t_ns < oldest_ns:
            self._passages.popleft()
        known = next((each for each in reversed(self._passages) if each.target.track == target.track), None)
        for other, apart_m in () if known else self._in_line(sensor, mover):
            apart = apart_m / lobe_m
            if apart < 3 and target.power < _SIDELOBE_LEVEL * other.target.power:
                return None
            # Two tracks that were seen at once are two movers, unless they also lie at one place.
            reach_m = 3 * math.hypot(target.sigma_m, other.target.sigma_m)
            if apart < (_SAME_PLACE if other.target.seen_ns[1] < target.seen_ns[0] else reach_m / lobe_m):
                known = other
                break
        if known and (
            not known.detected or abs(target.t_ns - known.target.t_ns) < _SAME_PASSAGE * lobe_s * 1e9
        ):
            known.target, known.mover = target, mover
            return known
        counters = self._stage.counters
        passage = _Passage(
            known.number if known else self._stage.context.first_id + counters["tracks"], target, mover
        )
        counters["tracks"] += not known
        self._passages.append(passage)
        self._undetected.append(passage)
        return passage

    def _in_line(self, sensor: Sensor, mover: TargetState) -> Iterator[tuple[_Passage, float]]:
        """The known movers whose range and Doppler this one has, each with the metres between them.

        Those two are measured, so they hold however wrongly a track is placed. Its radial speed does not.
        """
        geometry, states = mover.geometry, [*(passage.mover for passage in self._passages), mover]
        since_s = np.array([geometry.t_ns - each.geometry.t_ns for each in states]) / 1e9
        velocities_mps = np.array([each.velocity_mps for each in states])
        positions_m = np.array([each.position_m for each in states]) + since_s[:, None] * velocities_mps
        los_m = positions_m - geometry.position_m
        ranges_m = np.linalg.norm(los_m, axis=1)
        rates_mps = np.vecdot(los_m, velocities_mps - geometry.velocity_mps) / ranges_m
        slack_mps = _SAME_RATE_MPS + since_s * (_UNSEEN_MPS2 + np.abs([each.radial_mps2 for each in states]))
        same_range = np.abs(ranges_m - ranges_m[-1]) < sensor.resolution_m + slack_mps * since_s
        same_rate = np.abs(rates_mps - rates_mps[-1]) < slack_mps
        for index in np.flatnonzero((same_range & same_rate)[:-1])[::-1].tolist():
            yield self._passages[index], math.dist(positions_m[index], mover.position_m)

    def _detection(self, sensor: Sensor, passage: _Passage, geometry: CpiGeometry) -> wire.Detections:
        mover = passage.mover if geometry is passage.mover.geometry else passage.target.state(geometry)
        return wire.Detections(
            t_ns=geometry.t_ns,
            source_sent_ns=geometry.sent_ns or None,
            targets=[wire.Target(**_keys(passage, mover))],
            platform=platform(
                sensor, geometry.pose, geometry.beam, self._stage.context.terrain, geometry.prf_hz
            ),
        )


def _keys(passage: _Passage, mover: TargetState) -> dict[str, Any]:
    lat_deg, lon_deg, height_m = map(float, to_geodetic(mover.position_m))
    return {
        "track": passage.number,
        "t_ns": mover.geometry.t_ns,
        "lat_deg": lat_deg,
        "lon_deg": lon_deg,
        "height_m": height_m,
        "range_m": mover.range_m,
        "radial_mps": mover.radial_mps,
        "snr_db": passage.target.snr_db,
        "coasting": mover.geometry.pose.coasting,
    }


def _track_report(passage: _Passage) -> wire.TrackReport:
    target, mover, keys = passage.target, passage.mover, _keys(passage, passage.mover)
    east_mps, north_mps, _ = (enu_axes(keys["lat_deg"], keys["lon_deg"]) @ mover.velocity_mps).tolist()
    speed_mps = math.hypot(east_mps, north_mps)
    if target.forward_sigma_mps < _HEADING_SIGMA_RAD * speed_mps:
        keys |= {"speed_mps": speed_mps, "heading_deg": math.degrees(math.atan2(east_mps, north_mps)) % 360}
    drift_m = target.forward_sigma_mps * (mover.geometry.t_ns - np.mean(target.seen_ns)) / 1e9
    return wire.TrackReport(**keys, sigma_m=math.hypot(target.sigma_m, drift_m))
