"""Writes the output files on a thread, so that a slow disk delays no product."""

import threading
import time
from pathlib import Path
from typing import Any

from onboard import wire
from onboard._errors import OnboardError
from onboard._io import disk
from onboard._io.sinks.backlog import Backlog
from onboard._io.sinks.files import Files
from onboard._io.sinks.strips import WGS84, transformer
from onboard.pipeline._alerts import Alert


class FileWriter:
    """Once too much waits, a lossless source is held back, and a live one's products are left out.

    Attributes:
        problem: After `close`, what is missing from the files and why.
    """

    def __init__(self, out: Path) -> None:
        self._files, self._backlog = Files(out), Backlog()
        self.lossless = self._stopping = self._working = False
        self.problem: str | None = None
        self._summary: dict[str, Any] | None = None
        self._paths: list[Path] = []
        self._stall = f"the disk at {out} has stalled or is too slow", "check it, or give a faster one"
        self._progress = 0, time.monotonic()  # the files' steps, and when they were last seen to rise
        self._alert_counts: dict[str, int] = {}
        self._wake = threading.Event()
        # A daemon, since a write that never returns must not keep the process from ending.
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    @property
    def congested(self) -> bool:
        return self.lossless and self._backlog.full and self._stalled_s() < disk.ABANDONED_S

    def raised(self) -> list[Alert]:
        """The alerts that were raised since the last call. They have been logged."""
        if self._stalled_s() > disk.STALLED_S:
            self._files.alerts.add(*self._stall)
        alerts = list(self._files.alerts)
        news = [alert for alert in alerts if alert.count > self._alert_counts.get(alert.cause, 0)]
        self._alert_counts = {alert.cause: alert.count for alert in alerts}
        return news

    def write(self, product: wire.Message) -> None:
        if self._working and isinstance(product, wire.Health):  # for the span of a stall
            self._files.alerts.now_ns = product.t_ns
        if not self._backlog.add(product, force=self.congested):
            self._files.skip(product, *self._stall)
        self._wake.set()

    def close(self, summary: dict[str, Any]) -> list[Path]:
        """Finish the files, and return those that there are."""
        self._summary = summary
        self.stop()
        if self._thread.is_alive():
            self.problem = f"{self._stall[0]}, so the files were not finished; {self._stall[1]}"
        return self._paths

    def stop(self) -> None:
        """Write what waits, end the thread and give up the folder."""
        self._stopping = True
        self._wake.set()
        while self._thread.is_alive() and self._stalled_s() < disk.ABANDONED_S:
            self._thread.join(disk.RETRY_S)
            self.raised()

    def _stalled_s(self) -> float:
        steps, now_s = self._files.steps, time.monotonic()
        if steps != self._progress[0] or not self._working:
            self._progress = steps, now_s
        return now_s - self._progress[1]

    def _work(self) -> None:
        # PROJ opens its database once for each thread: now and not in flight, and not again for the closing.
        transformer(WGS84, 32631)
        while not self._stopping or self._backlog:
            self._wake.wait()
            self._wake.clear()
            self._working = True
            while self._backlog:
                try:
                    self._files.write(self._backlog.pop())
                except Exception as error:
                    self._files.lose(error)
            self._working = False
        self._working = True
        if self._summary is not None:
            try:
                self._files.close(self._summary)
            except OnboardError as error:
                self.problem = str(error)
            self._paths = self._files.paths()
        self._files.release()
        self._working = False
