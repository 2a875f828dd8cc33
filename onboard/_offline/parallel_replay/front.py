"""One segment's pulses through every stage up to the pre-filter, on a worker."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from msgspec.structs import replace

from onboard import wire
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._io.sources import Source
from onboard._io.sources.play import Request, Span, pulse_time_ns, within
from onboard._io.sources.source import SECOND_NS, Entry, some_pulses
from onboard._offline.parallel_replay.snapshots import thaw, worker_context
from onboard._settings import Settings
from onboard.pipeline import CompressedBlock, PrefilteredBlock, build_graph
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._group import StageGroup
from onboard.pipeline._statistics import StageStatistics

NEVER = 2**62
# Fixes, and then reports of movers, trail the pulses that they describe.
_TAIL_NS = 2 * SECOND_NS
States = dict[str, StageStatistics]


@dataclass(frozen=True)
class Navigation:
    """Intake when it has seen all but the pulses up to some time, and each topic's last `t_ns` by then."""

    snapshot: bytes
    seen_ns: dict[str, int]


@dataclass(frozen=True)
class Segment:
    """The pulses from `start_ns` up to `stop_ns`. Those from `lead_ns` on settle the stages first.

    Attributes:
        replay: Tells one replay from another, so that a worker opens its files afresh for each.
        counters: A lead begins at one of these, so that channels alternate and Doppler spectra
            begin just as they do in the whole flight.
        near_m: Where the gates begin at `lead_ns`. It matters only if the range window moves.
    """

    replay: str
    request: Request
    settings: Settings
    lead_ns: int = 0
    start_ns: int = 0
    stop_ns: int = NEVER
    navigation: Navigation | None = None
    counters: range = range(NEVER)
    near_m: float | None = None


@dataclass
class Result:
    """`before` has each channel's last block ahead of the segment. `detections` cover the lead too.

    `first_counter` is that of the first pulse taken, and `pulses_sent` is from the flight's `end`.
    """

    segment: Segment
    before: dict[str, PrefilteredBlock] = field(default_factory=dict)
    blocks: list[PrefilteredBlock] = field(default_factory=list)
    attitudes: list[wire.Attitude] = field(default_factory=list)
    detections: list[wire.Detections] = field(default_factory=list)
    at_start: States = field(default_factory=dict)
    at_stop: States = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    first_counter: int | None = None
    pulses_sent: int | None = None
    cpu_s: float = 0.0


def process(segment: Segment) -> Result:
    started_s, source = time.process_time(), _open(segment.replay, segment.request)
    run = _Run(segment, source)
    for entry in _entries(segment, source):
        if not run.take(entry):
            break
    else:
        run.finish()
    run.result.notes, run.result.cpu_s = list(source.notes), time.process_time() - started_s
    return run.result


def offset_ns(source: Source, settings: Settings) -> int:
    """How far the products' clock is ahead of the source's. Recorded blocks have been moved already."""
    return round(settings.time_offset_s * SECOND_NS) if source.level == "raw" else 0


@lru_cache(maxsize=1)
def _open(replay: str, request: Request) -> Source:
    return request.open()


def _entries(segment: Segment, source: Source) -> Iterator[Entry]:
    """What follows the state of the navigation, with no pulses ahead of the lead."""
    chosen = Span.of(source, segment.request.from_s, segment.request.to_s)
    seen_ns = dict(segment.navigation.seen_ns) if segment.navigation else {}
    leading, now_ns = not segment.lead_ns, 0
    for entry in within(source.read(max(segment.lead_ns - SECOND_NS, chosen.reading_ns)), chosen):
        if (t_ns := pulse_time_ns(entry)) is not None or isinstance(entry, CompressedBlock):
            now_ns = t_ns or now_ns
            if not leading and (now_ns < segment.lead_ns or not (entry := _aligned(entry, segment.counters))):
                continue
            leading = True
        elif isinstance(entry, wire.Message) and entry.topic in seen_ns:
            if entry.t_ns <= seen_ns[entry.topic] and now_ns < segment.lead_ns + SECOND_NS:
                continue
            del seen_ns[entry.topic]
        yield entry


def _aligned(entry: Any, counters: range) -> Any:
    """The pulses from the first of some counters on, or None if it comes later."""
    if not isinstance(entry, wire.Pulses):
        return entry
    early, count = (counters.start - entry.first) % counters.step, len(entry.pulse_t_ns)
    return some_pulses(entry, early, count) if early < count else None


class _Run:
    def __init__(self, segment: Segment, source: Source) -> None:
        self.result, self._segment = Result(segment), segment
        context, graph = worker_context(segment.settings), build_graph(segment.settings, level=source.level)
        self._group = StageGroup(graph, graph.keys() - {"autofocus", "synthesis"}, context)
        if segment.navigation:
            self._group.stages["intake"] = intake = thaw(segment.navigation.snapshot, context)
            intake._alerts.source = "intake"
        self._to_host = context.backend.memory.to_host
        self._offset_ns = offset_ns(source, segment.settings)
        self._rx_delay_s = segment.settings.rx_delay_s
        self._own_delay_s = 0.0
        self._first_ns: int | None = None
        self._block_ns = self._pulse_ns = 0

    def take(self, entry: Entry) -> bool:
        """Returns whether more is needed."""
        segment, result = self._segment, self.result
        if (t_ns := pulse_time_ns(entry)) is not None:
            # A lone absurd time must not end the segment.
            now_ns, self._pulse_ns = min(t_ns, self._pulse_ns), t_ns
            if segment.start_ns and now_ns >= segment.start_ns and not result.at_start:
                result.at_start = self._group.statistics()
            if now_ns >= segment.stop_ns and not result.at_stop:
                result.at_stop = self._group.statistics()
        if isinstance(entry, wire.Pulses) and result.first_counter is None:
            result.first_counter = entry.first
        if isinstance(entry, wire.End):  # only the whole flight's count can be held against it
            result.pulses_sent, entry = entry.pulses_sent, replace(entry, pulses_sent=None)
        self._keep(self._group.process(self._with_gates_as_before(entry)))
        return self._block_ns < segment.stop_ns + _TAIL_NS

    def finish(self) -> None:
        self._keep(self._group.finish())
        self.result.at_stop = self.result.at_stop or self._group.statistics()
        if self._segment.start_ns and not self.result.at_start:
            self.result.at_start = self.result.at_stop

    def _with_gates_as_before(self, entry: Entry) -> Entry:
        """Compression lays its gates by the first block, and keeps them while the window stays near."""
        if isinstance(entry, wire.Radar):
            self._own_delay_s = (entry.rx_delay_s or 0.0) if self._rx_delay_s is None else self._rx_delay_s
        if not isinstance(entry, wire.Pulses) or self._segment.near_m is None:
            return entry
        self._first_ns = self._first_ns or entry.t_ns
        if entry.t_ns > self._first_ns + BLOCK_NS:
            return entry
        return replace(entry, delay_s=2 * self._segment.near_m / SPEED_OF_LIGHT_MPS + self._own_delay_s)

    def _keep(self, outputs: Iterator[tuple[str, Any]]) -> None:
        segment, result = self._segment, self.result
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
            elif isinstance(output, wire.Detections) and output.t_ns - self._offset_ns < segment.stop_ns:
                result.detections.append(output)
