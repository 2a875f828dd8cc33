"""Arrays on the device, and their way to and from the host."""

from typing import Any

import cupy
import numpy as np

from onboard._kernels.gpu import device


def empty(shape: tuple[int, ...], dtype: Any) -> Any:
    return device.recycled(shape, dtype)


def zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def to_device(array: Any) -> Any:
    if isinstance(array, cupy.ndarray):
        return array
    result = empty(array.shape, array.dtype)
    if array.size:
        result[...] = device.send(array)[0].reshape(array.shape)
    return result


def to_host(array: Any) -> np.ndarray:
    return array.get() if isinstance(array, cupy.ndarray) else array


def _warm_up() -> None:
    """CuPy compiles its own indexing kernels at their first use, which must not be in flight."""
    block = empty((2, 2), np.complex64)
    block[:1] = 0
    to_host(block[np.array([0, 0])])


_warm_up()
