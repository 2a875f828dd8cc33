"""Accounts for every message and pulse, and holds each block until its fixes have come."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from onboard import wire
from onboard._navigation.navigator import Navigator
from onboard._stages.intake.blocker import Cutter, Run
from onboard._stages.intake.order import SECOND_NS, Order, PulseOrder
from onboard.pipeline import CompressedBlock, PrefilteredBlock, RawBlock
from onboard.pipeline._alerts import log
from onboard.pipeline._builtin import BuiltinStage, Context
from onboard.pipeline._statistics import Counters, StageStatistics
from onboard.wire._topics import SENSORS

_MOST_HELD_BYTES = 600 << 20
_MOST_LOST_IN_STEP, _MOST_LOST_AT_END = 100_000, 10**8  # pulses; a count beyond is no loss
_PAUSE_NS = 2 * SECOND_NS  # a longer time for which the radar sent no pulse is no part of `data_s`
# These may differ between two `radar` messages that describe the same signal.
_INCIDENTAL: dict[str, Any] = {
    "seq": 0,
    "t_ns": 0,
    "sent_ns": None,
    "run": None,
    "lossless": False,
    "squint_deg": None,
}


def _signal(radar: wire.Radar) -> wire.Radar:
    return msgspec.structs.replace(radar, **_INCIDENTAL)


class Intake(BuiltinStage):
    """Takes wire messages, or the `WireError` of one that did not decode, and yields `RawBlock` blocks.

    Pulses whose array is None were shed under overload. Blocks and products from a processed
    recording are counted and passed on. `ended` turns true with the `end` message.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.ended = False
        self._offset_ns = round(context.settings.time_offset_s * 1e9)
        self._navigator, self._cutter = Navigator(context), Cutter()
        self._pulse_order = PulseOrder(self._drop)
        self._orders = {kind.topic: Order(self._drop) for kind in SENSORS}
        self._last_radar: wire.Radar | None = None
        self._former_radar_ns = 0  # the time of the one before it
        self._radars: list[tuple[int, wire.Radar]] = []  # each with the time from which it holds
        self._lost: Counter[str] = Counter()
        self._refused: Counter[str] = Counter()
        self._dropped: Counter[str] = Counter()
        self._next_counter: int | None = None
        self._joined_at = self._counted_before_run = self._unbridged = 0
        self._complete_ns = -1  # every message of up to this time has come
        self._span_ns: tuple[int, int] | None = None
        self._earlier_runs_ns = self._groundless = 0
        _ = context.terrain  # a bad DEM is refused now, not in flight

    def process(self, item: Any) -> Iterator[Any]:
        if isinstance(item, wire.Pulses):
            for pulses, anew in self._pulse_order.admit(item):
                yield from self._take_pulses(pulses, anew)
        elif isinstance(item, SENSORS):
            yield from self._take_navigation(self._orders[item.topic].admit(item))
        elif isinstance(item, wire.Radar):
            self._take_radar(item)
        elif isinstance(item, wire.End):
            yield from self._take_end(item)
        elif isinstance(item, wire.WireError):
            self._refuse("malformed", str(item))
        elif isinstance(item, CompressedBlock | PrefilteredBlock | wire.Attitude | wire.Detections):
            self._count_recorded(item)
            yield item
        # All at once, while the code is in the cache, which the next stage's kernel will flush.
        yield from list(self._release())

    def finish(self) -> Iterator[RawBlock]:
        for pulses, anew in self._pulse_order.finish():
            yield from self._take_pulses(pulses, anew)
        for order in self._orders.values():
            yield from self._take_navigation(order.finish())
        self._cutter.close()
        yield from self._release(everything=True)

    def skip_to(self, t_ns: int) -> None:
        """Move the navigation on to a pulse's time, as if the pulses before it had come."""
        self._navigator.advance(t_ns + self._offset_ns)

    def gauges(self) -> dict[str, Any]:
        return {"flying": self._navigator.flying, "gps": self._navigator.gps}

    def statistics(self) -> StageStatistics:
        span_ns = self._span_ns[1] - self._span_ns[0] if self._span_ns else 0
        totals: Counters = {
            "pulses_received": self.counters["in"],
            "pulses_lost": self.counters["lost"],
            "lost_by_cause": dict(self._lost),
            "messages_refused": self._refused.total(),
            "refused_by_cause": dict(self._refused),
            "messages_dropped": self._dropped.total(),
            "dropped_by_cause": dict(self._dropped),
            "data_s": (self._earlier_runs_ns + span_ns) / 1e9,
        }
        return super().statistics().merged(StageStatistics(counters=totals))

    def _refuse(self, cause: str, text: str) -> None:
        self._refused[cause] += 1
        count = self._refused.total()
        if count <= 100 or count & (count - 1) == 0:  # a flood must not fill the log
            log.warning("refused a message (%d so far): %s", count, text)

    def _drop(self, cause: str, message: wire.Message) -> None:
        if cause == "implausible":
            self._refuse(
                cause, f"{message.topic}: the time or counter of message {message.seq} is implausible"
            )
        else:
            self._dropped[cause] += 1

    def _lose(self, cause: str, pulses: int) -> None:
        if pulses > 0:
            self._lost[cause] += pulses
            self.counters["lost"] += pulses

    def _take_radar(self, radar: wire.Radar) -> None:
        last = self._last_radar
        # The same object stands for the same signal, so that a repeat starts no new epoch.
        known = [old for _, old in self._radars if _signal(old) == _signal(radar)]
        if (
            last
            and radar.run == last.run
            and radar.seq <= last.seq
            and 0 <= last.t_ns - radar.t_ns < 3 * SECOND_NS
            and (known or radar.seq)  # or else a front-end has restarted with another signal
        ):
            self._drop("repeated" if radar.seq == last.seq else "overtaken", radar)
            return
        if last and None not in (radar.run, last.run) and radar.run != last.run:
            for order in (self._pulse_order, *self._orders.values()):
                order.expect_restart()
        if last and abs(radar.t_ns - self._former_radar_ns) < 5 * SECOND_NS < abs(radar.t_ns - last.t_ns):
            self._drop("implausible", last)  # this one carries on from before it, and replaces it below
        self._former_radar_ns = (last or radar).t_ns
        self._last_radar, from_ns = radar, radar.t_ns + self._offset_ns
        self._radars = [entry for entry in self._radars[-16:] if entry[0] < from_ns]
        if not self._radars or not known or self._radars[-1][1] is not known[-1]:
            self._radars.append((from_ns, known[-1] if known else radar))

    def _take_navigation(self, admitted: Iterator[tuple[wire.Message, bool]]) -> Iterator[RawBlock]:
        for message, anew in admitted:
            if anew:  # what is held belongs to the old clock
                yield from self._release(everything=True)
            if not self._navigator.add(message, anew):
                self._refuse("implausible", f"gps: no aircraft could reach fix {message.seq} from the last")

    def _take_pulses(self, pulses: wire.Pulses, anew: bool) -> Iterator[RawBlock]:
        run = Run.of(pulses, self._offset_ns)
        if anew:
            yield from self._restart(run.t_ns[0], pulses.first)
        if self._next_counter is None:
            self._next_counter = pulses.first
            self._joined_at += pulses.first
        missing = pulses.first - self._next_counter
        self._next_counter = pulses.first + len(run)
        if missing < 0:
            run, missing = run[-missing:], 0
        self._lose("missing", missing)
        self._unbridged += missing
        if self._span_ns and not missing and run.t_ns[0] - self._span_ns[1] > _PAUSE_NS:
            self._end_span()
        self._reach(run.t_ns[0], run.t_ns[-1])
        self._complete_ns = run.t_ns[0] - SECOND_NS
        for order in self._orders.values():
            yield from self._take_navigation(order.vouch(run.t_ns[-1]))
        for radar, part in self._described(run):
            if radar is None or part.array is None:
                self._lose("undescribed" if radar is None else "overload", len(part))
                self._unbridged += len(part)
            else:
                excess = self._cutter.add(part, radar, pulses, self._unbridged)
                self._lose("too_fast", excess)
                self.counters["in"] += len(part) - excess
                self._unbridged = 0

    def _described(self, run: Run) -> Iterator[tuple[wire.Radar | None, Run]]:
        """The run's parts, each with the radar that holds for it."""
        while len(self._radars) > 1 and self._radars[1][0] <= run.t_ns[0]:
            del self._radars[0]
        radar, start = None, 0
        for from_ns, following in self._radars:
            stop = bisect_left(run.t_ns, from_ns)
            if stop > start:
                yield radar, run[start:stop]
            radar, start = following, stop
        if start < len(run):
            yield radar, run[start:] if start else run

    def _restart(self, t_ns: int, counter: int) -> Iterator[RawBlock]:
        log.warning("the front-end restarted or stepped its clock; a new strip begins")
        self._cutter.close(epoch=True)
        yield from self._release(everything=True)
        self._end_span()
        self._unbridged = 0
        if not 0 <= counter - (self._next_counter or 0) < _MOST_LOST_IN_STEP:  # it has not counted on
            self._next_counter, self._counted_before_run = None, self.counters["in"] + self.counters["lost"]
        if self._radars and self._radars[0][0] > t_ns:  # the clock went back, and the radar is as it was
            self._radars = [(t_ns, self._radars[-1][1])]

    def _end_span(self) -> None:
        if self._span_ns:
            self._earlier_runs_ns += self._span_ns[1] - self._span_ns[0]
        self._span_ns = None

    def _reach(self, first_ns: int, last_ns: int) -> None:
        start_ns = self._span_ns[0] if self._span_ns else first_ns
        self._span_ns, self._alerts.now_ns = (start_ns, last_ns), first_ns

    def _take_end(self, end: wire.End) -> Iterator[RawBlock]:
        if self.ended:
            return
        self.ended = True
        yield from self.finish()
        if end.pulses_sent is None:
            return
        # A front-end that restarted may have counted from its restart.
        counted = self.counters["in"] + self.counters["lost"]
        unseen = end.pulses_sent - counted + (self._counted_before_run if end.pulses_sent < counted else 0)
        if unseen > self._joined_at + _MOST_LOST_AT_END:
            self._refuse("implausible", f"end: pulses_sent is {end.pulses_sent}, but {counted} were counted")
            return
        self._lose("before_joining", min(unseen, self._joined_at))
        self._lose("missing", unseen - self._joined_at)

    def _count_recorded(self, item: Any) -> None:
        if isinstance(item, wire.Message):
            return
        self.counters["in"] += (
            item.pulses if isinstance(item, PrefilteredBlock) else int(np.count_nonzero(item.weight))
        )
        self.counters["out"] += item.rows
        self._navigator.flying = item.pose is not None
        self._navigator.gps = "none" if item.pose is None else "coasting" if item.pose.coasting else "ok"
        if item.rows:
            self._reach(int(item.t_ns[0]), int(item.t_ns[-1]))

    def _release(self, everything: bool = False) -> Iterator[RawBlock]:
        held = self._cutter.closed
        while held and (
            everything or self._navigator.is_final(held[0].end_ns, self._complete_ns) or self._is_full()
        ):
            cut = held.popleft()
            for channel in cut.channels():
                t_ns = cut.column(channel, "t_ns", np.int64)
                self.counters["out"] += len(t_ns)
                yield cut.block(channel, t_ns, *self._navigator.locate(t_ns, cut.end_ns, cut.epoch.radar))
            self._groundless = self._groundless + 1 if self._navigator.lacks_ground else 0
            if self._groundless == 60:
                self.alert("nothing is imaged without an altimeter: give --ground-height or --dem")

    def _is_full(self) -> bool:
        held = self._cutter.closed
        return len(held) > 8 and sum(cut.size_bytes for cut in held) > _MOST_HELD_BYTES
