"""Runs every kernel on a small input of awkward size, on the GPU and on the CPU, and compares them.

The inputs are in each operation's own selfcheck.py. A test fails if they leave a CUDA kernel unlaunched.
"""

from collections.abc import Iterator
from importlib import import_module
from typing import NamedTuple

import numpy as np

from onboard._kernels import OPERATIONS, Backend
from onboard._kernels.choice import first_line

LIMIT_DB = -55.0  # the CPU's polynomial sine and float32 ranges alone differ by about −70 dB
GATES = 77


class SelfCheckResult(NamedTuple):
    operation: str
    error_db: float  # the largest difference, over the result's RMS; NaN if it did not run
    fault: str | None


def self_check() -> Iterator[SelfCheckResult]:
    return map(check, OPERATIONS)


def check(operation: str) -> SelfCheckResult:
    try:
        pairs = zip(trial(operation, Backend("gpu")), trial(operation, Backend("cpu")), strict=True)
        error_db = max(_difference_db(*pair) for pair in pairs)
    except Exception as error:
        return SelfCheckResult(operation, np.nan, first_line(error))
    return SelfCheckResult(
        operation, error_db, None if error_db < LIMIT_DB else f"{error_db:.0f} dB from the CPU's result"
    )


def trial(operation: str, backend: Backend) -> list[np.ndarray]:
    """The results of one operation's kernels on its fixed input."""
    return import_module(f"{__package__}.{operation}.selfcheck").trial(backend, np.random.default_rng(0))


def _difference_db(found: np.ndarray, expected: np.ndarray) -> float:
    if found.shape != expected.shape or (np.isfinite(found) != np.isfinite(expected)).any():
        return np.inf
    known = np.isfinite(expected)
    worst = np.abs(found[known].astype(complex) - expected[known]).max()
    return float(20 * np.log10(worst / np.sqrt(np.mean(np.abs(expected[known]) ** 2)) + 1e-10))


def noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
