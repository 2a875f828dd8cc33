"""FMCW compression on the GPU. Nothing comes back, so the host never waits for it."""

from typing import Any

import numpy as np

from onboard._kernels.dechirp import SweepTables
from onboard._kernels.gpu import device, fft
from onboard._kernels.gpu.device import blocks
from onboard._kernels.memory import gpu as memory

_KERNELS = device.CudaModule("dechirp")
_THREADS = 128


class Dechirper:
    def __init__(self, length: int, bins: np.ndarray, scales: np.ndarray) -> None:
        self._length = length
        self._gates = device.constant(bins, np.int32), device.constant(scales, np.complex64)
        self._fft = fft.CufftBatch(length)

    def run(
        self, sweeps: np.ndarray, window: np.ndarray, tables: SweepTables, out: Any, threads: int
    ) -> None:
        entries, length, gates, work = len(tables.rows), self._length, out.shape[1], self._fft.work
        source = memory.to_device(sweeps), *sweeps.shape[1:]
        window, rows, *taps = device.send(window, *tables)
        for first in range(0, entries, self._fft.part):
            count = min(self._fft.part, entries - first)
            grid = count, blocks(length, _THREADS)
            _KERNELS.launch("combine", grid, (_THREADS,), *source, window, *taps, first, length, work)
            self._fft.forward(count)
            grid = count, blocks(gates, _THREADS)
            _KERNELS.launch(
                "cut_beats", grid, (_THREADS,), work, *self._gates, rows, first, length, gates, out
            )
