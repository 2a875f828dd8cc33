import numpy as np

from onboard._kernels import Backend
from onboard._kernels.selfcheck import GATES, noise


def trial(backend: Backend, rng: np.random.Generator) -> list[np.ndarray]:
    def uniform(*shape: int) -> np.ndarray:
        return rng.random(shape, np.float32)

    sums = backend.decimate.FilterAccumulator(16, GATES)
    out = backend.memory.empty((4, GATES), np.complex64)
    data, slot = backend.memory.to_device(noise(rng, 19, GATES)), np.arange(19, dtype=np.int32) // 7 + 12
    results = []
    for _ in range(2):
        sums.add(data, uniform(GATES), uniform(GATES), uniform(19), slot, uniform(19, 6))
        sums.take(np.array([14, 15, 0, 1], np.int32), uniform(4, GATES), out)
        results.append(np.array(backend.memory.to_host(out)))
    return results
