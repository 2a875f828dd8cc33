"""The Doppler spectra of one coherent processing interval (CPI), and the CFAR search for peaks in them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from onboard._kernels.memory import DeviceArray
from onboard._kernels.pending import Pending

MAX_HITS = 32_768
SEGMENT = 16  # bins that are averaged on the way to a gate's noise floor
CLIP = 2.5  # a segment of noise is this far above its mean once in 10⁴
REACH = 16  # reference cells on each side in range


class CfarResult(NamedTuple):
    """What one CPI holds. All are float32 NumPy arrays, good until the next search."""

    hits: np.ndarray | None  # (n, 4), in any order: gate, bin, power, background. None beyond MAX_HITS
    floor: np.ndarray  # (gates,) the mean power of a bin away from the clutter
    clutter: np.ndarray  # (gates,) the power in the gate's centre bin


class CfarSearch(Protocol):
    def search(
        self,
        pieces: Sequence[DeviceArray],
        taper: np.ndarray,
        centres: np.ndarray,
        span: tuple[int, int],
        *,
        stride: int,
        threshold: float,
        leakage: float,
    ) -> Pending[CfarResult]:
        """Find the hits in power = |FFT(taper · pulses)|², taken down each gate.

        A gate's floor starts as the least mean of its `SEGMENT`-bin segments, and three times
        becomes the mean of those under `CLIP` times it. A cell's background is the greatest of: that
        floor; `leakage` times the gate's strongest bin; and, over ln 2, the median (the upper of two)
        of the same bin in the gates j·`stride` away, 0 < |j| ≤ `REACH`, that lie in `span`.

        A hit is a cell off the ends of `span` that is above `threshold` times its background, and
        above its eight neighbours, the bins being circular. A parabola through the logarithms on each
        axis refines its place and power.

        Args:
            pieces: C-contiguous complex64 (pulses, gates) arrays, with `points` pulses in all.
            taper: (points,) complex64.
            centres: (gates,) int32, the bin of each gate's clutter, from 0 to `points` − 1.
            span: The half-open range of gates to search.
        """

    def sample(
        self, pieces: Sequence[DeviceArray], taper: np.ndarray, bins: np.ndarray
    ) -> Pending[np.ndarray]:
        """Some cells of FFT(taper · pulses), with their phases, for the cancellation of clutter.

        Args:
            pieces, taper: As for `search`, whose last result stays good.
            bins: (gates, n) int32, the bins wanted of each gate. They count modulo `points`.

        Returns:
            (gates, n) complex64.
        """


class SpectraKernels(Protocol):
    def Spectra(self, points: int, gates: int, threads: int = 1) -> CfarSearch:
        """The work space for CPIs of `points` pulses, a power of two from 64 up."""


def check_cpi(
    pieces: Sequence[DeviceArray], taper: np.ndarray, centres: np.ndarray, points: int, gates: int
) -> None:
    """Both bodies read a CPI by address, so any other form would be read out of bounds."""
    if any(p.dtype != np.complex64 or p.shape[1] != gates or not p.flags.c_contiguous for p in pieces):
        raise ValueError(f"a CPI's pieces must be contiguous complex64 pulses of {gates} gates")
    if not sum(map(len, pieces)) == len(taper) == points or len(centres) != gates:
        raise ValueError(f"a CPI takes {points} pulses, and a centre for each gate")


if TYPE_CHECKING:  # mypy checks both bodies against the protocol
    from onboard._kernels.spectra import cpu, gpu

    _bodies: list[SpectraKernels] = [cpu, gpu]
