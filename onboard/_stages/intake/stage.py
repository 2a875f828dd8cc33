"""Accounts for every message and pulse, and holds each block until its fixes have come."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from onboard import wire
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._navigation.navigator import NavigationState, Navigator
from onboard._stages.intake.accounts import InputAccounts
from onboard._stages.intake.blocker import PulseBlocker, PulseSlice
from onboard._stages.intake.navigation_watch import TICK_NS, NavigationWatch
from onboard._stages.intake.radar_timeline import RadarTimeline
from onboard._stages.intake.sequencing import PulseSequencer, TopicSequencer, Verdicts
from onboard.pipeline import CompressedBlock, PrefilteredBlock, RawBlock
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import BuiltinStage, Context
from onboard.pipeline._statistics import Counters, StageStatistics
from onboard.wire._messages import SECOND_NS, receivers_m
from onboard.wire._topics import SENSORS

_MOST_HELD_BYTES = 600 << 20
_MOST_LOST_IN_STEP, _MOST_LOST_AT_END = 100_000, 10**8  # pulses; a count beyond is no loss
_PAUSE_NS = 2 * SECOND_NS  # a longer time for which the radar sent no pulse is no part of `data_s`
_LONGEST_LOOK_RAD = 0.5  # under a steered beam

_REPEATED_FIXES = (
    "fixes repeat the last position under a new time while the aircraft moves, and are left out",
    "send each fix once, with the receiver's own time",
)
_JUMPING_FIXES = (
    "the fixes jump to and fro, as two receivers' do when interleaved, so the image is spoilt or missing",
    "send only one receiver's fixes",
)


def unseen_pulses(pulses_sent: int, counted: int, joined_at: int) -> dict[str, int] | None:
    """By cause, the pulses that only a front-end's `end` reveals. None if its count is implausible.

    Args:
        counted: The pulses received or known to be lost.
        joined_at: The counter of the first pulse that came.
    """
    unseen = max(pulses_sent - counted, 0)
    if unseen > joined_at + _MOST_LOST_AT_END:
        return None
    return {"before_joining": min(unseen, joined_at), "missing": max(unseen - joined_at, 0)}


class IntakeCheckpoint(NamedTuple):
    """What intake remembers of all topics but the pulses, as plain data."""

    navigation: NavigationState
    radars: RadarTimeline
    sensors: dict[str, TopicSequencer]


class Intake(BuiltinStage):
    """Takes wire messages, or the `WireError` of one that did not decode, and yields `RawBlock` blocks.

    Pulses whose array is None were shed under overload. Blocks and products from a processed
    recording are counted and passed on. `ended` turns true with the `end` message.

    Args:
        survey: Locate and yield only four blocks a second, which is quick and raises the same alerts.
            They are not logged.
    """

    def __init__(self, context: Context, survey: bool = False) -> None:
        super().__init__(context)
        self.ended, self._survey, self._tick = False, survey, -1
        self._alerts.quiet = survey
        self._offset_ns = round(self.settings.time_offset_s * 1e9)
        self._navigator = Navigator(self.settings.ground_height_m, context.terrain, self.settings.has_area)
        self._watch = NavigationWatch(context, self._navigator, self._alerts)
        self._radars, self._blocker = RadarTimeline(self._offset_ns), PulseBlocker()
        self._pulses, self._sensors = PulseSequencer(), {kind.topic: TopicSequencer() for kind in SENSORS}
        self._accounts = InputAccounts(self._alerts)
        self._next_counter: int | None = None
        self._joined_at = self._counted_before_restart = self._gap_pulses = 0
        self._complete_ns = -1  # every message of up to this time has come
        self._span_ns: tuple[int, int] | None = None
        self._earlier_spans_ns, self._dwell_s = 0, 0.0
        self._finished = False

    def process(self, item: Any) -> Iterator[Any]:
        if isinstance(item, wire.Pulses):
            self._accounts.pulses_came()
            yield from self._take(self._pulses.admit(item))
        elif isinstance(item, SENSORS):
            yield from self._take(self._sensors[item.topic].admit(item))
            self._accounts.other_came(item)
        elif isinstance(item, wire.Radar):
            self._accounts.other_came(item)
            yield from self._take(self._radars.admit(item))
        elif isinstance(item, wire.End):
            yield from self._take_end(item)
        elif isinstance(item, wire.WireError):
            self._accounts.refuse("malformed", str(item))
        elif isinstance(item, CompressedBlock | PrefilteredBlock):
            self._count_recorded(item)
            yield item
        elif isinstance(item, wire.Attitude | wire.Detections | wire.Tracks):
            yield item
        # All at once, while the code is in the cache, which the next stage's kernel will flush.
        yield from list(self._release())

    def finish(self) -> Iterator[RawBlock]:
        for sequencer in (self._pulses, *self._sensors.values()):
            yield from self._take(sequencer.finish())
        self._blocker.close()
        yield from self._release(flush=True)
        if not self._finished:
            self._finished = True
            self._watch.finish()
            self._accounts.finish()

    def skip_to(self, t_ns: int) -> None:
        """Move the navigation on to a pulse's time, as if the pulses before it had come."""
        self._navigator.skip_to(t_ns + self._offset_ns)

    def checkpoint(self) -> IntakeCheckpoint:
        return deepcopy(IntakeCheckpoint(self._navigator.state, self._radars, self._sensors))

    def resume(self, checkpoint: IntakeCheckpoint) -> None:
        """Carry on from another intake of the same settings. Call it before the first message."""
        self._navigator.state, self._radars, self._sensors = deepcopy(checkpoint)

    def gauges(self) -> dict[str, Any]:
        return {
            "flying": self._navigator.flying,
            "gps": self._navigator.gps,
            "dwell_s": None if self.settings.has_area else round(self._dwell_s, 2),
            "without_pulses_s": round(self._accounts.without_pulses_s, 2),
        }

    def statistics(self) -> StageStatistics:
        span_ns = self._span_ns[1] - self._span_ns[0] if self._span_ns else 0
        totals: Counters = {
            "pulses_received": self.counters["in"],
            "pulses_lost": self.counters["lost"],
            **self._accounts.totals(),
            "data_s": (self._earlier_spans_ns + span_ns) / 1e9,
        }
        return super().statistics().merged(StageStatistics(counters=totals))

    def _lose(self, cause: str, pulses: int, since_ns: int | None = None) -> None:
        if pulses > 0:
            self._accounts.lose(cause, pulses, since_ns)
            self.counters["lost"] += pulses

    def _lose_whole(self, cause: str, pulses: PulseSlice) -> None:
        self._lose(cause, len(pulses))
        self._gap_pulses += len(pulses)
        if cause != "overload":
            self._accounts.unusable(cause, pulses.t_ns)

    def _take(self, verdicts: Verdicts) -> Iterator[RawBlock]:
        for message, verdict in verdicts:
            if verdict in ("repeated", "overtaken"):
                self._accounts.dropped[verdict] += 1
            elif verdict == "implausible":
                text = f"{message.topic}: the time or counter of message {message.seq} is implausible"
                self._accounts.refuse(verdict, text)
            elif isinstance(message, wire.Pulses):
                yield from self._take_pulses(message, verdict == "restart")
            elif isinstance(message, wire.Radar):  # it shows a restart
                for sequencer in (self._pulses, *self._sensors.values()):
                    sequencer.expect_restart()
            else:
                if verdict == "restart":  # what is held belongs to the old clock
                    yield from self._release(flush=True)
                self._take_reading(message, verdict == "restart")

    def _take_reading(self, message: wire.Message, restarted: bool) -> None:
        self._watch.reading(message.topic, message.t_ns)
        left_out = self._navigator.add(message, restarted)
        if left_out == "repeat":
            self._accounts.dropped["repeated"] += 1
            self.alert(*_REPEATED_FIXES)
        elif left_out:
            self._accounts.refuse(
                "implausible", f"gps: no aircraft could reach fix {message.seq} from the last"
            )
        if isinstance(message, wire.Gps):
            if self._navigator.state.screen.jumping:
                self.alert(*_JUMPING_FIXES)
            if alert := self._navigator.state.velocities.alert:
                self.alert(*alert)

    def _take_pulses(self, message: wire.Pulses, restarted: bool) -> Iterator[RawBlock]:
        pulses = PulseSlice.of(message, self._offset_ns)
        if restarted:
            yield from self._restart(pulses.t_ns[0], message.first)
        if self._next_counter is None:
            self._next_counter = message.first
            self._joined_at += message.first
        missing = message.first - self._next_counter
        self._next_counter = message.first + len(pulses)
        if missing < 0:
            pulses, missing = pulses[-missing:], 0
        if missing:
            self._alerts.now_ns = max(pulses.t_ns[0], 0)
            self._lose("missing", missing, max(self._span_ns[1], 0) if self._span_ns else None)
            self._gap_pulses += missing
        if self._span_ns and not missing and pulses.t_ns[0] - self._span_ns[1] > _PAUSE_NS:
            self._end_span()
        self._extend_span(pulses.t_ns[0], pulses.t_ns[-1])
        self._watch.pulses(pulses.t_ns[0], pulses.t_ns[-1])
        self._complete_ns = pulses.t_ns[0] - SECOND_NS
        for sequencer in self._sensors.values():
            if sequencer.has_jumped_before(pulses.t_ns[-1]):  # the pulses have reached there too
                yield from self._take(sequencer.accept_jump())
        if pulses.t_ns[0] < 0:
            early = bisect_left(pulses.t_ns, 0)
            self._lose_whole("before_1970", pulses[:early])
            if not (pulses := pulses[early:]):
                return
        for radar, part in self._radars.split(pulses):
            if radar is None or part.array is None:
                self._lose_whole("undescribed" if radar is None else "overload", part)
            elif (message.receivers or 1) != len(receivers_m(radar)):
                self._lose_whole("receivers", part)
            else:
                self._accounts.pulses_used()
                excess = self._blocker.add(part, radar, message, self._gap_pulses)
                self._lose("too_fast", excess)
                self.counters["in"] += len(part) - excess
                self._gap_pulses = 0

    def _restart(self, t_ns: int, counter: int) -> Iterator[RawBlock]:
        self._blocker.close(epoch=True)
        yield from self._release(flush=True)
        self._end_span()
        self._radars.restart(t_ns)
        self._watch.restart()
        self._gap_pulses, self._alerts.now_ns = 0, max(t_ns, 0)
        self.alert(
            "the front-end restarted or stepped its clock, so a new strip begins",
            "if that was not meant, check its power and its clock",
        )
        if not 0 <= counter - (self._next_counter or 0) < _MOST_LOST_IN_STEP:  # it has not counted on
            self._next_counter = None
            self._counted_before_restart = self.counters["in"] + self.counters["lost"]

    def _end_span(self) -> None:
        if self._span_ns:
            self._earlier_spans_ns += self._span_ns[1] - self._span_ns[0]
        self._span_ns = None

    def _extend_span(self, first_ns: int, last_ns: int) -> None:
        start_ns = self._span_ns[0] if self._span_ns else first_ns
        self._span_ns, self._alerts.now_ns = (start_ns, last_ns), max(first_ns, 0)

    def _take_end(self, end: wire.End) -> Iterator[RawBlock]:
        if self.ended:
            return
        self.ended = True
        yield from self.finish()
        if (sent := end.pulses_sent) is None:
            return
        counted = self.counters["in"] + self.counters["lost"]
        # A front-end that restarted may have counted from its restart.
        earlier = self._counted_before_restart if sent < counted else 0
        if (unseen := unseen_pulses(sent + earlier, counted, self._joined_at)) is None:
            self._accounts.refuse("implausible", f"end: pulses_sent is {sent}, but {counted} were counted")
            return
        for cause, pulses in unseen.items():
            self._lose(cause, pulses)

    def _count_recorded(self, block: CompressedBlock | PrefilteredBlock) -> None:
        self.counters["in"] += (
            block.pulses if isinstance(block, PrefilteredBlock) else int(np.count_nonzero(block.weight))
        )
        self.counters["out"] += block.rows
        self._navigator.flying = block.pose is not None
        self._navigator.gps = "none" if block.pose is None else "coasting" if block.pose.coasting else "ok"
        if block.rows:
            self._extend_span(int(block.t_ns[0]), int(block.t_ns[-1]))
        self._accounts.pulses_came()
        if block.primary:
            self._watch.recorded(block)
        if block.pose:
            sensor = block.sensor
            beam_rad = _LONGEST_LOOK_RAD if sensor.spot else sensor.az_beamwidth_rad
            self._dwell_s = beam_rad * (sensor.near_m + sensor.gates * sensor.gate_m) / block.pose.speed_mps

    def _release(self, flush: bool = False) -> Iterator[RawBlock]:
        held = self._blocker.closed
        while held and (
            flush or self._navigator.is_final(held[0].end_ns, self._complete_ns) or self._is_full()
        ):
            pending = held.popleft()
            start_ns = pending.end_ns - BLOCK_NS
            tick, self._tick = start_ns // TICK_NS != self._tick, start_ns // TICK_NS
            if self._survey and not tick:
                continue
            for channel in pending.channels():
                t_ns = pending.column(channel, "t_ns", np.int64)
                self.counters["out"] += len(t_ns)
                located = self._navigator.locate(t_ns, pending.end_ns, pending.epoch.radar)
                yield pending.block(channel, t_ns, *located)
            self._alerts.now_ns = start_ns
            self._watch.located(start_ns, tick, maybe_last=flush)
            if tick and self._navigator.flying and self._navigator.pose:
                radar, first = pending.epoch.radar, next(iter(pending.slices.values()))[0]
                far_s = first.each("delay_s")[0] + pending.epoch.samples / radar.sample_rate_hz
                if isinstance(sweep := radar.waveform, wire.Fmcw):
                    far_s = radar.sample_rate_hz * sweep.duration_s / sweep.bandwidth_hz
                beam_rad = _LONGEST_LOOK_RAD if radar.spot else math.radians(radar.az_beamwidth_deg)
                self._dwell_s = beam_rad * far_s * SPEED_OF_LIGHT_MPS / 2 / self._navigator.pose.speed_mps

    def _is_full(self) -> bool:
        held = self._blocker.closed
        return len(held) > 8 and sum(pending.size_bytes for pending in held) > _MOST_HELD_BYTES
