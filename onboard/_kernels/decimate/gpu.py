"""The decimating filter on the GPU."""

from typing import Any

import cupy
import numpy as np

from onboard._kernels.gpu import device
from onboard._kernels.memory import gpu as memory

_KERNELS = device.CudaModule("decimate")
_BLOCK = (64,)  # small, so that a thousand gates still reach many multiprocessors


class FilterAccumulator:
    def __init__(self, slots: int, gates: int, threads: int = 1) -> None:
        self._slots, self._gates, self._grid = slots, gates, (1, device.blocks(gates, _BLOCK[0]))
        with device.memory_for("the pre-filter", device.FEWER_GATES):
            self._sums = cupy.zeros((slots, gates), np.complex64)

    def add(
        self,
        data: Any,
        turns: np.ndarray,
        centroid_hz: np.ndarray,
        dt_s: np.ndarray,
        slot: np.ndarray,
        taps: np.ndarray,
    ) -> None:
        data = memory.to_device(data)
        tables = device.send(turns, centroid_hz, dt_s, slot, taps)
        _KERNELS.launch(
            "add", self._grid, _BLOCK, data, len(data), self._gates, *tables, self._slots, self._sums
        )

    def take(self, slot: np.ndarray, turns: np.ndarray, out: Any) -> None:
        slots, phases = device.send(slot, turns)
        ring = self._sums, self._slots, self._gates
        _KERNELS.launch("take", self._grid, _BLOCK, *ring, slots, len(slot), phases, out)
