"""Arrays from CuPy's pool, in sizes that are powers of two, so that the steady state allocates nothing."""

import math
from typing import Any

import cupy
import numpy as np

from onboard._kernels.gpu import device


def empty(shape: tuple[int, ...], dtype: Any) -> Any:
    count, itemsize = math.prod(shape), np.dtype(dtype).itemsize
    with device.memory_for("blocks of echoes", device.FEWER_GATES):
        return cupy.empty((device.size_class(count * itemsize) // itemsize,), dtype)[:count].reshape(shape)


def zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def to_device(array: Any) -> Any:
    if isinstance(array, cupy.ndarray):
        return array
    result = empty(array.shape, array.dtype)
    if array.size:
        device.upload(array, result)
    return result


def to_host(array: Any) -> np.ndarray:
    return array.get() if isinstance(array, cupy.ndarray) else array


def _warm_up() -> None:
    """cuFFT starts, and CuPy compiles its indexing kernel, at their first use: that must not be in flight."""
    fft = device.CufftBatch(64, [2])
    fft.forward(2)
    to_host(fft.work[np.array([0, 0])])


_warm_up()
