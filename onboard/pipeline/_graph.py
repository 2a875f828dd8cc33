"""Which stage feeds which, and the running of any connected group of them in one process.

The graph is a tree: navigation and attitude ride on the blocks, so no stage waits on two inputs.
"""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Literal

from onboard import wire
from onboard._settings import Settings
from onboard.pipeline._stage import Context, Stage

Level = Literal["raw", "compressed", "prefiltered"]

# Each stage's class and its upstream stage. Intake always shares a process with compress.
_STAGES = {
    "intake": ("Intake", None),
    "compress": ("Compress", "intake"),
    "attitude": ("Attitude", "compress"),
    "mti": ("Mti", "attitude"),
    "prefilter": ("Prefilter", "attitude"),
    "autofocus": ("Autofocus", "prefilter"),
    "synthesis": ("Synthesis", "autofocus"),
}
_ALREADY_DONE = {
    "raw": set(),
    "compressed": {"compress"},
    "prefiltered": {"compress", "attitude", "mti", "prefilter"},
}


def upstreams(settings: Settings, level: Level = "raw") -> dict[str, str | None]:
    """The stages that run, in order, each with the one that feeds it, for pulses given at `level`."""
    skipped = _ALREADY_DONE[level] | (set() if settings.autofocus else {"autofocus"})
    graph = {}
    for name, (_, upstream) in _STAGES.items():
        while upstream in skipped:
            upstream = _STAGES[upstream][1]
        if name not in skipped:
            graph[name] = upstream
    return graph


@dataclass
class Node:
    """A stage at work. `cpu_s` is the CPU time that it took."""

    name: str
    stage: Stage
    readers: list["Node"] = field(default_factory=list)
    cpu_s: float = 0.0
    busy_s: float = 0.0


class Group:
    """Some connected stages of `graph`, of which the first takes the group's input.

    Its methods yield (stage's name, output) for every output, products and blocks alike, whether
    or not a stage of the group reads it too.
    """

    def __init__(self, graph: dict[str, str | None], names: Iterable[str], context: Context) -> None:
        self.nodes: dict[str, Node] = {}
        self._cpu_clock = import_module("onboard._kernels.cpu.jit").cpu_time_s  # late: it loads numba
        for name in sorted(names, key=list(graph).index):
            kind = getattr(import_module(f"onboard._stages.{name}"), _STAGES[name][0])
            self.nodes[name] = Node(name, kind(context))
            if (upstream := graph[name]) in self.nodes:
                self.nodes[str(upstream)].readers.append(self.nodes[name])

    def process(self, item: Any) -> Iterator[tuple[str, Any]]:
        first = next(iter(self.nodes.values()))
        return self._run(first, first.stage.process, item)

    def finish(self) -> Iterator[tuple[str, Any]]:
        for node in self.nodes.values():
            yield from self._run(node, node.stage.finish)

    def _run(self, node: Node, method: Any, *arguments: Any) -> Iterator[tuple[str, Any]]:
        outputs = None
        while True:
            cpu_s, wall_s = self._cpu_clock(), time.perf_counter()
            outputs = outputs or iter(method(*arguments))
            output = next(outputs, None)
            node.cpu_s += self._cpu_clock() - cpu_s
            node.busy_s += time.perf_counter() - wall_s
            if output is None:
                return
            yield node.name, output
            if not isinstance(output, wire.Message):
                for reader in node.readers:
                    yield from self._run(reader, reader.stage.process, output)
