"""Plans one image of one strip: places each tile's aperture, and says when it is summed and sent."""

import math
from collections.abc import Iterator
from enum import IntEnum
from itertools import groupby
from typing import NamedTuple

import numpy as np

from onboard import wire
from onboard._geometry.terrain import Terrain
from onboard._kernels.focus import TILE
from onboard._stages.imaging.passband import WIDE_BEAM_RAD
from onboard._stages.imaging.plan import ImagingPlan
from onboard._stages.synthesis import schedule
from onboard._stages.synthesis.history import PulseRingBuffer
from onboard._stages.synthesis.schedule import NEVER
from onboard._stages.synthesis.strip import ImageStrip
from onboard._stages.synthesis.tile_layout import TileLayout
from onboard.wire._messages import ImageLines

_MOST_RESTS = 2  # rounds in a row that sum nothing: the ring of pulses has room for them
_STEADY = np.zeros(3)
_MOST_LINE_BYTES = 4 << 20  # in one message


class Occasion(IntEnum):
    """Why an image is advanced. Each does all that the ones before it do."""

    LINE_DUE = 0  # between rounds: nothing is placed
    ROUND = 1
    BATCH = 2  # the only one before the last at which a factorised image is summed
    LAST = 3  # no more pulses will come


class FocusStep(NamedTuple):
    """One round of work on an image. The arrays are of `TILE` records."""

    former: "StripImageFormer"
    placed: np.ndarray  # the new tiles
    heights_m: np.ndarray | None  # of their pixels above their planes, on terrain
    work: np.ndarray  # the tiles with looks to sum
    finished: np.ndarray  # those whose looks are then complete
    rows: tuple[int, int]  # the half-open span of the rows of tiles to send

    @property
    def is_idle(self) -> bool:
        return self.heights_m is None and not len(self.work) and self.rows[0] == self.rows[1]

    @property
    def line_bytes(self) -> int:
        plan, (start, stop) = self.former.plan, self.rows
        return (stop - start) * plan.tile_lines * self.former.strip.pixels * (8 if plan.complex else 4)


class StripImageFormer:
    """Call `advance` in every round, and when the path reaches `due_m`, until `finished`."""

    def __init__(self, plan: ImagingPlan, strip: ImageStrip, channel: str, buffer: PulseRingBuffer) -> None:
        self.plan, self.strip, self.buffer, self._channel = plan, strip, buffer, channel
        self.layout = TileLayout(strip, plan)
        self._tiles, self._count = np.empty(0, TILE), 0
        self._front = np.zeros(self.layout.columns, np.int64)  # in each column, the first row not yet placed
        self._limit = np.full_like(self._front, -(-strip.lines // plan.tile_lines) if strip.lines else NEVER)
        self.finished, self._deadline_m = False, math.inf
        self.due_m, self._rests = math.inf, 0
        sensor, steered = buffer.sensor, strip.lines is not None
        self._rule = schedule.PlacementRule(
            near_m=float(sensor.near_m),
            far_m=float(sensor.near_m + (sensor.gates - 1) * sensor.gate_m),
            margin_m=float((plan.tile_lines + plan.tile_pixels) * plan.pixel_m),
            look_rad=plan.look_rad,
            beam_share=plan.beam_share,
            subapertures=plan.looks + 1.0,
            lead_rad=plan.lead_rad,
            rear_rad=-math.inf if steered else strip.lead_rad,
            earliest_m=0.0 if sensor.az_beamwidth_rad >= WIDE_BEAM_RAD and not steered else -math.inf,
            steered=steered,
        )

    @property
    def slots(self) -> int:
        """How many the pool of tiles needs."""
        return len(self._tiles)

    @property
    def oldest_m(self) -> float:
        """Along the track, the first start of an aperture among the lines not yet sent."""
        return float(self.layout.spans_of(self.layout.sent, NEVER)["first_start_m"].min(initial=math.inf))

    def hand_over(self, successor: ImageStrip) -> None:
        """Another strip takes over. Go on to a little beyond its first line, so that the two overlap."""
        plan = self.plan
        overlap_m = (3 * plan.tile_lines + max(plan.tile_pixels / 2, 16)) * plan.pixel_m
        ahead_m = max(successor.lead_rad - plan.lead_rad, 0) * self._rule.far_m + overlap_m
        self._limit = np.minimum(self._limit, self._front + int(ahead_m / plan.pixel_m / plan.tile_lines))
        self._deadline_m = min(self._deadline_m, self.buffer.along_track_m + ahead_m + 3 * overlap_m)

    def advance(self, terrain: Terrain | None, occasion: Occasion) -> FocusStep:
        """The work that the newest pulses allow. Most rounds sum nothing, unless a line is due."""
        layout, now_m, looks, old = self.layout, self.buffer.along_track_m, self.plan.looks, self._count
        if occasion >= Occasion.ROUND and now_m <= self._deadline_m:
            self._place_tiles(terrain, self._aim())
            self._find_due()
        if occasion == Occasion.LAST or now_m > self._deadline_m:
            self._limit = self._front
        tiles, start = self._tiles[: self._count], layout.sent
        heights_m = layout.relief_m(tiles[old:], terrain) if terrain and old < self._count else None
        if heights_m is not None:
            tiles["relief_m"][old:] = np.abs(heights_m).max(axis=1)
        placed, work = tiles.take(np.arange(old, self._count)), tiles[:0]
        is_due = not self.plan.factorised and (now_m >= self.due_m or self._rests == _MOST_RESTS)
        self._rests += 1
        if is_due or occasion >= (Occasion.BATCH if self.plan.factorised else Occasion.LAST):
            self._rests = 0
            reached_m = math.inf if occasion == Occasion.LAST else now_m
            work = schedule.take_work(tiles, layout.columns, reached_m, looks, self.plan.looks_at_once)
            self._count, unfinished = schedule.retire(tiles, looks, self._front, self._limit)
            self.finished, layout.sent = unfinished == NEVER, max(min(unfinished, layout.top), start)
            self._find_due()
        return FocusStep(self, placed, heights_m, work, tiles[self._count :], (start, layout.sent))

    def _find_due(self) -> None:
        """Where the next line will have all its pulses, once all its tiles are placed."""
        layout = self.layout
        is_placed = not self.plan.factorised and self._front.min() > layout.sent
        self.due_m = (
            layout.spans["last_end_m"].item(layout.sent - layout.first_row) if is_placed else math.inf
        )

    def _aim(self) -> np.ndarray:
        """The newest pulse alone, with the directions by which this round's apertures are placed."""
        return self.buffer.aimed

    def _swing_per_m(self) -> np.ndarray:
        """How the antenna's axis has turned over the last quarter of a look, if the plan allows for that."""
        if not self.plan.beam_share:
            return _STEADY
        span_m, newest = self.plan.look_rad * self._rule.far_m / 4, self.buffer.pulses[-1]
        older = self.buffer.pulse_before(newest["along_track_m"] - span_m)
        flown_m = max(newest["along_track_m"] - older["along_track_m"], span_m)
        return (newest["antenna_axis"] - older["antenna_axis"]).astype(float) / flown_m

    def _place_tiles(self, terrain: Terrain | None, aimed: np.ndarray) -> None:
        layout, row, swing_per_m = self.layout, 0, self._swing_per_m()
        while row >= 0:
            layout.extend_to(row, terrain)
            if self._count + layout.columns > self.slots:
                spare = np.zeros(max(self.slots // 4, 4 * layout.columns), TILE)
                spare["slot"] = self.slots + np.arange(len(spare))
                self._tiles = np.concatenate([self._tiles, spare], dtype=TILE)
            self._count, row = schedule.place(
                *(self._rule, aimed, swing_per_m, layout.tiles, layout.spans, layout.first_row),
                *(self._front, self._limit, self._tiles, self._count),
            )
        if math.isfinite(self._rule.rear_rad):  # only at the start has the beam already left some behind
            self._rule = self._rule._replace(rear_rad=-math.inf)

    def messages(self, start: int, stop: int, pixels: np.ndarray) -> Iterator[ImageLines]:
        """For the rows of tiles from `start` up to `stop`, whose lines `pixels` starts with."""
        buffer, tile_lines = self.buffer, self.plan.tile_lines
        most = max(_MOST_LINE_BYTES // (8 * self.strip.pixels * tile_lines), 1)
        spans = dict(enumerate(self.layout.spans_of(start, stop).tolist(), start))

        def batch(row: int) -> tuple[list[str], int]:
            from_m, _, to_m = spans[row]
            return buffer.flags(from_m, to_m), row // most

        for (flags, _), group in groupby(spans, batch):
            rows = list(group)
            _, centre_m, end_m = map(max, zip(*(spans[row] for row in rows), strict=True))
            if end_m == -math.inf:  # none of their tiles was in range
                centre_m = end_m = buffer.along_track_m
            last_pulse = buffer.pulse_before(end_m)
            array = pixels[(rows[0] - start) * tile_lines :][: len(rows) * tile_lines].copy()
            yield (wire.ComplexImage if self.plan.complex else wire.Image)(
                t_ns=int(last_pulse["last_pulse_ns"]),
                source_sent_ns=int(last_pulse["sent_ns"]) or None,
                strip=self.strip.number,
                line=rows[0] * tile_lines,
                lines=len(array),
                pixels=self.strip.pixels,
                channel=self._channel,  # type: ignore[arg-type]
                flags=flags,
                beam_t_ns=buffer.time_ns(centre_m),
                array=array,
            )
