"""Where a flight is divided into segments, and the state of the navigation at each boundary.

A segment's warm-up lasts four dwell times, and between 5 and 40 s. The segment itself lasts at most
twelve times that, and yields about 128 MiB of pre-filtered pulses at most, however long the flight.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from onboard import wire
from onboard._io.sources import ReplaySource
from onboard._io.sources.play import PulseSpan, pulse_time_ns, span
from onboard._io.sources.source import SECOND_NS
from onboard._offline.cluster import Workers
from onboard._offline.parallel_replay.segment import NEVER, ReplaySegment, process_segment
from onboard._stages.intake import Intake
from onboard.pipeline._blocks import BLOCK_NS

_SHORTEST_WARM_UP_S, _LONGEST_WARM_UP_S = 5.0, 40.0
_WARM_UPS_PER_SEGMENT = 12
_LONGEST_HOP_S = 0.2
_SEGMENT_BYTES = 128 << 20  # of pre-filtered rows
_TRAILING_NS = 2 * SECOND_NS  # fixes may come this long after their pulses


@dataclass(frozen=True)
class PulseTimeSpan:
    """The approximate times of the first and last pulses played. `steps_back` is true if their clock does."""

    first_ns: int
    last_ns: int
    steps_back: bool

    @classmethod
    def of(cls, source: ReplaySource, chosen: PulseSpan) -> "PulseTimeSpan":
        first_ns = last_ns = 0
        for t_ns in _outline(source, chosen):
            if isinstance(t_ns, int):
                if t_ns < last_ns - SECOND_NS:
                    return cls(first_ns, last_ns, True)
                first_ns, last_ns = first_ns or t_ns, max(last_ns, t_ns)
        return cls(max(first_ns, chosen.first_ns), min(last_ns, chosen.last_ns), False)

    @property
    def duration_s(self) -> float:
        return max(self.last_ns - self.first_ns, 0) / SECOND_NS


class Segmentation(NamedTuple):
    """`hop_pulses` is a power of two, and at least the pulses from one CPI to the next."""

    warm_up_s: float = _SHORTEST_WARM_UP_S
    length_s: float = math.inf
    hop_pulses: int = 4


def choose_segmentation(whole: ReplaySegment, times: PulseTimeSpan, workers: Workers) -> Segmentation:
    """From half a second at the middle of the flight."""
    warm_up_s, longest_s, hop_pulses = Segmentation()
    if times.duration_s < 1.5 * warm_up_s:
        return Segmentation()
    middle_ns = (times.first_ns + times.last_ns) // 2
    sample = replace(whole, warm_up_ns=middle_ns, start_ns=middle_ns, stop_ns=middle_ns + SECOND_NS // 2)
    (result,) = workers.map(process_segment, [sample])
    if flown := [block for block in result.blocks if block.pose]:
        sensor, pose = flown[-1].sensor, flown[-1].pose
        assert pose
        # A mover is judged by its whole passage through the beam, the first sidelobes included.
        dwell_s = 0 if sensor.spot else sensor.az_beamwidth_rad * sensor.ranges_m[-1] / pose.speed_mps
        warm_up_s = min(max(warm_up_s, 4 * dwell_s), _LONGEST_WARM_UP_S)
        flown_s = max(sum(block.primary for block in flown), 1) * BLOCK_NS / SECOND_NS
        longest_s = _SEGMENT_BYTES * flown_s / (sum(block.data.nbytes for block in flown) + 1)
        prf_hz = sum(block.pulses for block in flown) / flown_s
        hop_pulses = max(1 << int(prf_hz * _LONGEST_HOP_S).bit_length(), hop_pulses)
    longest_s = min(longest_s, _WARM_UPS_PER_SEGMENT * warm_up_s)
    rounds = math.ceil(times.duration_s / longest_s / workers.count)
    return Segmentation(warm_up_s, max(times.duration_s / rounds / workers.count, warm_up_s + 1), hop_pulses)


def segments(
    whole: ReplaySegment,
    source: ReplaySource,
    times: PulseTimeSpan,
    segmentation: Segmentation,
    intake: Intake,
) -> Iterator[ReplaySegment]:
    """The flight's segments. `intake` is given all messages but the pulses, for its checkpoints."""
    warm_up_s, length_s, hop_pulses = segmentation
    played = span(source, whole.request.from_s, whole.request.to_s)
    first = next(entry for entry in played if pulse_time_ns(entry) is not None)
    whole = replace(whole, counters=range(getattr(first, "first", 0), NEVER, hop_pulses))
    seen_ns: dict[str, int] = {}
    segment, begun_ns, skipped_ns = whole, times.first_ns, 0
    for entry in _outline(source, PulseSpan.of(source, whole.request.from_s, whole.request.to_s)):
        if isinstance(entry, wire.Message):
            deque(intake.process(entry), maxlen=0)
            seen_ns[entry.topic] = entry.t_ns
            continue
        if entry - _TRAILING_NS > skipped_ns + SECOND_NS:
            intake.skip_to(skipped_ns := entry - _TRAILING_NS)
        start_ns = entry + round(warm_up_s * SECOND_NS)
        if start_ns - begun_ns >= length_s * SECOND_NS and start_ns < times.last_ns - SECOND_NS:
            yield replace(segment, stop_ns=start_ns)
            segment = replace(
                whole, warm_up_ns=entry, start_ns=start_ns, intake=intake.checkpoint(), seen_ns=dict(seen_ns)
            )
            begun_ns = start_ns
    yield segment


def _outline(source: ReplaySource, chosen: PulseSpan) -> Iterator[wire.Message | int]:
    """The source's outline, with each pulse time the median of the last three, in case one is wrong."""
    times_ns: deque[int] = deque(maxlen=3)
    for entry in source.outline(chosen.reading_ns):
        if isinstance(entry, wire.Message):
            yield entry
            continue
        times_ns.append(entry)
        if len(times_ns) == 3:
            yield (t_ns := sorted(times_ns)[1])
            if t_ns > chosen.last_ns:
                return
