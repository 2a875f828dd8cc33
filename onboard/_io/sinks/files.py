"""A run's output folder, and the one table of the sinks that write in it."""

import errno
import os
import time
import weakref
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from onboard import wire
from onboard._errors import OnboardError
from onboard._io import disk
from onboard._io.lock import PathLock
from onboard._io.sinks.backlog import Backlog
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.image_files import STRIPS, ComplexImageSink, ImageSink
from onboard._io.sinks.record_files import AttitudeCsvSink, GeoJsonSink, Stanag4607Sink
from onboard._io.sinks.report import ReportSink
from onboard._io.sinks.sicd import SicdSink
from onboard._io.sinks.sink import Sink
from onboard._io.sinks.summary import SummarySink, add_alerts, was_called_off
from onboard._io.sinks.timeline import TimelineSink
from onboard._io.sinks.track_lines import TrackLinesSink
from onboard.pipeline._alerts import AlertLog, log

# They are closed in this order, so one may read the files of those before it.
SINKS: tuple[type[Sink], ...] = (
    ImageSink,
    ComplexImageSink,
    SicdSink,
    GeoJsonSink,
    TrackLinesSink,
    Stanag4607Sink,
    AttitudeCsvSink,
    TimelineSink,
    ReportSink,
)


def claim(out: Path) -> PathLock:
    """Make the folder, and hold it. The files of a run that was called off before any input are removed.

    Raises:
        OnboardError: if it holds an earlier run, is another's, or cannot be written.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OnboardError(f"cannot make the folder {out} ({cause}); give another --out") from None
    if not os.access(out, os.R_OK | os.W_OK | os.X_OK):
        raise OnboardError(f"cannot write in {out}; change its permissions or give another --out")
    lock = PathLock(out)
    names = [*SummarySink.names, *(name for sink in SINKS for name in sink.names)]
    found = [path for name in names for path in out.glob(name)]
    if found and not was_called_off(out, found):
        lock.release()
        raise OnboardError(f"{out} holds an earlier run ({found[0].name}); give a new folder as --out")
    for path in reversed(found):
        path.unlink()
    return lock


def _release(lock: PathLock, reserved: list[Path], owner_pid: int) -> None:
    with suppress(OSError):
        for path in reserved if os.getpid() == owner_pid and lock.is_in_place() else ():
            disk.release(path)
    lock.release()


class Files:
    """Writes products as they come, and at the end what needs the whole flight.

    While the disk fails, each sink's products wait in memory, and are written when it works again.
    Whatever is lost all the same is counted, and `close` tells of it.

    Attributes:
        alerts: The disk's faults, which are logged as they begin.
        unwritten: By file, how many of its lines or records were lost.
    """

    def __init__(self, out: Path) -> None:
        self.out, self._flight = out, FlightStatistics()
        self._sinks = {sink(out, self._flight): Backlog() for sink in SINKS}
        self._summary = SummarySink(out, self._flight)
        self._hold(claim(out))
        self.alerts, self.unwritten = AlertLog("files"), Counter[str]()
        self._cause: tuple[str, str] | None = None  # the last fault, and its cure
        self._losses: dict[str, None] = {}
        self._failing_since_s: float | None = None
        self._tried_s, self._steps = 0.0, 0
        self.paths()  # compiles the names' patterns now, and not while the user waits for the files

    def _hold(self, lock: PathLock) -> None:
        reserved = [sink.path for sink in (self._summary, *self._sinks) if sink.reserve_bytes]
        self._lock, self._release = lock, weakref.finalize(self, _release, lock, reserved, os.getpid())
        self._reserve()

    def _reserve(self) -> None:
        for sink in (self._summary, *self._sinks):
            if sink.reserve_bytes and not sink.path.exists():
                disk.reserve(sink.path, sink.reserve_bytes)

    @property
    def steps(self) -> int:
        """Stands still only while there is nothing to do, or the disk has stalled."""
        return self._steps + sum(sink.steps for sink in self._sinks)

    def write(self, message: wire.Message) -> None:
        """Take any product. Raises `OnboardError` only for lines that come before their strip's grid."""
        self._steps += 1
        self._flight.add(message)
        if isinstance(message, wire.Attitude | wire.Health) or not self.alerts.now_ns:
            self.alerts.now_ns = message.t_ns
        for sink, backlog in self._sinks.items():
            if isinstance(message, sink.topics):
                if backlog.full and not self._out_of_patience:
                    self._persist(self._flush)
                if not backlog.add(message):
                    self._count_lost(sink, message)
        if self._failing_since_s is None or time.monotonic() - self._tried_s >= disk.RETRY_S:
            self._attempt(self._flush)
        elif self._cause:
            self.alerts.add(*self._cause)

    def skip(self, message: wire.Message, cause: str, cure: str) -> None:
        """Count a product that the caller could not hold until the disk was ready."""
        self._cause = cause, cure
        for sink in self._sinks:
            if isinstance(message, sink.topics):
                self._count_lost(sink, message)

    def lose(self, error: Exception) -> None:
        """Enter a fault that no waiting can cure."""
        text = str(error) if isinstance(error, OnboardError) else f"writing the files failed with {error!r}"
        if len(self._losses) < 10:
            self._losses[text] = None
        self.alerts.add(text)

    def close(self, summary: dict[str, Any]) -> list[Path]:
        """Finish the folder, and return `paths`. `summary` gains alerts, `latency_s`, `files` and `failure`.

        Raises:
            OnboardError: if anything is missing from the files, after all else has been written.
        """
        self._persist(self._flush_last)
        for sink, backlog in self._sinks.items():
            while backlog:
                self._count_lost(sink, backlog.pop())
        earlier = summary.get("failure")
        for sink in (*self._sinks, self._summary):
            try:
                if not self._persist(partial(self._close_sink, sink, summary, earlier)):
                    self._losses[f"{sink.lacking} could not be made"] = None
            except Exception as error:
                self.lose(error)
        self._account(summary, earlier)
        self.release()
        if failure := self.failure():
            raise OnboardError(failure)
        return self.paths()

    def release(self) -> None:
        """Give up the folder, and the room that was reserved in it."""
        self._release()

    def paths(self) -> list[Path]:
        """The run's files and subfolders that are on the disk."""
        with suppress(OSError):
            present = os.listdir(self.out)  # noqa: PTH208
            return [path for sink in (*self._sinks, self._summary) for path in sink.paths(present)]
        return []

    def failure(self) -> str | None:
        """What is missing from the files, and why."""
        losses = [f"{count:,} lines or records of {name} are lost" for name, count in self.unwritten.items()]
        if not (losses := [*losses, *self._losses]):
            return None
        text = ", ".join(losses)
        text = f"{self._cause[0]}: {text}; {self._cause[1]}" if self._cause else text
        names = {path.name for path in self.paths()}
        kept = STRIPS in names and "image.tif" not in names
        return f"{text}. The image so far is in {self.out / STRIPS}" if kept else text

    def _close_sink(self, sink: Sink, summary: dict[str, Any], earlier_failure: str | None) -> None:
        self._check_folder()
        self._account(summary, earlier_failure)
        if sink is self._summary:
            for other in self._sinks:  # where nothing is overwritten in place, this makes the room
                disk.release(other.path)
        sink.close(summary)

    def _account(self, summary: dict[str, Any], earlier_failure: str | None) -> None:
        add_alerts(summary, list(self.alerts))
        latencies_s = self._flight.latency_histogram_s.items()
        summary["latency_s"] = {topic: histogram.percentiles() for topic, histogram in latencies_s}
        summary["files"] = list(dict.fromkeys([*(path.name for path in self.paths()), *self._summary.names]))
        if failure := self.failure():
            summary["failure"] = f"{earlier_failure}; also, {failure}" if earlier_failure else failure
        if self.unwritten:
            summary["unwritten"] = dict(self.unwritten)

    def _count_lost(self, sink: Sink, product: wire.Message) -> None:
        if count := sink.entries(product):
            self.unwritten[sink.path.name] += count
            self.alerts.add("products are left out of the files, since they could not be held any longer")

    def _flush(self) -> None:
        """Write what waits. One sink's fault holds no other back."""
        if not any(self._sinks.values()):
            return
        self._check_folder()
        faults = []
        for sink, backlog in self._sinks.items():
            while backlog:
                self._steps += 1
                try:
                    sink.write(backlog.first)
                except OSError as error:
                    faults.append(error)
                    break
                except Exception:
                    backlog.pop()
                    raise
                backlog.pop()
        if faults:
            if self._out_of_patience and any(isinstance(each, FileNotFoundError) for each in faults):
                self._forget_removed()
            raise faults[0]
        if self._failing_since_s is not None:
            self._failing_since_s = None
            self._cause = self._cause if self.unwritten or self._losses else None
            self._reserve()
            log.info("writing in %s has resumed", self.out)

    def _flush_last(self) -> None:
        self._check_folder()
        self._forget_removed()
        while any(self._sinks.values()):
            try:
                self._flush()
            except OSError:
                raise
            except Exception as error:  # of one product, which has been dropped
                self.lose(error)

    def _check_folder(self) -> None:
        """A folder that has gone may only have been moved or unmounted, so it is not made again at once."""
        if self._lock.is_in_place():
            return
        if not self._out_of_patience:
            raise FileNotFoundError(errno.ENOENT, "")
        self.out.mkdir(parents=True, exist_ok=True)
        try:
            lock = PathLock(self.out)
        except OnboardError:
            raise OSError("another run has taken its place") from None
        self.release()
        self._hold(lock)
        self._forget_removed()

    def _forget_removed(self) -> None:
        for sink in self._sinks:
            if sink.forget_removed():
                self._losses[text := f"what had been written of {sink.path.name} was removed"] = None
                self.alerts.add(text)

    @property
    def _out_of_patience(self) -> bool:
        since_s = self._failing_since_s
        return since_s is not None and time.monotonic() - since_s >= disk.PATIENCE_S

    def _attempt(self, step: Callable[[], None]) -> bool:
        self._steps += 1
        try:
            step()
        except OSError as error:
            self._tried_s, self._cause = time.monotonic(), disk.explain(error, self.out)
            if self._failing_since_s is None:
                self._failing_since_s = self._tried_s
            self.alerts.add(*self._cause)
            return False
        return True

    def _persist(self, step: Callable[[], None]) -> bool:
        """Try until it works, or until a try that began when patience had run out has failed."""
        while True:
            last = self._out_of_patience
            if (done := self._attempt(step)) or last:
                return done
            time.sleep(disk.RETRY_S)
