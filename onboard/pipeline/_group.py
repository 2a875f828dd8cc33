"""Runs any connected stages of a graph in one process."""

import time
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from pkgutil import resolve_name
from typing import Any

from onboard.pipeline._blocks import Block
from onboard.pipeline._builtin import BuiltinStage, Context
from onboard.pipeline._graph import Graph
from onboard.pipeline._statistics import StageStatistics
from onboard.pipeline._user_stage import UserStageAdapter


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

    def process(self, item: Any) -> Iterator[tuple[str, Any]]:
        return self._feed(next(iter(self.stages)), item)

    def finish(self) -> Iterator[tuple[str, Any]]:
        for name, stage in self.stages.items():
            yield from self._run(name, stage.finish)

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
        stage = self.stages[name]
        if isinstance(item, Block) and item.rows:
            stage._alerts.now_ns = int(item.t_ns[0])
        return self._run(name, stage.process, item)

    def _run(self, name: str, method: Callable[..., Iterable[Any]], *item: Any) -> Iterator[tuple[str, Any]]:
        outputs, times_s = None, self._times_s[name]
        start_ns, busy_before_s = time.time_ns(), times_s["busy_s"]
        while True:
            cpu_s, wall_s = self._cpu_clock(), time.perf_counter()
            outputs = outputs or iter(method(*item))
            output = next(outputs, None)
            times_s["cpu_s"] += self._cpu_clock() - cpu_s
            times_s["busy_s"] += (step_s := time.perf_counter() - wall_s)
            if output is None:
                if name != "intake" and item and isinstance(item[0], Block):
                    self._timed(name, item[0], start_ns, times_s["busy_s"] - busy_before_s)
                return
            if name == "intake" and isinstance(output, Block):
                self._timed(name, output, time.time_ns() - int(step_s * 1e9), step_s)
            yield name, output
            if isinstance(output, Block):
                for reader in self._readers[name]:
                    yield from self._feed(reader, output)
