"""The compression stage, and the `Sensor` that it describes to the stages after it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from onboard import wire
from onboard._stages.base import Context, Stage
from onboard._stages.compress import filters
from onboard._stages.items import Echoes, Raw, Sensor

_LIGHT_MPS = 299_792_458.0


class Compress(Stage):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._key: Any = None

    def process(self, item: Raw) -> Iterator[Echoes]:
        import scipy.fft

        radar, settings = item.radar, self.context.settings
        present = np.flatnonzero(item.weight)
        if not len(present):
            return
        self.taken += len(present)
        chips = len(getattr(radar.waveform, "chips", "."))
        shifts = item.shift[present] % chips
        rx = settings.rx_delay_s if settings.rx_delay_s is not None else radar.rx_delay_s or 0.0
        if self._key != item.epoch_ns:
            shift = None if shifts.any() else 0
            try:
                self._filter = filters.design(
                    radar.waveform, radar.sample_rate_hz, item.samples, shift, settings.weighting, False
                )
            except filters.Unusable as error:
                self.note(str(error))
                self.lost += len(present)
                return
            self._key, self._delay_s = item.epoch_ns, float(item.delay_s[present[0]])
            self._sensor = describe(radar, self._filter, item.epoch_ns, self._delay_s - rx)
        f = self._filter
        x = np.concatenate(item.pieces).astype(np.float32).view(np.complex64)[..., 0]
        if radar.if_hz:
            tau = item.delay_s[present, None] + np.arange(item.samples) / radar.sample_rate_hz
            x *= np.exp(-2j * np.pi * radar.if_hz * tau)
        n = f.spectra.shape[1]
        x = scipy.fft.fft(x.conj() if radar.conjugate else x, n)
        x *= f.spectra[shifts % len(f.spectra)]
        offsets = (item.delay_s[present] - self._delay_s) * radar.sample_rate_hz
        if offsets.any():
            x *= np.exp(-2j * np.pi * np.outer(offsets, scipy.fft.fftfreq(n)))
        low, high = (
            max(math.ceil(offsets.max()), 0),
            max(min(f.gates + math.floor(offsets.min()), f.gates), 0),
        )
        data = self.context.allocate(item.rows, f.gates)
        data[:] = 0
        data[present, low:high] = scipy.fft.ifft(x, overwrite_x=True)[:, low:high] * 10 ** (
            item.attenuation_db[present, None] / 20
        )
        self.made += len(present)
        yield Echoes(
            channel=item.channel,
            primary=item.primary,
            first=item.first,
            t_ns=item.t_ns,
            sent_ns=item.sent_ns,
            weight=item.weight,
            pose=item.pose,
            position_m=item.position_m,
            sensor=self._sensor,
            whole_gates=(low, high),
            data=data,
        )


def describe(radar: wire.Radar, chosen: filters.Filter, epoch_ns: int, delay_s: float) -> Sensor:
    """The sensor whose gate 0 holds the echo that took `delay_s` to return."""
    wavelength_m, gate_m = _LIGHT_MPS / radar.carrier_hz, _LIGHT_MPS / (2 * radar.sample_rate_hz)
    gain = None
    if link := radar.calibration:
        power_w = link.peak_power_w * 10 ** ((2 * link.gain_db - link.loss_db) / 10)
        gain = link.counts_per_sqrt_w**2 * power_w * wavelength_m**2 / (4 * math.pi) ** 3
    return Sensor(
        epoch_ns=epoch_ns,
        wavelength_m=wavelength_m,
        side=1 if radar.look == "right" else -1,
        az_beamwidth_rad=math.radians(radar.az_beamwidth_deg),
        el_beamwidth_rad=math.radians(radar.el_beamwidth_deg),
        el_boresight_rad=math.radians(radar.el_boresight_deg),
        squint_rad=None if radar.squint_deg is None else math.radians(radar.squint_deg),
        spot=radar.spot,
        near_m=delay_s * _LIGHT_MPS / 2,
        gate_m=gate_m,
        gates=chosen.gates,
        bandwidth_hz=chosen.bandwidth * radar.sample_rate_hz,
        resolution_m=chosen.resolution * gate_m,
        range_area_m=chosen.area * gate_m,
        gain=gain,
    )
