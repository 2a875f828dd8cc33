from typing import Any

import numpy as np

from onboard._kernels import Backend
from onboard._kernels.area import LookBatch
from onboard._kernels.focus import UPSAMPLE, UPSAMPLE_TAPS
from onboard._kernels.selfcheck import GATES, noise


def arguments(backend: Backend, rng: np.random.Generator) -> tuple[Any, ...]:
    """The looks wrap around the ring, and the last lies partly beyond its ranges."""
    antenna_m, counts = np.linspace([-20, -80, 60], [20, -80, 60], 90), [70, 1, 45]
    looks = LookBatch(
        centre_m=np.array([[0.0, 0, 0], [3, 2, 0], [0, 14, 1]]),
        offset_m=(rng.uniform(-1, 1, (3, 3, 32)) * np.repeat([0.3, 3], 16)).astype(np.float32),
        first=np.array([0, 89, 40], np.int32),
        bounds=np.cumsum([0, *counts], dtype=np.int32),
        weights=rng.random(sum(counts), np.float32),
    )
    echoes = backend.focus.EchoRing(101, GATES, rng.uniform(-0.3, 0.3, (UPSAMPLE_TAPS, UPSAMPLE)))
    echoes.put(backend.memory.to_device(noise(rng, 101, GATES)), 0)
    return echoes, 60, antenna_m, 60.0, 0.17, 0.05, looks


def trial(backend: Backend, rng: np.random.Generator) -> list[np.ndarray]:
    return [backend.area.sum_looks(*arguments(backend, rng))]
