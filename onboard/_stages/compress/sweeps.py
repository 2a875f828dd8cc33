"""The gates of an FMCW radar: which beat frequencies are kept, and what turns them into echoes.

A point at the delay τ beats at −γτ, where γ is the sweep's rate, so a Fourier transform compresses it.
The transform is taken about the middle of the sampled part of the sweep, whose frequency is therefore
the sensor's carrier. Each gate is then rid of the residual video phase, πγτ². A cell is the beat of one
cycle over the samples.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from msgspec.structs import replace

from onboard import wire
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._settings import Settings
from onboard._stages.compress import filters
from onboard._stages.compress.filters import FilterDesignError
from onboard._stages.compress.leakage import SKIRT_CELLS, widest_cells
from onboard._stages.compress.window import limited_delays_s, outside_ranges, receiver_delay_s
from onboard.pipeline import Sensor
from onboard.pipeline._blocks import describe_sensor

_GATES_PER_CELL = 1.25  # at least
_GUARD_CELLS = 2  # next to 0 Hz and to half the sample rate, where a real beat meets its mirror image
_FEWEST_SAMPLES = 16
_MIRRORED_RATIO = 20  # in power
_SLACK = 0.002  # of the sweep, for figures that were rounded; and a sample more


@dataclass(frozen=True)
class SweepPlan:
    sensor: Sensor
    delay_s: float  # of sample 0, as sent
    middle_s: float  # from the sweep's start to the middle of its samples
    span_s: float  # of the samples
    rate_hz_per_s: float  # negative for a sweep down
    rx_delay_s: float
    taper: np.ndarray  # (samples,) float32
    length: int  # of the transform
    bins: np.ndarray  # (gates,)
    scales: np.ndarray  # (gates,) complex

    def cells(self, range_m: float) -> float:
        """The magnitude of the beat from a range."""
        return abs(self.rate_hz_per_s) * (2 * range_m / SPEED_OF_LIGHT_MPS + self.rx_delay_s) * self.span_s


def plan_sweeps(
    radar: wire.Radar, epoch_ns: int, samples: int, real: bool, delay_s: float, settings: Settings
) -> SweepPlan:
    """Raises `FilterDesignError` if the sweep cannot be as it is described, or no range is left."""
    sweep, rate_hz = radar.waveform, radar.sample_rate_hz
    assert isinstance(sweep, wire.Fmcw)
    check_sweep(radar, samples, delay_s)
    sign, rx_delay_s = 1 if sweep.slope == "up" else -1, receiver_delay_s(radar, settings)
    gamma = sign * sweep.bandwidth_hz / sweep.duration_s
    middle_s = delay_s + (samples - 1) / 2 / rate_hz
    carrier_hz = radar.carrier_hz + gamma * (middle_s - sweep.duration_s / 2)
    length = scipy.fft.next_fast_len(math.ceil(_GATES_PER_CELL * samples), real=True)
    gate_s, band = rate_hz / length / abs(gamma), samples / length

    # Leakage reaches below 0 Hz, where complex samples have their highest beats.
    top_cells = samples / 2 - _GUARD_CELLS if real else samples - widest_cells(samples) - SKIRT_CELLS
    held_s = max(_GUARD_CELLS / band * gate_s, rx_delay_s), min(top_cells / band * gate_s, sweep.duration_s)
    near_s, far_s = limited_delays_s(held_s, rx_delay_s, settings)
    beats = np.arange(math.ceil(near_s / gate_s), math.floor(far_s / gate_s) + 1)
    if not len(beats):
        raise outside_ranges(held_s, rx_delay_s, settings)

    taper = _taper((np.arange(samples) - (samples - 1) / 2) / samples, settings)
    delays_s = beats * gate_s
    turns = -sign * beats * (samples - 1) / 2 / length - gamma * delays_s**2 / 2 + carrier_hz * rx_delay_s
    scales = np.exp(2j * np.pi * turns) * (2 if real else 1) / taper.sum()
    response = _taper(scipy.fft.fftfreq(2048) / band, settings)
    width, resolution_gates, area_gates = filters.response_figures(response / response.mean())
    # Without its residual video phase, an echo's band lies off centre by its beat.
    width_hz = min(width / gate_s + 2 * abs(gamma) * float(delays_s[-1]), 1 / gate_s)
    sensor = describe_sensor(
        replace(radar, sample_rate_hz=1 / gate_s),
        epoch_ns,
        float(delays_s[0]) - rx_delay_s,
        len(beats),
        width_hz,
        resolution_gates,
        area_gates,
    )
    return SweepPlan(
        sensor=replace(sensor, wavelength_m=SPEED_OF_LIGHT_MPS / carrier_hz),
        delay_s=delay_s,
        middle_s=middle_s,
        span_s=samples / rate_hz,
        rate_hz_per_s=gamma,
        rx_delay_s=rx_delay_s,
        taper=taper.astype(np.float32),
        length=length,
        bins=-sign * beats % length,
        scales=scales,
    )


def check_sweep(radar: wire.Radar, samples: int, delay_s: float, interval_s: float = math.inf) -> None:
    """Raises `FilterDesignError` if sweeps `interval_s` apart cannot be as they are described."""
    sweep, rate_hz = radar.waveform, radar.sample_rate_hz
    assert isinstance(sweep, wire.Fmcw)
    end_s, slack_s = delay_s + (samples - 1) / rate_hz, _SLACK * sweep.duration_s + 1 / rate_hz
    if sweep.bandwidth_hz >= 2 * radar.carrier_hz:
        raise FilterDesignError(
            f"a sweep of {sweep.bandwidth_hz:g} Hz about {radar.carrier_hz:g} Hz would pass through 0 Hz",
            "check bandwidth_hz and carrier_hz, which is the sweep's centre",
        )
    if radar.if_hz:
        raise FilterDesignError(
            "if_hz is for pulsed radars", "leave it out, and state any offset of the beats as rx_delay_s"
        )
    if samples < _FEWEST_SAMPLES:
        raise FilterDesignError(
            f"a sweep has {samples} samples, and needs at least {_FEWEST_SAMPLES}", "send a whole sweep a row"
        )
    if delay_s < -slack_s or end_s > sweep.duration_s + slack_s:
        raise FilterDesignError(
            f"the samples do not lie within the sweep, which lasts {sweep.duration_s * 1e6:g} µs",
            f"they run from {delay_s * 1e6:g} to {end_s * 1e6:g} µs after its start: check duration_s, "
            "delay_s and sample_rate_hz, and leave out any samples between sweeps",
        )
    if interval_s < 0.99 * sweep.duration_s:
        raise FilterDesignError(
            f"each sweep starts before the last has ended, {sweep.duration_s * 1e6:g} µs after its start",
            f"they are {interval_s * 1e6:g} µs apart: check duration_s and the sweeps' times",
        )


def looks_mirrored(plan: SweepPlan, sweep: np.ndarray, height_m: float) -> bool:
    """Whether a complex sweep, (samples, 2), has its echoes among the far beats, though the beam is near.

    That is where they fall if `conjugate` or `slope` is wrong.
    """
    if plan.cells(height_m) > 0.4 * len(sweep) * math.cos(plan.sensor.el_boresight_rad):
        return False
    power = np.abs(scipy.fft.fft(sweep.view(np.complex64)[:, 0] * plan.taper)) ** 2
    positive, negative = (np.quantile(half, 0.75) for half in np.array_split(power, 2))
    near, far = (negative, positive) if plan.rate_hz_per_s > 0 else (positive, negative)
    return bool(far > _MIRRORED_RATIO * near)


def resampled(plan: SweepPlan, sweeps: np.ndarray, late: np.ndarray) -> np.ndarray:
    """(sweeps, samples, parts) at the plan's delay, from sweeps that were sampled so many samples `late`."""
    (_, samples, parts), sign = sweeps.shape, math.copysign(1, plan.rate_hz_per_s)
    if parts == 1:
        spectra, beats = scipy.fft.rfft(sweeps[..., 0], plan.length), scipy.fft.rfftfreq(plan.length)
    else:  # all beats have one sign, but for the skirt of the leakage
        spectra, skirt = scipy.fft.fft(sweeps.view(np.complex64)[..., 0], plan.length), SKIRT_CELLS / samples
        beats = -sign * ((skirt - sign * scipy.fft.fftfreq(plan.length)) % 1 - skirt)
    spectra *= np.exp(-2j * np.pi * np.outer(late, beats).astype(np.float32))
    moved = (scipy.fft.irfft if parts == 1 else scipy.fft.ifft)(spectra, plan.length, overwrite_x=True)
    return np.ascontiguousarray(moved[:, :samples])[..., None].view(np.float32)


def _taper(x: np.ndarray, settings: Settings) -> np.ndarray:
    return filters.taylor(x) if settings.weighting else (np.abs(x) <= 0.5).astype(float)
