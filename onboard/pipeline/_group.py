"""Runs any connected stages of a graph in one process.

A stage that waits for a device yields the `Pending` result, and is paused until that has come. The others go
on meanwhile, and its own next blocks are held in their order, so pausing changes no product.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pkgutil import resolve_name
from typing import Any

from onboard._kernels.pending import Pending
from onboard.pipeline._blocks import Block
from onboard.pipeline._builtin import BuiltinStage, Context
from onboard.pipeline._graph import Graph
from onboard.pipeline._statistics import StageStatistics
from onboard.pipeline._user_stage import UserStageAdapter

_MOST_HELD = 3  # blocks for a paused stage; with more, the host waits for the device


@dataclass(slots=True)
class _Step:
    """A stage's work on one input."""

    start: Callable[[], Iterable[Any]]
    item: Any = None
    outputs: Iterator[Any] | None = None
    start_ns: int = field(default_factory=time.time_ns)
    work_s: float = 0.0


class StageGroup:
    """Some connected stages of `graph`, of which the first takes the group's input.

    Its methods yield (stage's name, output) for every output, products and blocks alike, whether
    or not a stage of the group reads it too.

    Args:
        timed: Is told of each block that a stage has taken or intake has made: the stage's name, the block,
            the wall clock at the start in nanoseconds, and the seconds of the stage's own work.
    """

    def __init__(
        self,
        graph: Graph,
        names: Iterable[str],
        context: Context,
        timed: Callable[[str, Block, int, float], None] = lambda *_: None,
    ) -> None:
        self._timed = timed
        self._cpu_clock = import_module("onboard._kernels.cpu.jit").cpu_time_s  # late: it loads numba
        nodes = [graph[name] for name in sorted(names, key=list(graph).index)]
        self.stages: dict[str, BuiltinStage] = {}
        for node in nodes:
            stage = resolve_name(node.stage)(context) if node.builtin else UserStageAdapter(context, node)
            stage._alerts.source = node.name
            self.stages[node.name] = stage
        self._readers = {name: [node.name for node in nodes if node.upstream == name] for name in self.stages}
        self._times_s = {name: {"cpu_s": 0.0, "busy_s": 0.0} for name in self.stages}
        self._paused: dict[str, tuple[Pending[Any], _Step]] = {}  # the longest first
        self._held: dict[str, deque[Any]] = {name: deque() for name in self.stages}

    @property
    def paused(self) -> bool:
        return bool(self._paused)

    def process(self, item: Any) -> Iterator[tuple[str, Any]]:
        yield from self._feed(next(iter(self.stages)), item)
        if self._paused:
            yield from self._resume_done()

    def resume(self) -> Iterator[tuple[str, Any]]:
        """Wait for the stage that has been paused longest. It is for when there is no input."""
        return self._resume(next(iter(self._paused)))

    def finish(self) -> Iterator[tuple[str, Any]]:
        for name, stage in self.stages.items():
            yield from self._drain(name)
            yield from self._run(name, _Step(stage.finish))
            yield from self._drain(name)

    def run(self, items: Iterable[Any]) -> Iterator[tuple[str, Any]]:
        """Process a whole input, and finish."""
        for item in items:
            yield from self.process(item)
        yield from self.finish()

    def statistics(self) -> dict[str, StageStatistics]:
        """Each stage's, with the CPU time and the wall time that it took."""
        return {
            name: stage.statistics().merged(StageStatistics(counters={**self._times_s[name]}))
            for name, stage in self.stages.items()
        }

    def _feed(self, name: str, item: Any) -> Iterator[tuple[str, Any]]:
        if name in self._paused:
            return self._hold(name, item)
        stage = self.stages[name]
        if isinstance(item, Block) and item.rows:
            stage._alerts.now_ns = int(item.t_ns[0])
        return self._run(name, _Step(partial(stage.process, item), item))

    def _hold(self, name: str, item: Any) -> Iterator[tuple[str, Any]]:
        self._held[name].append(item)
        while len(self._held[name]) > _MOST_HELD:
            yield from self._resume(name)

    def _resume(self, name: str) -> Iterator[tuple[str, Any]]:
        """Go on with a paused stage, and with what has come for it, until it pauses again."""
        yield from self._run(name, self._paused.pop(name)[1])
        while self._held[name] and name not in self._paused:
            yield from self._feed(name, self._held[name].popleft())

    def _drain(self, name: str) -> Iterator[tuple[str, Any]]:
        while name in self._paused:
            yield from self._resume(name)

    def _resume_done(self) -> Iterator[tuple[str, Any]]:
        while name := next((name for name, (pending, _) in self._paused.items() if pending.done()), None):
            yield from self._resume(name)

    def _run(self, name: str, step: _Step) -> Iterator[tuple[str, Any]]:
        times_s = self._times_s[name]
        while True:
            cpu_s, wall_s = self._cpu_clock(), time.perf_counter()
            step.outputs = step.outputs or iter(step.start())
            output = next(step.outputs, None)
            times_s["cpu_s"] += self._cpu_clock() - cpu_s
            times_s["busy_s"] += (work_s := time.perf_counter() - wall_s)
            step.work_s += work_s
            if output is None:
                if name != "intake" and isinstance(step.item, Block):
                    self._timed(name, step.item, step.start_ns, step.work_s)
                return
            if isinstance(output, Block):
                if name == "intake":
                    self._timed(name, output, time.time_ns() - int(work_s * 1e9), work_s)
                yield name, output
                for reader in self._readers[name]:
                    yield from self._feed(reader, output)
            elif isinstance(output, Pending):
                self._paused[name] = output, step
                return
            else:
                yield name, output
