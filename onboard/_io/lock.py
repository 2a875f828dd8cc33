"""Keeps two runs from writing in one place."""

import fcntl
import os
import weakref
from contextlib import suppress
from pathlib import Path

from onboard._errors import OnboardError


class PathLock:
    """Holds a folder or a file for `flag` until it is released or collected, or its process ends.

    The kernel keeps the lock, so a run that is killed leaves nothing to clear away.

    Raises:
        OnboardError: if another run holds it.
    """

    def __init__(self, path: Path, flag: str = "--out") -> None:
        self.path, descriptor = path, os.open(path, os.O_RDONLY)
        self._identity = os.fstat(descriptor)
        self.release = weakref.finalize(self, os.close, descriptor)
        with suppress(OSError):  # some network file systems have no locks
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.release()
                raise OnboardError(f"another run is using {path}; give another {flag}, or end it") from None

    def is_in_place(self) -> bool:
        """Whether `path` still names what was locked."""
        try:
            return os.path.samestat(self.path.stat(), self._identity)
        except FileNotFoundError:
            return False
