"""Synthesis: a ring of upsampled rows, and the looks of a pool of tiles. Only finished tiles come back."""

from typing import Any

import cupy
import numpy as np

from onboard._kernels import tables as t
from onboard._kernels.gpu import device
from onboard._kernels.gpu.device import blocks
from onboard._kernels.memory import gpu as memory

_KERNELS = device.CudaModule("focus")
_FEWEST_THREADS, _MOST_THREADS = 32, 256  # as in gpu.cu
_PATH = [t.ROW_ODOMETER_M, *range(t.ROW_POSITION_M, t.ROW_POSITION_M + 3)]  # the columns that need float64


class Samples:
    def __init__(self, slots: int, bands: int, gates: int, taps: np.ndarray) -> None:
        with device.memory_for("an aperture of echoes", "lower --looks, raise --resolution"):
            self.ring = cupy.zeros((slots, bands, gates * t.UPSAMPLE), np.complex64)
            self._taps = device.constant(taps, np.float32)

    def put(self, data: Any, slot: int) -> None:
        slots, bands, samples = self.ring.shape
        grid, ring = (len(data), blocks(samples, _MOST_THREADS)), (slot * bands, slots * bands, self.ring)
        _KERNELS.launch("upsample", grid, (_MOST_THREADS,), data, data.shape[1], self._taps, *ring)


class Tiles:
    def __init__(
        self, lines: int, pixels: int, optics: t.Optics, pattern: np.ndarray, threads: int = 1
    ) -> None:
        self._nodes = lines * pixels
        self._block = (min(max(1 << (self._nodes - 1).bit_length(), _FEWEST_THREADS), _MOST_THREADS),)
        self._groups = blocks(self._nodes, self._block[0])
        self._fixed = *map(memory.to_device, (np.array(optics, float), pattern)), len(pattern), lines, pixels
        self._state = cupy.empty((0, t.NODE_PLANES, self._nodes), np.float32)

    def reserve(self, slots: int) -> None:
        with device.memory_for("the unfinished image", "lower --looks, raise --pixel"):
            state = cupy.zeros((slots, t.NODE_PLANES, self._nodes), np.float32)
        if len(self._state):
            state[: len(self._state)] = self._state
        self._state = state

    def raise_nodes(self, slots: np.ndarray, heights_m: np.ndarray) -> None:
        tables = device.send(slots.astype(np.int32), heights_m.astype(np.float32))
        _KERNELS.launch(
            "raise_nodes", (len(slots), self._groups), self._block, *tables, self._nodes, self._state
        )

    def focus(self, samples: Samples, rows: np.ndarray, tiles: np.ndarray) -> None:
        starts_m = tiles[:, t.TILE_START_M] + tiles[:, t.TILE_DONE] * tiles[:, t.TILE_SEGMENT_M]
        passed = int(np.searchsorted(rows[:, t.ROW_ODOMETER_M], starts_m.min(initial=np.inf)))
        rows = rows[max(passed - 2, 0) :]  # older ones need not cross the bus
        path, row_table, tile_table = device.send(rows[:, _PATH], rows.astype(np.float32), tiles)
        source = samples.ring, *samples.ring.shape[1:], path, row_table, len(rows), tile_table
        _KERNELS.launch("focus", (len(tiles), self._groups), self._block, *source, *self._fixed, self._state)

    def power(self, slots: np.ndarray) -> np.ndarray:
        planes = self._planes(slots, t.NODE_POWER)
        with np.errstate(invalid="ignore"):
            return planes.real / planes.imag

    def middle_look(self, slots: np.ndarray) -> np.ndarray:
        return self._planes(slots, t.NODE_MIDDLE_RE)

    def _planes(self, slots: np.ndarray, first: int) -> np.ndarray:
        out = memory.empty((len(slots), self._nodes), np.complex64)
        (table,) = device.send(slots.astype(np.int32))
        grid = len(slots), self._groups
        _KERNELS.launch("read_planes", grid, self._block, self._state, table, first, self._nodes, out)
        return out.get()
