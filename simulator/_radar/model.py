"""The radar's constants: its pulse, its receive window and the radar equation.

The antenna has a sinc pattern on both axes, sidelobes included, and receives nothing from behind.
"""

import math
from typing import Any

import numpy as np
from scipy.special import fresnel

from simulator._errors import SimulatorError
from simulator._numerics.fft import fast_size, make_plan
from simulator._numerics.geodesy import geodetic, norm
from simulator._scenario.schema import RadarSettings

C_MPS = 299_792_458.0
_KT_J = 1.380_649e-23 * 290
_GUARD = 2  # samples kept on each side of the echoes that reach the window
_FEEDBACK_TAPS = {31: (3,), 63: (5,), 127: (6,), 255: (7, 6, 1), 511: (5,), 1023: (7,)}


def m_sequence(length: int) -> np.ndarray:
    """A maximal-length sequence of ±1. scipy.signal has one, but is slow to import."""
    order = length.bit_length()
    bits = [1] * order
    while len(bits) < length:
        bits.append((bits[-order] + sum(bits[tap - order] for tap in _FEEDBACK_TAPS[length])) % 2)
    return 2 * np.array(bits) - 1


class RadarModel:
    """Everything that follows from the [radar] table.

    Echoes are built as circular spectra of `size` bins, in which sample `lead` is the window's first.
    """

    def __init__(
        self, radar: RadarSettings, near_range_m: float, spot_m: np.ndarray | None, slack_s: float
    ) -> None:
        self.settings, self.spot_m, self.near_range_m = radar, spot_m, near_range_m
        waveform, rate_hz = radar.waveform, radar.sample_rate_hz
        self.coded = waveform.kind == "binary_phase"
        self.pulse_s = waveform.chips / waveform.chip_rate_hz if self.coded else waveform.duration_s
        self.bandwidth_hz = waveform.chip_rate_hz if self.coded else waveform.bandwidth_hz
        self.shifts = waveform.chips if self.coded and waveform.random_shift else 1
        self.gate_m = C_MPS / (2 * rate_hz)
        self.swath_m = radar.gates * self.gate_m
        pulse = math.ceil(self.pulse_s * rate_hz - 1e-6)
        self.samples = radar.gates + pulse
        guard = _GUARD + math.ceil(slack_s * rate_hz)
        self.lead = pulse + guard
        self.extent = self.lead + self.samples + guard
        self._check()
        self.size = fast_size(self.extent)
        self.fft_plan = make_plan(self.size)
        self.frequency_hz = self.fft_plan.bins * (rate_hz / self.size)
        # A spectrum that fades out before ±sample rate / 2 needs less oversampling in range.
        self.fills_band = self.bandwidth_hz * (2 if self.coded else 1.25) > rate_hz * 1.001
        self.az_scale = 0.886 / math.radians(radar.az_beamwidth_deg)
        self.el_scale = 0.886 / math.radians(radar.el_beamwidth_deg)
        noise_w = _KT_J * rate_hz * 10 ** (radar.noise_figure_db / 10)
        self.counts_per_sqrt_w = radar.noise_counts / math.sqrt(noise_w)
        budget = radar.peak_power_w * 10 ** ((2 * radar.gain_db - radar.loss_db) / 10) / (4 * math.pi) ** 3
        # On boresight, an echo's amplitude in counts is this times √RCS / range².
        self.echo_counts = self.counts_per_sqrt_w * math.sqrt(budget) * radar.wavelength_m
        self.full_scale = 2 ** (radar.bits - 1) - 1

    def window_m(self, position_m: np.ndarray) -> np.ndarray:
        """The range of sample 0 with the antenna at ECEF (..., 3). It follows a spot."""
        if self.spot_m is None:
            return np.full(position_m.shape[:-1], self.near_range_m)
        return norm(self.spot_m - position_m) - self.swath_m / 2

    def reach_m(self, position_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ranges between which an echo touches the window."""
        start_m = self.window_m(position_m) - self.lead * self.gate_m
        return start_m, start_m + self.extent * self.gate_m

    def prf_hz(self, speed_mps: np.ndarray) -> np.ndarray:
        radar = self.settings
        if radar.prf_hz:
            return np.full_like(speed_mps, radar.prf_hz)
        return np.clip(radar.pulses_per_m * speed_mps, radar.min_prf_hz, radar.max_prf_hz)

    def spectra(self) -> np.ndarray:
        """The continuous pulse's spectrum at `frequency_hz`: (shifts, size), per unit sample."""
        waveform, frequency_hz = self.settings.waveform, self.frequency_hz
        rate_hz = self.settings.sample_rate_hz
        if not self.coded:
            return (rate_hz * self._chirp_spectrum(frequency_hz))[None].astype(np.complex64)
        chips, chip_s = m_sequence(waveform.chips), 1 / waveform.chip_rate_hz
        codes = np.array([np.roll(chips, -shift) for shift in range(self.shifts)], np.complex64)
        delays = np.exp(-2j * np.pi * np.outer((np.arange(len(chips)) + 0.5) * chip_s, frequency_hz))
        return codes @ (delays * np.sinc(frequency_hz * chip_s) * chip_s * rate_hz).astype(np.complex64)

    def description(self) -> dict[str, Any]:
        """The keys of the `radar` message."""
        radar, waveform = self.settings, self.settings.waveform
        out: dict[str, Any] = {"carrier_hz": C_MPS / radar.wavelength_m}
        for key in ("sample_rate_hz", "look", "az_beamwidth_deg", "el_beamwidth_deg", "el_boresight_deg"):
            out[key] = getattr(radar, key)
        keys = ("kind", "chip_rate_hz") if self.coded else ("kind", "bandwidth_hz", "duration_s", "slope")
        out["waveform"] = {key: getattr(waveform, key) for key in keys}
        if self.coded:
            out["waveform"]["chips"] = m_sequence(waveform.chips).tolist()
        if radar.format == "ci16":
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
        if radar.conjugate:
            out["conjugate"] = True
        return out

    def _chirp_spectrum(self, frequency_hz: np.ndarray) -> np.ndarray:
        span_s = self.pulse_s
        slope = self.bandwidth_hz / span_s
        ends = np.sqrt(2 * slope) * (np.array([[-0.5], [0.5]]) * span_s - frequency_hz / slope)
        sine, cosine = fresnel(ends)
        up = np.diff(cosine + 1j * sine, axis=0)[0] * np.exp(-1j * np.pi * frequency_hz**2 / slope)
        centred = up if self.settings.waveform.slope == "up" else up.conj()
        return centred / np.sqrt(2 * slope) * np.exp(-1j * np.pi * frequency_hz * span_s)

    def _check(self) -> None:
        radar = self.settings
        if self.bandwidth_hz > radar.sample_rate_hz:
            raise SimulatorError(
                f"radar.sample_rate_hz is under the waveform's bandwidth; give at least {self.bandwidth_hz:g}"
            )
        if self.samples > 65_536:
            raise SimulatorError(
                f"radar.gates and the pulse make {self.samples} samples, and the wire carries 65536; "
                "give fewer gates or a shorter pulse"
            )
        most = 2**24 // (self.samples * (4 if radar.format == "ci16" else 8))
        if radar.batch > most:
            raise SimulatorError(f"radar.batch makes a message of over 16 MiB; give at most {most}")
        if radar.min_prf_hz > radar.max_prf_hz:
            raise SimulatorError(f"radar.min_prf_hz must not exceed radar.max_prf_hz, {radar.max_prf_hz:g}")
        if len(set(radar.channels)) < len(radar.channels):
            raise SimulatorError('radar.channels names a channel twice; give ["HH"] or ["HH", "VV"]')
