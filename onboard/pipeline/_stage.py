"""What a stage is, and what it is given."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from onboard._geometry.terrain import Terrain
from onboard._kernels import Backend
from onboard._machine import cores
from onboard._settings import Settings

log = logging.getLogger("onboard")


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

    def allocate(self, rows: int, gates: int) -> Any:
        """Uninitialised `data` for an output block. It is free again when nothing refers to it."""
        return (self.allocator or self.backend.memory.empty)((rows, gates), np.complex64)

    @cached_property
    def terrain(self) -> Terrain | None:
        return Terrain(self.settings.dem, self.settings.geoid_offset_m) if self.settings.dem else None

    @cached_property
    def threads(self) -> int:
        """For one heavy stage. Up to two cores, the stages' own processes already fill them."""
        return self.settings.threads or min(max(cores() // 2, 1), 8)


class Stage(ABC):
    """Takes the items of one upstream stage, in order, and yields items and wire products.

    It has no socket, thread or wall clock, so equal input gives equal output. Its constructor loads
    its kernels. It holds input blocks for at most half a second of data, since they may be on loan
    from a bounded pool.

    Attributes:
        taken, made, lost: Running totals for `health`: pulses or rows in, its own units out, and
            those that it had to discard.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self.taken = self.made = self.lost = 0
        self.notes: list[str] = []

    @abstractmethod
    def process(self, item: Any) -> Iterable[Any]:
        """Take one item."""

    def finish(self) -> Iterable[Any]:
        """Nothing more will come: give up what is held."""
        return ()

    def figures(self) -> dict[str, Any]:
        """Plain values of its own, for its entry in `health` and in summary.json."""
        return {}

    def note(self, text: str) -> None:
        """Tell the user, once, of something that changes the result. Notes go into summary.json."""
        if text not in self.notes and len(self.notes) < 100:
            self.notes.append(text)
            log.warning("%s", text)
