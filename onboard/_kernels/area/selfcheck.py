from typing import Any

import numpy as np

from onboard._kernels import Backend
from onboard._kernels.area import LookBatch
from onboard._kernels.selfcheck import GATES, noise


def arguments(rng: np.random.Generator) -> tuple[Any, ...]:
    """The looks wrap around the ring, and the last lies partly beyond its ranges."""
    antenna_m, counts = np.linspace([-20, -80, 60], [20, -80, 60], 90), [70, 1, 45]
    looks = LookBatch(
        centre_m=np.array([[0.0, 0, 0], [3, 2, 0], [0, 14, 1]]),
        offset_m=rng.uniform(-2, 2, (3, 3, 16)).astype(np.float32),
        first=np.array([0, 89, 40], np.int32),
        bounds=np.cumsum([0, *counts], dtype=np.int32),
        weights=rng.random(sum(counts), np.float32),
    )
    return noise(rng, 101, GATES), 60, antenna_m, 90.0, 0.3, 0.05, looks


def trial(backend: Backend, rng: np.random.Generator) -> list[np.ndarray]:
    ring, *rest = arguments(rng)
    return [backend.area.sum_looks(backend.memory.to_device(ring), *rest)]
