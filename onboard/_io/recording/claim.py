"""Choosing and holding a recording's name, before the run starts."""

import os
import time
from contextlib import suppress
from pathlib import Path

from onboard._errors import OnboardError
from onboard._io.lock import PathLock
from onboard._io.recording import layout
from onboard._io.recording.reader import Recording
from onboard._io.sinks.summary import SIGNALS


def claim_recording(path: str | Path, each_run: bool = False) -> PathLock:
    """Hold an empty file to record in. Only that of a run which was stopped before any input is replaced.

    Args:
        path: The file, or a folder in which the file is named by the time.
        each_run: If the name is taken, add the time to it.
    """
    path, stamp = Path(path), time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    if path.is_dir():
        path, stem = path / f"{stamp}.mcap", stamp
    elif each_run:
        stem = f"{path.stem}-{stamp}"
    else:
        return _claim(path)
    names = (stem if count == 1 else f"{stem}-{count}" for count in range(1, 100))
    for candidate in (path, *map(path.with_stem, names)):
        with suppress(OnboardError):
            return _claim(candidate)
    return _claim(path)


def _claim(path: Path) -> PathLock:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        taken = next(iter(layout.later_parts(path).values()), None)
        if path.is_symlink() or (path.exists() and not path.is_file()):
            taken = path
        if not taken:
            if not path.exists():
                path.touch()
            lock = PathLock(path, "--record")
            if _holds_no_input(path):
                os.truncate(path, 0)
                return lock
            lock.release()
    except OSError as error:
        raise OnboardError(f"cannot record to {path}: {error.strerror}; give --record another") from None
    raise OnboardError(
        f"{taken or path} already exists: give --record another name or a folder, or remove it"
    )


def _holds_no_input(path: Path) -> bool:
    if not path.stat().st_size:
        return True
    try:
        recording = Recording(path)
        if any(record.topic != "health" for record in recording.records()):
            return False
    except OnboardError:
        return False
    if closing := recording.closing:
        return not recording.faults and (closing.summary or {}).get("ended_by") in SIGNALS
    return len(recording.faults) == 1 and recording.unread_bytes < 1 << 16  # it was only not closed


def give_up(lock: PathLock) -> None:
    """Let go of the name, and remove the file if nothing has gone into it."""
    with suppress(OSError):
        if lock.release.alive and lock.is_in_place() and not lock.path.stat().st_size:
            lock.path.unlink()
    lock.release()
