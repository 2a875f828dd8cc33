"""Pulse compression: a receiver's samples are corrected, filtered by FFT, and cut to range gates."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from onboard._kernels.memory import DeviceArray
from onboard._kernels.pending import Pending


class PulseCompressor(Protocol):
    def correction(self, balance: np.ndarray, tones: np.ndarray, probes: np.ndarray) -> Any:
        """For `run`: make I + a + j(b + c·I + d·Q) of each sample, where `balance` is (a, b, c, d).

        Then take each of `tones` out of each pulse, by the pulse's inner product with its probe. Both are
        (count, samples), and a probe's inner product is 1 with its own tone and 0 with the others.
        """

    def run(
        self,
        pieces: list[np.ndarray],
        correction: Any,
        rows: np.ndarray,
        filters: np.ndarray,
        delays: np.ndarray,
        scales: np.ndarray,
        whole_gates: tuple[int, int],
        out: DeviceArray,
        threads: int,
    ) -> Pending[np.ndarray]:
        """Compress pulse p of `pieces` with filter `filters[p]` into `out[rows[p]]`.

        Args:
            pieces: Host arrays (pulses, samples, 2), all int16 or all float32.
            rows, filters: int32.
            delays: float32, in gates: how far to move each result outwards, circularly.
            scales: complex64, to multiply each result.
            whole_gates: Gates outside this half-open span are set to zero.
            threads: They share the pulses, so their number does not change the output.

        Returns:
            (3, pulses) float32: the mean and the peak power of the corrected samples, and how many
            were clipped. Take this result before the next call.
        """


class CompressKernels(Protocol):
    def Compressor(
        self, spectra: np.ndarray, samples: int, mixer: np.ndarray | None, clip_counts: float
    ) -> PulseCompressor:
        """For one set of filters.

        Args:
            spectra: (filters, length) complex64 in FFT order. The length is 64·2^a·3^b·5^c.
            samples: In a pulse; at most the length.
            mixer: (samples,) complex, to multiply the corrected samples, or None.
            clip_counts: A sample is clipped if its I or Q, as received, is this large.
        """


if TYPE_CHECKING:  # mypy checks both bodies against the protocol
    from onboard._kernels.compress import cpu, gpu

    _bodies: list[CompressKernels] = [cpu, gpu]
