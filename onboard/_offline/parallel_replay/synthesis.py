"""Synthesis shared among workers, with the very lines that one process makes.

The stage runs here with blank kernels, which lays every strip and places every aperture. A worker
takes over its state from far enough back that all its own lines are made from real rows.
"""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from onboard import wire
from onboard._offline.cluster import Workers
from onboard._offline.parallel_replay.snapshots import BlankBackend, freeze, thaw, worker_context
from onboard._settings import Settings
from onboard._stages.synthesis import Synthesis
from onboard.pipeline import PrefilteredBlock
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import Context
from onboard.pipeline._statistics import StageStatistics

_SNAPSHOT_BLOCKS = 80
_TASK_BYTES = 128 << 20  # of its rows and its lines


@dataclass
class _Task:
    settings: Settings
    snapshot: bytes
    lead: list[PrefilteredBlock]  # these only fill the kernels
    own: list[PrefilteredBlock]
    last: bool = False


@dataclass
class _Stretch:
    """Some blocks, and the stage as it was before them."""

    snapshot: bytes
    blocks: list[PrefilteredBlock]


class SharedSynthesis:
    """Takes the place of the stage, offline. Each task makes the lines of about `task_s` of data."""

    def __init__(self, settings: Settings, workers: Workers, task_s: float) -> None:
        self._settings, self._workers, self._task_s = settings, workers, task_s
        self._stage = Synthesis(Context(replace(settings, threads=1), BlankBackend()))
        self._stage._alerts.source = "synthesis"
        self._lines, self._cpu_s, self.backend = 0, 0.0, ""

    def products(self, blocks: Iterable[PrefilteredBlock]) -> Iterator[wire.Message]:
        """The grids and lines of a whole flight, in order. The blocks' samples must be on the host."""
        for products, cpu_s, backend in self._workers.map(_synthesise, self._tasks(blocks)):
            self._cpu_s, self.backend = self._cpu_s + cpu_s, backend
            self._lines += sum(each.lines for each in products if isinstance(each, wire.Image))
            yield from products

    def statistics(self) -> StageStatistics:
        planned = self._stage.statistics()
        done = {"out": self._lines, "cpu_s": self._cpu_s, "busy_s": self._cpu_s}
        return replace(planned, counters={**planned.counters, **done})

    def _tasks(self, blocks: Iterable[PrefilteredBlock]) -> Iterator[_Task]:
        recent = deque([_Stretch(freeze(self._stage), [])])
        task = _Task(self._settings, recent[0].snapshot, [], [])
        size_bytes = data_s = 0.0
        for block in blocks:
            if len(recent[-1].blocks) == _SNAPSHOT_BLOCKS:
                self._forget(recent)
                recent.append(_Stretch(freeze(self._stage), []))
            full = data_s >= self._task_s or size_bytes >= _TASK_BYTES
            # A task of less than its lead would be mostly waste.
            if full and len(task.own) >= len(task.lead):
                yield task
                self._forget(recent)
                lead = [block for stretch in recent for block in stretch.blocks]
                task, size_bytes, data_s = _Task(self._settings, recent[0].snapshot, lead, []), 0, 0
            recent[-1].blocks.append(block)
            task.own.append(block)
            made = (each.array.nbytes for each in self._stage.process(block) if hasattr(each, "array"))
            size_bytes += block.data.nbytes + sum(made)
            data_s += block.primary * BLOCK_NS / 1e9
        deque(self._stage.finish(), maxlen=0)  # for its notes
        task.last = True
        yield task

    def _forget(self, recent: deque[_Stretch]) -> None:
        """Drop the stretches that no line still to come depends on."""
        times_ns = [[block.pose.t_ns for block in each.blocks if block.pose] for each in recent]
        newest_ns = next((times[-1] for times in reversed(times_ns) if times), 0)
        needed_ns = newest_ns - self._stage.memory_ns()
        while len(recent) > 1 and not any(needed_ns <= t_ns <= newest_ns for t_ns in times_ns.pop(0)):
            recent.popleft()


def _synthesise(task: _Task) -> tuple[list[wire.Message], float, str]:
    started_s, context = time.process_time(), worker_context(task.settings)
    stage = thaw(task.snapshot, context)
    for block in task.lead:
        deque(stage.process(block), maxlen=0)
    products = [product for block in task.own for product in stage.process(block)]
    products += stage.finish() if task.last else ()
    return products, time.process_time() - started_s, context.backend.name
