"""The quality of a strip's pixels, kept as runs until the mosaic is made. `wire._quality` has its bits."""

import os
import tempfile
import weakref
from array import array
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from onboard._io.disk import write_at
from onboard.wire._quality import MARK_SHIFT

_HELD_RUNS = 4096
_VALUE_BITS = 16


class RunSpool:
    """A file without a name in `folder`, so that memory does not grow with the flight."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._size = folder, 0
        self._file: BinaryIO | None = None

    def put(self, content: bytes) -> tuple[int, int]:
        """Returns the size and the offset, for `get`."""
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        write_at(self._file.fileno(), content, offset := self._size)
        self._size += len(content)
        return len(content), offset

    def get(self, size: int, offset: int) -> bytes:
        assert self._file
        return os.pread(self._file.fileno(), size, offset)


class QualityRuns:
    """Of one channel of a strip. It is 0 wherever no line has come. Read it only after the last `add`."""

    def __init__(self, pixels: int, spool: RunSpool) -> None:
        self._pixels, self._spool = pixels, spool
        # A run is one number: the index of its first pixel, line after line, and below that its value.
        self._held, self._end = array("q", [-1 << _VALUE_BITS]), 0
        self._spooled: list[tuple[int, int]] = []
        self._all: np.ndarray | None = None

    def add(self, line: int, runs: Iterable[tuple[int, int, int]]) -> None:
        """Runs of `wire.Image.quality` from the start of a line. Pixels that it has already are ignored."""
        start = line * self._pixels
        if start > self._end:
            self._held.append(self._end << _VALUE_BITS)
        for count, looks, marks in runs:
            if start + count > (first := max(start, self._end)):
                self._held.append(first << _VALUE_BITS | marks << MARK_SHIFT | looks)
            start += count
        self._end, self._all = max(self._end, start), None
        if len(self._held) >= _HELD_RUNS:
            with suppress(OSError):  # they then stay here
                self._spooled.append(self._spool.put(self._held.tobytes()))
                del self._held[:]

    def _runs(self) -> np.ndarray:
        if self._all is None:
            parts = [self._spool.get(*each) for each in self._spooled]
            ends = array("q", [self._end << _VALUE_BITS, 1 << 62])
            self._all = np.frombuffer(b"".join([*parts, self._held, ends]), np.int64)
        return self._all

    def _find(self, indices: np.ndarray) -> np.ndarray:
        """The run that holds each pixel."""
        return self._runs().searchsorted((indices + 1) << _VALUE_BITS) - 1

    def pick(self, lines: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Single pixels."""
        inside = (lines >= 0) & (pixels >= 0) & (pixels < self._pixels)
        return self._runs()[self._find(np.where(inside, lines * self._pixels + pixels, -1))].astype(np.uint16)

    def read(self, line: int, pixel: int, shape: tuple[int, int]) -> np.ndarray:
        """A window, whose first corner is (`line`, `pixel`)."""
        window, runs = np.zeros(shape, np.uint16), self._runs()
        top, left, right = max(line, 0), max(pixel, 0), min(pixel + shape[1], self._pixels)
        if top >= line + shape[0] or left >= right:
            return window
        firsts, width = np.arange(top, line + shape[0]) * self._pixels + left, right - left
        low = self._find(firsts)
        counts = self._find(firsts + width - 1) + 1 - low
        taken = np.arange(counts.sum()) + (low - counts.cumsum() + counts).repeat(counts)
        firsts = firsts.repeat(counts)
        starts = np.maximum(runs[taken] >> _VALUE_BITS, firsts)
        ends = np.minimum(runs[taken + 1] >> _VALUE_BITS, firsts + width)
        values = runs[taken].astype(np.uint16).repeat(ends - starts)
        window[top - line :, left - pixel : right - pixel] = values.reshape(-1, width)
        return window
