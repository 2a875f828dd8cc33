"""Fourier transforms by cuFFT, whose plans are slow to make and so are made ahead where they can be."""

from functools import cache
from typing import Any

import cupy
import numpy as np
from cupy.cuda import cufft
from cupyx.scipy.fft import get_fft_plan

from onboard._kernels.gpu.device import FEWER_GATES, blocks, memory_for

_PART_SAMPLES = 1 << 18  # 2 MiB of work, which stays in the second-level cache between launches
# A radar tells its sizes only once the run is ready. Any other length is planned at its first pulse.
_USUAL_LENGTHS = [factor << power for factor in (4, 5, 6) for power in range(4, 13)]


def _part_rows(length: int) -> int:
    """The most transforms in one launch."""
    return max(_PART_SAMPLES // length, 1)


@cache
def _plans(length: int) -> dict[int, Any]:
    """By their number of rows, which rises."""
    with memory_for("Fourier transforms", FEWER_GATES):
        room = cupy.empty((max(_PART_SAMPLES, length),), np.complex64)  # of one size, for the pool to reuse
        part = room[: _part_rows(length) * length].reshape(-1, length)
        return {rows: get_fft_plan(part[:rows], axes=(1,)) for rows in (blocks(len(part), 8), len(part))}


class CufftBatch:
    """At least so many `rows` of `work`, of which the first few are transformed in place, without scaling.

    A plan is for one number of rows, so some further rows may be turned to garbage.
    """

    def __init__(self, length: int, rows: int = 1) -> None:
        self._plans, self.part = _plans(length), _part_rows(length)
        with memory_for("Fourier transforms", FEWER_GATES):
            self.work = cupy.zeros((blocks(rows, self.part) * self.part, length), np.complex64)

    def forward(self, rows: int) -> None:
        self._run(rows, cufft.CUFFT_FORWARD)

    def inverse(self, rows: int) -> None:
        self._run(rows, cufft.CUFFT_INVERSE)

    def _run(self, rows: int, direction: int) -> None:
        for first in range(0, rows, self.part):
            count = next((count for count in self._plans if count >= rows - first), self.part)
            part = self.work[first : first + count]
            self._plans[count].fft(part, part, direction)


for _length in _USUAL_LENGTHS:
    _plans(_length)
CufftBatch(64).forward(1)  # cuFFT finishes starting at its first use
