import numpy as np

from onboard._kernels import Backend
from onboard._kernels.selfcheck import GATES, noise


def trial(backend: Backend, rng: np.random.Generator) -> list[np.ndarray]:
    """What stages do to a block themselves."""
    block = backend.memory.zeros((6, GATES), np.complex64)
    block[1:5] = backend.memory.to_device(noise(rng, 4, GATES))
    block[2:3] = 0
    return [backend.memory.to_host(block), backend.memory.to_host(block[np.array([4, 1])])]
