"""A pulsed radar: its coded pulse or chirp, and its receive window."""

import math
from typing import Any

import numpy as np
from scipy.special import fresnel

from simulator._errors import SimulatorError
from simulator._numerics.fft import fast_size, make_plan
from simulator._radar.model import C_MPS, RadarModel
from simulator._scenario.schema import RadarSettings

_GUARD = 2  # samples kept on each side of the echoes that reach the window
_FEEDBACK_TAPS = {31: (3,), 63: (5,), 127: (6,), 255: (7, 6, 1), 511: (5,), 1023: (7,)}
_WIDEST_BEAM_DEG = 20  # for which the clutter keeps its accuracy


def m_sequence(length: int) -> np.ndarray:
    """A maximal-length sequence of ±1. scipy.signal has one, but is slow to import."""
    order = length.bit_length()
    bits = [1] * order
    while len(bits) < length:
        bits.append((bits[-order] + sum(bits[tap - order] for tap in _FEEDBACK_TAPS[length])) % 2)
    return 2 * np.array(bits) - 1


class PulsedRadar(RadarModel):
    """Echoes are built as circular spectra of `size` bins, in which sample `lead` is the window's first."""

    def __init__(
        self, radar: RadarSettings, near_range_m: float, spot_m: np.ndarray | None, slack_s: float
    ) -> None:
        super().__init__(radar, near_range_m, spot_m)
        waveform, rate_hz = radar.waveform, radar.sample_rate_hz
        self.coded = waveform.kind == "binary_phase"
        self.pulse_s = waveform.chips / waveform.chip_rate_hz if self.coded else waveform.duration_s
        self.bandwidth_hz = waveform.chip_rate_hz if self.coded else waveform.bandwidth_hz
        self.shifts = waveform.chips if self.coded and waveform.random_shift else 1
        self.gates, self.gate_m = radar.gates, C_MPS / (2 * rate_hz)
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

    def reach_m(self, position_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        start_m = self.window_m(position_m) - self.lead * self.gate_m
        return start_m, start_m + self.extent * self.gate_m

    def delay_s(self, position_m: np.ndarray) -> np.ndarray:
        return self.window_m(position_m) * (2 / C_MPS)

    def waveform(self) -> dict[str, Any]:
        waveform = self.settings.waveform
        if self.coded:
            chips = m_sequence(waveform.chips).tolist()
            return {"kind": waveform.kind, "chip_rate_hz": waveform.chip_rate_hz, "chips": chips}
        return {key: getattr(waveform, key) for key in ("kind", "bandwidth_hz", "duration_s", "slope")}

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
        for key, is_given in (
            (f'radar.format = "{radar.format}"', self.is_real),
            (f"radar.az_beamwidth_deg over {_WIDEST_BEAM_DEG}", radar.az_beamwidth_deg > _WIDEST_BEAM_DEG),
            ("radar.waveform.delay_s", radar.waveform.delay_s),
            ("radar.isolation_db", radar.isolation_db is not None),
        ):
            if is_given:
                raise SimulatorError(f'{key} is simulated only for radar.waveform.kind = "fmcw"')
        if self.bandwidth_hz > radar.sample_rate_hz:
            raise SimulatorError(
                f"radar.sample_rate_hz is under the waveform's bandwidth; give at least {self.bandwidth_hz:g}"
            )
        if self.samples > 65_536:
            raise SimulatorError(
                f"radar.gates and the pulse make {self.samples} samples, and the wire carries 65536; "
                "give fewer gates or a shorter pulse"
            )
        super()._check()
