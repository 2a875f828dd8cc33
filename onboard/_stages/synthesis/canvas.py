"""Makes one image of one strip: places each tile's aperture, has it summed, and sends lines.

A tile's aperture is centred on where the aircraft was when the estimated beam first crossed it. So
the looks follow the real beam, while the nodes stay on the grid (Bezvesilniy 2010).
"""

import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from onboard import wire
from onboard._kernels import tables as t
from onboard._stages.synthesis import schedule
from onboard._stages.synthesis.history import History
from onboard._stages.synthesis.plan import Plan
from onboard._stages.synthesis.schedule import FIRST_START_M, LAST_CENTRE_M, LAST_END_M, NEVER
from onboard._stages.synthesis.sheet import Sheet
from onboard._stages.synthesis.strip import Strip
from onboard.pipeline import Sensor
from onboard.pipeline._builtin import Context
from onboard.wire._messages import Lines

_MOST_LINE_BYTES = 4 << 20  # in one message


class Canvas:
    """Call `advance` whenever the history has grown, until `finished`."""

    def __init__(
        self, context: Context, sensor: Sensor, plan: Plan, strip: Strip, channel: str, history: History
    ) -> None:
        self.strip, self._channel, self._history, self._plan = strip, channel, history, plan
        self._sheet = Sheet(strip, plan, context.terrain)
        focus = context.backend.focus
        self._pool = focus.Tiles(
            plan.tile_lines, plan.tile_pixels, plan.optics, plan.pattern, history.threads
        )
        self._tiles, self._places, self._count = np.empty((0, t.TILE_COLUMNS)), np.empty((0, 2), np.int64), 0
        self._front = np.zeros(self._sheet.files, np.int64)  # in each file, the first rank not yet placed
        self._limit = np.full_like(self._front, -(-strip.lines // plan.tile_lines) if strip.lines else NEVER)
        self._unfinished = 0  # the first such rank
        self._deadline_m = math.inf
        steered = strip.lines is not None
        self._rule = schedule.Rule(
            near_m=float(sensor.near_m),
            far_m=float(sensor.near_m + (sensor.gates - 1) * sensor.gate_m),
            margin_m=float((plan.tile_lines + plan.tile_pixels) * plan.pixel_m),
            look_rad=plan.look_rad,
            segments=plan.looks + 1.0,
            lead_rad=plan.lead_rad,
            rear_rad=-math.inf if steered else strip.lead_rad,
            steered=steered,
        )

    @property
    def finished(self) -> bool:
        return self._unfinished == NEVER

    @property
    def oldest_m(self) -> float:
        """On the odometer, the first start of an aperture among the lines not yet sent."""
        sheet = self._sheet
        return float(sheet.spans_m[sheet.sent - sheet.base :, FIRST_START_M].min(initial=math.inf))

    def wind_down(self, successor: Strip) -> None:
        """Another strip takes over. Go on to a little beyond its first nodes, so that the two overlap."""
        plan = self._plan
        overlap_m = (3 * plan.tile_lines + max(plan.tile_pixels / 2, 16)) * plan.pixel_m
        ahead_m = max(successor.lead_rad - plan.lead_rad, 0) * self._rule.far_m + overlap_m
        self._limit = np.minimum(self._limit, self._front + int(ahead_m / plan.pixel_m / plan.tile_lines))
        self._deadline_m = min(self._deadline_m, self._history.odometer_m + ahead_m + 3 * overlap_m)

    def advance(self, last: bool = False) -> Iterator[Lines]:
        """Do the work that the newest rows allow. If they are the `last`, make what can be made."""
        if self._history.odometer_m <= self._deadline_m:
            self._place_tiles()
        if last or self._history.odometer_m > self._deadline_m:
            self._limit = self._front
        self._focus(last)
        yield from self._send()

    def _place_tiles(self) -> None:
        sheet, before, rank = self._sheet, self._count, 0
        while rank >= 0:
            sheet.reach(rank)
            if self._count + sheet.files > len(self._tiles):
                self._enlarge()
            self._count, rank = schedule.place(
                *(self._rule, self._history.rows[-1], sheet.frames, sheet.spans_m, sheet.base),
                *(self._front, self._limit, self._tiles, self._places, self._count),
            )
        if sheet.has_relief and self._count > before:
            slots, ranks, files = self._entries(before, self._count)
            self._pool.raise_nodes(slots, sheet.relief_m(ranks, files))
        if math.isfinite(self._rule.rear_rad):  # only at the start has the beam already left some behind
            self._rule = self._rule._replace(rear_rad=-math.inf)

    def _enlarge(self) -> None:
        size = len(self._tiles)
        more = max(size // 2, 4 * self._sheet.files)
        self._tiles = np.pad(self._tiles, [(0, more), (0, 0)])
        self._places = np.pad(self._places, [(0, more), (0, 0)])
        self._tiles[size:, t.TILE_SLOT] = np.arange(size, size + more)
        self._pool.reserve(size + more)

    def _entries(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slots, ranks and files of some tiles."""
        places = self._places[start:stop]
        return self._tiles[start:stop, t.TILE_SLOT].astype(np.int64), places[:, 0], places[:, 1]

    def _focus(self, last: bool) -> None:
        history, segments, before = self._history, self._plan.looks + 1, self._count
        pending = self._tiles, self._places, before
        work = schedule.take_work(*pending, self._sheet.files, history.odometer_m, segments, last)
        if len(work):
            self._pool.focus(history.samples, history.rows, work)
        self._count, self._unfinished = schedule.retire(*pending, segments, self._front, self._limit)
        if self._count < before:
            slots, ranks, files = self._entries(self._count, before)
            fetch = self._pool.middle_look if self._plan.complex else self._pool.power
            self._sheet.paint(ranks, files, fetch(slots))

    def _send(self) -> Iterator[Lines]:
        sheet, history = self._sheet, self._history
        stop = sheet.end() if self.finished else self._unfinished
        most = max(_MOST_LINE_BYTES // (8 * self.strip.pixels * self._plan.tile_lines), 1)

        def batch(rank_and_span: tuple[int, list[float]]) -> tuple[list[str], int]:
            rank, span_m = rank_and_span
            return history.flags(span_m[FIRST_START_M], span_m[LAST_END_M]), rank // most

        ready = enumerate(sheet.spans_m[sheet.sent - sheet.base : stop - sheet.base].tolist(), sheet.sent)
        for (flags, _), group in groupby(ready, batch):
            yield self._message([span_m for _, span_m in group], flags)

    def _message(self, spans_m: list[list[float]], flags: list[str]) -> Lines:
        """The next lines, of the ranks with these spans."""
        history, line = self._history, self._sheet.sent * self._plan.tile_lines
        centre_m, end_m = (max(span_m[at] for span_m in spans_m) for at in (LAST_CENTRE_M, LAST_END_M))
        if end_m == -math.inf:  # none of their tiles was in range
            centre_m = end_m = history.odometer_m
        last_pulse_ns, sent_ns = history.last_pulse(end_m)
        array = self._sheet.take(len(spans_m))
        return (wire.ComplexImage if self._plan.complex else wire.Image)(
            t_ns=last_pulse_ns,
            source_sent_ns=sent_ns or None,
            strip=self.strip.number,
            line=line,
            lines=len(array),
            pixels=self.strip.pixels,
            channel=self._channel,  # type: ignore[arg-type]
            flags=flags,
            beam_t_ns=history.time_ns(centre_m),
            array=array,
        )
