"""Shared memory for the samples of blocks, so that only descriptors travel between local workers.

Each worker allocates from an arena of its own. A table says who holds each slot: a sender marks its
reader before it sends the descriptor, and each worker clears its own mark once nothing of its own
refers to the samples. A slot with no mark is free. Nobody ever waits for one: without a slot, the
samples go through the socket.
"""

import math
import mmap
import weakref
from collections import deque
from typing import Any

import numpy as np

from onboard._kernels.memory import cpu as memory
from onboard._runtime.worker.control_block import shared_memory

_SLOTS = 256  # of each worker
_ARENA_BYTES = 256 << 20
_GRAIN_BYTES = 64 << 10


class SharedArenas:
    """The memory and its tables. Make it before forking the workers, who are in the graph's order."""

    def __init__(self, workers: int, arena_bytes: int = _ARENA_BYTES) -> None:
        self.arena_bytes = arena_bytes
        self.memory = shared_memory(workers * arena_bytes)
        self.address = np.frombuffer(self.memory, np.uint8).ctypes.data
        # Plain views: a few entries are read at a time, for which NumPy is slow.
        self.starts, self.stops, *self.marks = (
            memoryview(shared_memory(8 * workers * _SLOTS)).cast("q") for _ in range(workers + 2)
        )


class BlockPool:
    """One worker's use of the arenas."""

    def __init__(self, arenas: SharedArenas, worker: int) -> None:
        self._arenas, self._worker = arenas, worker
        self._own = range(worker * _SLOTS, (worker + 1) * _SLOTS)
        self._marks = arenas.marks[worker]
        for slot in self._own:
            self._marks[slot] = 0  # a predecessor's
        self._busy = sorted(self._own, key=arenas.starts.__getitem__)  # as far as is known, lowest first
        self._held: dict[int, int] = {}  # slots, by where they start
        self._dropped: deque[int] = deque()  # finalizers may run on any thread, so they only add to this

    def allocate(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """An uninitialised array: shared if there is room, else private."""
        size_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        slot = self._claim(size_bytes) if size_bytes else None
        if slot is None:
            return memory.empty(shape, dtype)
        return self.take(slot, size_bytes).view(dtype).reshape(shape)

    def touch(self, size_bytes: int) -> None:
        """Fault the arena's first pages in now, which would otherwise delay the first blocks."""
        self.allocate((size_bytes,), np.uint8)[:: mmap.PAGESIZE] = 0

    def take(self, slot: int, size_bytes: int) -> np.ndarray:
        """The bytes of a slot that is marked for this worker. The mark lasts as long as any view of them."""
        start = self._arenas.starts[slot]
        samples = np.frombuffer(self._arenas.memory, np.uint8, size_bytes, start)
        self._held[start] = slot
        weakref.finalize(samples, self._dropped.append, start).atexit = False
        return samples

    def share(self, data: np.ndarray) -> tuple[np.ndarray, int | None]:
        """The array and its slot. If it lies in none, a copy that does, unless there is no room."""
        slot = self._slot_of(data)
        if slot is not None or not data.size or (slot := self._claim(data.nbytes)) is None:
            return data, slot
        copy = self.take(slot, data.nbytes).view(data.dtype).reshape(data.shape)
        copy[...] = data
        return copy, slot

    def lend(self, slot: int, reader: int, stamp: int) -> bool:
        """Mark a slot for a reader. False if it holds that slot already, so that the samples must be sent."""
        if self._arenas.marks[reader][slot]:
            return False
        self._arenas.marks[reader][slot] = stamp
        return True

    def release(self) -> None:
        """Clear the marks of the slots that nothing here refers to any more."""
        while self._dropped:
            self._marks[self._held.pop(self._dropped.popleft())] = 0

    def sweep(self, stamp: int) -> None:
        """Clear marks from before `stamp` whose descriptors were lost when a worker died."""
        held = set(self._held.values())
        for slot, mark in enumerate(self._marks):
            if 0 < mark < stamp and slot not in held:
                self._marks[slot] = 0

    def _slot_of(self, data: np.ndarray) -> int | None:
        if not (data.size and data.flags.c_contiguous):
            return None
        return self._held.get(data.__array_interface__["data"][0] - self._arenas.address)

    def _claim(self, size_bytes: int) -> int | None:
        """The first gap that fits: the few lowest are used again and again, and so stay in the cache."""
        self.release()
        arenas = self._arenas
        # Upstream first: a worker marks its readers before it clears its own mark.
        marked = {slot for marks in arenas.marks[self._worker :] for slot in self._busy if marks[slot]}
        self._busy = [slot for slot in self._busy if slot in marked]
        size_bytes = -(-size_bytes // _GRAIN_BYTES) * _GRAIN_BYTES
        start, place = self._worker * arenas.arena_bytes, 0
        limit = start + arenas.arena_bytes
        for slot in self._busy:
            if arenas.starts[slot] - start >= size_bytes:
                break
            start, place = arenas.stops[slot], place + 1
        if start + size_bytes > limit or len(marked) == _SLOTS:
            return None
        slot = next(slot for slot in self._own if slot not in marked)
        arenas.starts[slot], arenas.stops[slot], self._marks[slot] = start, start + size_bytes, 1
        self._busy.insert(place, slot)
        return slot
