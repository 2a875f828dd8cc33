"""One pass through one file of a recording.

The MCAP library's readers stop at the first flaw (after 16 bad bytes, they gave 40 messages of 299 and
this one 298), and in a file without chunks they cannot skip a message unread. So this walks the records
itself, steps over damage to the next message whose checksum holds, and says what it met.
"""

import io
import re
import zlib
from collections.abc import Callable, Collection, Iterator
from typing import Any, BinaryIO, NamedTuple

import msgspec
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.stream_reader import breakup_chunk

from onboard._io.recording import layout
from onboard._io.recording.layout import MESSAGE, PREFIX
from onboard._io.recording.opening import PartHead
from onboard.wire._topics import TOPICS

_MESSAGE_START = re.compile(rb"(?=\x05.{4}\0{4}.{22}\x92)", re.DOTALL)
_LARGEST_RECORD = 1 << 29
_SEARCH_BYTES = 1 << 20
_KINDS: dict[int, Any] = {
    Opcode.CHANNEL: records.Channel,
    Opcode.METADATA: records.Metadata,
    Opcode.CHUNK: records.Chunk,  # only in a file that other MCAP tools have rewritten
}
_CLOSING_KEYS = {"messages", "continued", "stopped", "summary"}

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


class _DamageError(Exception):
    pass


class McapWalk:
    """`fault` is told of each flaw. `unread_bytes` is what lay after the last record that could be read."""

    def __init__(
        self,
        file: BinaryIO,
        head: PartHead,
        start: RecordingPosition,
        wanted: Wanted,
        skimmed: Collection[str],
        fault: Callable[[str], None],
    ) -> None:
        self.closing: layout.Closing | None = None
        self.unread_bytes = 0
        self._file, self._wanted, self._skimmed, self._tell = file, wanted, skimmed, fault
        self._head, self._native, self._size = head, head.native, file.seek(0, io.SEEK_END)
        self._place, self._topics, self._messages = start, start.topics, start.messages
        self._confirmed: set[int] = set()  # the channels whose topic a checksum has borne out
        self._unbroken = start.offset == len(layout.MAGIC)  # every record so far was met, and was sound
        self._headers_crc = 0

    def records(self) -> Iterator[RecordedMessage]:
        offset, ended = self._place.offset, False
        message_at: int | None = None  # of the record before, if that was a message
        if self._unbroken:
            self._check_start()
        while offset < self._size:
            self._place = RecordingPosition(self._place.part, self._topics, offset, self._messages)
            try:
                opcode, length = self._prefix(offset)
                if ended := opcode == Opcode.DATA_END and length == 4:
                    break
                found = self._read(opcode, length)
            except _DamageError:
                if (resumed := self._resume(offset, message_at)) is None:
                    break
                offset, message_at = resumed, None
                continue
            yield from found
            message_at = offset if opcode == Opcode.MESSAGE else None
            offset += PREFIX.size + length
        self._check_end(offset, ended)

    def _fault(self, text: str) -> None:
        self._unbroken = False
        self._tell(text)

    def _flaw(self, what: str) -> None:
        self._fault(f"is damaged in {what}, but no message is lost to that")

    def _check_start(self) -> None:
        expected = layout.MAGIC + (layout.header(self._head.opening.onboard) if self._native else b"")
        self._file.seek(0)
        if self._file.read(len(expected)) != expected:
            self._flaw("its head")

    def _check_end(self, offset: int, ended: bool) -> None:
        if self.closing is None:
            self.unread_bytes = self._size - offset
            self._fault(
                f"was not closed: its writer was killed, lost power or ran out of room, or it is a partial "
                f"or damaged copy. Its first {offset:,} of {self._size:,} bytes can be read"
            )
        elif self.closing.messages != self._messages:
            self._fault(f"holds {self._messages:,} of the {self.closing.messages:,} messages written to it")
        elif self._native and self._unbroken:
            if self.closing.headers_crc not in (None, self._headers_crc):
                self._fault("is damaged in the header of a message")
            # What follows the data: its absent CRC, then the summary with the footer, its CRC, and the magic.
            self._file.seek(offset + PREFIX.size)
            rest = self._file.read(_SEARCH_BYTES)
            summary = rest[4:-12]
            if (
                not ended
                or rest != bytes(4) + summary + zlib.crc32(summary).to_bytes(4, "little") + layout.MAGIC
            ):
                self._flaw("its index")
            elif not all(layout.channel(*entry) in summary for entry in self._topics.items()):
                self._flaw("its list of topics")

    def _resume(self, offset: int, message_at: int | None) -> int | None:
        """Where the next sound message lies after damage.

        The search begins in the message before: if that was skipped unread, its length may be the damage.
        """
        for start in range((message_at or offset) + 1, self._size, _SEARCH_BYTES):
            self._file.seek(start)
            for match in _MESSAGE_START.finditer(self._file.read(_SEARCH_BYTES + 32)):
                try:
                    _, length = self._prefix(resumed := start + match.start())
                    if length < MESSAGE.size:
                        continue
                    channel, sequence, _, _ = MESSAGE.unpack(self._file.read(MESSAGE.size))
                    self._identify(channel, self._file.read(length - MESSAGE.size))
                except _DamageError:
                    continue
                if message_at and resumed < offset:
                    offset, self._messages = message_at, self._messages - 1
                if self._native and sequence == self._messages:
                    self._flaw("its list of topics" if sequence else "its head")
                else:
                    self._fault(f"is damaged from byte {offset:,} to {resumed:,}; what lay there is lost")
                return resumed
        return None

    def _prefix(self, offset: int) -> tuple[int, int]:
        self._file.seek(offset)
        opcode, length = PREFIX.unpack(self._file.read(PREFIX.size).ljust(PREFIX.size, b"\xff"))
        if not 0 < opcode <= max(Opcode) or length > min(self._size - offset - PREFIX.size, _LARGEST_RECORD):
            raise _DamageError
        return opcode, length

    def _read(self, opcode: int, length: int) -> list[RecordedMessage]:
        if opcode == Opcode.MESSAGE:
            if length < MESSAGE.size:
                raise _DamageError
            channel, sequence, _, t_ns = MESSAGE.unpack(header := self._file.read(MESSAGE.size))
            self._headers_crc = zlib.crc32(PREFIX.pack(opcode, length) + header, self._headers_crc)
            found = self._message(channel, t_ns, lambda: self._file.read(length - MESSAGE.size))
            if self._native and self._unbroken and sequence != (self._messages - 1) % 2**32:
                self._fault(f"is damaged at byte {self._place.offset:,}, where messages are out of sequence")
            return found
        if opcode not in _KINDS:
            is_header = opcode == Opcode.HEADER and self._place.offset == len(layout.MAGIC)
            if self._native and not (is_header and self._unbroken):
                raise _DamageError
            return []
        try:
            record = _KINDS[opcode].read(ReadDataStream(io.BytesIO(content := self._file.read(length))))
            if opcode == Opcode.CHUNK:
                inner, self._native = breakup_chunk(record, validate_crc=True), False
                return [found for each in inner for found in self._take(each)]
            if self._native and _as_written(record)[PREFIX.size :] != content:
                raise _DamageError
            return self._take(record)
        except Exception:  # the library and the decompressors raise many kinds
            raise _DamageError from None

    def _take(self, record: Any) -> list[RecordedMessage]:
        if isinstance(record, records.Message):
            return self._message(record.channel_id, record.publish_time, lambda: record.data)
        if isinstance(record, records.Channel):
            if self._native and self._unbroken and record.id != len(self._topics) + 1:
                raise _DamageError
            self._topics.setdefault(record.id, record.topic)
        elif isinstance(record, records.Metadata):
            ours = record.name in (layout.OPENING, layout.OPENING_COPY, layout.CLOSING)
            sound = not ("crc" in record.metadata or (ours and self._head.checked))
            if not (sound or layout.has_sound_crc(record)):
                if record.name == layout.CLOSING:
                    raise _DamageError
                self._flaw("a copy of its opening")
            elif record.name == layout.CLOSING:
                keys = msgspec.json.decode(record.metadata["json"], type=dict)
                if not keys.keys() >= _CLOSING_KEYS:
                    raise _DamageError
                self.closing = msgspec.convert(keys, layout.Closing)
        return []

    def _message(self, channel: int, t_ns: int, body: Callable[[], bytes]) -> list[RecordedMessage]:
        declared, frames = self._topics.get(channel), None
        if declared is None or channel not in self._confirmed:
            topic, frames = self._identify(channel, body())
        else:
            topic = declared
        wanted = self._wanted(topic, t_ns)
        if wanted and frames is None and topic not in self._skimmed:
            topic, frames = self._identify(channel, body())
            wanted = topic == declared or self._wanted(topic, t_ns)
        if topic != declared and self._unbroken:
            self._flaw("the topic of a message")
        if channel not in self._confirmed and (topic == declared or topic not in self._topics.values()):
            self._topics[channel] = topic
            self._confirmed.add(channel)
        if frames is not None and topic in TOPICS and (stated_ns := layout.stated_time_ns(frames)) != t_ns:
            self._flaw("the time of a message")
            t_ns = stated_ns
        self._messages += 1
        return [RecordedMessage(topic, t_ns, frames or [], self._place)] if wanted else []

    def _identify(self, channel: int, body: bytes) -> tuple[str, list[memoryview]]:
        """A message's topic and frames. Its checksum covers the topic, and so can tell it."""
        declared = self._topics.get(channel)
        if declared is not None and (frames := layout.unpack_body(declared, body)) is not None:
            return declared, frames
        for topic in dict.fromkeys([*layout.TOPICS_KNOWN, *self._topics.values()]):
            if (frames := layout.unpack_body(topic, body)) is not None:
                return topic, frames
        raise _DamageError


def _as_written(record: records.Channel | records.Metadata) -> bytes:
    if isinstance(record, records.Channel):
        return layout.channel(record.id, record.topic)
    return layout.serialized(record)
