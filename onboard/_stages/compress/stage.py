"""The compression stage, and the `Sensor` that it describes to the stages after it."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from onboard import wire
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._stages.compress import filters, screening, waveforms
from onboard._stages.compress.survey import Survey, pick, strongest_gate
from onboard.pipeline._blocks import Echoes, Raw, Sensor
from onboard.pipeline._stage import Context, Stage

_RANGING_NS, _RANGING_PULSES = 1_000_000_000, 4
_FAR = 0.25  # of the swath: how far the window may move before the gates follow it


@dataclass
class _Channel:
    survey: Survey
    silence: screening.Silence
    correction: Any = None


@dataclass
class _Setup:
    """What holds until the epoch ends or the code's shift starts to change."""

    filter: filters.Filter
    compressor: Any
    channels: dict[str, _Channel] = field(default_factory=dict)
    sensor: Sensor | None = None
    delay_s: float = 0.0  # as sent, of the sensor's gate 0
    ranging_due_ns: int = 0


class Compress(Stage):
    """Turns each `Raw` into `Echoes`, in counts: an echo of amplitude a becomes a peak of a."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._kernels, self._memory = context.backend.compress, context.backend.memory
        self._epoch_ns: int | None = None
        self._shift: int | None = None  # None once it has been seen to vary
        self._setup: _Setup | None = None
        self._counts = Counter(clipped_samples=0, clipped_pulses=0, blank_pulses=0, interfered_pulses=0)
        self._receiver: dict[str, Any] = {}
        self._strongest_m: float | None = None

    def process(self, item: Raw) -> Iterator[Echoes]:
        rows = np.flatnonzero(item.weight).astype(np.int32)
        self.taken += len(rows)
        shifts = item.shift[rows] % np.int32(waveforms.shift_count(item.radar.waveform))
        if len(rows):
            self._prepare(item, shifts)
        if (setup := self._setup) is None or item.epoch_ns != self._epoch_ns:
            self.lost += len(rows)
            return
        data, weight, whole_gates = self.context.allocate(item.rows, setup.filter.gates), item.weight, (0, 0)
        if len(rows):
            chosen = shifts if self._shift is None else np.zeros_like(shifts)
            whole_gates, blank = self._compress(setup, item, rows, chosen, data)
            if blank.any():
                weight = weight.copy()
                weight[rows[blank]] = 0
            self.made += len(rows) - int(blank.sum())
        if not weight.all():
            edges = np.flatnonzero(np.diff(weight == 0, prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2):
                data[start:stop] = 0
        assert setup.sensor
        if item.primary and item.pose is None and item.t_ns[0] >= setup.ranging_due_ns and weight.any():
            setup.ranging_due_ns = int(item.t_ns[0]) + _RANGING_NS
            self._range(setup.sensor, data[np.flatnonzero(weight)[:_RANGING_PULSES]])
        yield Echoes(
            channel=item.channel,
            primary=item.primary,
            first=item.first,
            t_ns=item.t_ns,
            sent_ns=item.sent_ns,
            weight=weight,
            pose=item.pose,
            position_m=item.position_m,
            sensor=setup.sensor,
            whole_gates=whole_gates if len(rows) else (0, setup.filter.gates),
            data=data,
        )

    def figures(self) -> dict[str, Any]:
        chosen = self._setup.filter if self._setup else None
        sizes = {"fft_points": chosen.spectra.shape[1], "gates": chosen.gates} if chosen else {}
        return {**sizes, **self._counts, **self._receiver, "strongest_echo_m": self._strongest_m}

    def _prepare(self, item: Raw, shifts: np.ndarray) -> None:
        """Design afresh for a new epoch, or when a shift that seemed fixed is not."""
        if item.epoch_ns != self._epoch_ns:
            fixed = (shifts == shifts[0]).all() and (len(shifts) > 2 or shifts[0] == 0)
            self._epoch_ns, self._shift = item.epoch_ns, int(shifts[0]) if fixed else None
        elif self._shift is not None and (shifts != self._shift).any():
            self._shift = None
        else:
            return
        radar, settings, self._setup = item.radar, self.context.settings, None
        long = settings.range_filter == "long"
        if long and not isinstance(radar.waveform, wire.BinaryPhase):
            self.note("the long range filter is only for binary phase codes, so the short one is used")
        try:
            chosen = filters.design(
                radar.waveform, radar.sample_rate_hz, item.samples, self._shift, settings.weighting, long
            )
        except filters.Unusable as error:
            self.note(f"pulses are lost: {error}")
            return
        mixer = _mixer(radar, np.arange(item.samples) / radar.sample_rate_hz) if radar.if_hz else None
        # A converter's top code is one short of its full scale, and front-ends state either.
        clip_counts = (radar.full_scale_counts or math.inf) - (item.pieces[0].dtype == np.int16)
        self._setup = _Setup(
            chosen, self._kernels.Compressor(chosen.spectra, item.samples, mixer, clip_counts)
        )

    def _compress(
        self, setup: _Setup, item: Raw, rows: np.ndarray, chosen: np.ndarray, data: Any
    ) -> tuple[tuple[int, int], np.ndarray]:
        """Fill `rows` of `data`. Gives the whole gates, and which of those rows are to carry no weight."""
        channel = self._surveyed(setup, item)
        delays, astray, whole_gates = self._window(setup, item, item.delay_s[rows])
        gains = 10 ** (item.attenuation_db[rows] / 20)
        scales = gains * _mixer(item.radar, item.delay_s[rows]) if item.radar.if_hz else gains
        tables = rows, chosen, delays, scales.astype(np.complex64)

        def run(pieces: list[np.ndarray], *tables: np.ndarray) -> np.ndarray:
            return setup.compressor.run(
                pieces, channel.correction, *tables, whole_gates, data, self.context.threads
            )

        power, peak, clipped = levels = run(item.pieces, *tables)
        usual = (gains == gains[0]).all() and not astray.any() and screening.ordinary(levels)
        if usual and (item.pose is None or channel.silence.rules_out(*usual, float(gains[0]))):
            return whole_gates, astray
        if clipped.any():
            self._counts.update(clipped_samples=int(clipped.sum()), clipped_pulses=int((clipped > 0).sum()))
            self.note("some samples reach full_scale_counts, which distorts echoes: add attenuation")
        blank = screening.empty(power, peak, item.pieces)
        hit, limits = screening.outliers(peak, gains, blank, setup.filter.span)
        if len(hit):
            pulses = pick(item.pieces, hit)
            cut = screening.cut_bursts(pulses, limits, channel.survey.offset, setup.filter.span)
            if cut.any():
                power[hit[cut]] = run([pulses[cut]], *(table[hit[cut]] for table in tables))[0]
            astray[screening.jammed(hit[~cut])] = True
            self._counts["interfered_pulses"] += int((cut | astray[hit]).sum())
        if item.pose is not None:
            blank |= channel.silence.find(
                power, gains, ~(blank | astray), lambda p: self._pair(data, rows, p)
            )
        self._counts["blank_pulses"] += int(blank.sum())
        return whole_gates, blank | astray

    def _surveyed(self, setup: _Setup, item: Raw) -> _Channel:
        if item.channel not in setup.channels:
            speckled = self._shift is not None and isinstance(
                item.radar.waveform, wire.BinaryPhase | wire.Replica
            )
            survey = Survey(item.samples, setup.filter.resolution, speckled)
            setup.channels[item.channel] = _Channel(survey, screening.Silence(item.samples, setup.filter))
        channel = setup.channels[item.channel]
        if channel.survey.update(item):
            balance = channel.survey.balance(bool(item.radar.conjugate))
            tones = channel.survey.tones.conj() if item.radar.conjugate else channel.survey.tones
            channel.correction = setup.compressor.correction(balance, tones)
            if len(tones):
                self.note("narrowband interference was found and taken out")
            if item.primary:
                self._receiver = channel.survey.figures(item.radar.sample_rate_hz)
        return channel

    def _window(
        self, setup: _Setup, item: Raw, delays_s: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
        """Each pulse's delay in gates from the sensor's, which are too far off, and the whole gates."""
        rate_hz, gates = item.radar.sample_rate_hz, setup.filter.gates
        if setup.sensor and (delays_s == setup.delay_s).all():
            return np.zeros(len(delays_s), np.float32), np.zeros(len(delays_s), bool), (0, gates)
        middle_s = float(np.sort(delays_s)[len(delays_s) // 2])
        if not setup.sensor or (item.primary and abs(middle_s - setup.delay_s) * rate_hz > _FAR * gates):
            own_s = self.context.settings.rx_delay_s
            own_s = item.radar.rx_delay_s or 0.0 if own_s is None else own_s
            setup.sensor = describe(item.radar, setup.filter, item.epoch_ns, middle_s - own_s)
            setup.delay_s = middle_s
        delays = np.round((delays_s - setup.delay_s) * rate_hz, 4)
        astray = np.abs(delays) > 1.5 * _FAR * gates
        if astray.all():
            self.note(f"{item.channel} pulses are lost: their delay_s is far from the first channel's")
        self.lost += int(astray.sum())
        delays[astray] = 0
        low = max(math.ceil(delays.max()), 0)
        return delays.astype(np.float32), astray, (low, max(low, gates + min(math.floor(delays.min()), 0)))

    def _range(self, sensor: Sensor, rows: Any) -> None:
        """On the bench, a target at a known range thus shows the receiver's delay."""
        self._strongest_m = round(
            sensor.near_m + sensor.gate_m * strongest_gate(self._memory.to_host(rows)), 2
        )

    def _pair(self, data: Any, rows: np.ndarray, pulse: int) -> np.ndarray:
        """A compressed pulse and its neighbour, on the host."""
        first = max(min(pulse, len(rows) - 2), 0)
        return np.concatenate([self._memory.to_host(data[row : row + 1]) for row in rows[first : first + 2]])


def _mixer(radar: wire.Radar, times_s: np.ndarray) -> np.ndarray:
    """What moves the band to zero, once a mirrored spectrum has been turned back."""
    return np.exp((2j if radar.conjugate else -2j) * np.pi * (radar.if_hz or 0.0) * times_s)


def describe(radar: wire.Radar, chosen: filters.Filter, epoch_ns: int, delay_s: float) -> Sensor:
    """The sensor whose gate 0 holds the echo that took `delay_s` to return."""
    wavelength_m, gate_m = (
        SPEED_OF_LIGHT_MPS / radar.carrier_hz,
        SPEED_OF_LIGHT_MPS / (2 * radar.sample_rate_hz),
    )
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
        near_m=delay_s * SPEED_OF_LIGHT_MPS / 2,
        gate_m=gate_m,
        gates=chosen.gates,
        bandwidth_hz=chosen.bandwidth * radar.sample_rate_hz,
        resolution_m=chosen.resolution * gate_m,
        range_area_m=chosen.area * gate_m,
        gain=gain,
    )
