"""Plain back-projection on the GPU."""

import cupy
import numpy as np

from onboard._kernels.gpu import device
from onboard._kernels.gpu.device import blocks

_KERNELS = device.CudaModule("backproject")
_SIDE = 16  # as in gpu.cu


def backproject(
    profiles: np.ndarray,
    antenna_m: np.ndarray,
    near_m: np.ndarray | float,
    sample_m: float,
    wavelength_m: float,
    pixels_m: np.ndarray,
    threads: int = 1,
) -> np.ndarray:
    (pulses, samples), (lines, pixels, _) = profiles.shape, pixels_m.shape
    with device.memory_for("back-projection", "take fewer pulses or pixels"):
        echoes, image = device.constant(profiles, np.complex64), cupy.empty((lines, pixels), np.complex64)
        path = device.constant(antenna_m, float), device.constant(np.full(pulses, near_m), float)
        grid_m = device.constant(pixels_m, float), lines, pixels
    scales = np.float64(1 / sample_m), np.float64(2 / wavelength_m)
    grid, block = (blocks(pixels, _SIDE), blocks(lines, _SIDE)), (_SIDE, _SIDE)
    _KERNELS.launch("backproject", grid, block, echoes, pulses, samples, *path, *scales, *grid_m, image)
    return image.get()
