"""Multi-look back-projection on the GPU. Only finished tiles come back to the host."""

from itertools import groupby
from typing import Any

import cupy
import numpy as np

from onboard._kernels.focus import (
    GPU_PULSE,
    PLANES,
    UPSAMPLE,
    BackprojectionParameters,
    TileValues,
    stride_of,
)
from onboard._kernels.focus.factorisation import Factorisation, factorise, merging_taps
from onboard._kernels.gpu import device
from onboard._kernels.gpu.device import blocks
from onboard._kernels.memory import DeviceArray
from onboard._kernels.memory import gpu as memory
from onboard._kernels.pending import Pending

_KERNELS = device.CudaModule("focus")
_FEWEST_THREADS, _MOST_THREADS, _MERGE_THREADS = 32, 256, 128  # the last is at least CHUNK in gpu.cu


class EchoRing:
    def __init__(self, slots: int, gates: int, taps: np.ndarray | None) -> None:
        self.gates, self._factor = gates, 1 if taps is None else UPSAMPLE
        with device.memory_for("an aperture of echoes", "lower --looks, raise --resolution"):
            self.ring = cupy.zeros((slots, stride_of(gates) * self._factor), np.complex64)
            self._taps = None if taps is None else device.constant(taps, np.float32)

    def put(self, data: DeviceArray, slot: int) -> None:
        grid = len(data), blocks(self.gates * self._factor, _MOST_THREADS)
        _KERNELS.launch(
            "put", grid, (_MOST_THREADS,), data, self.gates, self._taps, slot, *self.ring.shape, self.ring
        )

    def samples(self) -> np.ndarray:
        return self.ring.get()[:, : self.gates * self._factor]


class TilePool:
    def __init__(
        self,
        lines: int,
        pixels: int,
        parameters: BackprojectionParameters,
        pattern: np.ndarray,
        threads: int = 1,
    ) -> None:
        self._shape, self._size, self._parameters = (lines, pixels), lines * pixels, parameters
        self._block = (min(max(1 << (self._size - 1).bit_length(), _FEWEST_THREADS), _MOST_THREADS),)
        self._groups = blocks(self._size, self._block[0])
        tables = memory.to_device(np.array(parameters, float)), memory.to_device(pattern)
        self._fixed = *tables, len(pattern), lines, pixels
        *self._taps, self._upsampling_taps = map(memory.to_device, merging_taps(parameters.band_edge))
        self._state = cupy.empty((0, PLANES, self._size), np.float32)
        self._merged = self._upsampled = cupy.empty((0,), np.complex64)

    def reserve(self, slots: int) -> None:
        with device.memory_for("the unfinished image", "lower --looks, raise --pixel"):
            state = cupy.zeros((slots, PLANES, self._size), np.float32)
        if len(self._state):
            state[: len(self._state)] = self._state
        self._state = state

    def set_heights(self, slots: np.ndarray, heights_m: np.ndarray) -> None:
        tables = device.send(slots.astype(np.int32), heights_m.astype(np.float32))
        _KERNELS.launch(
            "set_heights", (len(slots), self._groups), self._block, *tables, self._size, self._state
        )

    def focus(self, echoes: EchoRing, pulses: np.ndarray, tiles: np.ndarray) -> None:
        plan = factorise(pulses, echoes.gates, tiles, self._shape, self._parameters)
        # CuPy has no arrays of records, so they travel as doubles.
        records = plan.sets, pulses[list(GPU_PULSE.names or ())].astype(GPU_PULSE), plan.tiles
        table, sets, pulse_words, tile_words = device.send(
            plan.table, *(each.view(np.float64) for each in records)
        )
        tables = table, plan.table.shape[1], sets

        def add_looks(upsampled: Any, some: slice) -> None:
            grid, work = (
                (some.stop - some.start, self._groups),
                (pulse_words, len(pulses), tile_words, some.start),
            )
            _KERNELS.launch("focus", grid, self._block, upsampled, *tables, *work, *self._fixed, self._state)

        if not plan.trees:
            add_looks(echoes.ring, slice(0, len(tiles)))
        for tree, some in plan.trees:
            self._merge(echoes, plan, tree, tables)
            add_looks(self._upsampled, some)

    def _merge(
        self, echoes: EchoRing, plan: Factorisation, tree: slice, tables: tuple[Any, int, Any]
    ) -> None:
        """Make a tree's sets, with a launch for each level, and upsample the last level's."""
        if len(self._merged) < plan.gates:
            with device.memory_for("merged pulses", "lower --looks, raise --resolution"):
                self._merged = cupy.empty((device.size_class(plan.gates),), np.complex64)
                self._upsampled = cupy.empty((UPSAMPLE * len(self._merged),), np.complex64)
        scales = np.array([self._parameters.samples_per_m / UPSAMPLE, self._parameters.turns_per_m])
        for height, level in groupby(range(tree.start, tree.stop), plan.sets["height"].__getitem__):
            numbers = list(level)
            pulses, gates = (int(plan.sets[name][numbers].max()) for name in ("count", "gates"))
            grid, given = (
                (pulses, blocks(gates, _MERGE_THREADS), len(numbers)),
                (numbers[0], *self._taps, *scales),
            )
            _KERNELS.launch("merge", grid, (_MERGE_THREADS,), echoes.ring, *tables, *given, self._merged)
            if not height:
                grid = pulses, blocks(UPSAMPLE * gates, _MERGE_THREADS), len(numbers)
                given = self._merged, tables[2], numbers[0], self._upsampling_taps, self._upsampled
                _KERNELS.launch("upsample_sets", grid, (_MERGE_THREADS,), *given)

    def read(self, slots: np.ndarray) -> Pending[TileValues]:
        out = memory.empty((len(slots), 2, self._size), np.float32)
        (table,) = device.send(slots.astype(np.int32))
        _KERNELS.launch(
            "read_planes", (len(slots), self._groups), self._block, self._state, table, self._size, out
        )
        return device.Download(
            out, lambda planes: TileValues(planes, np.arange(len(planes)), np.arange(self._size))
        )
