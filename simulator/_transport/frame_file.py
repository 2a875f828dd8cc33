"""A flight's wire frames in a plain file, to be sent again at no cost.

The file is MAGIC, then a record per message: `<dIII` (the time at which it is due in seconds, and the
lengths of the topic, the msgpack map and the array, which is 0 if there is none), then those bytes.
"""

import operator
import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import msgpack
import numpy as np

from simulator._errors import SimulatorError
from simulator._files import written_whole
from simulator._transport.message import Message, TimedMessage

MAGIC = b"SARFRAMES 1\n"
_RECORD = struct.Struct("<dIII")
_LIMITS = (64, 2**20, 2**24)
_TYPES = {"ci16": "(2,)<i2", "cf32": "<c8", "ri16": "<i2", "rf32": "<f4"}


def write_timed(messages: Iterable[TimedMessage], path: Path) -> None:
    with written_whole(path) as partial, partial.open("wb") as file:
        file.write(MAGIC)
        for due_s, message in messages:
            parts = [*message.frames(), b""][:3]
            file.write(_RECORD.pack(due_s, *map(len, parts)))
            file.writelines(parts)


def read(path: str | os.PathLike[str]) -> Iterator[Message]:
    """The messages of a file that `Flight.save` or `simulator fly --out` wrote."""
    return (message for _, message in read_timed(Path(path)))


def read_timed(path: Path) -> Iterator[TimedMessage]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise SimulatorError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if file.read(len(MAGIC)) != MAGIC:
        file.close()
        raise SimulatorError(f"{path}: not a file of frames, version 1; make one with `simulator fly --out`")
    return _records(file, path)


def _records(file: BinaryIO, path: Path) -> Iterator[TimedMessage]:
    topic = ""
    with file:
        while topic != "end":
            at = file.tell()
            try:
                due_s, *sizes = _RECORD.unpack(file.read(_RECORD.size))
                if any(map(operator.gt, sizes, _LIMITS)) or not abs(due_s) < 1e9:
                    raise ValueError
                topic, header = file.read(sizes[0]).decode(), dict(msgpack.unpackb(file.read(sizes[1])))
                array = None
                if sizes[2]:
                    receivers = [header["receivers"]] if "receivers" in header else []
                    shape = len(header["pulse_t_ns"]), *receivers, header["samples"]
                    array = np.empty(shape, _TYPES[header["format"]])
                    if array.nbytes != sizes[2] or file.readinto(array) != sizes[2]:  # type: ignore[attr-defined]
                        raise ValueError
            except (struct.error, ValueError, TypeError, KeyError, MemoryError):
                raise SimulatorError(f"{path}: cut short or damaged at byte {at}; make it again") from None
            yield due_s, Message(topic, header, array)
