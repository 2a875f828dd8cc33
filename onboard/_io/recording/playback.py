"""The part of a recording that a replay takes: its inputs, at its own level, from any time on."""

import contextlib
import copy
from collections import deque
from collections.abc import Iterator
from itertools import islice

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.recording import layout
from onboard._io.recording.entries import Entry, decode_record
from onboard._io.recording.reader import RecordedMessage, Recording, RecordingPosition
from onboard.pipeline._graph import BUILTIN, LEVEL_STAGES, Level, lineage
from onboard.wire._topics import INPUTS, RADAR_AND_SENSORS, TOPICS


def _played_topics(level: Level) -> set[str]:
    """A user's own topics are never among them: the stage that made them makes them again, if given."""
    inputs = {kind.topic for kind in INPUTS}
    if level == "raw":
        return {*inputs, layout.REFUSED}
    # The products of the stages that these pulses can no longer pass through are the recorded ones.
    running = {name for name in BUILTIN if LEVEL_STAGES[level] in lineage(BUILTIN, name)[:-1]}
    products = {name for name, topic in TOPICS.items() if topic.stage and topic.stage not in running}
    # The recorded `end` came before the last blocks, which were still on their way. Blocks carry
    # their own positions; the sensors are played so that a recording of the replay keeps them.
    return {*inputs, *products, layout.BLOCK} - {"pulses", "end"}


class Playback:
    """`notes` gains each fault of the recording when it is first met."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.start_ns = self._find_start_ns()
        self.notes = [*recording.notes, *recording.faults]
        # The last `radar` before a time that was asked for, so that reading onward costs no search.
        self._bookmark: tuple[int, RecordingPosition] | None = None

    def read(self, from_ns: int | None) -> Iterator[Entry]:
        last_ns, end = self.start_ns, None
        for record in self._played(from_ns or 0, skimmed=()):
            if end:
                yield end
            entry = decode_record(record)
            end = entry if isinstance(entry, wire.End) else None
            if not end:
                last_ns = last_ns if isinstance(entry, wire.WireError) else record.t_ns or last_ns
                yield entry
        yield end or wire.End(t_ns=last_ns)

    def outline(self, from_ns: int | None) -> Iterator[wire.Message | int]:
        for record in self._played(from_ns or 0, skimmed=layout.PULSE_TOPICS):
            if record.topic in layout.PULSE_TOPICS:
                yield from [record.t_ns] if record.t_ns else []
            elif isinstance(entry := decode_record(record), RADAR_AND_SENSORS):
                yield entry

    def _played(self, from_ns: int, skimmed: tuple[str, ...]) -> Iterator[RecordedMessage]:
        """The inputs from the first pulses at `from_ns` on, after the `radar` that holds for them."""
        recording = copy.copy(self.recording)  # each walk has its own faults
        topics = _played_topics(recording.opening.level)
        started, described, noted = from_ns <= self.start_ns, False, 0
        radar: RecordedMessage | None = None

        def wanted(topic: str, t_ns: int) -> bool:
            nonlocal started
            started = started or (topic in layout.PULSE_TOPICS and from_ns <= t_ns)
            if topic == layout.CARRIED:
                return not described
            if started and not skimmed:  # all is checked, since damage may have changed a topic
                return True
            return topic in topics and (started or topic == "radar")

        start = self._bookmark[1] if self._bookmark and self._bookmark[0] <= from_ns else None
        try:
            for record in recording.records(wanted, skimmed, start):
                if len(recording.faults) > noted:
                    noted = self._note(recording.faults)
                if record.topic not in topics and record.topic != layout.CARRIED:
                    continue
                described = described or record.topic in ("radar", layout.CARRIED)
                if not started:
                    radar = record
                    continue
                if radar:
                    self._bookmark = from_ns, radar.place
                    yield radar
                    radar = None
                yield record
        finally:
            self._note(recording.faults)

    def _note(self, faults: list[str]) -> int:
        self.notes.extend(fault for fault in faults if fault not in self.notes)
        return len(faults)

    def _find_start_ns(self) -> int:
        records = self.recording.records(
            lambda topic, t_ns: topic in layout.PULSE_TOPICS and t_ns > 0, skimmed=layout.PULSE_TOPICS
        )
        if times := [record.t_ns for record in islice(records, 3)]:
            return _plausible_ns(times)
        raise OnboardError(f"{self.recording.path} holds no pulses; `onboard inspect` says what it does hold")

    def find_end_ns(self) -> int:
        """When the last batch began, from headers alone."""
        times: deque[int] = deque(maxlen=3)

        def note(topic: str, t_ns: int) -> bool:
            times.extendleft([t_ns] if topic in layout.PULSE_TOPICS and t_ns else [])
            return False

        for path in reversed(self.recording.parts.values()):
            with contextlib.suppress(OnboardError):
                next(Recording(path).records(note), None)
            if times:
                break
        return _plausible_ns(list(times) or [self.start_ns])


def _plausible_ns(times_ns: list[int]) -> int:
    """The first of three times that is near the middle one, in case one is absurd."""
    middle_ns = sorted(times_ns)[len(times_ns) // 2]
    return next(t_ns for t_ns in times_ns if abs(t_ns - middle_ns) < 60e9)
