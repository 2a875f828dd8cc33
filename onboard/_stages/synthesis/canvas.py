"""Makes one channel's image of one strip: places each tile's aperture, has it summed, and sends lines.

A tile's aperture is centred on where the aircraft was when the estimated beam first crossed it. So
the looks follow the real beam, while the nodes stay on the grid (Bezvesilniy 2010).
"""

import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from onboard import wire
from onboard._kernels import tables as t
from onboard._stages.base import Context
from onboard._stages.items import Sensor
from onboard._stages.synthesis.history import History
from onboard._stages.synthesis.plan import LEAST_OBLIQUITY, Plan
from onboard._stages.synthesis.sheet import Sheet
from onboard._stages.synthesis.strip import Strip
from onboard.wire._messages import Lines

_MOST_LINE_BYTES = 4 << 20  # in one message
_NEVER = 2**62


class Canvas:
    """Call `advance` whenever the history has grown, until `finished`."""

    def __init__(
        self, context: Context, sensor: Sensor, plan: Plan, strip: Strip, channel: str, history: History
    ) -> None:
        self.strip, self._channel, self._history, self._plan = strip, channel, history, plan
        self._sheet = Sheet(strip, plan, context.terrain, context.settings.keep_complex)
        focus = context.backend.load("focus")
        self._pool = focus.Tiles(
            plan.tile_lines, plan.tile_pixels, plan.optics, plan.pattern, context.threads
        )
        self._slots, self._free = 0, list[int]()
        self._tiles = np.empty((0, t.TILE_COLUMNS))  # those at work
        self._places = np.empty((0, 2), np.int64)  # their ranks and files
        self._front = np.zeros(self._sheet.files, np.int64)  # in each file, the first rank not yet placed
        self._limit = np.full_like(self._front, -(-strip.lines // plan.tile_lines) if strip.lines else _NEVER)
        self._fresh = True
        self._far_m = sensor.near_m + (sensor.gates - 1) * sensor.gate_m
        self._near_m = sensor.near_m
        self._deadline_m = math.inf

    @property
    def finished(self) -> bool:
        return not len(self._tiles) and bool((self._front >= self._limit).all())

    @property
    def oldest_m(self) -> float:
        """On the odometer, the first start of an aperture among the lines not yet sent."""
        return float(self._sheet.spans_m[self._sheet.sent - self._sheet.base :, 0].min(initial=math.inf))

    def wind_down(self) -> None:
        """Another strip takes over. Go on for a few ranks, so that the two overlap."""
        overlap = 2 + math.ceil(self._plan.tile_pixels / self._plan.tile_lines / 2)
        self._limit = np.minimum(self._limit, self._front + overlap)
        self._deadline_m = self._history.odometer_m + 4 * overlap * self._plan.tile_lines * self._plan.pixel_m

    def advance(self, last: bool = False) -> Iterator[Lines]:
        """Do the work that the newest rows allow. If they are the `last`, make what can be made."""
        if self._history.odometer_m > self._deadline_m:
            self._limit = self._front.copy()
        self._place_tiles()
        self._focus(last)
        if last:
            self._limit = self._front.copy()
        yield from self._send()

    def _place_tiles(self) -> None:
        plan, sheet, row = self._plan, self._sheet, self._history.rows[-1]
        position_m, heading, axis = (row[at : at + 3] for at in (t.ROW_POSITION_M, t.ROW_HEADING, t.ROW_AXIS))
        closing, steered = max(heading @ axis, 0.2), self.strip.lines is not None
        lead_rad = plan.aperture_rad / 2 - plan.look_back_rad
        margin_m = (plan.tile_lines + plan.tile_pixels) * plan.pixel_m
        while len(files := np.flatnonzero(self._front < self._limit)):
            ranks = self._front[files]
            sheet.reach(int(ranks.max()))
            frames = sheet.frames[ranks - sheet.base, files]
            sights_m = frames[:, :3] - position_m
            to_go_m = sights_m @ axis / closing  # until the beam's centre crosses
            if not steered:
                sights_m -= to_go_m[:, None] * heading
            ranges_m = np.sqrt(np.einsum("ij,ij->i", sights_m, sights_m))
            lit = (ranges_m > self._near_m - margin_m) & (ranges_m < self._far_m + margin_m)
            due = steered | (to_go_m * closing <= lead_rad * ranges_m)
            wanted = due & lit
            if self._fresh and not steered:  # the beam has already left those behind the start
                wanted &= to_go_m * closing > self.strip.lead_rad * ranges_m - margin_m
            self._start(
                files[wanted], frames[wanted], sights_m[wanted], ranges_m[wanted], to_go_m[wanted], heading
            )
            if lit.any():  # a tile outside the swath must not keep its line waiting for the beam
                due |= ~lit & (ranks <= ranks[lit].min())
            if not due.any():
                break
            self._front[files[due]] += 1
        self._fresh = False

    def _start(
        self,
        files: np.ndarray,
        frames: np.ndarray,
        sights_m: np.ndarray,
        ranges_m: np.ndarray,
        to_go_m: np.ndarray,
        heading: np.ndarray,
    ) -> None:
        plan, sheet, up = self._plan, self._sheet, frames[:, t.TILE_UP : t.TILE_UP + 3]
        if not len(files):
            return
        # Resolution is asked across the line of sight, on the ground; squint foreshortens the path.
        level_m = sights_m - np.einsum("ij,ij->i", sights_m, up)[:, None] * up
        ahead = (level_m @ heading) ** 2 / (np.einsum("ij,ij->i", level_m, level_m) + 1e-9)
        segment_m = plan.look_rad / 2 * ranges_m / np.sqrt(np.maximum(1 - ahead, LEAST_OBLIQUITY**2))
        half_m = segment_m * (plan.looks + 1) / 2
        centre_m = self._history.odometer_m + (to_go_m if self.strip.lines is None else half_m.max())
        slots, ranks = self._claim(len(files)), self._front[files]
        tiles = np.zeros((len(files), t.TILE_COLUMNS))
        tiles[:, : t.TILE_START_M], tiles[:, t.TILE_SLOT] = frames, slots
        tiles[:, t.TILE_START_M], tiles[:, t.TILE_SEGMENT_M] = centre_m - half_m, segment_m
        np.minimum.at(sheet.spans_m[:, 0], ranks - sheet.base, centre_m - half_m)
        np.maximum.at(sheet.spans_m[:, 1], ranks - sheet.base, centre_m)
        np.maximum.at(sheet.spans_m[:, 2], ranks - sheet.base, centre_m + half_m)
        if (relief_m := sheet.relief_m(ranks, files)) is not None:
            self._pool.raise_nodes(slots, relief_m)
        self._tiles = np.concatenate([self._tiles, tiles])
        self._places = np.concatenate([self._places, np.stack([ranks, files], axis=1)])

    def _claim(self, count: int) -> np.ndarray:
        if count > len(self._free):
            more = max(count, self._slots // 2, 4 * self._sheet.files)
            self._free[:0] = range(self._slots, self._slots + more)
            self._slots += more
            self._pool.reserve(self._slots)
        slots, self._free[-count:] = np.array(self._free[-count:]), []
        return slots

    def _focus(self, last: bool) -> None:
        tiles, segments, sheet = self._tiles, self._plan.looks + 1, self._sheet
        passed = (self._history.odometer_m - tiles[:, t.TILE_START_M]) // tiles[:, t.TILE_SEGMENT_M]
        tiles[:, t.TILE_READY] = segments if last else np.clip(passed, 0, segments)
        working = np.flatnonzero(tiles[:, t.TILE_READY] > tiles[:, t.TILE_DONE])
        if not len(working):
            return
        # By file, so that tiles that read the same samples come together.
        working = working[np.argsort(self._places[working, 1], kind="stable")]
        self._pool.focus(self._history.samples, self._history.rows, tiles[working])
        tiles[:, t.TILE_DONE] = tiles[:, t.TILE_READY]
        done = tiles[:, t.TILE_DONE] == segments
        if done.any():
            slots, (ranks, files) = tiles[done, t.TILE_SLOT].astype(np.int64), self._places[done].T
            for layer, fetch in zip(sheet.layers, (self._pool.power, self._pool.middle_look), strict=False):
                layer[ranks - sheet.base, :, files] = fetch(slots).reshape(-1, *layer.shape[1::2])
            self._free += slots.tolist()
            self._tiles, self._places = tiles[~done], self._places[~done]

    def _send(self) -> Iterator[Lines]:
        sheet, history = self._sheet, self._history
        waiting = self._front[self._front < self._limit].min(initial=self._front.max())
        stop = int(min(waiting, self._places[:, 0].min(initial=_NEVER)))
        if self.finished:  # leave out the empty ranks at the end
            seen = np.isfinite(sheet.layers[0][sheet.sent - sheet.base : stop - sheet.base]).any((1, 2, 3))
            stop = sheet.sent + int(np.flatnonzero(seen).max(initial=-1)) + 1
        most = max(_MOST_LINE_BYTES // (8 * self.strip.pixels * self._plan.tile_lines), 1)
        ranks, spans_m = range(sheet.sent, stop), sheet.spans_m
        for (flags, _), group in groupby(
            ranks, lambda r: (history.flags(*spans_m[r - sheet.base, ::2]), r // most)
        ):
            start, *others = group
            sheet.sent = start + 1 + len(others)
            yield from self._messages(start, sheet.sent, flags)

    def _messages(self, start: int, stop: int, flags: list[str]) -> Iterator[Lines]:
        sheet, history = self._sheet, self._history
        _, centre_m, end_m = sheet.spans_m[start - sheet.base : stop - sheet.base].max(0)
        centre_m, end_m = np.nan_to_num([centre_m, end_m], neginf=history.odometer_m)
        last_pulse_ns, sent_ns = history.last_pulse(end_m)
        for kind, array in zip((wire.Image, wire.ComplexImage), sheet.cut(start, stop), strict=False):
            yield kind(
                t_ns=last_pulse_ns,
                source_sent_ns=sent_ns or None,
                strip=self.strip.number,
                line=start * self._plan.tile_lines,
                lines=len(array),
                pixels=self.strip.pixels,
                channel=self._channel,  # type: ignore[arg-type]
                flags=flags,
                beam_t_ns=history.time_ns(centre_m),
                array=array,
            )
