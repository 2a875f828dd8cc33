"""The receiving antennas: where they lie, and how their channels differ.

Each is simulated as one antenna halfway between it and the transmitter. That leaves out a phase of
πd²/(2λR) for a spacing d, which is under 0.01 rad for d = 0.1 m at 6 GHz beyond 32 m.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from simulator._errors import SimulatorError
from simulator._numerics.randomness import generator
from simulator._scenario.schema import Scenario

_MOST_GAIN_DB, _MOST_DELAY_CELLS = 1.5, 0.3  # of a random mismatch; a cell is 1 / bandwidth


class ReceivingAntenna(NamedTuple):
    """Its echoes are scaled, turned, and delayed about the carrier's frequency. Its noise is not."""

    forward_m: float  # of the transmitter, along the long axis
    gain_db: float
    phase_deg: float
    delay_s: float

    @property
    def gain(self) -> complex:
        return cmath.rect(10 ** (self.gain_db / 20), math.radians(self.phase_deg))


def receiving_antennas(scenario: Scenario) -> list[ReceivingAntenna]:
    radar, waveform = scenario.radar, scenario.radar.waveform
    count = len(radar.receivers_m)
    if radar.spot and radar.receivers_m != (0.0,):
        raise SimulatorError("radar.receivers_m is simulated only for a beam that is not steered to a spot")
    bandwidth_hz = waveform.chip_rate_hz if waveform.kind == "binary_phase" else waveform.bandwidth_hz
    drawn = generator(scenario.seed, "receivers").uniform(-1, 1, (count, 3))
    drawn = np.vstack([np.zeros(3), drawn[1:] * (_MOST_GAIN_DB, 180, _MOST_DELAY_CELLS / bandwidth_hz)])
    for column, key in enumerate(("receiver_gain_db", "receiver_phase_deg", "receiver_delay_s")):
        if (given := getattr(radar, key)) is not None:
            if len(given) != count:
                raise SimulatorError(f"radar.{key} needs {count} values, one for each of radar.receivers_m")
            drawn[:, column] = given
    return [ReceivingAntenna(m, *each) for m, each in zip(radar.receivers_m, drawn.tolist(), strict=True)]
