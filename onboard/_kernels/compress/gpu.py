"""Pulse compression on the GPU.

A block's pulses cross the bus in parts, on a second stream, each while the part before is compressed.
"""

from typing import Any

import cupy
import numpy as np

from onboard._kernels.gpu import device, fft
from onboard._kernels.gpu.device import blocks
from onboard._kernels.memory import gpu as memory
from onboard._kernels.pending import Pending

_KERNELS = device.CudaModule("compress")
_THREADS = 128  # as in gpu.cu


class Compressor:
    def __init__(
        self, spectra: np.ndarray, samples: int, mixer: np.ndarray | None, clip_counts: float
    ) -> None:
        self._length, self._samples, self._clip_counts = spectra.shape[1], samples, float(clip_counts)
        with device.memory_for("the compression filters", "use a shorter code or --range-filter short"):
            self._spectra = device.constant(spectra, np.complex64)
            self._mixer = None if mixer is None else device.constant(mixer, np.complex64)
        self._fft = fft.CufftBatch(self._length)
        self._staging, self._bus = device.StagingBuffer(), cupy.cuda.Stream(non_blocking=True)
        self._arrived = cupy.cuda.Event(disable_timing=True)

    def correction(self, balance: np.ndarray, tones: np.ndarray, probes: np.ndarray) -> Any:
        table = memory.to_device(np.array([tones, probes], np.complex64, order="C")) if len(tones) else None
        return *balance.astype(float).tolist(), self._clip_counts, table, len(tones)

    def run(
        self,
        pieces: list[np.ndarray],
        correction: Any,
        rows: np.ndarray,
        filters: np.ndarray,
        delays: np.ndarray,
        scales: np.ndarray,
        whole_gates: tuple[int, int],
        out: Any,
        threads: int,
    ) -> Pending[np.ndarray]:
        pulses, length, gates, work = len(rows), self._length, out.shape[1], self._fft.work
        pulse_bytes, is_float = 2 * self._samples * pieces[0].itemsize, pieces[0].dtype == np.float32
        self._staging.fit(pulses * pulse_bytes)
        pinned = self._staging.host[: pulses * pulse_bytes].view(pieces[0].dtype).reshape(pulses, -1, 2)
        rows, filters, delays, scales = device.send(rows, filters, delays, scales)
        levels, coming, filled = memory.empty((3, pulses), np.float32), iter(pieces), 0
        for first in range(0, pulses, self._fft.part):
            count = min(self._fft.part, pulses - first)
            while filled < first + count:
                piece = next(coming)
                pinned[filled : filled + len(piece)] = piece
                filled += len(piece)
            words = self._upload(slice(first * pulse_bytes, (first + count) * pulse_bytes))
            source = words, is_float, self._samples, *correction, self._mixer
            _KERNELS.launch("condition", (count,), (_THREADS,), *source, first, pulses, length, work, levels)
            self._fft.forward(count)
            grid = count, blocks(length, _THREADS)
            _KERNELS.launch("filter", grid, (_THREADS,), self._spectra, filters, delays, first, length, work)
            self._fft.inverse(count)
            grid = count, blocks(gates, _THREADS)
            _KERNELS.launch(
                "cut_gates", grid, (_THREADS,), work, rows, scales, first, length, *whole_gates, gates, out
            )
        return memory.fetch(levels)  # once it has come, the staging is free for the next block

    def _upload(self, part: slice) -> Any:
        target = self._staging.device[part]
        target.set(self._staging.host[part], self._bus)
        self._arrived.record(self._bus)
        cupy.cuda.get_current_stream().wait_event(self._arrived)
        return target.view(np.int32)
