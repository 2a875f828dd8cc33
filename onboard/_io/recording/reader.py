"""Reading a recording, however it ended and whatever has befallen it since."""

from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path

import msgspec

from onboard._errors import OnboardError
from onboard._io.recording import layout
from onboard._io.recording.opening import PartHead, read_head, resembles
from onboard._io.recording.walk import McapWalk, RecordedMessage, RecordingPosition, Wanted

__all__ = ["RecordedMessage", "Recording", "RecordingPosition", "Wanted"]

_LISTED_FAULTS = 50


class _BlockKind(msgspec.Struct):
    type: str = ""


class Recording:
    """A file and the parts that follow it.

    Attributes:
        faults: What the last walk through `records` found wrong, in plain words.
        notes: What else the user should know of how it is read.
        closing: The last part's, once a walk has reached it.
        unread_bytes: What could not be read at the end of the last part.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._head = _completed(self.path, read_head(self.path))
        self.opening, self.unread_bytes = self._head.opening, 0
        self.faults: list[str] = []
        self.notes: list[str] = []
        self.closing: layout.Closing | None = None
        later = layout.later_parts(layout.first_path(self.path, self.opening.part))
        self.parts = {self.opening.part: self.path} | {
            part: sequel for part, sequel in later.items() if part > self.opening.part
        }

    def records(
        self,
        wanted: Wanted = lambda topic, t_ns: True,
        skimmed: Collection[str] = (),
        start: RecordingPosition | None = None,
    ) -> Iterator[RecordedMessage]:
        """The sound messages, in the order recorded. Those not `wanted` are not read from the disk.

        Nor are those of the `skimmed` topics, which come unchecked and without their frames.
        """
        self.faults, self.closing = [], None
        first = expected = start.part if start else self.opening.part
        for part, path in self.parts.items():
            if part < first:
                continue
            if self.closing and not self.closing.continued:
                break
            try:
                head = self._head if path == self.path else read_head(path)
                if not self._is_sequel(head, path):
                    raise OnboardError(f"{path} belongs to another recording")
            except OnboardError as error:
                self._fault(f"{error}; it is left out")
                continue
            if part != expected:
                self._fault(f"the part before {path.name} is missing")
            expected = part + 1
            for fault in head.faults:
                self._fault(path.name, fault)
            with path.open("rb") as file:
                place = start if start and part == first else RecordingPosition(part, {})
                walk = McapWalk(file, head, place, wanted, skimmed, partial(self._fault, path.name))
                yield from walk.records()
            self.closing, self.unread_bytes = walk.closing, walk.unread_bytes
        if self.closing and self.closing.continued:
            name = layout.part_path(layout.first_path(self.path, self.opening.part), expected).name
            self._fault(f"the next part, {name}, is missing")
        if self.closing and self.closing.stopped:
            self._fault(self.closing.stopped)

    def _is_sequel(self, head: PartHead, path: Path) -> bool:
        ours, theirs = self.opening.recording, head.opening.recording
        if ours == theirs or (self._head.checked and head.checked):
            return ours == theirs
        if damaged := not (ours and theirs) or resembles(ours, theirs):
            self._fault(f"the recording's name is damaged in {self.path.name} or in {path.name}")
        return damaged

    def _fault(self, *words: str) -> None:
        if len(self.faults) < _LISTED_FAULTS and (text := " ".join(words)) not in self.faults:
            self.faults.append(text)


def _completed(path: Path, head: PartHead) -> PartHead:
    """With what only the messages can tell of an opening that has no CRC."""
    opening = head.opening
    doubts_part = opening.part and not head.checked and layout.first_path(path, opening.part) == path
    if head.has_level and not doubts_part:
        return head
    with path.open("rb") as file:
        walk = McapWalk(file, head, RecordingPosition(0, {}), lambda *_: True, (), lambda _: None)
        for record in walk.records():
            if doubts_part and not record.place.messages and record.topic != layout.CARRIED:
                opening.part = 0  # a later part begins with the radar of the one before
                head.faults.append("is damaged in the number of its part")
            if record.topic == layout.BLOCK and not head.has_level:
                is_compressed = layout.peek(record.frames, _BlockKind).type == "echoes"
                opening.level = "compressed" if is_compressed else "prefiltered"
            if head.has_level or record.topic in layout.PULSE_TOPICS:
                break
    return head
