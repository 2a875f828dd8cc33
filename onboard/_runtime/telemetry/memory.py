"""The memory of several processes together."""

import time
from collections.abc import Iterable
from contextlib import suppress

import psutil

_FIRST_INTERVAL_S, _LONGEST_INTERVAL_S = 1.0, 5.0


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
        self._interval_s, self._due_s = _FIRST_INTERVAL_S, time.monotonic() + _FIRST_INTERVAL_S

    def poll(self) -> None:
        if time.monotonic() >= self._due_s:
            self.read()
            self._interval_s = min(2 * self._interval_s, _LONGEST_INTERVAL_S)
            self._due_s = time.monotonic() + self._interval_s

    def read(self) -> None:
        with suppress(psutil.Error):
            server = psutil.Process(self._server_pid)
            self.peak_mb = max(self.peak_mb, pss_mb([psutil.Process(), server, *server.children()]))
