"""What the built-in stages have beyond the public `Stage`: kernels, terrain and shared memory."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from onboard._geometry.terrain import Terrain
from onboard._kernels import Backend
from onboard._machine import cores
from onboard._settings import Settings
from onboard.pipeline._stage import Stage
from onboard.pipeline._statistics import StageStatistics


@dataclass
class Context:
    """A stage's surroundings.

    Attributes:
        allocator: Gives the memory of an output block, so that a link can pass it on uncopied.
        first_id: Where strip and track numbers start, so that a restarted stage repeats none.
    """

    settings: Settings = field(default_factory=Settings)
    backend: Backend = field(default_factory=Backend)
    allocator: Callable[[tuple[int, ...], Any], Any] | None = None
    first_id: int = 0

    def allocate(self, *shape: int) -> Any:
        """Uninitialised `data` for an output block. It is free again when nothing refers to it."""
        return (self.allocator or self.backend.memory.empty)(shape, np.complex64)

    @cached_property
    def terrain(self) -> Terrain | None:
        return Terrain(self.settings.dem, self.settings.geoid_offset_m) if self.settings.dem else None

    @cached_property
    def threads(self) -> int:
        """For one heavy stage. Up to two cores, the stages' own processes already fill them."""
        return self.settings.threads or min(max(cores() // 2, 1), 8)


class BuiltinStage(Stage):
    """A stage with no socket, thread or wall clock, whose constructor loads its kernels.

    It holds input blocks for at most half a second of data, since they may be on loan from a bounded
    pool. It counts "in" (pulses or rows), "out" (its own units) and "lost" (what it had to discard).
    """

    def __init__(self, context: Context) -> None:
        self.context, self.settings = context, context.settings
        self.counters.update({"in": 0, "out": 0, "lost": 0})

    @abstractmethod
    def process(self, block: Any) -> Iterable[Any]: ...

    def finish(self) -> Iterable[Any]:
        return ()

    def statistics(self) -> StageStatistics:
        return StageStatistics(counters=dict(self.counters), gauges=self.gauges(), alerts=list(self._alerts))
