"""Synthesis shared among workers, with the very lines that one process makes.

The planner runs here, over the whole flight. A worker resumes from a checkpoint of it, far enough back
that all its own lines are made from real pulses.
"""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from onboard import wire
from onboard._offline.cluster import Workers
from onboard._offline.parallel_replay.worker_context import worker_context
from onboard._settings import Settings
from onboard._stages.synthesis import Synthesis, SynthesisPlanner
from onboard._stages.synthesis.image_former import FocusStep
from onboard._stages.synthesis.stage import SynthesisCheckpoint
from onboard.pipeline import PrefilteredBlock
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import Context
from onboard.pipeline._statistics import StageStatistics
from onboard.wire._messages import ImageLines

_CHECKPOINT_BLOCKS = 80
_TASK_BYTES = 128 << 20  # of its pulses and its lines


@dataclass
class _SynthesisTask:
    settings: Settings
    checkpoint: SynthesisCheckpoint
    lead_in: list[PrefilteredBlock]  # these only fill the kernels
    own: list[PrefilteredBlock]
    last: bool = False


@dataclass
class _CheckpointedBlocks:
    """Some blocks, and the planner as it was before them."""

    checkpoint: SynthesisCheckpoint
    blocks: list[PrefilteredBlock]


class SharedSynthesis:
    """Takes the place of the stage, offline. Each task makes the lines of about `task_s` of data."""

    def __init__(self, settings: Settings, workers: Workers, task_s: float) -> None:
        self._settings, self._workers, self._task_s = settings, workers, task_s
        self._planner = SynthesisPlanner(Context(settings))
        self._planner._alerts.source = "synthesis"
        self._cpu_s, self.backend = 0.0, ""

    def products(self, blocks: Iterable[PrefilteredBlock]) -> Iterator[wire.Message]:
        """The grids and lines of a whole flight, in order. The blocks' samples must be on the host."""
        for products, cpu_s, backend in self._workers.map(_synthesise, self._tasks(blocks)):
            self._cpu_s, self.backend = self._cpu_s + cpu_s, backend
            for product in products:
                if isinstance(product, ImageLines):
                    self._planner.count(product)
                yield product
        self._planner.alert_if_short()

    def statistics(self) -> StageStatistics:
        times_s = StageStatistics(counters={"cpu_s": self._cpu_s, "busy_s": self._cpu_s})
        return self._planner.statistics().merged(times_s)

    def _tasks(self, blocks: Iterable[PrefilteredBlock]) -> Iterator[_SynthesisTask]:
        recent = deque([_CheckpointedBlocks(self._planner.checkpoint(), [])])
        task = _SynthesisTask(self._settings, recent[0].checkpoint, [], [])
        size_bytes = data_s = 0.0
        for block in blocks:
            if len(recent[-1].blocks) == _CHECKPOINT_BLOCKS:
                self._drop_unneeded(recent)
                recent.append(_CheckpointedBlocks(self._planner.checkpoint(), []))
            full = data_s >= self._task_s or size_bytes >= _TASK_BYTES
            # A task shorter than its lead-in would be mostly waste.
            if full and len(task.own) >= len(task.lead_in):
                yield task
                self._drop_unneeded(recent)
                lead_in = [block for each in recent for block in each.blocks]
                task = _SynthesisTask(self._settings, recent[0].checkpoint, lead_in, [])
                size_bytes = data_s = 0.0
            recent[-1].blocks.append(block)
            task.own.append(block)
            if block.rows:
                self._planner._alerts.now_ns = int(block.t_ns[0])
            steps = [step for step in self._planner.process(block) if isinstance(step, FocusStep)]
            size_bytes += block.data.nbytes + sum(step.line_bytes for step in steps)
            data_s += block.primary * BLOCK_NS / 1e9
        deque(self._planner.finish(), maxlen=0)  # for its alerts: the last task makes the lines
        task.last = True
        yield task

    def _drop_unneeded(self, recent: deque[_CheckpointedBlocks]) -> None:
        """Drop the blocks that no line still to come depends on."""
        times_ns = [[block.pose.t_ns for block in each.blocks if block.pose] for each in recent]
        newest_ns = next((times[-1] for times in reversed(times_ns) if times), 0)
        needed_ns = newest_ns - self._planner.memory_ns()
        while len(recent) > 1 and not any(needed_ns <= t_ns <= newest_ns for t_ns in times_ns.pop(0)):
            recent.popleft()


def _synthesise(task: _SynthesisTask) -> tuple[list[wire.Message], float, str]:
    started_s, context = time.process_time(), worker_context(task.settings)
    stage = Synthesis(context)
    stage.resume(task.checkpoint)
    for block in task.lead_in:
        deque(stage.process(block), maxlen=0)
    products = [product for block in task.own for product in stage.process(block)]
    products += stage.finish() if task.last else ()
    return products, time.process_time() - started_s, context.backend.name
