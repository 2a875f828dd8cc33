"""Brings pulses to the form that the matched filter takes: complex, and no longer than the user wants.

Real samples hold their band twice, once mirrored. Only the Nyquist zone that holds `if_hz` is kept, so
the band may be sampled directly or folded. It is moved to zero, and the samples are thinned to about
1.25 for each hertz of it. That is done on the host, for either back end.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from msgspec.structs import replace

from onboard import wire
from onboard._settings import Settings
from onboard._stages.compress import waveforms
from onboard._stages.compress.filters import FilterDesignError
from onboard._stages.compress.window import limited_delays_s, outside_ranges, receiver_delay_s
from onboard.pipeline import RawBlock

_SAMPLES_PER_HZ = 1.25
_PADDING = 32  # thinned samples, so that one end of the window does not ring into the other


@dataclass(frozen=True)
class BasebandPlan:
    """`radar` and `samples` describe the pulses as they come out."""

    radar: wire.Radar
    samples: int
    thinning: int | None  # None if the samples come complex
    available: int  # the samples before they are cut
    near_s: float  # the delay, as sent, before which none is wanted

    def first_sample(self, delay_s: float) -> int:
        """Of a window that opens at `delay_s`."""
        before = max(self.near_s - delay_s, 0.0) * self.radar.sample_rate_hz
        return min(math.ceil(before - 1e-6), self.available - self.samples)

    def first_delay_s(self, delay_s: float) -> float:
        return delay_s + self.first_sample(delay_s) / self.radar.sample_rate_hz


def plan_baseband(
    radar: wire.Radar, samples: int, real: bool, delay_s: float, settings: Settings
) -> BasebandPlan:
    """Raises `FilterDesignError` if real samples cannot hold the band, or no range is left."""
    thinning = _thinning(radar) if real else None
    if thinning:
        rate_hz, samples = radar.sample_rate_hz / thinning, -(-samples // thinning)
        radar = replace(radar, sample_rate_hz=rate_hz, if_hz=None, full_scale_counts=None)
    rate_hz, rx_delay_s = radar.sample_rate_hz, receiver_delay_s(radar, settings)
    tail = math.floor(waveforms.duration(radar.waveform, rate_hz) + 1e-6)  # after the last gate's sample
    if settings.ranges_m is None or tail >= samples:
        return BasebandPlan(radar, samples, thinning, samples, -math.inf)
    held_s = delay_s, delay_s + (samples - 1 - tail) / rate_hz
    near_s, far_s = limited_delays_s(held_s, rx_delay_s, settings)
    gates = (
        math.floor((far_s - delay_s) * rate_hz + 1e-6) - math.ceil((near_s - delay_s) * rate_hz - 1e-6) + 1
    )
    if gates < 1:
        raise outside_ranges(held_s, rx_delay_s, settings)
    wanted_s, _ = limited_delays_s((-math.inf, math.inf), rx_delay_s, settings)
    return BasebandPlan(radar, gates + tail, thinning, samples, wanted_s)


def to_baseband(plan: BasebandPlan, block: RawBlock, delay_s: float) -> RawBlock:
    """`delay_s` is the block's usual one."""
    batches, first = block.batches, plan.first_sample(delay_s)
    if plan.thinning and batches:
        batches = [_demodulated(block, plan.thinning)[..., None].view(np.float32)]
    return block.replace(
        radar=plan.radar,
        samples=plan.samples,
        batches=[batch[:, :, first : first + plan.samples] for batch in batches],
        delay_s=block.delay_s + first / plan.radar.sample_rate_hz,
    )


def _thinning(radar: wire.Radar) -> int:
    waveform, rate_hz = radar.waveform, radar.sample_rate_hz
    band_hz = getattr(waveform, "bandwidth_hz", getattr(waveform, "chip_rate_hz", 0.0))
    folded_hz = abs(radar.if_hz or 0.0) % (rate_hz / 2)
    if min(folded_hz, rate_hz / 2 - folded_hz) <= 0.49 * band_hz:
        raise FilterDesignError(
            f"real samples at {rate_hz:g} Hz cannot hold a band of {band_hz:g} Hz at an if_hz of "
            f"{radar.if_hz or 0:g}, since it would overlap its mirror image",
            "give the band's centre as if_hz; the band must not cross a multiple of half the sample rate",
        )
    if isinstance(waveform, wire.Replica):  # it is given at the sample rate
        return 1
    lobe_hz = 2 * band_hz if isinstance(waveform, wire.BinaryPhase) else _SAMPLES_PER_HZ * band_hz
    return max(int(rate_hz / lobe_hz), 2 if rate_hz >= 2 * band_hz else 1)


def _demodulated(block: RawBlock, thinning: int) -> np.ndarray:
    """(receivers, pulses, thinned samples) complex64."""
    rate_hz, if_hz, count = (
        block.radar.sample_rate_hz,
        block.radar.if_hz or 0.0,
        -(-block.samples // thinning),
    )
    pulses = np.concatenate([batch[..., 0] for batch in block.batches], axis=1, dtype=np.float32)
    pulses -= pulses.mean(axis=2, keepdims=True)
    thinned = scipy.fft.next_fast_len(count + _PADDING, real=True)
    length = thinned * thinning
    centre = round(if_hz / rate_hz * length)
    bins = centre + scipy.fft.ifftshift(np.arange(thinned) - thinned // 2)
    zone = math.floor(2 * if_hz / rate_hz)
    inside = (zone * length < 2 * bins) & (2 * bins < (zone + 1) * length)
    spectra = scipy.fft.rfft(pulses, length)[..., np.minimum(bins % length, -bins % length)]
    spectra = (spectra.conj() if zone % 2 else spectra) * (inside * 2 / thinning).astype(np.float32)
    samples = scipy.fft.ifft(spectra, overwrite_x=True)[..., :count]
    left = np.exp(-2j * np.pi * (if_hz / rate_hz - centre / length) * thinning * np.arange(count))
    starts = np.exp(-2j * np.pi * if_hz * block.delay_s[block.weight > 0, None])
    return np.ascontiguousarray(samples * left.astype(np.complex64) * starts.astype(np.complex64))
