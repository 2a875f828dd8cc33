"""Single looks on the GPU."""

from typing import Any

import cupy
import numpy as np

from onboard._kernels.area import LookBatch
from onboard._kernels.focus import UPSAMPLE
from onboard._kernels.gpu import device

_KERNELS = device.CudaModule("area")


def sum_looks(
    echoes: Any,
    slot: int,
    antenna_m: np.ndarray,
    near_m: float,
    sample_m: float,
    wavelength_m: float,
    looks: LookBatch,
    threads: int = 1,
) -> np.ndarray:
    count, _, pixels = looks.offset_m.shape
    with device.memory_for("an area's looks", "ask for a coarser --resolution"):
        image = cupy.empty((count, pixels), np.complex64)
    path, *tables = device.send(antenna_m, *looks)
    scales = map(np.float64, (near_m, 1 / sample_m, 2 / wavelength_m))
    source = echoes.ring, *echoes.ring.shape, echoes.gates * UPSAMPLE, slot
    _KERNELS.launch("sum_looks", (count,), (pixels,), *source, path, *scales, *tables, image)
    return image.get()
