"""Arrays for kernels to work on, and their way to and from the host."""

import math
from typing import Any

import numpy as np

_CACHE_LINE = 64


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def to_device(array: Any) -> np.ndarray:
    """The array where kernels can use it; itself if it is there already."""
    return array


def to_host(array: Any) -> np.ndarray:
    """The array as NumPy; itself if it is that already."""
    return array
