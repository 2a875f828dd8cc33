"""The range of the strongest echo. With the radar stationary, a known target shows the receiver's delay."""

from typing import Any

import numpy as np
import scipy.fft

from onboard._kernels.memory import MemoryKernels
from onboard.pipeline import CompressedBlock

_INTERVAL_NS, _PULSES = 1_000_000_000, 4


class StrongestEcho:
    """`range_m` is where a few pulses last peaked, to a sixteenth of a gate."""

    def __init__(self, memory: MemoryKernels) -> None:
        self.range_m: float | None = None
        self._memory, self._last_ns = memory, -_INTERVAL_NS

    def update(self, block: CompressedBlock) -> None:
        """Take a block that has no pose."""
        t_ns, sensor = int(block.t_ns[0]), block.sensor
        if not block.primary or 0 <= t_ns - self._last_ns < _INTERVAL_NS or not block.weight.any():
            return
        self._last_ns = t_ns
        pulses: Any = self._memory.to_host(block.data[0][np.flatnonzero(block.weight)[:_PULSES]])
        spectra = scipy.fft.fft(pulses, 2 * sensor.gates)  # padded, so that nothing wraps
        fine = scipy.fft.ifft(scipy.fft.fftshift(spectra, axes=1), 32 * sensor.gates)[:, : 16 * sensor.gates]
        gate = int((np.abs(fine) ** 2).sum(axis=0).argmax()) / 16
        self.range_m = round(sensor.near_m + sensor.gate_m * gate, 2)
