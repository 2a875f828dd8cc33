"""Puts the segments' results together, as if one process had made them."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from onboard import wire
from onboard._geometry.earth import to_ecef
from onboard._io.sources.source import SECOND_NS
from onboard._offline.parallel_replay.segment import NEVER, SegmentResult
from onboard._stages.intake import unseen_pulses
from onboard.pipeline import PrefilteredBlock, Sensor
from onboard.pipeline._alerts import Alert
from onboard.pipeline._statistics import StageStatistics, lost_pulses

# Two segments that report one passage of a mover agree within these.
_SAME_S, _SAME_M, _SAME_MPS = 1.0, 30.0, 1.0
_MATCHED_REPORTS = 3  # the last of each track


class SegmentMerger:
    """Takes the results in order. `statistics` has each stage's totals so far."""

    def __init__(self, offset_ns: int) -> None:
        self.statistics: dict[str, StageStatistics] = {}
        self._offset_ns = offset_ns
        self._last: dict[str, PrefilteredBlock] = {}
        self._gates: deque[tuple[int, float]] = deque(maxlen=1000)  # from when `near_m` had each value
        self._reported: deque[wire.Target] = deque(maxlen=4096)
        self._followed: dict[int, deque[wire.Target]] = {}
        self._tracks = self._joined_at = 0

    def near_m(self, t_ns: int) -> float | None:
        """Where the gates began at a pulse time, as far as is known."""
        return next((near_m for since_ns, near_m in reversed(self._gates) if since_ns <= t_ns), None)

    def fits(self, result: SegmentResult) -> bool:
        """Whether a segment's gates carry on from the last one's."""
        pairs = ((block, self._last.get(channel)) for channel, block in result.before.items())
        return all(last is None or _same_gates(block.sensor, last.sensor) for block, last in pairs)

    def blocks(self, result: SegmentResult) -> Iterator[PrefilteredBlock]:
        """Its blocks, with their rows numbered on from the last segment's, and in the same epoch."""
        sensors, shifts = {}, {}
        for channel, last in self._last.items():
            # With nothing ahead of it, a segment starts after a break, which a skipped number shows.
            shifts[channel] = last.first + last.rows + 1
            if before := result.before.get(channel):
                shifts[channel] -= before.first + before.rows + 1
                if _same_gates(before.sensor, last.sensor):
                    sensors[before.sensor] = last.sensor
        for block in result.blocks:
            sensor = sensors.get(block.sensor, block.sensor)
            block = replace(block, first=block.first + shifts.get(block.channel, 0), sensor=sensor)
            self._last[block.channel] = replace(block, data=None)
            if block.pose and not (self._gates and self._gates[-1][1] == sensor.near_m):
                self._gates.append((block.pose.t_ns - self._offset_ns, sensor.near_m))
            yield block

    def detections(self, result: SegmentResult) -> Iterator[wire.Detections | wire.Tracks]:
        """Its reports that the last segment has not made, with tracks numbered through the flight."""
        start_ns, earlier = result.segment.start_ns + self._offset_ns, list(self._reported)
        numbers = self._continued(result)
        for product in result.detections:
            targets: list[Any] = []
            for target in product.targets:
                if isinstance(product, wire.Tracks):
                    last = self._followed.get(numbers.get(target.track, -1))
                    is_new = product.t_ns >= start_ns and not (last and target.t_ns <= last[-1].t_ns)
                else:
                    near_boundary = target.t_ns < start_ns + _SAME_S * SECOND_NS
                    duplicates = (each for each in earlier if _apart_m(each, target) < _SAME_M)
                    if duplicate := next(duplicates, None) if near_boundary else None:
                        numbers.setdefault(target.track, duplicate.track)
                    is_new = not duplicate and target.t_ns > start_ns - _SAME_S * SECOND_NS / 2
                if is_new:
                    if target.track not in numbers:
                        numbers[target.track], self._tracks = self._tracks, self._tracks + 1
                    targets.append(replace(target, track=numbers[target.track]))
            if isinstance(product, wire.Tracks):
                for target in targets:
                    self._followed.setdefault(target.track, deque(maxlen=_MATCHED_REPORTS)).append(target)
            else:
                self._reported.extend(targets)
            if targets:
                yield replace(product, targets=targets)

    def _continued(self, result: SegmentResult) -> dict[int, int]:
        """The flight's numbers for those of a segment's tracks that its warm-up shares with the last one."""
        since_ns = result.segment.warm_up_ns + self._offset_ns
        self._followed = {number: last for number, last in self._followed.items() if last[-1].t_ns > since_ns}
        until_ns = max((last[-1].t_ns for last in self._followed.values()), default=0) + _SAME_S * SECOND_NS
        pairs = [
            (apart_m, target.track, number)
            for product in result.detections
            if isinstance(product, wire.Tracks)
            for target in product.targets
            if target.t_ns < until_ns
            for number, last in self._followed.items()
            if (apart_m := min(_apart_m(each, target) for each in last)) < _SAME_M + target.sigma_m
        ]
        numbers: dict[int, int] = {}
        for _, own, number in sorted(pairs):
            if own not in numbers and number not in numbers.values():
                numbers[own] = number
        return numbers

    def add_statistics(self, result: SegmentResult) -> None:
        for name, at_stop in result.at_stop.items():
            at_start = result.at_start.get(name, StageStatistics())
            alerts = _alerts_after(at_start, at_stop, result.segment.start_ns + self._offset_ns)
            share = replace(at_stop.since(at_start), alerts=alerts)
            self.statistics[name] = self.statistics.get(name, StageStatistics()).merged(share)
        if not result.segment.start_ns:
            self._joined_at = result.first_counter or 0
        if result.segment.stop_ns == NEVER and result.pulses_sent:
            intake = self.statistics["intake"].entry()
            if unseen := unseen_pulses(result.pulses_sent, intake["in"] + intake["lost"], self._joined_at):
                self.statistics["intake"] = self.statistics["intake"].merged(lost_pulses(**unseen))


def _alerts_after(at_start: StageStatistics, at_stop: StageStatistics, start_ns: int) -> list[Alert]:
    """Without what was raised in the warm-up, whose pulses belong to the segment before."""
    counts = {alert.cause: alert.count for alert in at_start.alerts}
    alerts = [alert for alert in at_stop.alerts if alert.cause not in counts]
    for alert in at_stop.alerts:
        if alert.cause in counts and (count := alert.count - counts[alert.cause]):
            alerts.append(replace(alert, count=count, from_ns=min(start_ns, alert.to_ns)))
    return alerts


def _same_gates(one: Sensor, two: Sensor) -> bool:
    near = math.isclose(one.near_m, two.near_m, abs_tol=1e-6)
    return near and replace(one, epoch_ns=two.epoch_ns, near_m=two.near_m) == two


def _apart_m(one: wire.Target, two: wire.Target) -> float:
    """Infinite if their times or speeds show that they are not of one passage."""
    if abs(one.t_ns - two.t_ns) > _SAME_S * SECOND_NS or abs(one.radial_mps - two.radial_mps) > _SAME_MPS:
        return math.inf
    return math.dist(to_ecef(one.lat_deg, one.lon_deg, 0.0), to_ecef(two.lat_deg, two.lon_deg, 0.0))
