"""Seeded randomness that can be asked for in any order, so that one seed gives one flight."""

import zlib
from collections.abc import Callable

import numpy as np

_LINES = 240


def generator(seed: int, purpose: str, *index: int) -> np.random.Generator:
    """An independent stream for each purpose and index."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *(int(i) % 2**64 for i in index)])


class RandomProcess:
    """A smooth, endless, nearly Gaussian process: sinusoids of random phase that follow a spectrum.

    `density` is one-sided, per rad/s, so that its integral is the variance.
    """

    def __init__(
        self, rng: np.random.Generator, density: Callable[[np.ndarray], np.ndarray], top_hz: float = 3.0
    ) -> None:
        edges = np.geomspace(1e-3, 2 * np.pi * top_hz, _LINES + 1)
        self.omega = rng.uniform(edges[:-1], edges[1:])
        self.amplitude = np.sqrt(2 * density(self.omega) * np.diff(edges))
        self._phase = rng.uniform(0, 2 * np.pi, _LINES)

    def scaled(self, rms: float, derivative: int = 0) -> "RandomProcess":
        """Set the RMS of the process, or of one of its derivatives."""
        self.amplitude *= rms / np.sqrt(np.sum((self.amplitude * self.omega**derivative) ** 2) / 2)
        return self

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        return np.sin(np.multiply.outer(time_s, self.omega) + self._phase) @ self.amplitude
