"""Carries out the planner's steps. All of synthesis's samples, pixels and back-end objects hang from here."""

from collections.abc import Iterable, Iterator
from typing import Any
from weakref import WeakKeyDictionary

from onboard._kernels.focus import Echoes
from onboard._stages.synthesis.accumulator import TileAccumulator
from onboard._stages.synthesis.continuity import LONGEST_GAP_NS
from onboard._stages.synthesis.history import PulseRingBuffer, StoreStep
from onboard._stages.synthesis.image_former import FocusStep, StripImageFormer
from onboard._stages.synthesis.stage import Step, SynthesisPlanner
from onboard.pipeline import PrefilteredBlock
from onboard.pipeline._builtin import Context


class Synthesis(SynthesisPlanner):
    """Pre-filtered blocks in; `Grid`, `Image` and `ComplexImage` out. It counts pulses in and lines out.

    After `resume` it has no samples, so its lines are right once it has been given `memory_ns` of blocks.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._kernels, self._memory = context.backend.focus, context.backend.memory  # compiled now
        # Each value is made when a step first names its key, and is freed when the planner drops that.
        self._rings = WeakKeyDictionary[PulseRingBuffer, dict[bool, Echoes]]()
        self._accumulators = WeakKeyDictionary[StripImageFormer, TileAccumulator]()
        self._latest: dict[str, tuple[int, int | None]] = {}  # each topic's newest time and source's stamp

    def process(self, block: PrefilteredBlock) -> Iterator[Any]:
        return self._run(super().process(block))

    def finish(self) -> Iterator[Any]:
        yield from self._run(super().finish())
        self.alert_if_short()

    def _run(self, steps: Iterable[Step]) -> Iterator[Any]:
        for step in steps:
            if isinstance(step, StoreStep):
                data = self._memory.to_device(step.data)
                for ring in self._rings_of(step.buffer).values():
                    ring.put(data, step.slot)
            elif isinstance(step, FocusStep):
                yield from self._focus(step)
            else:
                yield step

    def _rings_of(self, buffer: PulseRingBuffer) -> dict[bool, Echoes]:
        if (rings := self._rings.get(buffer)) is None:
            rings = self._rings[buffer] = {
                factorised: self._kernels.EchoRing(
                    *buffer.shape, None if factorised else buffer.upsampling_taps
                )
                for factorised in buffer.rings
            }
        return rings

    def _focus(self, step: FocusStep) -> Iterator[Any]:
        former = step.former
        if (accumulator := self._accumulators.get(former)) is None:
            accumulator = self._accumulators[former] = TileAccumulator(
                self.context, former.plan, former.layout.columns
            )
        yield from accumulator.run(step, self._rings_of(former.buffer)[former.plan.factorised])
        for lines in accumulator.lines(step):
            # A line cannot be final before the one above it, and a topic's times never go back.
            if not 0 < self._latest.get(lines.topic, (0,))[0] - lines.t_ns < LONGEST_GAP_NS:
                self._latest[lines.topic] = lines.t_ns, lines.source_sent_ns
            lines.t_ns, lines.source_sent_ns = self._latest[lines.topic]
            self.count(lines)
            yield lines
