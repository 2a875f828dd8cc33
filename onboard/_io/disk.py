"""Writing to a disk that may fill or fail, so that what is on it stays valid."""

import errno
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from onboard._errors import OnboardError

# Whatever cannot wait for the disk in memory waits for this long after the disk first failed.
PATIENCE_S = 5.0
RETRY_S = 0.1
# A write that takes so long raises an alert, and after the longer time nothing waits for it any more.
STALLED_S, ABANDONED_S = 5.0, 30.0


def write_at(descriptor: int, content: bytes | np.ndarray, offset: int) -> None:
    """Write all of some bytes, or of a contiguous array."""
    rest = np.frombuffer(content, np.uint8).data
    while rest:
        written = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[written:], offset + written


def spare_path(path: Path) -> Path:
    """The hidden file that holds room for `path`, and in which it is made."""
    return path.with_name(f".{path.name}.spare")


def _open_spare(path: Path) -> BinaryIO:
    """Without truncating it."""
    return os.fdopen(os.open(spare_path(path), os.O_WRONLY | os.O_CREAT, 0o666), "wb")


def reserve(path: Path, size_bytes: int) -> None:
    """Set room aside for `write_whole`, as much as there is."""
    with suppress(OSError), _open_spare(path) as file:
        write_at(file.fileno(), bytes(size_bytes), 0)


def release(path: Path) -> None:
    with suppress(OSError):
        spare_path(path).unlink()


def write_whole(path: Path, content: bytes) -> None:
    """Make a file that appears whole or not at all. On a full disk, it fits if its room was reserved."""
    spare = spare_path(path)
    with _open_spare(path) as file:
        reserved_bytes = os.fstat(file.fileno()).st_size
        try:
            write_at(file.fileno(), content, 0)
        except OSError:
            with suppress(OSError):
                file.truncate(reserved_bytes) if reserved_bytes else spare.unlink()
            raise
        file.truncate(len(content))
    spare.replace(path)


def refuse_existing(paths: Iterable[Path]) -> None:
    """An export overwrites nothing."""
    for path in filter(os.path.lexists, paths):
        raise OnboardError(f"{path} already exists: give another name, or remove it")


def explain(error: OSError, place: Path) -> tuple[str, str]:
    """The cause of a failure to write in `place`, and its cure."""
    if error.errno == errno.ENOSPC:
        return f"the disk is full at {place}", "free some space"
    if error.errno == errno.EDQUOT:
        return f"the disk is full at {place}, by this user's quota", "free some space"
    if error.errno == errno.EFBIG:
        return (
            f"a file at {place} has reached the limit on a file's size",
            "raise `ulimit -f`, or avoid FAT32",
        )
    if error.errno == errno.ENOENT:
        return f"{place} or a file in it was removed", "leave it in place until the run has ended"
    return f"cannot write at {place} ({error.strerror or error})", "check the disk"
