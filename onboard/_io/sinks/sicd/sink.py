"""Cuts the sheets into frames that SICD can describe."""

from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from onboard._io.disk import spare_path
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.sicd.frame import LEAST_OVERSAMPLING, SheetPiece, SicdFrame, fit_frame
from onboard._io.sinks.sicd.nitf import write_nitf
from onboard._io.sinks.sink import Sink
from onboard._io.sinks.summary import add_alerts
from onboard.pipeline._alerts import AlertLog
from onboard.wire._messages import SECOND_NS
from onboard.wire._sicd import SURVEY_LINES, SicdLines

FRAME_LINES = 2048
_FRAME_PIXELS, _LEAST_LINES, _OVERLAP_LINES = 4 << 20, 128, 6 * SURVEY_LINES
_ENDED_NS = 2 * SECOND_NS  # a sheet has ended if only a later one has had lines for so long
_CURE = "their pixels are in place on their plane, but "
_CROOKED = (
    "the path bends or jumps more than SICD's polynomial can describe, in some files of sicd/",
    _CURE + "whatever stands above it projects a little amiss",
)
_UNSTEADY = (
    "the beam or the path swings faster than SICD's polynomials can describe, in some files of sicd/",
    _CURE + "TimeCOAPoly and DeltaKCOAPoly are rough, so measure the spectrum before you resample them",
)
_ALIASED = (
    "the squint has outgrown the spacing of some files of sicd/",
    _CURE + "they cannot be resampled",
)
_SLIVER = "some lines are too few to make a SICD, and are left out of sicd/", None


class _HeldSheet:
    """The lines of one channel of a sheet that are not yet in a frame, but for the overlap."""

    def __init__(self, lines: SicdLines) -> None:
        self.messages, self.first, self.framed = deque([lines]), lines.line, False

    @property
    def end(self) -> int:
        return self.messages[-1].line + self.messages[-1].lines

    def piece(self, stop: int) -> SheetPiece:
        """From `first`. Lines that never came are NaN."""
        newest = self.messages[-1]
        pixels = np.full((stop - self.first, newest.pixels), np.nan, np.complex64)
        used = [each for each in self.messages if each.line < stop]
        for each in used:
            part = each.array[max(self.first - each.line, 0) : stop - each.line]
            pixels[max(each.line - self.first, 0) :][: len(part)] = part
        survey = [line for each in used for line in each.survey if self.first <= line.line <= stop - 1]
        path = {t_ns: position_m for each in used for t_ns, position_m in each.path}
        return SheetPiece(self.first, pixels, newest.radar, np.array(newest.surveyed_pixels), survey, path)

    def next_cut(self) -> tuple[int, int] | None:
        """Where a frame that is due ends, and where the next begins."""
        survey = [line for each in self.messages for line in each.survey if line.line >= self.first]
        length = min(max(_FRAME_PIXELS // self.messages[0].pixels, 2 * _LEAST_LINES), FRAME_LINES)
        step = next((int(line.line) for line in survey if line.height_m != survey[0].height_m), None)
        if step is not None and step - self.first < 1.5 * length:
            return (step // SURVEY_LINES * SURVEY_LINES,) * 2
        if self.end - self.first >= 1.5 * length and not self.messages[0].radar.steered:
            return self.first + length, self.first + length - _OVERLAP_LINES
        return None

    def drop_before(self, line: int) -> None:
        self.first = line
        while self.messages[0].line + self.messages[0].lines <= line:
            self.messages.popleft()


class SicdSink(Sink):
    """Each file appears whole, as `strip-S-CHANNEL-LINE.nitf`, where LINE is its first in the sheet."""

    names = ("sicd",)
    topics = (SicdLines,)

    def __init__(self, out: Path, flight: FlightStatistics) -> None:
        super().__init__(out, flight)
        self._sheets: dict[tuple[int, str], _HeldSheet] = {}
        self._alerts = AlertLog("sicd")

    def write(self, product: SicdLines) -> None:
        key = product.strip, product.channel
        if key not in self._sheets:
            self._sheets[key] = _HeldSheet(product)
        elif product.line >= self._sheets[key].end:
            self._sheets[key].messages.append(product)
        sheet = self._sheets[key]
        while cut := sheet.next_cut():
            self._write_frames(key, cut[0])
            sheet.drop_before(cut[1])
        for other, held in list(self._sheets.items()):
            if other[0] < product.strip and abs(product.t_ns - held.messages[-1].t_ns) > _ENDED_NS:
                self._finish(other)

    def close(self, summary: dict[str, Any]) -> None:
        for key in list(self._sheets):
            self._finish(key)
        add_alerts(summary, self._alerts)

    def entries(self, product: SicdLines) -> int:
        return product.lines

    def _finish(self, key: tuple[int, str]) -> None:
        self._write_frames(key, self._sheets[key].end)
        del self._sheets[key]

    def _write_frames(self, key: tuple[int, str], stop: int) -> None:
        sheet = self._sheets[key]
        frames = _frames(piece := sheet.piece(stop))
        if not frames and not sheet.framed and np.isfinite(piece.pixels).any():
            self._alerts.now_ns = sheet.messages[-1].t_ns
            self._alerts.add(*_SLIVER)
        for frame in frames:
            self.steps += 1
            self._write_file(frame, *key)
            sheet.framed = True

    def _write_file(self, frame: SicdFrame, strip: int, channel: str) -> None:
        aliased = any(axis.band_per_m * axis.spacing_m * LEAST_OVERSAMPLING > 1 for axis in frame.axes)
        faults = {_CROOKED: not frame.straight, _UNSTEADY: frame.roughness > 1, _ALIASED: aliased}
        notes = {f"warning_{n}": "; ".join(fault) for n, fault in enumerate(faults) if faults[fault]}
        first, stop = frame.piece.first, frame.piece.first + len(frame.piece.pixels)
        held = self._sheets[strip, channel].messages
        if flags := {flag for each in held if first - each.lines < each.line < stop for flag in each.flags}:
            notes["flags"] = " ".join(sorted(flags))
        self.path.mkdir(exist_ok=True)
        path = self.path / f"strip-{strip}-{channel}-{first:07d}.nitf"
        try:
            with spare_path(path).open("wb") as file:
                write_nitf(file, frame, path.stem, channel, notes)
            spare_path(path).replace(path)
        finally:
            spare_path(path).unlink(missing_ok=True)
        for self._alerts.now_ns in frame.start_ns, frame.start_ns + round(frame.duration_s * 1e9):
            for fault in filter(faults.__getitem__, faults):
                self._alerts.add(*fault)


def _frames(piece: SheetPiece) -> list[SicdFrame]:
    """One, or those of its halves if SICD describes any of them much better."""
    whole, lines = fit_frame(piece), len(piece.pixels)
    if whole is None:
        return []
    if (whole.straight and whole.roughness <= 1) or lines < 2 * _LEAST_LINES or piece.radar.steered:
        return [whole]
    middle = lines // (2 * SURVEY_LINES) * SURVEY_LINES
    spans = (0, middle + _OVERLAP_LINES // 2), (middle - _OVERLAP_LINES // 2, lines)
    parts = [frame for span in spans for frame in _frames(piece.lines(*span))]
    bound = max(whole.roughness / 2, 1)
    better = any(part.straight >= whole.straight and part.roughness <= bound for part in parts)
    return parts if better else [whole]
