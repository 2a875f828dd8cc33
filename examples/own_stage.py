"""A stage of your own: a notch filter in range frequency, after compression.

onboard demo --stage examples/own_stage.py:Notch,centre_hz=11.3e6,width_hz=2e6
"""

import numpy as np
from scipy import constants, fft

from onboard import pipeline


class Notch(pipeline.Stage):
    after = "compress"

    def __init__(self, centre_hz: float = 0.0, width_hz: float = 1e6) -> None:
        self.centre_hz, self.width_hz = centre_hz, width_hz

    def process(self, block: pipeline.CompressedBlock):
        gate_s = 2 * block.sensor.gate_m / constants.c
        frequency_hz = fft.fftfreq(block.sensor.gates, gate_s)
        notched = np.abs(frequency_hz - self.centre_hz) <= self.width_hz / 2
        if not notched.any():
            self.alert("the notch holds no frequency of the pulses", "check centre_hz and width_hz")

        spectra = fft.fft(block.data)  # the data are (receivers, pulses, gates)
        spectra[..., notched] = 0
        self.counters["notched_pulses"] += block.rows
        yield block.replace(data=fft.ifft(spectra, overwrite_x=True))
