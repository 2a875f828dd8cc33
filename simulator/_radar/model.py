"""What every radar has: its swath, its pulse rate and the radar equation.

The antenna has a sinc pattern on both axes, sidelobes included, and receives nothing from behind. In azimuth
it may instead have a bell of order n, whose one-way power is (1 + k·sin²θ)⁻ⁿ.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from simulator._errors import SimulatorError
from simulator._numerics.geodesy import geodetic, norm
from simulator._scenario.schema import RadarSettings

C_MPS = 299_792_458.0
_KT_J = 1.380_649e-23 * 290
_BELLS = {"sinc": 0, "shouldered": 2, "gaussian": 64}


class RadarModel(ABC):
    """Everything that follows from the [radar] table."""

    pulse_s: float
    bandwidth_hz: float
    samples: int  # in a row of `pulses`
    gates: int  # in the swath
    gate_m: float
    shifts = 1  # of the code

    def __init__(self, radar: RadarSettings, near_range_m: float, spot_m: np.ndarray | None) -> None:
        self.settings, self.spot_m, self.near_range_m = radar, spot_m, near_range_m
        self.is_real, self.is_integer = radar.format[0] == "r", radar.format[1] == "i"
        self.sample_bytes = (2 if self.is_integer else 4) * (1 if self.is_real else 2)
        self.sample_bytes *= len(radar.receivers_m)
        self.az_scale = 0.886 / math.radians(radar.az_beamwidth_deg)
        self.az_bell = _BELLS[radar.az_pattern]
        self.el_scale = 0.886 / math.radians(radar.el_beamwidth_deg)
        noise_w = _KT_J * radar.sample_rate_hz * 10 ** (radar.noise_figure_db / 10)
        self.counts_per_sqrt_w = radar.noise_counts / math.sqrt(noise_w)
        budget = radar.peak_power_w * 10 ** ((2 * radar.gain_db - radar.loss_db) / 10) / (4 * math.pi) ** 3
        # On boresight, an echo's amplitude in counts is this times √RCS / range².
        self.echo_counts = self.counts_per_sqrt_w * math.sqrt(budget) * radar.wavelength_m
        self.full_scale = 2 ** (radar.bits - 1) - 1

    @property
    def swath_m(self) -> float:
        return self.gates * self.gate_m

    def az_field(self, sines: np.ndarray) -> np.ndarray:
        """The one-way amplitude off the beam's centre."""
        nulls, order = self.az_scale * sines, self.az_bell
        return (
            (1 + (2 ** (1 / order) - 1) * (nulls / 0.443) ** 2) ** (-order / 2) if order else np.sinc(nulls)
        )

    def window_m(self, position_m: np.ndarray) -> np.ndarray:
        """The swath's nearest range with the antenna at ECEF (..., 3). It follows a spot."""
        if self.spot_m is None:
            return np.full(position_m.shape[:-1], self.near_range_m)
        return norm(self.spot_m - position_m) - self.swath_m / 2

    @abstractmethod
    def reach_m(self, position_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ranges between which an echo reaches the samples."""

    @abstractmethod
    def delay_s(self, position_m: np.ndarray) -> np.ndarray:
        """From a pulse's start to its sample 0."""

    @abstractmethod
    def waveform(self) -> dict[str, Any]:
        """The `waveform` map of the `radar` message."""

    def elevation_axis(
        self, axis: np.ndarray, boresight: np.ndarray, up: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The direction in which elevation grows at the boresight, and the nadir's elevation in nulls."""
        rising = np.cross(axis, boresight) * (-1 if self.settings.look == "right" else 1)
        return rising, -self.el_scale * (rising @ up) / math.sqrt(1 - (axis @ up) ** 2)

    def prf_hz(self, speed_mps: np.ndarray) -> np.ndarray:
        radar = self.settings
        if radar.prf_hz:
            return np.full_like(speed_mps, radar.prf_hz)
        return np.clip(radar.pulses_per_m * speed_mps, radar.min_prf_hz, radar.max_prf_hz)

    def description(self) -> dict[str, Any]:
        """The keys of the `radar` message."""
        radar = self.settings
        out: dict[str, Any] = {"carrier_hz": C_MPS / radar.wavelength_m}
        for key in ("sample_rate_hz", "look", "az_beamwidth_deg", "el_beamwidth_deg", "el_boresight_deg"):
            out[key] = getattr(radar, key)
        out["waveform"] = self.waveform()
        if self.is_integer:
            out["full_scale_counts"] = self.full_scale
        if radar.calibrated:
            out["calibration"] = {key: getattr(radar, key) for key in ("peak_power_w", "gain_db", "loss_db")}
            out["calibration"]["counts_per_sqrt_w"] = self.counts_per_sqrt_w
        if self.spot_m is not None:
            out["spot"] = [float(value) for value in geodetic(self.spot_m)]
        if radar.squint_deg is not None:
            out["squint_deg"] = radar.squint_deg
        if radar.lever_arm_m:
            out["lever_arm_m"] = list(radar.lever_arm_m)
        if radar.mount_deg:
            out["mount_deg"] = list(radar.mount_deg)
        if radar.receivers_m != (0.0,):
            out["receivers_m"] = list(radar.receivers_m)
        if radar.conjugate:
            out["conjugate"] = True
        return out

    def _check(self) -> None:
        radar = self.settings
        most = 2**24 // (self.samples * self.sample_bytes)
        if radar.batch > most:
            raise SimulatorError(f"radar.batch makes a message of over 16 MiB; give at most {most}")
        if radar.min_prf_hz > radar.max_prf_hz:
            raise SimulatorError(f"radar.min_prf_hz must not exceed radar.max_prf_hz, {radar.max_prf_hz:g}")
        if len(set(radar.channels)) < len(radar.channels):
            raise SimulatorError('radar.channels names a channel twice; give ["HH"] or ["HH", "VV"]')
