"""The memory of several processes together."""

import time
from collections.abc import Iterable
from contextlib import suppress

import psutil

_INTERVAL_S = 5.0  # a reading takes 20 ms of a core


def pss_mb(processes: Iterable[psutil.Process]) -> float:
    """Pages that they share count once. Reading it walks their page tables, which takes milliseconds."""
    total_bytes = 0
    for process in processes:
        with suppress(psutil.Error):
            size = process.memory_full_info()
            total_bytes += getattr(size, "pss", size.rss)
    return total_bytes / 1e6


class PeakMemory:
    """Of this process, the fork server and its workers. A peak between two readings is missed."""

    def __init__(self, server_pid: int) -> None:
        self.peak_mb, self._server_pid = 0.0, server_pid
        self._due_s: float | None = None
        self._is_over = False

    def poll(self) -> None:
        """Call it from the first pulse on."""
        self._due_s = self._due_s or time.monotonic() + _INTERVAL_S
        if time.monotonic() >= self._due_s:
            self._due_s = None
            self.read()

    def read_last(self) -> None:
        """Only the first call reads."""
        if not self._is_over:
            self._is_over = True
            self.read()

    def read(self) -> None:
        with suppress(psutil.Error):
            server = psutil.Process(self._server_pid)
            self.peak_mb = max(self.peak_mb, pss_mb([psutil.Process(), server, *server.children()]))
