"""The pretend device: its streams, its memory, and an account of all that it was asked to do."""

import os
import weakref
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from tests.kernels.gpu import host

_POOL_STEP = 512  # bytes, as in CuPy


class OutOfMemoryError(MemoryError):
    pass


class Copy(NamedTuple):
    """One crossing of the bus."""

    to_device: bool
    size: int
    pinned: bool
    overlaps: bool  # it is on another stream than the kernels


class Queue:
    """A stream's work. It is done only when something waits for it, unless the queue is `eager`."""

    def __init__(self, eager=False):
        self._eager, self._work, self.added = eager, deque(), 0

    @property
    def finished(self):
        return self.added - len(self._work)

    def add(self, work):
        self._work.append(work)
        self.added += 1
        if self._eager:
            self.run()

    def run(self, until=None):
        while len(self._work) > (0 if until is None else self.added - until):
            self._work.popleft()()


class Card:
    """What the stand-in's calls act on.

    Args:
        folder: Keeps the compiled kernels.
        sanitized: Run the kernels under the sanitizers.
        backwards: Run blocks and threads last to first, and let other streams run ahead of the
            main one instead of behind it. A missing barrier or wait shows one way or the other.
        edit: Changes each kernel file's text.

    Attributes:
        launches: Each launch's kernel and arguments' kinds: a dtype, or None for a pointer.
        allocations: How often the driver was asked for device memory, pinned memory or a plan.
        waits: How often the host waited for all of a stream's work.
        event_waits: How often it waited for a part of it.
    """

    def __init__(self, folder, *, sanitized=False, backwards=False, memory_bytes=1 << 30, edit=str):
        self.backwards, self.free_bytes, self.edit = backwards, memory_bytes, edit
        self.copies, self.launches, self.allocations, self.waits = [], [], 0, 0
        self.main, self.event_waits = Queue(), 0
        self._folder, self._kind = folder, host.Sanitized if sanitized else host.Library
        self._pool, self._pinned, self._programs, self._owner = defaultdict(list), [], [], None

    def use(self):
        self._owner = self._owner or os.getpid()
        if self._owner != os.getpid():
            raise RuntimeError("cudaErrorInitializationError: CUDA was started before this process forked")

    def compile(self, code):
        self.use()
        self._programs.append(self._kind(code, self._folder))
        return self._programs[-1]

    def allocate(self, size):
        """Bytes, and a lease: they go back to the pool when it is dropped, whatever is still queued."""
        self.use()
        rounded = -(-size // _POOL_STEP) * _POOL_STEP
        if free := self._pool[rounded]:
            block = free.pop()
        elif rounded > self.free_bytes:
            raise OutOfMemoryError(f"Out of memory allocating {rounded:,} bytes")
        else:
            block = np.empty(rounded, np.uint8)
            self.free_bytes -= rounded
            self.allocations += 1
        self.main.add(lambda: block.fill(0xFF))  # as if its last owner's kernels were still writing
        lease = _Lease()
        weakref.finalize(lease, free.append, block)
        return block[:size], lease

    def pin(self, size):
        """Pinned bytes, which are spoilt once dropped: CuPy would give them to the next who asks."""
        self.use()
        self.allocations += 1
        block = np.full(size, 0xFF, np.uint8)
        self._pinned.append(block)
        given = np.frombuffer(block.data, np.uint8)
        weakref.finalize(given, block.fill, 0xFF)
        return given

    def is_pinned(self, array):
        return any(np.may_share_memory(array, block) for block in self._pinned)

    def close(self):
        for program in self._programs:
            program.close()


class _Lease:
    pass
