"""Shared memory for the samples of blocks, so that only descriptors travel between local workers.

Each worker allocates from an arena of its own. A table says who holds each slot: a sender marks its
reader before it sends the descriptor, and each worker clears its own mark once nothing of its own
refers to the samples. A slot with no mark is free. Nobody ever waits for one: without a slot, the
samples go through the socket.
"""

import math
import weakref
from collections import deque
from typing import Any

import numpy as np

from onboard._kernels.cpu import memory
from onboard._runtime.board import shared_memory

_SLOTS = 256  # of each worker
_ARENA_BYTES = 256 << 20
_GRAIN_BYTES = 64 << 10


class Arenas:
    """The memory and its tables. Make it before forking the workers, who are in the graph's order."""

    def __init__(self, workers: int, arena_bytes: int = _ARENA_BYTES) -> None:
        self.arena_bytes = arena_bytes
        self.memory = shared_memory(workers * arena_bytes)
        self.address = np.frombuffer(self.memory, np.uint8).ctypes.data
        table = np.frombuffer(shared_memory(8 * (workers + 2) * workers * _SLOTS), np.int64)
        rows = table.reshape(workers + 2, -1)
        self.starts, self.stops, self.marks = rows[0], rows[1], rows[2:]


class Pool:
    """One worker's use of the arenas."""

    def __init__(self, arenas: Arenas, worker: int) -> None:
        self._arenas, self._worker = arenas, worker
        self._own = slice(worker * _SLOTS, (worker + 1) * _SLOTS)
        self._marks = arenas.marks[worker]
        self._marks[self._own] = 0  # a predecessor's
        self._held: dict[int, int] = {}  # slots, by where they start
        self._dropped: deque[int] = deque()  # finalizers may run on any thread, so they only add to this

    def allocate(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """An uninitialised array: shared if there is room, else private."""
        size_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        slot = self._claim(size_bytes) if size_bytes else None
        if slot is None:
            return memory.empty(shape, dtype)
        return self.take(slot, size_bytes).view(dtype).reshape(shape)

    def take(self, slot: int, size_bytes: int) -> np.ndarray:
        """The bytes of a slot that is marked for this worker. The mark lasts as long as any view of them."""
        start = int(self._arenas.starts[slot])
        samples = np.frombuffer(self._arenas.memory, np.uint8, size_bytes, start)
        self._held[start] = slot
        weakref.finalize(samples, self._dropped.append, start).atexit = False
        return samples

    def share(self, data: np.ndarray) -> np.ndarray:
        """The array itself if it lies in a slot, else a copy that does if there is room."""
        if not data.size or self._slot_of(data) is not None:
            return data
        slot = self._claim(data.nbytes)
        if slot is None:
            return data
        copy = self.take(slot, data.nbytes).view(data.dtype).reshape(data.shape)
        copy[...] = data
        return copy

    def lend(self, data: np.ndarray, reader: int, stamp: int) -> int | None:
        """Mark the array's slot for a reader and return it; None if the array must be sent whole."""
        slot = self._slot_of(data)
        if slot is None or self._arenas.marks[reader, slot]:
            return None
        self._arenas.marks[reader, slot] = stamp
        return slot

    def release(self) -> None:
        """Clear the marks of the slots that nothing here refers to any more."""
        while self._dropped:
            self._marks[self._held.pop(self._dropped.popleft())] = 0

    def sweep(self, stamp: int) -> None:
        """Clear marks from before `stamp` whose descriptors were lost when a worker died."""
        stale = set(np.flatnonzero((self._marks > 0) & (self._marks < stamp)).tolist())
        self._marks[list(stale - set(self._held.values()))] = 0

    def _slot_of(self, data: np.ndarray) -> int | None:
        if not (data.size and data.flags.c_contiguous):
            return None
        return self._held.get(data.ctypes.data - self._arenas.address)

    def _claim(self, size_bytes: int) -> int | None:
        """The first gap that fits: the few lowest are used again and again, and so stay in the cache."""
        self.release()
        arenas = self._arenas
        busy = np.zeros(_SLOTS, bool)
        # Upstream first: a worker marks its readers before it clears its own mark.
        for marks in arenas.marks[self._worker :, self._own]:
            busy |= marks != 0
        size_bytes = -(-size_bytes // _GRAIN_BYTES) * _GRAIN_BYTES
        start = self._worker * arenas.arena_bytes
        limit = start + arenas.arena_bytes
        spans = zip(
            arenas.starts[self._own][busy].tolist(), arenas.stops[self._own][busy].tolist(), strict=True
        )
        for taken_from, taken_to in sorted(spans):
            if taken_from - start >= size_bytes:
                break
            start = taken_to
        if start + size_bytes > limit or busy.all():
            return None
        slot = self._own.start + int(busy.argmin())
        arenas.starts[slot], arenas.stops[slot], self._marks[slot] = start, start + size_bytes, 1
        return slot
