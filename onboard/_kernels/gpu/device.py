"""Compiling, launching, allocating and sending: what the GPU bodies share.

All work is queued on CuPy's current stream, so it runs in the order of the calls. Only the pulses
travel on a second stream.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import cupy
import cupyx
import numpy as np

from onboard._errors import OnboardError
from onboard._kernels.gpu.source import OPTIONS, kernel_names, source
from onboard._kernels.pending import Pending, T

_ALIGN = 256  # bytes
_IN_FLIGHT = 24  # sets of tables
_LEAST_STAGING_BYTES = 1 << 20  # ample: the tables' size varies, and growing waits for the device
_ALLOCATION_FAILED = 2  # both as cuFFT's `result` and as the runtime's `status`
FEWER_GATES = "have the front-end send fewer samples a pulse"


class CudaModule:
    """The compiled kernels of one operation's gpu.cu."""

    def __init__(self, name: str) -> None:
        code = source(name)
        module = cupy.RawModule(code=code, options=OPTIONS)
        self._functions = {function: module.get_function(function) for function in kernel_names(code)}

    def launch(self, name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any) -> None:
        """Integers go as `int` and Python's floats as `float`. A `double` must be an np.float64."""
        if all(grid):
            self._functions[name](grid, block, tuple(map(_argument, arguments)))


def _argument(value: Any) -> Any:
    if isinstance(value, int | np.integer):
        return np.int32(int(value))
    if type(value) is float:
        return np.float32(value)
    if isinstance(value, cupy.ndarray) and not value.flags.c_contiguous:
        raise ValueError("a kernel ignores strides, so its arrays must be contiguous")
    return value


def blocks(count: int, threads: int) -> int:
    return -(-count // threads)


@contextmanager
def memory_for(what: str, cure: str) -> Iterator[None]:
    """Turns running out of memory into advice."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        codes = getattr(error, "result", None), getattr(error, "status", None)
        if not isinstance(error, MemoryError) and _ALLOCATION_FAILED not in codes:
            raise
        raise OnboardError(f"the GPU has no memory left for {what}: {cure}, or use --backend cpu") from None


def size_class(size: int) -> int:
    """Few sizes, so that CuPy's pool can give a freed buffer to the next request."""
    return 1 << max(size - 1, 4095).bit_length()


def constant(array: np.ndarray, dtype: Any) -> Any:
    """A lasting copy on the device, in C's order."""
    return cupy.asarray(np.ascontiguousarray(array, dtype))


class StagingBuffer:
    """Pinned bytes on the host and as many on the device. They grow, and never shrink."""

    def __init__(self) -> None:
        self.host: Any = np.empty(0, np.uint8)
        self.device: Any = None

    def fit(self, size: int) -> None:
        if size > len(self.host) or self.device is None:
            with memory_for("the data on their way in", FEWER_GATES):
                self.host = cupyx.empty_pinned((size_class(size),), np.uint8)
                self.device = cupy.empty(self.host.shape, np.uint8)
            # The pool's memory may still be in use by queued kernels, which another stream cannot see.
            cupy.cuda.get_current_stream().synchronize()


class _StagingRing(threading.local):
    """Several buffers, so that the host can fill one while the copies from the others are queued."""

    def __init__(self) -> None:
        self._slots = deque(
            (StagingBuffer(), cupy.cuda.Event(disable_timing=True)) for _ in range(_IN_FLIGHT)
        )
        self._size = _LEAST_STAGING_BYTES

    @contextmanager
    def staging(self, size: int) -> Iterator[StagingBuffer]:
        """Fill it, and queue the copy from it, within the block."""
        self._size = max(self._size, size)
        self._slots.rotate()
        staging, sent = self._slots[0]
        sent.synchronize()  # its last copy has left the pinned bytes
        staging.fit(self._size)
        yield staging
        sent.record()


_staging_ring = _StagingRing()


def send(*tables: np.ndarray) -> list[Any]:
    """Host tables on the device, flattened, in one copy that the host does not wait for.

    They are good for the kernels that are launched before the next call, or the next `upload`.
    """
    *starts, size = accumulate((blocks(table.nbytes, _ALIGN) * _ALIGN for table in tables), initial=0)
    views = []
    with _staging_ring.staging(size) as staging:
        for start, table in zip(starts, tables, strict=True):
            place = slice(start, start + table.nbytes)
            staging.host[place].view(table.dtype).reshape(table.shape)[...] = table
            views.append(staging.device[place].view(table.dtype))
        staging.device[:size].set(staging.host[:size])
    return views


def upload(array: np.ndarray, target: Any) -> None:
    """Copy into a device array of the same shape and type, without waiting."""
    with _staging_ring.staging(array.nbytes) as staging:
        pinned = staging.host[: array.nbytes].view(array.dtype).reshape(array.shape)
        pinned[...] = array
        target.set(pinned)


_spare_pinned: defaultdict[int, list[np.ndarray]] = defaultdict(list)  # by size


class Download(Pending[T]):
    """A copy to the host that is queued behind the kernels. `read` makes the result of it."""

    def __init__(self, array: Any, read: Callable[[np.ndarray], T]) -> None:
        spare = _spare_pinned[size := size_class(array.nbytes)]
        with memory_for("results on their way back", FEWER_GATES):
            self._bytes = spare.pop() if spare else cupyx.empty_pinned((size,), np.uint8)
        self._pinned = self._bytes[: array.nbytes].view(array.dtype).reshape(array.shape)
        array.get(out=self._pinned, blocking=False)
        self._read, self._arrived = read, cupy.cuda.Event(disable_timing=True)
        self._arrived.record()
        self._copy: np.ndarray | None = None

    def done(self) -> bool:
        return bool(self._arrived.done)

    def result(self) -> T:
        if self._copy is None:
            self._arrived.synchronize()
            self._copy = self._pinned.copy()
            _spare_pinned[len(self._bytes)].append(self._bytes)
        return self._read(self._copy)
