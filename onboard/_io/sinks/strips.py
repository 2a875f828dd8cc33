"""Strips on the disk as they are flown. Each piece is a GeoTIFF that is valid after every write."""

import errno
import mmap
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS, Transformer

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.disk import write_at
from onboard._io.sinks import tiff
from onboard._io.sinks.quality_runs import QualityRuns, RunSpool
from onboard.wire._quality import runs_of

WGS84 = 4326
_DATA_AT = 4096
_SPAN_LINES = 32
# A gap is stored as NaN up to this size. After a longer one, a new piece starts.
_LONGEST_GAP_BYTES = 32 << 20


@cache
def transformer(from_epsg: int, to_epsg: int) -> Transformer:
    """Between two CRSs, with x east and y north."""
    return Transformer.from_crs(from_epsg, to_epsg, always_xy=True)


@cache
def epsg_of(crs: str) -> int:
    if (code := CRS(crs).to_epsg()) is None:
        raise OnboardError(f"the grid's CRS {crs!r} has no EPSG code; use a UTM or UPS zone")
    return code


def shifted(to_map: np.ndarray, pixels: float, lines: float) -> np.ndarray:
    """The transform of a raster whose first corner is at (`pixels`, `lines`) of another."""
    return to_map @ np.array([[1, 0, pixels], [0, 1, lines], [0, 0, 1.0]])


@dataclass
class StripFile:
    """Consecutive lines of one channel of a strip, from line `first`."""

    path: Path
    channel: str
    epsg: int
    to_map: np.ndarray
    first: int
    pixels: int
    dtype: np.dtype
    lines: int = 0
    # For each `_SPAN_LINES` lines, the first pixel that holds a number and the one after the last.
    spans: list[tuple[int, int]] = field(default_factory=list)

    @property
    def end(self) -> int:
        return self.first + self.lines

    @property
    def line_bytes(self) -> int:
        return self.pixels * self.dtype.itemsize

    def append(self, line: int, array: np.ndarray, marked: bool) -> None:
        """Add lines at or after `end`. The header follows the data, so it never promises too much.

        If they are `marked`, even their holes count as held, since the mosaic takes the quality of those.
        """
        if line > self.end:
            array = np.concatenate([np.full((line - self.end, self.pixels), np.nan, self.dtype), array])
        end_at = _DATA_AT + self.lines * self.line_bytes
        with self.path.open("r+b" if self.lines else "wb", buffering=0) as file:
            try:
                write_at(file.fileno(), np.ascontiguousarray(array, self.dtype), end_at)
                write_at(file.fileno(), self._header(self.lines + len(array)), 0)
            except OSError:
                with suppress(OSError):
                    file.truncate(end_at) if self.lines else self.path.unlink()
                raise
        self._note_spans(array, marked)
        self.lines += len(array)

    def _note_spans(self, array: np.ndarray, marked: bool) -> None:
        for start in range(-(self.lines % _SPAN_LINES), len(array), _SPAN_LINES):
            seen = np.flatnonzero(~np.isnan(array[max(start, 0) : start + _SPAN_LINES]).all(axis=0) | marked)
            left, right = self.spans.pop() if start < 0 else (self.pixels, 0)
            if len(seen):
                left, right = min(left, int(seen[0])), max(right, int(seen[-1]) + 1)
            self.spans.append((left, right))

    def may_hold(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """False for each box in which it has no number. Corners (2, n) are the strip's (pixel, line)."""
        found = np.zeros(low.shape[1], bool)
        top, bottom = ((np.array([low[1], high[1]]) - self.first) // _SPAN_LINES).astype(int)
        first, last = max(top.min(), 0), min(bottom.max(), len(self.spans) - 1)
        if first > last:
            return found
        spans = np.array(self.spans[first : last + 1])
        for down in range((bottom - top).max() + 1):
            left, right = spans[np.minimum(np.maximum(np.minimum(top + down, bottom), first), last) - first].T
            found |= (left < right) & (high[0] >= left) & (low[0] < right)
        return found & (high[1] >= self.first) & (low[1] < self.end)

    def pick(self, values: np.ndarray, lines: np.ndarray, pixels: np.ndarray) -> None:
        """Copy what this piece has of some pixels of the strip."""
        inside = (lines >= self.first) & (lines < self.end) & (pixels >= 0) & (pixels < self.pixels)
        if inside.any():
            values[inside] = self._mapped().take((lines[inside] - self.first) * self.pixels + pixels[inside])

    def _mapped(self) -> np.ndarray:
        with self.path.open("rb", buffering=0) as file:
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.ndarray((self.lines, self.pixels), self.dtype, content, _DATA_AT)

    def paste(self, window: np.ndarray, line: int, pixel: int) -> None:
        """Copy what this piece has of a window of the strip, whose first corner is (`line`, `pixel`)."""
        top, bottom = max(line, self.first), min(line + window.shape[0], self.end)
        left, right = max(pixel, 0), min(pixel + window.shape[1], self.pixels)
        if top >= bottom or left >= right:
            return
        rows = self._mapped()[top - self.first : bottom - self.first]
        window[top - line : bottom - line, left - pixel : right - pixel] = rows[:, left:right]

    def _header(self, lines: int) -> bytes:
        tags = tiff.raster_tags(lines, self.pixels, 1, self.dtype)
        tags |= tiff.geo_tags(self.epsg, shifted(self.to_map, 0, self.first), [self.channel])
        tags[tiff.STRIP_OFFSETS] = ("Q", [_DATA_AT])
        tags[tiff.STRIP_BYTES] = ("Q", [lines * self.line_bytes])
        tags[tiff.ROWS_PER_STRIP] = ("I", [lines])
        return tiff.HEADER + tiff.directory(tags, len(tiff.HEADER), last=True)


@dataclass(eq=False)
class StripRaster:
    """`to_map` (3, 3) takes (pixel, line, 1), at pixel corners, to the CRS. `quality` is by channel."""

    grid: wire.Grid
    epsg: int
    to_map: np.ndarray
    pixels: int
    last_ns: int = 0
    pieces: list[StripFile] = field(default_factory=list)
    quality: dict[str, QualityRuns] = field(default_factory=dict)

    @property
    def pixel_m(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.to_map[:2, :2]))))

    def may_hold(self, channel: str, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """As `StripFile.may_hold`."""
        found = np.zeros(low.shape[1], bool)
        for piece in self.pieces:
            if piece.channel == channel and len(found):
                found |= piece.may_hold(low, high)
        return found

    def pick(self, channel: str, lines: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Single pixels, NaN where there is nothing."""
        values = np.full(lines.shape, np.nan, np.float32)
        for piece in self.pieces:
            if piece.channel == channel:
                piece.pick(values, lines, pixels)
        return values

    def read(self, channel: str, line: int, pixel: int, shape: tuple[int, int]) -> np.ndarray:
        """A window, NaN where there is nothing."""
        window = np.full(shape, np.nan, np.float32)
        for piece in self.pieces:
            if piece.channel == channel:
                piece.paste(window, line, pixel)
        return window


class StripFolder:
    """All the strips of a flight, in a folder that is made when the first line comes."""

    def __init__(self, folder: Path, dtype: Any) -> None:
        self.folder, self._dtype = folder, np.dtype(dtype)
        self._strips: dict[int, StripRaster] = {}
        self._spool = RunSpool(folder.parent)

    def describe(self, grid: wire.Grid) -> None:
        if grid.strip not in self._strips:
            to_map = np.array([*grid.transform, 0, 0, 1], float).reshape(3, 3)
            strip = self._strips[grid.strip] = StripRaster(grid, epsg_of(grid.crs), to_map, grid.pixels)
            # These take milliseconds to set up: better now than while the user waits for the files.
            transformer(strip.epsg, WGS84), transformer(WGS84, strip.epsg)

    def add(self, message: wire.Image | wire.ComplexImage) -> None:
        strip = self._strips.get(message.strip)
        if strip is None or strip.pixels != message.pixels:
            raise OnboardError(f"the lines of strip {message.strip} follow no grid of their width")
        self._store(strip, message)
        strip.last_ns = max(strip.last_ns, message.t_ns)
        if isinstance(message, wire.Image):
            if message.channel not in strip.quality:
                strip.quality[message.channel] = QualityRuns(strip.pixels, self._spool)
            strip.quality[message.channel].add(message.line, runs_of(message, strip.grid.looks or 1))

    def _store(self, strip: StripRaster, message: wire.Image | wire.ComplexImage) -> None:
        piece = next((piece for piece in reversed(strip.pieces) if piece.channel == message.channel), None)
        repeated = max(piece.end - message.line, 0) if piece else 0
        line, array = message.line + repeated, message.array[repeated:]
        marked = "gap" in message.flags
        if not len(array):
            return
        if piece and (line - piece.end) * piece.line_bytes <= _LONGEST_GAP_BYTES:
            try:
                piece.append(line, array, marked)
                return
            except OSError as error:
                if error.errno != errno.EFBIG:  # at the limit on a file's size, a new piece starts
                    raise
        name = f"strip-{message.strip}-{message.channel}" + (f"-from-{line}" if piece else "")
        path = self.folder / f"{name}.tif"
        piece = StripFile(path, message.channel, strip.epsg, strip.to_map, line, strip.pixels, self._dtype)
        self.folder.mkdir(exist_ok=True)
        try:
            piece.append(line, array, marked)
        except OSError:
            self._remove_if_empty()
            raise
        strip.pieces.append(piece)

    @property
    def flown(self) -> list[StripRaster]:
        """Those that have lines, in the order in which they were opened."""
        return [strip for strip in self._strips.values() if strip.pieces]

    def forget_removed(self) -> bool:
        """Leave out the pieces whose files have gone. Returns whether there were any."""
        before = sum(len(strip.pieces) for strip in self.flown)
        for strip in self.flown:
            strip.pieces = [piece for piece in strip.pieces if piece.path.exists()]
        return sum(len(strip.pieces) for strip in self.flown) < before

    def remove(self) -> None:
        for strip in self.flown:
            for piece in strip.pieces:
                piece.path.unlink(missing_ok=True)
        self._remove_if_empty()

    def _remove_if_empty(self) -> None:
        with suppress(OSError):
            self.folder.rmdir()
