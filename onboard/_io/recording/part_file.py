"""One file of a recording.

The MCAP library's writer cannot go on after a failed write, so its records are put together here.
"""

import errno
import os
import time
import zlib
from collections import Counter, deque
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from mcap import records
from mcap.opcode import Opcode

from onboard._io.disk import write_at
from onboard._io.recording import layout
from onboard._json import to_json

_MAX_TOPICS = 64
_RETRACTABLE_BYTES = 256 << 10
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class StoredMessage(NamedTuple):
    topic: str
    t_ns: int
    body: bytes


class _Totals(NamedTuple):
    size: int
    messages: int = 0
    headers_crc: int = 0
    first_log_ns: int = 0
    last_log_ns: int = 0


class PartFile:
    """Without chunks, each message is whole on the disk once written. A failed call changes nothing."""

    def __init__(self, path: Path, opening: layout.Opening) -> None:
        self.path, self._opening = path, to_json(opening).decode()
        self._channels = {name: number for number, name in enumerate(layout.TOPICS_KNOWN, start=1)}
        self._counts = Counter[int]()
        self._recent: deque[tuple[_Totals, StoredMessage]] = deque()  # each with the totals before it
        self._indexes: list[records.MetadataIndex] = []
        head = layout.MAGIC + layout.header(opening.onboard)
        head += _metadata(layout.OPENING, self._opening, len(head), self._indexes)
        head += b"".join(layout.channel(number, name) for name, number in self._channels.items())
        head += _metadata(layout.OPENING_COPY, self._opening, len(head), self._indexes)
        path.parent.mkdir(parents=True, exist_ok=True)
        # The first part is there already, empty, as the claim on its name.
        self._file = path.open("xb" if opening.part or not path.exists() else "r+b", buffering=0)
        self._totals = _Totals(0)
        try:
            self._append(head)
        except OSError:
            self._file.close()
            if opening.part:
                path.unlink()
            raise
        self._totals = _Totals(len(head))
        # The file's name must survive a power cut too. Not every system can open a folder.
        with suppress(OSError):
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    @property
    def size(self) -> int:
        return self._totals.size

    @property
    def messages(self) -> int:
        return self._totals.messages

    @property
    def removed(self) -> bool:
        return not os.fstat(self.fileno()).st_nlink

    def fileno(self) -> int:
        return self._file.fileno()

    def add(self, message: StoredMessage) -> None:
        if (channel := self._channels.get(message.topic)) is None:
            if (channel := len(self._channels) + 1) > _MAX_TOPICS:
                return
            self._append(content := layout.channel(channel, message.topic))
            self._totals = self._totals._replace(size=self.size + len(content))
            self._channels[message.topic] = channel
        before, now_ns = self._totals, time.time_ns()
        header = layout.PREFIX.pack(Opcode.MESSAGE, layout.MESSAGE.size + len(message.body))
        header += layout.MESSAGE.pack(channel, before.messages % 2**32, now_ns, message.t_ns)
        self._append(header + message.body)
        self._totals = _Totals(
            before.size + len(header) + len(message.body),
            before.messages + 1,
            zlib.crc32(header, before.headers_crc),
            min(before.first_log_ns or now_ns, now_ns),
            max(before.last_log_ns, now_ns),
        )
        self._counts[channel] += 1
        self._recent.append((before, message))
        while len(self._recent) > 1 and self.size - self._recent[1][0].size > _RETRACTABLE_BYTES:
            self._recent.popleft()

    def finish(self, *, retract: bool = False, **closing: Any) -> list[StoredMessage]:
        """Write its end. If there is no room and it may `retract`, the last messages give up theirs.

        Returns those messages.
        """
        retracted: list[StoredMessage] = []
        try:
            self._append(end := self._end(closing))
        except OSError as error:
            if not retract or error.errno not in _NO_ROOM or not self._recent:
                raise
            room = self.size
            if room - self._recent[0][0].size < len(end):
                closing["summary"] = None
            if room - self._recent[0][0].size < len(self._end(closing)):
                raise
            while self._recent and self.size + len(end := self._end(closing)) > room:
                self._totals, message = self._recent.pop()
                self._counts[self._channels[message.topic]] -= 1
                retracted.insert(0, message)
            write_at(self.fileno(), end := self._end(closing), self.size)
        self._file.truncate(self.size + len(end))
        os.fsync(self.fileno())
        return retracted

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()

    def _append(self, content: bytes) -> None:
        try:
            write_at(self.fileno(), content, self.size)
        except OSError:
            with suppress(OSError):
                self._file.truncate(self.size)
            raise

    def _end(self, closing: dict[str, Any]) -> bytes:
        totals, indexes = self._totals, list(self._indexes)
        content = layout.Closing(messages=totals.messages, headers_crc=totals.headers_crc, **closing)
        end = _metadata(layout.OPENING_COPY, self._opening, totals.size, indexes)
        end += _metadata(layout.CLOSING, _json(content), totals.size + len(end), indexes)
        end += layout.serialized(records.DataEnd(0))
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=len(self._channels),
            channel_message_counts=dict(+self._counts),
            chunk_count=0,
            message_count=totals.messages,
            message_start_time=totals.first_log_ns,
            message_end_time=totals.last_log_ns,
            metadata_count=len(indexes),
            schema_count=0,
        )
        summary = b"".join(layout.channel(number, name) for name, number in self._channels.items())
        summary += b"".join(map(layout.serialized, (statistics, *indexes)))
        summary += layout.serialized(records.Footer(totals.size + len(end), 0, 0))[:-4]
        return end + summary + zlib.crc32(summary).to_bytes(4, "little") + layout.MAGIC


def _json(content: msgspec.Struct) -> str:
    return to_json(content).decode()


def _metadata(name: str, text: str, offset: int, indexes: list[records.MetadataIndex]) -> bytes:
    """The record, which is to be written at `offset` and is entered in `indexes`."""
    content = layout.serialized(records.Metadata(name, {"json": text, "crc": layout.text_crc(name, text)}))
    indexes.append(records.MetadataIndex(offset=offset, length=len(content), name=name))
    return content
