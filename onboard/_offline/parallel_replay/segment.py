"""One segment's pulses through every stage up to the pre-filter, on a worker."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from msgspec.structs import replace

from onboard import wire
from onboard._io.sources import ReplaySource
from onboard._io.sources.play import PlayRequest, PulseSpan, pulse_time_ns, within
from onboard._io.sources.source import SECOND_NS, Entry, some_pulses
from onboard._offline.parallel_replay.worker_context import worker_context
from onboard._settings import Settings
from onboard._stages.compress import Compress
from onboard._stages.intake import Intake, IntakeCheckpoint
from onboard.pipeline import CompressedBlock, PrefilteredBlock, build_graph
from onboard.pipeline._group import StageGroup
from onboard.pipeline._statistics import StageStatistics

NEVER = 2**62
# Fixes, and then reports of movers, trail the pulses that they describe.
_TAIL_NS = 2 * SECOND_NS


@dataclass(frozen=True)
class ReplaySegment:
    """The pulses from `start_ns` up to `stop_ns`. Those from `warm_up_ns` on let the stages settle first.

    Attributes:
        replay: Tells one replay from another, so that a worker opens its files afresh for each.
        intake: Its checkpoint at `warm_up_ns`, and `seen_ns` each topic's last `t_ns` by then.
        counters: A warm-up begins at one of these pulse counters, so that channels alternate and
            CPIs begin just as they do in the whole flight.
        near_m: Where the gates begin at `warm_up_ns`. It matters only if the range window moves.
    """

    replay: str
    request: PlayRequest
    settings: Settings
    warm_up_ns: int = 0
    start_ns: int = 0
    stop_ns: int = NEVER
    intake: IntakeCheckpoint | None = None
    seen_ns: dict[str, int] = field(default_factory=dict)
    counters: range = range(NEVER)
    near_m: float | None = None


@dataclass
class SegmentResult:
    """`before` has each channel's last block ahead of the segment. `detections` cover the warm-up too.
    They are the products of both of the movers' topics, in the order in which they were made.

    `first_counter` is that of the first pulse taken, and `pulses_sent` is from the flight's `end`.
    """

    segment: ReplaySegment
    before: dict[str, PrefilteredBlock] = field(default_factory=dict)
    blocks: list[PrefilteredBlock] = field(default_factory=list)
    attitudes: list[wire.Attitude] = field(default_factory=list)
    detections: list[wire.Detections | wire.Tracks] = field(default_factory=list)
    at_start: dict[str, StageStatistics] = field(default_factory=dict)
    at_stop: dict[str, StageStatistics] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    first_counter: int | None = None
    pulses_sent: int | None = None
    cpu_s: float = 0.0


def process_segment(segment: ReplaySegment) -> SegmentResult:
    started_s, source = time.process_time(), _open(segment.replay, segment.request)
    processor = _SegmentProcessor(segment, source)
    for entry in _entries(segment, source):
        if not processor.take(entry):
            break
    else:
        processor.finish()
    processor.result.notes, processor.result.cpu_s = list(source.notes), time.process_time() - started_s
    return processor.result


def offset_ns(source: ReplaySource, settings: Settings) -> int:
    """How far the products' clock is ahead of the source's. Recorded blocks have been moved already."""
    return round(settings.time_offset_s * SECOND_NS) if source.level == "raw" else 0


@lru_cache(maxsize=1)
def _open(replay: str, request: PlayRequest) -> ReplaySource:
    return request.open()


def _entries(segment: ReplaySegment, source: ReplaySource) -> Iterator[Entry]:
    """The entries that intake's checkpoint has not seen, with no pulses ahead of the warm-up."""
    chosen = PulseSpan.of(source, segment.request.from_s, segment.request.to_s)
    seen_ns = dict(segment.seen_ns)
    begun, now_ns = not segment.warm_up_ns, 0
    for entry in within(source.read(max(segment.warm_up_ns - SECOND_NS, chosen.reading_ns)), chosen):
        if (t_ns := pulse_time_ns(entry)) is not None or isinstance(entry, CompressedBlock):
            now_ns = t_ns or now_ns
            if not begun and (
                now_ns < segment.warm_up_ns or not (entry := _aligned(entry, segment.counters))
            ):
                continue
            begun = True
        elif isinstance(entry, wire.Message) and entry.topic in seen_ns:
            if entry.t_ns <= seen_ns[entry.topic] and now_ns < segment.warm_up_ns + SECOND_NS:
                continue
            del seen_ns[entry.topic]
        yield entry


def _aligned(entry: Any, counters: range) -> Any:
    """The pulses from the first of some counters on, or None if it comes later."""
    if not isinstance(entry, wire.Pulses):
        return entry
    early, count = (counters.start - entry.first) % counters.step, len(entry.pulse_t_ns)
    return some_pulses(entry, early, count) if early < count else None


class _SegmentProcessor:
    def __init__(self, segment: ReplaySegment, source: ReplaySource) -> None:
        self.result, self._segment = SegmentResult(segment), segment
        context, graph = worker_context(segment.settings), build_graph(segment.settings, level=source.level)
        self._group = StageGroup(graph, graph.keys() - {"autofocus", "synthesis"}, context)
        intake, compress = self._group.stages["intake"], self._group.stages.get("compress")
        if segment.intake and isinstance(intake, Intake):
            intake.resume(segment.intake)
        if segment.near_m is not None and isinstance(compress, Compress):
            compress.resume(segment.near_m)
        self._to_host = context.backend.memory.to_host
        self._offset_ns = offset_ns(source, segment.settings)
        self._block_ns = self._pulse_ns = 0

    def take(self, entry: Entry) -> bool:
        """Returns whether more is needed."""
        segment, result = self._segment, self.result
        if (t_ns := pulse_time_ns(entry)) is not None:
            # A lone implausible time must not end the segment.
            now_ns, self._pulse_ns = min(t_ns, self._pulse_ns), t_ns
            if segment.start_ns and now_ns >= segment.start_ns and not result.at_start:
                result.at_start = self._group.statistics()
            if now_ns >= segment.stop_ns and not result.at_stop:
                result.at_stop = self._group.statistics()
        if isinstance(entry, wire.Pulses) and result.first_counter is None:
            result.first_counter = entry.first
        if isinstance(entry, wire.End):  # only the whole flight's count can be compared with it
            result.pulses_sent, entry = entry.pulses_sent, replace(entry, pulses_sent=None)
        self._keep(self._group.process(entry))
        return self._block_ns < segment.stop_ns + _TAIL_NS

    def finish(self) -> None:
        self._keep(self._group.finish())
        self.result.at_stop = self.result.at_stop or self._group.statistics()
        if self._segment.start_ns and not self.result.at_start:
            self.result.at_start = self.result.at_stop

    def _keep(self, outputs: Iterator[tuple[str, Any]]) -> None:
        segment, result = self._segment, self.result
        stop_ns = segment.stop_ns + self._offset_ns
        for stage, output in outputs:
            if stage == "attitude" and isinstance(output, CompressedBlock) and output.rows:
                self._block_ns = int(output.t_ns[0]) - self._offset_ns  # the pre-filter's next block is of it
            elif isinstance(output, PrefilteredBlock) and self._block_ns < segment.start_ns:
                result.before[output.channel] = replace(output, data=None)
            elif isinstance(output, PrefilteredBlock) and self._block_ns < segment.stop_ns:
                result.blocks.append(replace(output, data=self._to_host(output.data).copy()))
            elif isinstance(output, wire.Attitude):
                if segment.start_ns <= output.t_ns - self._offset_ns < segment.stop_ns:
                    result.attitudes.append(output)
            elif isinstance(output, wire.Detections | wire.Tracks) and output.t_ns < stop_ns:
                result.detections.append(output)
