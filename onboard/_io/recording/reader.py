"""Reading a recording, however it ended.

The MCAP library's readers stop at the first flaw (after 16 bad bytes, they gave 40 messages of 299 and
this one 298), and in a file without chunks they cannot skip a message unread. So this walks the records
itself, steps over damage to the next message whose checksum holds, and says what it met.
"""

import io
import re
import struct
from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgspec
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.stream_reader import breakup_chunk

from onboard._errors import OnboardError
from onboard._io.recording import layout

_PREFIX = struct.Struct("<BQ")  # opcode, length
_MESSAGE = struct.Struct("<HIQQ")  # channel, sequence, log time, publish time
_MESSAGE_START = re.compile(rb"(?=\x05.{4}\0{4}.{22}\x92)", re.DOTALL)
_LARGEST_RECORD = 1 << 29
_SEARCH_BYTES = 1 << 20
_LISTED_FAULTS = 50

Wanted = Callable[[str, int], bool]


class RecordingPosition(NamedTuple):
    """Where a walk can resume, with what it had learned of that part."""

    part: int
    topics: dict[int, str]
    offset: int = len(layout.MAGIC)
    messages: int = 0


class RecordedMessage(NamedTuple):
    """`frames` are those after the topic. `t_ns` is the data time, or 0 if the message has none."""

    topic: str
    t_ns: int
    frames: list[memoryview]
    place: RecordingPosition


class Recording:
    """A file and the parts that follow it.

    Attributes:
        faults: What the last walk through `records` found wrong, in plain words.
        closing: The last part's, once a walk has reached it.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.opening = _opening(self.path)
        self.faults: list[str] = []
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
                if _opening(path).recording != self.opening.recording:
                    raise OnboardError(f"{path} belongs to another recording")
            except OnboardError as error:
                self._fault(f"{error}; it is left out")
                continue
            if part != expected:
                self._fault(f"the part before {path.name} is missing")
            expected = part + 1
            with path.open("rb") as file:
                place = start if start and part == first else RecordingPosition(part, {})
                walk = _McapWalk(file, place, wanted, skimmed, partial(self._fault, path.name))
                yield from walk.records()
            self.closing = walk.closing
        if self.closing and self.closing.continued:
            name = layout.part_path(layout.first_path(self.path, self.opening.part), expected).name
            self._fault(f"the next part, {name}, is missing")
        if self.closing and self.closing.stopped:
            self._fault(self.closing.stopped)

    def _fault(self, *words: str) -> None:
        if len(self.faults) < _LISTED_FAULTS:
            self.faults.append(" ".join(words))


class _DamageError(Exception):
    pass


class _McapWalk:
    """One pass through one file."""

    def __init__(
        self,
        file: BinaryIO,
        start: RecordingPosition,
        wanted: Wanted,
        skimmed: Collection[str],
        fault: Callable[[str], None],
    ) -> None:
        self.opening: dict[str, Any] | None = None
        self.closing: layout.Closing | None = None
        self._file, self._wanted, self._skimmed, self._fault = file, wanted, skimmed, fault
        self._size = file.seek(0, io.SEEK_END)
        self._place, self._topics, self._messages = start, start.topics, start.messages

    def records(self) -> Iterator[RecordedMessage]:
        offset = self._place.offset
        while offset < self._size:
            self._place = RecordingPosition(self._place.part, self._topics, offset, self._messages)
            try:
                opcode, length = self._prefix(offset)
                if opcode == Opcode.DATA_END and length == 4:
                    break
                found = self._read(opcode, length)
            except _DamageError:
                resumed = self._next_message(offset + 1)
                if resumed is None:
                    break
                self._fault(f"is damaged from byte {offset:,} to {resumed:,}; what lay there is lost")
                offset = resumed
                continue
            yield from found
            offset += _PREFIX.size + length
        if self.closing is None:
            self._fault(
                f"was not closed: its writer was killed, lost power or ran out of room, or it is a partial "
                f"copy. Its first {offset:,} of {self._size:,} bytes can be read"
            )
        elif self.closing.messages != self._messages:
            self._fault(f"holds {self._messages:,} of the {self.closing.messages:,} messages written to it")

    def _prefix(self, offset: int) -> tuple[int, int]:
        self._file.seek(offset)
        opcode, length = _PREFIX.unpack(self._file.read(_PREFIX.size).ljust(_PREFIX.size, b"\xff"))
        if not 0 < opcode <= max(Opcode) or length > min(self._size - offset - _PREFIX.size, _LARGEST_RECORD):
            raise _DamageError
        return opcode, length

    def _read(self, opcode: int, length: int) -> list[RecordedMessage]:
        if opcode == Opcode.MESSAGE:
            if length < _MESSAGE.size:
                raise _DamageError
            channel, _, _, t_ns = _MESSAGE.unpack(self._file.read(_MESSAGE.size))
            return self._message(channel, t_ns, lambda: self._file.read(length - _MESSAGE.size))
        kinds: dict[int, Any] = {
            Opcode.CHANNEL: records.Channel,
            Opcode.METADATA: records.Metadata,
            Opcode.CHUNK: records.Chunk,  # only in a file that other MCAP tools have rewritten
        }
        if opcode not in kinds:
            return []
        try:
            record = kinds[opcode].read(ReadDataStream(io.BytesIO(self._file.read(length))))
            inner = breakup_chunk(record, validate_crc=True) if opcode == Opcode.CHUNK else [record]
            return [found for each in inner for found in self._take(each)]
        except Exception:  # the library and the decompressors raise many kinds
            raise _DamageError from None

    def _take(self, record: Any) -> list[RecordedMessage]:
        if isinstance(record, records.Message):
            return self._message(record.channel_id, record.publish_time, lambda: record.data)
        if isinstance(record, records.Channel):
            self._topics.setdefault(record.id, record.topic)
        elif isinstance(record, records.Metadata) and record.name == layout.OPENING:
            self.opening = msgspec.json.decode(record.metadata["json"], type=dict)
        elif isinstance(record, records.Metadata) and record.name == layout.CLOSING:
            self.closing = msgspec.json.decode(record.metadata["json"], type=layout.Closing)
        return []

    def _message(self, channel: int, t_ns: int, body: Callable[[], bytes]) -> list[RecordedMessage]:
        if (topic := self._topics.get(channel)) is None:
            raise _DamageError
        found = []
        if self._wanted(topic, t_ns):
            frames = [] if topic in self._skimmed else layout.unpack_body(topic, body())
            if frames is None:
                raise _DamageError
            found.append(RecordedMessage(topic, t_ns, frames, self._place))
        self._messages += 1
        return found

    def _next_message(self, offset: int) -> int | None:
        for start in range(offset, self._size, _SEARCH_BYTES):
            self._file.seek(start)
            for match in _MESSAGE_START.finditer(self._file.read(_SEARCH_BYTES + 32)):
                try:
                    _, length = self._prefix(start + match.start())
                except _DamageError:
                    continue
                topic = self._topics.get(_MESSAGE.unpack(self._file.read(_MESSAGE.size))[0])
                body = self._file.read(max(length - _MESSAGE.size, 0)) if topic else b""
                if topic and layout.unpack_body(topic, body) is not None:
                    return start + match.start()
        return None


def _opening(path: Path) -> layout.Opening:
    def wanted(topic: str, t_ns: int) -> bool:
        return walk.opening is not None

    try:
        with path.open("rb") as file:
            if file.read(len(layout.MAGIC)) != layout.MAGIC:
                raise OnboardError(f"{path} is not a recording: it does not begin as an MCAP file does")
            walk = _McapWalk(file, RecordingPosition(0, {}), wanted, (), lambda text: None)
            next(walk.records(), None)
    except OSError as error:
        raise OnboardError(f"cannot read {path}: {error.strerror}") from None
    if walk.opening is None:
        raise OnboardError(f"{path} is MCAP, but onboard did not record it, or its first bytes are damaged")
    version = walk.opening.get("format")
    if isinstance(version, int) and version > layout.FORMAT:
        raise OnboardError(
            f"{path} is in recording format {version}, and this release reads up to {layout.FORMAT}: "
            "upgrade onboard"
        )
    try:
        return msgspec.convert(walk.opening, layout.Opening)
    except msgspec.ValidationError as error:
        raise OnboardError(f"{path} is damaged in its opening description: {error}") from None
