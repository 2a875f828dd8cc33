"""Doppler spectra and their CFAR search on the GPU. Only the hits and two figures a gate come back."""

from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from onboard._kernels.gpu import device, fft
from onboard._kernels.gpu.device import blocks
from onboard._kernels.memory import gpu as memory
from onboard._kernels.pending import Pending
from onboard._kernels.spectra import MAX_HITS, SEGMENT, CfarResult, check_cpi

_KERNELS = device.CudaModule("spectra")
_TILE, _THREADS = (32, 8), 128  # as in gpu.cu
_USUAL_HITS = 4096  # these come back in the same copy as their count


class Spectra:
    def __init__(self, points: int, gates: int, threads: int = 1) -> None:
        self._points, self._gates, self._fft = points, gates, fft.CufftBatch(points, gates)
        with device.memory_for("Doppler spectra", device.FEWER_GATES):
            self._power = cupy.empty((gates, points), np.float32)
            self._means = cupy.empty((gates, points // SEGMENT), np.float32)
            self._least = cupy.empty((gates,), np.float32)
            # The count of hits as an int32, the floors, the clutter, then the hits.
            self._results = cupy.empty((1 + 2 * gates + 4 * MAX_HITS,), np.float32)

    def search(
        self,
        pieces: Sequence[Any],
        taper: np.ndarray,
        centres: np.ndarray,
        span: tuple[int, int],
        *,
        stride: int,
        threshold: float,
        leakage: float,
    ) -> Pending[CfarResult]:
        points, gates, work, results = self._points, self._gates, self._fft.work, self._results
        centres = self._transform(pieces, taper, centres)
        floor, clutter, head = slice(1, 1 + gates), slice(1 + gates, 1 + 2 * gates), 1 + 2 * gates
        count = results[:1].view(np.int32)
        made = self._power, self._means, results[floor], results[clutter], self._least, count
        _KERNELS.launch("square", (gates,), (_THREADS,), work, points, centres, float(leakage), *made)
        first, last = max(span[0], 0), min(span[1], gates)
        grid = max(last - first - 2, 0), blocks(points, _THREADS)
        rule = first, last, stride, float(threshold)
        _KERNELS.launch(
            "detect", grid, (_THREADS,), self._power, points, self._least, *rule, count, results[head:]
        )
        return device.Download(
            results[: head + 4 * _USUAL_HITS],
            lambda found: CfarResult(self._hits(found, head), found[floor], found[clutter]),
        )

    def sample(self, pieces: Sequence[Any], taper: np.ndarray, bins: np.ndarray) -> Pending[np.ndarray]:
        cells, count = memory.empty(bins.shape, np.complex64), bins.shape[1]
        grid, bins = (self._gates, blocks(count, _THREADS)), self._transform(pieces, taper, bins)
        _KERNELS.launch("sample", grid, (_THREADS,), self._fft.work, self._points, bins, count, cells)
        return memory.fetch(cells)

    def _transform(self, pieces: Sequence[Any], taper: np.ndarray, table: np.ndarray) -> Any:
        """Leaves the spectra in the work space. Returns `table`, which has a row a gate, on the device."""
        points, gates, work = self._points, self._gates, self._fft.work
        check_cpi(pieces, taper, table, points, gates)
        pieces, row = [memory.to_device(piece) for piece in pieces], 0
        taper, table = device.send(taper, table)
        for piece in pieces:
            grid = blocks(len(piece), _TILE[0]), blocks(gates, _TILE[0])
            _KERNELS.launch("gather", grid, _TILE, piece, len(piece), gates, taper, row, points, work)
            row += len(piece)
        self._fft.forward(gates)
        return table

    def _hits(self, found: np.ndarray, head: int) -> np.ndarray | None:
        count = int(found[:1].view(np.int32)[0])
        if count > MAX_HITS:
            return None
        part = slice(head, head + 4 * count)
        hits = (found[part] if count <= _USUAL_HITS else self._results[part].get()).reshape(count, 4)
        return hits[np.lexsort((hits[:, 1], hits[:, 0]))]  # the device lists them in any order
