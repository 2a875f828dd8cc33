"""Pulse-pair correlations on the GPU."""

from typing import Any

import numpy as np

from onboard._kernels.gpu import device
from onboard._kernels.memory import gpu as memory
from onboard._kernels.pending import Pending

_KERNELS = device.CudaModule("centroid")
_BLOCK = 32, 8  # as in gpu.cu


def correlate(before: Any, data: Any, pairs: np.ndarray, weights: np.ndarray) -> Pending[np.ndarray]:
    # Replayed echoes arrive on the host.
    before, data = memory.to_device(before), memory.to_device(data)
    (lags, count), gates = weights.shape, data.shape[1]
    out, grid = memory.empty((lags, gates), np.complex64), (lags, device.blocks(gates, _BLOCK[0]))
    _KERNELS.launch(
        "correlate", grid, _BLOCK, before, len(before), data, gates, *device.send(pairs, weights), count, out
    )
    return memory.fetch(out)
