"""A recording's files, one after another."""

import errno
import os
import shutil
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from onboard._io.recording import layout
from onboard._io.recording.part_file import PartFile, StoredMessage

# Left free on the disk, or a quarter of it if that is less, so that the image can still be written.
_RESERVE_BYTES = 512 << 20


class PartSequence:
    """Goes on in a new part at `roll_bytes`, at the limit on a file's size, and if the file is removed.

    A call that raises `OSError` may be made again. Only `sync` may be called from another thread.

    Attributes:
        removed: Gains each file that was removed while it was being written.
    """

    def __init__(self, path: Path, opening: layout.Opening, roll_bytes: float) -> None:
        self.paths: list[Path] = []
        self.removed: list[Path] = []
        self.written_bytes = 0
        self._first, self._opening, self._roll_bytes = path, opening, roll_bytes
        self._part: PartFile | None = None
        self._radar: StoredMessage | None = None
        self._owed: list[StoredMessage] = []  # what a new part must begin with
        self._begun_with = 0  # how many messages that was
        self._replacing = threading.Lock()

    def add(self, message: StoredMessage) -> None:
        part = self._ready()
        disk = shutil.disk_usage(part.fileno())  # type: ignore[arg-type]
        if disk.total and disk.free - len(message.body) < min(_RESERVE_BYTES, disk.total // 4):
            raise OSError(errno.ENOSPC, "")
        if part.messages > 1 and part.size + len(message.body) > self._roll_bytes:
            part = self._roll()
        try:
            part.add(message)
        except OSError as error:
            if error.errno != errno.EFBIG or part.messages <= self._begun_with:
                raise
            self._roll().add(message)
        self.written_bytes += len(message.body)
        if message.topic == "radar":
            self._radar = message

    def finish(self, **closing: Any) -> list[StoredMessage]:
        """As `PartFile.finish`."""
        part = self._ready()
        try:
            return part.finish(**closing)
        except OSError as error:
            if error.errno != errno.EFBIG or part.messages <= self._begun_with:
                raise
            return self._roll().finish(**closing)

    def sync(self) -> None:
        with self._replacing:
            if self._part:
                os.fsync(self._part.fileno())

    def close(self) -> None:
        self._replace(None)

    def _ready(self) -> PartFile:
        if self._part is None:
            return self._roll()
        if self._part.removed:
            gone = self._part.path
            self._roll()
            self.removed.append(gone)
        while self._owed:
            self._part.add(self._owed[0])
            del self._owed[0]
        return self._part

    def _roll(self) -> PartFile:
        number, last = len(self.paths), self._part
        part = PartFile(layout.part_path(self._first, number), replace(self._opening, part=number))
        self.paths.append(part.path)
        if self._radar:
            body = layout.pack_body(layout.CARRIED, layout.unpack_body("radar", self._radar.body) or [])
            self._owed.insert(0, StoredMessage(layout.CARRIED, self._radar.t_ns, body))
        if last:
            with suppress(OSError):  # it plays without its end too, and the reader tells of that
                self._owed += last.finish(retract=True, continued=True)
        self._begun_with = len(self._owed)
        self._replace(part)
        return self._ready()

    def _replace(self, part: PartFile | None) -> None:
        with self._replacing:
            if self._part:
                self._part.close()
            self._part = part
