"""Arrays that start on a cache line. Large ones are reused."""

import math
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from onboard._kernels.pending import Pending, Ready

_CACHE_LINE = 64
# Fresh pages cost as much as compressing the pulses that fill them, so blocks of these sizes are reused.
_REUSED_BYTES, _GRAIN_BYTES = range(1 << 20, 32 << 20), 1 << 18
_spare: deque[np.ndarray] = deque(maxlen=8)


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = int(math.prod(shape)) * np.dtype(dtype).itemsize  # a range would search for a NumPy integer
    raw = _reusable(size + _CACHE_LINE) if size in _REUSED_BYTES else np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def _reusable(size: int) -> np.ndarray:
    """Bytes that become spare when the last view of them is gone."""
    whole = np.empty(0, np.uint8)
    with suppress(IndexError):
        whole = _spare.pop()
    if not size <= len(whole) <= 2 * size:
        whole = np.empty(-(-size // _GRAIN_BYTES) * _GRAIN_BYTES, np.uint8)
    lent = np.frombuffer(whole.data, np.uint8)  # views of this refer to it, and not to `whole`
    weakref.finalize(lent, _spare.append, whole).atexit = False
    return lent


def zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def to_device(array: Any) -> np.ndarray:
    return array


def to_host(array: Any) -> np.ndarray:
    return array


def fetch(array: Any) -> Pending[np.ndarray]:
    return Ready(array)
