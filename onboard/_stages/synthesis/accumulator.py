"""The pixels of one image, from their tiles' first looks until their lines are sent."""

import math
from collections.abc import Iterator

import numpy as np
from numba import float32, from_dtype, int64, uint16

from onboard import wire
from onboard._kernels.cpu.jit import given, kernel, written
from onboard._kernels.focus import SUM_POWER, SUM_WEIGHT, TILE, Echoes, TileValues
from onboard._kernels.pending import Pausing
from onboard._machine import cores
from onboard._stages.imaging.plan import ImagingPlan
from onboard._stages.synthesis.image_former import FocusStep
from onboard.pipeline._builtin import Context
from onboard.wire._messages import ImageLines
from onboard.wire._quality import to_runs

_MOST_THREADS = 16


class TileAccumulator:
    """Finished tiles wait in a ring of rows, (rows, lines, columns, pixels), until their whole row is."""

    def __init__(self, context: Context, plan: ImagingPlan, columns: int) -> None:
        # A factorised image is more work than all the other stages together, so it takes every core.
        threads = context.settings.threads or (
            min(cores(), _MOST_THREADS) if plan.factorised else context.threads
        )
        shape = plan.tile_lines, plan.tile_pixels
        self._pool = context.backend.focus.TilePool(*shape, plan.parameters, plan.pattern, threads)
        self._backend, self._slots = context.backend, 0
        self._pixels = np.empty(
            (0, shape[0], columns, shape[1]), np.complex64 if plan.complex else np.float32
        )
        self._quality = np.empty(self._pixels.shape, np.uint16)

    def run(self, step: FocusStep, echoes: Echoes) -> Pausing[None]:
        if self._slots < step.former.slots:
            self._slots = step.former.slots
            self._pool.reserve(self._slots)
        if step.heights_m is not None:
            self._pool.set_heights(step.placed["slot"], step.heights_m)
        if len(step.work):
            self._pool.focus(echoes, step.former.buffer.pulses, step.work)
        (start, stop), finished = step.rows, step.finished
        if max(int(finished["row"].max(initial=-1)) + 1, stop) - start > len(self._pixels):
            self._enlarge(start, (step.former.layout.top - start) * 5 // 4)  # all that the strip's end needs
        if len(finished):
            pending = self._pool.read(finished["slot"].astype(np.int64))
            self._keep(step, (yield from self._backend.awaited(pending)))

    def lines(self, step: FocusStep) -> Iterator[ImageLines]:
        """Those that a step has completed, after it has run."""
        former, (start, stop) = step.former, step.rows
        if start == stop:
            return
        first = start % len(self._pixels)
        wraps = first + stop - start > len(self._pixels)
        sent = np.arange(start, stop) % len(self._pixels) if wraps else slice(first, first + stop - start)
        pixels, width = self._pixels[sent], math.prod(self._pixels.shape[2:])
        if former.finished:  # the strip ends with the last row of tiles that saw anything
            stop = start + int(np.flatnonzero(np.isfinite(pixels).any((1, 2, 3))).max(initial=-1)) + 1
        lines, quality = (
            each.reshape(-1, width)[:, : former.strip.pixels] for each in (pixels, self._quality[sent])
        )
        for message in former.messages(start, stop, lines):
            if isinstance(message, wire.Image):
                message.quality = to_runs(quality[message.line - start * pixels.shape[1] :][: message.lines])
            yield message
        self._pixels[sent], self._quality[sent] = np.nan, 0

    def _enlarge(self, start: int, rows: int) -> None:
        """Keep the rows from `start` on."""
        pixels = np.full((rows, *self._pixels.shape[1:]), np.nan, self._pixels.dtype)
        quality = np.zeros(pixels.shape, np.uint16)
        for row in range(start, start + len(self._pixels)):
            old = row % len(self._pixels)
            pixels[row % rows], quality[row % rows] = self._pixels[old], self._quality[old]
        self._pixels, self._quality = pixels, quality

    def _keep(self, step: FocusStep, values: TileValues) -> None:
        tiles, (rows, lines, _, pixels), plan = step.finished, self._pixels.shape, step.former.plan
        if plan.complex:
            self._pixels[tiles["row"] % rows, :, tiles["column"]] = values.pairs().reshape(-1, lines, pixels)
        else:
            _keep_power(
                *values, tiles, step.former.buffer.marks(tiles, plan.looks), self._pixels, self._quality
            )


@kernel(
    *(given(float32, 3), given(int64), given(int64), given(from_dtype(TILE)), given(uint16)),
    *(written(float32, 4), written(uint16, 4)),
)
def _keep_power(
    planes: np.ndarray,
    slots: np.ndarray,
    places: np.ndarray,
    tiles: np.ndarray,
    marks: np.ndarray,
    power: np.ndarray,
    quality: np.ndarray,
) -> None:
    """The mean of each pixel's looks, and their number with the tile's marks."""
    rows, lines, _, pixels = power.shape
    for n in range(len(tiles)):
        row, column, slot = np.uint64(tiles[n].row % rows), np.uint64(tiles[n].column), np.uint64(slots[n])
        for line in range(lines):
            for pixel in range(pixels):
                place = np.uint64(places[np.uint64(line * pixels + pixel)])
                weight = planes[slot, SUM_WEIGHT, place]
                power[row, line, column, pixel] = planes[slot, SUM_POWER, place] / weight
                quality[row, line, column, pixel] = np.int32(np.ceil(weight)) | marks[n]
