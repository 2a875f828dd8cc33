"""Range compression of FMCW: each sweep is mixed with its neighbours, windowed and transformed to gates."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from onboard._kernels.memory import DeviceArray

TAPS = 13  # a sweep, and its neighbours on both sides
TERMS = 5  # of each tap's polynomial


class SweepTables(NamedTuple):
    """What to make of each sweep that is compressed. Tap j of entry p reads sweep `sources[p, j]`."""

    rows: np.ndarray  # (entries,) int32: of the output
    sources: np.ndarray  # (entries, TAPS) int32
    factors: np.ndarray  # (entries, TAPS) complex64; a tap whose factor is 0 is not read
    polynomials: np.ndarray  # (entries, TAPS, TERMS) float32, the constant term first


class SweepCompressor(Protocol):
    def run(
        self, sweeps: np.ndarray, window: np.ndarray, tables: SweepTables, out: DeviceArray, threads: int
    ) -> None:
        """Transform window[k]·Σⱼ factorⱼ·polynomialⱼ(x)·sweepⱼ[k], where x = (2k + 1)/samples − 1.

        Args:
            sweeps: On the host, (sweeps, samples, parts) float32: I and Q, or one real part.
            window: (samples,) complex64.
            out: (rows, gates) complex64.
            threads: They share the entries, so their number does not change the output.
        """


class DechirpKernels(Protocol):
    def Dechirper(self, length: int, bins: np.ndarray, scales: np.ndarray) -> SweepCompressor:
        """Gate g is bin `bins[g]` of a forward transform of `length` points, times `scales[g]`."""


if TYPE_CHECKING:  # mypy checks both bodies against the protocol
    from onboard._kernels.dechirp import cpu, gpu

    _bodies: list[DechirpKernels] = [cpu, gpu]
