"""A decimating filter about each gate's own Doppler centroid."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from onboard._kernels.memory import DeviceArray

DECIMATION_TAPS = 6  # how many output pulses one input pulse adds to


class DecimatingFilter(Protocol):
    """Phases are in turns. Slots are int32, and the other tables are float32."""

    def add(
        self,
        data: DeviceArray,
        turns: np.ndarray,
        centroid_hz: np.ndarray,
        dt_s: np.ndarray,
        slot: np.ndarray,
        taps: np.ndarray,
    ) -> None:
        """Demodulate each pulse of `data` (pulses, gates), and add it to `DECIMATION_TAPS` slots.

        Slot `slot[n] + j` (modulo the ring) gains
        taps[n, j] · data[n, g] · exp(−2πj (turns[g] + centroid_hz[g]·dt_s[n])).
        """

    def take(self, slot: np.ndarray, turns: np.ndarray, out: DeviceArray) -> None:
        """Empty some slots into `out` (pulses, gates), multiplied by exp(+2πj turns[m, g])."""


class DecimateKernels(Protocol):
    def FilterAccumulator(self, slots: int, gates: int, threads: int = 1) -> DecimatingFilter:
        """A ring of `slots` unfinished output pulses, of at least eight `gates`."""


if TYPE_CHECKING:  # mypy checks both bodies against the protocol
    from onboard._kernels.decimate import cpu, gpu

    _bodies: list[DecimateKernels] = [cpu, gpu]
