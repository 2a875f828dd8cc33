"""Carries out the planner's steps. All of synthesis's samples, pixels and back-end objects hang from here."""

from collections import deque
from collections.abc import Iterable, Iterator
from weakref import WeakKeyDictionary

from onboard import wire
from onboard._kernels.focus import Echoes
from onboard._stages.synthesis.accumulator import TileAccumulator
from onboard._stages.synthesis.continuity import LONGEST_GAP_NS
from onboard._stages.synthesis.history import PulseRingBuffer, StoreStep
from onboard._stages.synthesis.image_former import FocusStep, StripImageFormer
from onboard._stages.synthesis.stage import Step, SynthesisPlanner
from onboard.pipeline import PrefilteredBlock
from onboard.pipeline._builtin import Context
from onboard.wire._messages import ImageLines


class Synthesis(SynthesisPlanner):
    """Pre-filtered blocks in; `Grid`, `Image` and `ComplexImage` out. It counts pulses in and lines out.

    On a GPU, a block's products come with the next block, so that the host goes on while the device works.
    After `resume` it has no samples, so its lines are right once it has been given `memory_ns` of blocks.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._kernels, self._memory = context.backend.focus, context.backend.memory  # compiled now
        self._is_late = context.backend.name == "gpu"
        # Each value is made when a step first names its key, and is freed when the planner drops that.
        self._rings = WeakKeyDictionary[PulseRingBuffer, dict[bool, Echoes]]()
        self._accumulators = WeakKeyDictionary[StripImageFormer, TileAccumulator]()
        self._latest: dict[str, tuple[int, int | None]] = {}  # each topic's newest time and source's stamp
        self._pending = deque[Iterable[wire.Message]]()

    def process(self, block: PrefilteredBlock) -> Iterator[wire.Message]:
        return self._run(super().process(block), self._is_late)

    def finish(self) -> Iterator[wire.Message]:
        yield from self._run(super().finish(), False)
        self.alert_if_short()

    def flush(self) -> Iterator[wire.Message]:
        """The products that have not yet been given, of the blocks so far."""
        while self._pending:
            for product in self._pending.popleft():
                if isinstance(product, ImageLines):
                    self._stamp(product)
                    self.count(product)
                yield product

    def _run(self, steps: Iterable[Step], is_late: bool) -> Iterator[wire.Message]:
        if self._pending:
            yield from self.flush()
        for step in steps:
            if isinstance(step, StoreStep):
                data = self._memory.to_device(step.data)
                for ring in self._rings_of(step.buffer).values():
                    ring.put(data, step.slot)
                continue
            self._pending.append(self._focus(step) if isinstance(step, FocusStep) else [step])
            if not is_late:
                yield from self.flush()

    def _rings_of(self, buffer: PulseRingBuffer) -> dict[bool, Echoes]:
        if (rings := self._rings.get(buffer)) is None:
            rings = self._rings[buffer] = {
                factorised: self._kernels.EchoRing(*buffer.shape, buffer.upsampling_taps, not factorised)
                for factorised in buffer.rings
            }
        return rings

    def _focus(self, step: FocusStep) -> Iterator[ImageLines]:
        former = step.former
        if former not in self._accumulators:
            self._accumulators[former] = TileAccumulator(self.context, former.plan, former.layout.columns)
        return self._accumulators[former].run(step, self._rings_of(former.buffer)[former.plan.factorised])

    def _stamp(self, lines: ImageLines) -> None:
        """A line cannot be final before the one above it, and a topic's times never go back."""
        if not 0 < self._latest.get(lines.topic, (0,))[0] - lines.t_ns < LONGEST_GAP_NS:
            self._latest[lines.topic] = lines.t_ns, lines.source_sent_ns
        lines.t_ns, lines.source_sent_ns = self._latest[lines.topic]
