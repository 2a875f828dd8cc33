"""The pre-filter's taps, and the rate to which it brings the pulses."""

import math

import numpy as np

from onboard._kernels.decimate import DECIMATION_TAPS as TAPS
from onboard.pipeline import Sensor

FEWEST_GATES = 8
# The PRF over the output rate at which filtering starts and stops. They differ, for hysteresis.
START_RATIO, STOP_RATIO = 1.6, 1.25
WIDE_BEAM_RAD = math.radians(15)  # its Doppler tells little of where it points
MOST_RISE = 1.4  # of the rate over the usual, within one strip
PHASES = 2048
_BEAMWIDTHS = 2  # of Doppler, in the output rate
# Row p has the taps' delays, in outputs, for an input p/PHASES of the way from one output to the next.
_DELAYS = np.arange(1 - TAPS // 2, 1 + TAPS // 2) - (np.arange(PHASES)[:, None] + 0.5) / PHASES
# A Kaiser-windowed sinc, flat to 0.05 dB over ±1/4 of the output rate and 45 dB down beyond ±3/4.
_SINC = np.sinc(_DELAYS) * np.i0(4.5 * np.sqrt(1 - (2 * _DELAYS / TAPS) ** 2))
TAP_TABLE = (_SINC / _SINC.sum(1).mean()).astype(np.float32)


def fixed_phases(counts: np.ndarray, factor: int) -> np.ndarray:
    """The rows of `TAP_TABLE` for numbered pulses, when every `factor`-th is the centre of an output."""
    return counts % factor * PHASES // factor


def response(frequency: np.ndarray) -> np.ndarray:
    """The filter's amplitude at offsets from the centroid, in units of the output rate."""
    some = slice(PHASES // 32, None, PHASES // 16)
    waves = np.cos(2 * np.pi * np.multiply.outer(frequency, _DELAYS[some].ravel()))
    return waves @ TAP_TABLE[some].ravel() / 16


def hz_per_rad(sensor: Sensor, velocity_mps: np.ndarray) -> float:
    """The Doppler of each radian off broadside."""
    return 2 * math.hypot(*velocity_mps.tolist()) / sensor.wavelength_m


def filtered_rad(sensor: Sensor) -> float:
    """The output rate as an angle: λ/2 over the outputs' spacing."""
    return _BEAMWIDTHS * sensor.az_beamwidth_rad


def usual_rad(sensor: Sensor, prf_rad: float) -> float:
    """The rate to make room for. A wide beam's platform may slow down until the filter starts."""
    is_wide = sensor.az_beamwidth_rad >= WIDE_BEAM_RAD
    return max(prf_rad, is_wide * START_RATIO / MOST_RISE * filtered_rad(sensor))


def output_rate_hz(sensor: Sensor, velocity_mps: np.ndarray) -> float:
    """A whole number, and enough for the filter's passband to hold the beam."""
    return float(math.ceil(hz_per_rad(sensor, velocity_mps) * filtered_rad(sensor)))
