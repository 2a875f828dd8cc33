"""Carries out the planner's steps. All of synthesis's samples, pixels and back-end objects are here."""

import math
from collections.abc import Iterable, Iterator
from weakref import WeakKeyDictionary

import numpy as np

from onboard import wire
from onboard._kernels.decimate import DecimatingFilter
from onboard._kernels.focus import UpsampledEchoes
from onboard._stages.imaging.plan import ImagingPlan
from onboard._stages.prefilter.decimator import Decimator
from onboard._stages.synthesis.continuity import LONGEST_GAP_NS
from onboard._stages.synthesis.history import PulseRingBuffer, StoreStep
from onboard._stages.synthesis.image_former import FocusStep, StripImageFormer
from onboard._stages.synthesis.stage import Step, SynthesisPlanner
from onboard.pipeline import PrefilteredBlock
from onboard.pipeline._builtin import Context
from onboard.wire._messages import ImageLines
from onboard.wire._quality import to_runs


class TileAccumulator:
    """The looks of one image's tiles at work, and the pixels of its finished tiles until they are sent."""

    def __init__(self, context: Context, plan: ImagingPlan, columns: int) -> None:
        self._terrain, self._shape = context.terrain, (plan.tile_lines, plan.tile_pixels)
        self._pool = context.backend.focus.TilePool(
            *self._shape, plan.parameters, plan.pattern, _threads(context, plan)
        )
        self._slots = self._first_row = 0
        kind = np.complex64 if plan.complex else np.float32
        self._pixels = np.empty((0, plan.tile_lines, columns, plan.tile_pixels), kind)
        self._quality = np.empty(self._pixels.shape, np.uint16)

    def run(self, step: FocusStep, echoes: UpsampledEchoes) -> Iterator[ImageLines]:
        former, (start, stop) = step.former, step.rows
        self._make_room(former)
        if self._terrain and len(step.placed):
            self._pool.set_heights(step.placed["slot"], former.layout.relief_m(step.placed, self._terrain))
        if len(step.work):
            self._pool.focus(echoes, former.buffer.pulses, step.work)
        if len(tiles := step.finished):
            self._keep(former, tiles)
        if start == stop:
            return
        rows = slice(start - self._first_row, stop - self._first_row)
        pixels = self._pixels[rows]
        if former.finished:  # the strip ends with the last row of tiles that saw anything
            stop = start + int(np.flatnonzero(np.isfinite(pixels).any((1, 2, 3))).max(initial=-1)) + 1
        width, first = pixels.shape[2] * pixels.shape[3], start * self._shape[0]
        lines, quality = (
            each.reshape(-1, width)[:, : former.strip.pixels] for each in (pixels, self._quality[rows])
        )
        for message in former.messages(start, stop, lines):
            if isinstance(message, wire.Image):
                message.quality = to_runs(quality[message.line - first :][: message.lines])
            yield message

    def _keep(self, former: StripImageFormer, tiles: np.ndarray) -> None:
        """Take finished tiles from the pool."""
        place = tiles["row"] - self._first_row, slice(None), tiles["column"]
        if former.plan.complex:
            self._pixels[place] = self._pool.middle_look(tiles["slot"]).reshape(-1, *self._shape)
            return
        looks = np.empty((len(tiles), math.prod(self._shape)), np.uint16)
        self._pixels[place] = self._pool.power(tiles["slot"], looks).reshape(-1, *self._shape)
        marks = former.buffer.marks(tiles["start_m"], tiles["subaperture_m"] * (former.plan.looks + 1))
        self._quality[place] = (looks | marks[:, None]).reshape(-1, *self._shape)

    def _make_room(self, former: StripImageFormer) -> None:
        """For the former's slots, and for the rows of tiles that its layout holds."""
        if self._slots < former.slots:
            self._slots = former.slots
            self._pool.reserve(self._slots)
        gone = former.layout.first_row - self._first_row
        kept = self._pixels[gone:]
        if more := len(former.layout.tiles) - len(kept):
            blank = np.full((more, *kept.shape[1:]), np.nan, kept.dtype)
            self._quality = np.concatenate([self._quality[gone:], np.zeros(blank.shape, np.uint16)])
            self._pixels, self._first_row = np.concatenate([kept, blank]), former.layout.first_row


class Synthesis(SynthesisPlanner):
    """Pre-filtered blocks in; `Grid`, `Image` and `ComplexImage` out. It counts pulses in and lines out.

    After `restore` it has no samples, so its lines are right once it has been given `memory_ns` of blocks.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        _ = context.backend.decimate, context.backend.focus  # compiled now, not at the first pulse
        # Each value is made when a step first names its key, and is freed when the planner drops that.
        self._filters = WeakKeyDictionary[Decimator, DecimatingFilter]()
        self._rings = WeakKeyDictionary[PulseRingBuffer, UpsampledEchoes]()
        self._accumulators = WeakKeyDictionary[StripImageFormer, TileAccumulator]()
        self._latest: dict[str, tuple[int, int | None]] = {}  # each topic's newest time and source's stamp

    def process(self, block: PrefilteredBlock) -> Iterator[wire.Message]:
        return self._run(super().process(block))

    def finish(self) -> Iterator[wire.Message]:
        yield from self._run(super().finish())
        self.alert_if_short()

    def _run(self, steps: Iterable[Step]) -> Iterator[wire.Message]:
        for step in steps:
            if isinstance(step, StoreStep):
                self._store(step)
            elif isinstance(step, FocusStep):
                yield from self._focus(step)
            else:
                yield step

    def _ring(self, buffer: PulseRingBuffer) -> UpsampledEchoes:
        if buffer not in self._rings:
            self._rings[buffer] = self.context.backend.focus.EchoRing(*buffer.shape, buffer.upsampling_taps)
        return self._rings[buffer]

    def _store(self, step: StoreStep) -> None:
        backend, buffer = self.context.backend, step.buffer
        data = backend.memory.to_device(step.data)
        if bank := buffer.bank:
            if bank not in self._filters:
                self._filters[bank] = bank.new_filter(backend, _threads(self.context, buffer.plan))
            inputs = data
            data = backend.memory.empty((step.passes[-1].outputs.stop, inputs.shape[1]), np.complex64)
            for each in step.passes:
                each.run(self._filters[bank], inputs, data)
        if len(data):
            self._ring(buffer).put(data, step.slot)

    def _focus(self, step: FocusStep) -> Iterator[ImageLines]:
        former = step.former
        if former not in self._accumulators:
            self._accumulators[former] = TileAccumulator(self.context, former.plan, former.layout.columns)
        for lines in self._accumulators[former].run(step, self._ring(former.buffer)):
            # A line cannot be final before the one above it, and a topic's times never go back.
            if not 0 < self._latest.get(lines.topic, (0,))[0] - lines.t_ns < LONGEST_GAP_NS:
                self._latest[lines.topic] = lines.t_ns, lines.source_sent_ns
            lines.t_ns, lines.source_sent_ns = self._latest[lines.topic]
            self.count(lines)
            yield lines


def _threads(context: Context, plan: ImagingPlan) -> int:
    """A bank means a wide beam, whose synthesis is more work than all the other stages together."""
    return context.settings.threads or max(context.threads, 2 if plan.bands else 1)
