"""Compiling, launching, allocating and sending: what the GPU modules share.

All work is queued on CuPy's current stream, so it runs in the order of the calls. Only the pulses
travel on a second stream.
"""

import math
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import cupyx
import numpy as np

from onboard._errors import OnboardError
from onboard._kernels.gpu.source import OPTIONS, source

_ALIGN = 256  # bytes
_IN_FLIGHT = 8  # sets of tables
_CUFFT_ALLOC_FAILED, _CUDA_ALLOC_FAILED = 2, 2
FEWER_GATES = "have the front-end send fewer samples a pulse"


class Kernels:
    """The compiled kernels of one .cu file."""

    def __init__(self, name: str, *functions: str) -> None:
        module = cupy.RawModule(code=source(name), options=OPTIONS)
        self._functions = {function: module.get_function(function) for function in functions}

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
        if (
            not isinstance(error, MemoryError)
            and codes[0] != _CUFFT_ALLOC_FAILED
            and codes[1] != _CUDA_ALLOC_FAILED
        ):
            raise
        raise OnboardError(f"the GPU has no memory left for {what}: {cure}, or use --backend cpu") from None


def _size_class(size: int) -> int:
    """Few sizes, so that CuPy's pool can give a freed buffer to the next request."""
    return 1 << max(size - 1, 4095).bit_length()


def recycled(shape: tuple[int, ...], dtype: Any) -> Any:
    """An uninitialised array that lives briefly. In the steady state it comes from the pool."""
    count, itemsize = math.prod(shape), np.dtype(dtype).itemsize
    with memory_for("blocks of echoes", FEWER_GATES):
        return cupy.empty((_size_class(count * itemsize) // itemsize,), dtype)[:count].reshape(shape)


class Transform:
    """A batch of rows, `work`, with a cuFFT plan that transforms them in place and does not scale."""

    def __init__(self, rows: int, length: int) -> None:
        from cupy.cuda import cufft
        from cupyx.scipy.fft import get_fft_plan

        with memory_for("Fourier transforms", FEWER_GATES):
            self.work = cupy.zeros((rows, length), np.complex64)
            self._plan = get_fft_plan(self.work, axes=(1,))
        self._forward, self._inverse = cufft.CUFFT_FORWARD, cufft.CUFFT_INVERSE

    def forward(self) -> None:
        self._plan.fft(self.work, self.work, self._forward)

    def inverse(self) -> None:
        self._plan.fft(self.work, self.work, self._inverse)


class Staging:
    """Pinned bytes on the host and as many on the device. They grow, and never shrink."""

    def __init__(self) -> None:
        self.host: Any = np.empty(0, np.uint8)
        self.device: Any = None

    def fit(self, size: int) -> None:
        if size > len(self.host) or self.device is None:
            with memory_for("the data on their way in", FEWER_GATES):
                self.host = cupyx.empty_pinned((_size_class(size),), np.uint8)
                self.device = cupy.empty(self.host.shape, np.uint8)
            # The pool's memory may still be in use by queued kernels, which another stream cannot see.
            cupy.cuda.get_current_stream().synchronize()


class _Courier(threading.local):
    def __init__(self) -> None:
        self.slots = deque((Staging(), cupy.cuda.Event(disable_timing=True)) for _ in range(_IN_FLIGHT))
        self.size = 0


_courier = _Courier()


def send(*tables: np.ndarray) -> list[Any]:
    """Host tables on the device, in one copy that the host does not wait for.

    They are good for the kernels that are launched before the next call.
    """
    starts = [0]
    for table in tables:
        starts.append(starts[-1] + blocks(table.nbytes, _ALIGN) * _ALIGN)
    _courier.size = max(_courier.size, starts[-1])
    _courier.slots.rotate()
    staging, sent = _courier.slots[0]
    sent.synchronize()  # its last copy has left the pinned bytes
    staging.fit(_courier.size)
    views = []
    for start, table in zip(starts, tables, strict=False):
        place = slice(start, start + table.nbytes)
        staging.host[place].view(table.dtype).reshape(table.shape)[...] = table
        views.append(staging.device[place].view(table.dtype))
    staging.device[: starts[-1]].set(staging.host[: starts[-1]], cupy.cuda.get_current_stream())
    sent.record()
    return views
