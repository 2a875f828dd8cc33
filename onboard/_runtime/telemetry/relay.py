"""Keeps a terminal that is paused, or a pipe that is full or closed, from holding a run back.

Standard output and error become pipes that a thread always empties, so no write waits or fails: not the
log's, a library's, or that of a child that has inherited them. Another thread passes the bytes on. While it
cannot, the newest megabyte is kept, and the older lines are counted.
"""

import atexit
import io
import os
import select
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

from onboard._runtime.telemetry import logs

_HELD_BYTES = 1 << 20
_LAST_WAIT_S = 2.0  # for each stream, at the exit
_relays: list["Relay"] = []


class Relay:
    """Takes over `descriptors`, which all lead to one file. In the log, a warning marks each loss."""

    def __init__(self, descriptors: list[int]) -> None:
        self._target, self._is_log = os.dup(descriptors[0]), 2 in descriptors
        self._source, inlet = os.pipe()
        for descriptor in descriptors:
            os.dup2(inlet, descriptor)
        os.close(inlet)
        self._closing, self._close = os.pipe()
        self._held, self._changed, self._ended = bytearray(), threading.Condition(), False
        self._passing, self._mid_line = b"", False
        self.dropped_lines = self._marked_lines = 0
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()
        threading.Thread(target=self._read, daemon=True).start()

    def close(self) -> None:
        """Give what is held a moment to pass."""
        os.write(self._close, b".")
        self._writer.join(_LAST_WAIT_S)
        with self._changed:
            lost = self.dropped_lines + self._passing.count(b"\n") + self._held.count(b"\n")
        if lost and not self._is_log:
            logs.log.warning("up to %d lines of standard output were dropped, as it took no more", lost)

    def _read(self) -> None:
        _block_signals()
        while not self._ended:
            select.select([self._source, self._closing], [], [])
            data = os.read(self._source, 1 << 16) if select.select([self._source], [], [], 0)[0] else b""
            with self._changed:
                self._held += data
                if (excess := len(self._held) - _HELD_BYTES) > 0:
                    end = self._held.find(b"\n", excess) + 1 or excess
                    self.dropped_lines += self._held.count(b"\n", 0, end)
                    del self._held[:end]
                self._ended = not data
                self._changed.notify()

    def _write(self) -> None:
        _block_signals()
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._held or self._ended)
                self._passing, unmarked = bytes(self._held), self.dropped_lines - self._marked_lines
                self._held.clear()
            if unmarked and self._is_log:
                mark = logs.warning_line(f"{unmarked} lines were dropped here, while the log took no more")
                if not self._put(b"\n" * self._mid_line + f"{mark}\n".encode()):
                    self._marked_lines += unmarked
            if not self._passing:
                return
            lost = self._put(self._passing)
            with self._changed:
                self._passing, self.dropped_lines = b"", self.dropped_lines + lost.count(b"\n")

    def _put(self, data: bytes) -> bytes:
        """Returns what could not be written, as to a closed pipe or a full disk."""
        with suppress(OSError):
            while data:
                select.select([], [self._target], [])  # whoever shares it may have made it non-blocking
                with suppress(BlockingIOError):
                    written = os.write(self._target, data)
                    self._mid_line, data = data[written - 1 : written] != b"\n", data[written:]
        return data


class _RelayedTerminal(io.FileIO):
    def isatty(self) -> bool:
        return True


def _block_signals() -> None:
    """They are for the main thread. Nor does SIGTTOU then stop a run that prints from the background."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGTTOU})


def _reopened(stream: Any) -> io.TextIOWrapper:
    """The same stream, which will still know that it is a terminal."""
    raw = (_RelayedTerminal if stream.isatty() else io.FileIO)(stream.fileno(), "w", closefd=False)
    return io.TextIOWrapper(io.BufferedWriter(raw), stream.encoding, stream.errors, line_buffering=True)


def relay_output() -> None:
    """Relay standard output and error until this process exits."""
    sys.stdout, sys.stderr = _reopened(sys.stdout), _reopened(sys.stderr)
    # Two pipes to one file would mix up the order of their lines.
    _relays.extend([Relay([1, 2])] if os.path.sameopenfile(1, 2) else [Relay([1]), Relay([2])])
    atexit.register(_close)


def dropped_lines() -> int:
    return sum(relay.dropped_lines for relay in _relays)


def _close() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    with suppress(KeyboardInterrupt):
        for relay in _relays:
            relay.close()
