"""What the writer and the reader agree on. Every later release must still open what this describes.

A part is an MCAP file with no chunks, schemas or compression, and a channel for each topic. Topics, keys
and metadata may be added within a format, since a reader ignores those that it does not know.
"""

import glob
import re
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
from mcap import records
from mcap.data_stream import RecordBuilder

from onboard._text.escaping import printable
from onboard.pipeline._graph import Level
from onboard.wire._topics import TOPICS

FORMAT = 1
MAGIC = b"\x89MCAP0\r\n"
PREFIX = struct.Struct("<BQ")  # of every record: opcode, length
MESSAGE = struct.Struct("<HIQQ")  # channel, sequence, log time, publish time
# Names of the MCAP metadata records. Each has the key "json", and "crc" unless release 0.1.0 wrote it.
OPENING, OPENING_COPY, CLOSING = "onboard.opening", "onboard.opening.copy", "onboard.closing"
# Topics that are not the wire's.
BLOCK = "block"  # compressed or pre-filtered pulses: the block's header, then the samples
REFUSED = "note/refused"  # the cause, in UTF-8, for a message that was not kept
DROPPED = "note/dropped"  # a `Dropped`
CARRIED = "note/radar"  # the last `radar` of the part before, so that each part plays alone
PULSE_TOPICS = ("pulses", BLOCK)
TOPICS_KNOWN = (*(name for name, topic in TOPICS.items() if topic.recorded), BLOCK, REFUSED, DROPPED, CARRIED)

_BODY = msgspec.msgpack.Decoder(tuple[int, list[memoryview]])


class Opening(msgspec.Struct, kw_only=True):
    """What each part begins with. `recording` is the same in all parts of one recording.

    `stages` lists the run's `--stage` texts, only to be shown: no reader loads code from them.
    It is untyped so that a strange value cannot make the recording unreadable.
    """

    format: int = FORMAT
    onboard: str
    recording: str
    part: int
    level: Level
    settings: dict[str, Any]
    stages: Any = ()

    @property
    def stage_texts(self) -> list[str]:
        """`stages`, made safe for a terminal."""
        texts = self.stages if isinstance(self.stages, list | tuple) else [self.stages]
        return [printable(text[:400]) for text in texts[:100] if isinstance(text, str)]


class Closing(msgspec.Struct, kw_only=True):
    """What each part ends with, unless its writer died. `stopped` says why it ended before the run.

    `headers_crc` is the CRC-32 of what precedes the data in each message's record.
    """

    messages: int
    continued: bool = False
    stopped: str | None = None
    summary: dict[str, Any] | None = None
    headers_crc: int | None = None


class Dropped(msgspec.Struct, kw_only=True):
    """A message that came but is not in the recording."""

    topic: str
    cause: str
    t_ns: int = 0
    pulses: int = 0


class _MessageTime(msgspec.Struct):
    t_ns: int = 0


def serialized(record: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    record.write(builder)
    return builder.end()


def header(version: str) -> bytes:
    return serialized(records.Header(profile="", library=f"onboard {version}"))


def channel(number: int, topic: str) -> bytes:
    return serialized(
        records.Channel(id=number, topic=topic, message_encoding="msgpack", metadata={}, schema_id=0)
    )


def text_crc(name: str, text: str) -> str:
    return f"{zlib.crc32((name + text).encode()):08x}"


def has_sound_crc(record: records.Metadata) -> bool:
    return record.metadata.get("crc") == text_crc(record.name, record.metadata.get("json", ""))


def peek(frames: Sequence[Any], kind: Any) -> Any:
    """Some keys of a message's map, or their defaults if it is malformed."""
    try:
        return msgspec.msgpack.decode(frames[0], type=kind)
    except (IndexError, ValueError, msgspec.DecodeError, RecursionError):
        return kind()


def stated_time_ns(frames: Sequence[Any]) -> int:
    """The publish time of a wire message, from its frames after the topic."""
    t_ns = peek(frames, _MessageTime).t_ns
    return t_ns if 0 <= t_ns < 2**63 else 0


def pack_body(topic: str, frames: Sequence[Any]) -> bytes:
    """An MCAP message's data: the msgpack array [CRC-32, [frames after the topic]]."""
    views = [memoryview(frame).cast("B") if memoryview(frame).nbytes else b"" for frame in frames]
    return msgspec.msgpack.encode((_checksum(topic, views), views))


def unpack_body(topic: str, body: Any) -> list[memoryview] | None:
    """The frames in a message's data, uncopied, or None if it is damaged."""
    try:
        checksum, frames = _BODY.decode(body)
    except (msgspec.DecodeError, RecursionError):
        return None
    return frames if checksum == _checksum(topic, frames) else None


def _checksum(topic: str, frames: Sequence[Any]) -> int:
    checksum = zlib.crc32(topic.encode())
    for frame in frames:
        checksum = zlib.crc32(frame, checksum)
    return checksum


def part_path(first: Path, part: int) -> Path:
    """flight.mcap, flight.001.mcap, flight.002.mcap and so on."""
    return first.with_name(f"{first.stem}.{part:03}{first.suffix}") if part else first


def first_path(path: Path, part: int) -> Path:
    """The inverse of `part_path`."""
    number = f".{part:03}"
    head, found, tail = path.name.rpartition(number)
    return path.with_name(head + tail) if part and found and head else path


def later_parts(first: Path) -> dict[int, Path]:
    """The files beside a first part that are named like its sequels, in order."""
    name = re.compile(rf"{re.escape(first.stem)}\.([0-9]{{3,}}){re.escape(first.suffix)}")
    matches = (name.fullmatch(path.name) for path in first.parent.glob(glob.escape(first.stem) + ".*"))
    return dict(sorted((int(match[1]), first.with_name(match[0])) for match in matches if match))
