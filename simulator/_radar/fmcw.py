"""An FMCW radar: its sweep, and the ranges whose beats its samples can hold."""

import math
from typing import Any

import numpy as np

from simulator._errors import SimulatorError
from simulator._radar.model import C_MPS, RadarModel
from simulator._scenario.schema import RadarSettings

_FEWEST_SAMPLES = 16


class FmcwRadar(RadarModel):
    """It samples each sweep from `waveform.delay_s` to its end, and a gate is one bin of their spectrum.

    It hears all ranges out to `far_m`, where an ideal filter ends the band. `near_range_m` says only
    where the swath is taken to begin.
    """

    def __init__(self, radar: RadarSettings, near_range_m: float, spot_m: np.ndarray | None) -> None:
        super().__init__(radar, near_range_m, spot_m)
        sweep, rate_hz = radar.waveform, radar.sample_rate_hz
        self.pulse_s, self.bandwidth_hz = sweep.duration_s, sweep.bandwidth_hz
        self.chirp_rate_hz_per_s = (1 if sweep.slope == "up" else -1) * self.bandwidth_hz / self.pulse_s
        self.samples = math.floor((self.pulse_s - sweep.delay_s) * rate_hz + 1e-6)
        self.unambiguous_m = C_MPS * rate_hz / (2 * abs(self.chirp_rate_hz_per_s))  # its beat is the rate
        self.far_m = self.unambiguous_m / (2 if self.is_real else 1)
        self._check()
        self.gate_m = self.unambiguous_m / self.samples
        self.gates = math.floor((self.far_m - near_range_m) / self.gate_m)
        # Each sample's time from the middle of the sweep.
        self.sample_s = sweep.delay_s + np.arange(self.samples) / rate_hz - self.pulse_s / 2
        through = 0.0 if radar.isolation_db is None else 10 ** (-radar.isolation_db / 10)
        self.leakage_counts = self.counts_per_sqrt_w * math.sqrt(radar.peak_power_w * through)

    def reach_m(self, position_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(position_m.shape[:-1]), np.full(position_m.shape[:-1], self.far_m)

    def delay_s(self, position_m: np.ndarray) -> np.ndarray:
        return np.full(position_m.shape[:-1], self.settings.waveform.delay_s)

    def waveform(self) -> dict[str, Any]:
        keys = ("kind", "bandwidth_hz", "duration_s", "slope")
        return {key: getattr(self.settings.waveform, key) for key in keys}

    def _check(self) -> None:
        if self.spot_m is not None:
            raise SimulatorError("radar.spot is simulated only for a pulsed radar")
        if not _FEWEST_SAMPLES <= self.samples <= 65_536:
            raise SimulatorError(
                f"a sweep would have {max(self.samples, 0)} samples, not {_FEWEST_SAMPLES} to 65536; "
                "change radar.sample_rate_hz, or the waveform's duration_s or delay_s"
            )
        if self.far_m < 1.1 * self.near_range_m:
            raise SimulatorError(
                f"the samples hold beats out to {self.far_m:.0f} m, and the swath begins at "
                f"{self.near_range_m:.0f} m; raise radar.sample_rate_hz, sweep more slowly, or fly lower"
            )
        super()._check()
