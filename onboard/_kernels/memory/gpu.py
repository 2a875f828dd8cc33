"""Arrays from CuPy's pool, in sizes that are powers of two, so that the steady state allocates nothing."""

import math
from typing import Any

import cupy
import numpy as np

from onboard._kernels.gpu import device
from onboard._kernels.pending import Pending, Ready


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


def fetch(array: Any) -> Pending[np.ndarray]:
    return (
        device.Download(array, np.asarray)
        if isinstance(array, cupy.ndarray) and array.size
        else Ready(to_host(array))
    )


# CuPy compiles its indexing kernel at its first use, which must not be in flight.
to_host(zeros((2, 64), np.complex64)[np.array([0, 0])])
