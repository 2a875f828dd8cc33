"""A disk that fills or fails on demand, without any privilege."""

import errno
import os
from pathlib import Path

import pytest

from onboard._io import disk


class FaultyDisk:
    """Stands between the product and the files in one folder.

    Attributes:
        capacity_bytes: The files may not grow beyond it together. What they hold can still be overwritten.
        largest_bytes: No file may grow beyond it.
        error: If set, every write fails with this number.
    """

    def __init__(self, folder: Path, monkeypatch: pytest.MonkeyPatch) -> None:
        self.folder, self._pwrite = folder, os.pwrite
        self.capacity_bytes = self.largest_bytes = self.error = None
        monkeypatch.setattr(os, "pwrite", self._write)
        monkeypatch.setattr(disk, "PATIENCE_S", 0.02)
        monkeypatch.setattr(disk, "RETRY_S", 0.001)

    @property
    def used_bytes(self):
        return sum(path.stat().st_size for path in self.folder.rglob("*") if path.is_file())

    def _write(self, descriptor, content, offset):
        if self.error:
            raise OSError(self.error, os.strerror(self.error))
        for limit, number in ((self._end(descriptor), errno.ENOSPC), (self.largest_bytes, errno.EFBIG)):
            if limit is not None:
                if limit <= offset:
                    raise OSError(number, os.strerror(number))
                content = content[: limit - offset]
        return self._pwrite(descriptor, content, offset)

    def _end(self, descriptor):
        if self.capacity_bytes is None:
            return None
        return os.fstat(descriptor).st_size + max(self.capacity_bytes - self.used_bytes, 0)
