"""What a recording holds and the first stage takes: messages, refusals and blocks, to frames and back."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from onboard import wire
from onboard._io.recording import layout
from onboard._io.recording.reader import RecordedMessage
from onboard.pipeline._blocks import AnyBlock
from onboard.pipeline._serialization import pack, unpack

Entry = wire.Message | wire.WireError | AnyBlock


def encode_entry(entry: wire.Message | AnyBlock) -> list[Any]:
    """The frames of a message, or of a block of compressed or pre-filtered pulses."""
    if isinstance(entry, wire.Message):
        return wire.encode(entry)
    return [layout.BLOCK.encode(), pack(entry), entry.data.reshape(-1).view(np.uint8).data]


def decode_entry(frames: Sequence[Any]) -> wire.Message | AnyBlock | None:
    """The inverse of `encode_entry`, which raises and ignores what `wire.decode` does."""
    if not frames or bytes(frames[0]) != layout.BLOCK.encode():
        return wire.decode(frames)
    try:
        _, header, samples = frames
        return unpack(header, samples)
    except (msgspec.DecodeError, ValueError, TypeError, RecursionError) as error:
        raise wire.WireError(f"{layout.BLOCK}: {error}") from None


def decode_record(record: RecordedMessage) -> Entry:
    """What a record of a known topic holds, or the `WireError` that the processor saw in it."""
    if record.topic == layout.REFUSED:
        return wire.WireError(b"".join(record.frames).decode(errors="replace"))
    topic = "radar" if record.topic == layout.CARRIED else record.topic
    try:
        return decode_entry([topic.encode(), *record.frames]) or wire.WireError(f"{topic}: an unknown topic")
    except wire.WireError as error:
        return error
