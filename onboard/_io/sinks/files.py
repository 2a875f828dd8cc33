"""A run's output folder, and the one table of the sinks that write in it."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.lock import PathLock
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.image_files import STRIPS, ComplexImageSink, ImageSink
from onboard._io.sinks.record_files import AttitudeCsvSink, GeoJsonSink, Stanag4607Sink
from onboard._io.sinks.report import ReportSink
from onboard._io.sinks.sink import Sink
from onboard._json import to_json

_SUMMARY = "summary.json"
# They are closed in this order, so one may read the files of those before it.
SINKS: tuple[type[Sink], ...] = (
    ImageSink,
    ComplexImageSink,
    GeoJsonSink,
    Stanag4607Sink,
    AttitudeCsvSink,
    ReportSink,
)


def claim(out: Path) -> PathLock:
    """Make the folder. Raises `OnboardError` if it holds an earlier run or cannot be written."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OnboardError(f"cannot make the folder {out} ({cause}); give another --out") from None
    if not os.access(out, os.R_OK | os.W_OK | os.X_OK):
        raise OnboardError(f"cannot write in {out}; change its permissions or give another --out")
    lock = PathLock(out)
    names = [_SUMMARY, *(name for sink in SINKS for name in sink.names)]
    if found := next((path for name in names for path in out.glob(name)), None):
        lock.release()
        raise OnboardError(f"{out} holds an earlier run ({found.name}); give a new folder as --out")
    return lock


class Files:
    """Writes products as they come, and at the end what needs the whole flight.

    Both methods raise `OnboardError` if the disk is full or fails. What was written stays readable,
    and `close` may still be called after `write` has failed.
    """

    def __init__(self, out: Path) -> None:
        self._lock = claim(out)
        self.out, self._flight = out, FlightStatistics()
        self._sinks = [sink(out, self._flight) for sink in SINKS]

    def write(self, message: wire.Message) -> None:
        """Take any product. A strip's grid must come before its lines."""
        self._flight.add(message)
        with self._explained():
            for sink in self._sinks:
                if isinstance(message, sink.topics):
                    sink.write(message)

    def close(self, summary: dict[str, Any]) -> list[Path]:
        """Finish the folder, and return its files and subfolders. summary.json is always written, last."""
        with self._explained():
            try:
                paths = [path for sink in self._sinks for path in sink.close(summary)]
            finally:
                self._lock.release()
                (self.out / _SUMMARY).write_bytes(msgspec.json.format(to_json(summary), indent=2) + b"\n")
        return [*paths, self.out / _SUMMARY]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                problem = f"the disk that holds {self.out} is full; free some space or give another --out"
            else:
                problem = f"cannot write in {self.out} ({error.strerror}); check the disk"
            kept = f". The image so far is in {strips}" if (strips := self.out / STRIPS).is_dir() else ""
            raise OnboardError(problem + kept) from None
