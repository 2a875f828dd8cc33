"""The compression stage, and the `Sensor` that it describes to the stages after it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from onboard import wire
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._stages.compress import filters, screening, waveforms
from onboard._stages.compress.survey import Survey, pick, strongest_gate
from onboard.pipeline import CompressedBlock, RawBlock, Sensor
from onboard.pipeline._blocks import describe_sensor, timing
from onboard.pipeline._builtin import BuiltinStage, Context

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


class Compress(BuiltinStage):
    """Turns each `RawBlock` into `CompressedBlock`, in counts: an echo of amplitude a becomes a peak of a."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._kernels, self._memory = context.backend.compress, context.backend.memory
        self._epoch_ns: int | None = None
        self._shift: int | None = None  # None once it has been seen to vary
        self._setup: _Setup | None = None
        self.counters.update(clipped_samples=0, clipped_pulses=0, blank_pulses=0, interfered_pulses=0)
        self._receiver: dict[str, Any] = {}
        self._strongest_m: float | None = None
        self._resumed_near_m: float | None = None

    def resume(self, near_m: float) -> None:
        """Carry on from another run's gates, which began at `near_m`. Call it before the first block."""
        self._resumed_near_m = near_m

    def process(self, block: RawBlock) -> Iterator[CompressedBlock]:
        rows = np.flatnonzero(block.weight).astype(np.int32)
        self.counters["in"] += len(rows)
        shifts = block.shift[rows] % np.int32(waveforms.shift_count(block.radar.waveform))
        if len(rows):
            self._prepare(block, shifts)
        if (setup := self._setup) is None or block.epoch_ns != self._epoch_ns:
            self.counters["lost"] += len(rows)
            return
        data, weight, whole_gates = (
            self.context.allocate(block.rows, setup.filter.gates),
            block.weight,
            (0, 0),
        )
        if len(rows):
            chosen = shifts if self._shift is None else np.zeros_like(shifts)
            whole_gates, blank = self._compress(setup, block, rows, chosen, data)
            if blank.any():
                weight = weight.copy()
                weight[rows[blank]] = 0
            self.counters["out"] += len(rows) - int(blank.sum())
        if not weight.all():
            edges = np.flatnonzero(np.diff(weight == 0, prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2):
                data[start:stop] = 0
        assert setup.sensor
        if block.primary and block.pose is None and block.t_ns[0] >= setup.ranging_due_ns and weight.any():
            setup.ranging_due_ns = int(block.t_ns[0]) + _RANGING_NS
            self._range(setup.sensor, data[np.flatnonzero(weight)[:_RANGING_PULSES]])
        yield CompressedBlock(
            **timing(block, weight=weight),
            sensor=setup.sensor,
            whole_gates=whole_gates if len(rows) else (0, setup.filter.gates),
            data=data[None],
        )

    def gauges(self) -> dict[str, Any]:
        chosen = self._setup.filter if self._setup else None
        sizes = {"fft_points": chosen.spectra.shape[1], "gates": chosen.gates} if chosen else {}
        return {**sizes, **self._receiver, "strongest_echo_m": self._strongest_m}

    def _prepare(self, block: RawBlock, shifts: np.ndarray) -> None:
        """Design afresh for a new epoch, or when a shift that seemed fixed is not."""
        if block.epoch_ns != self._epoch_ns:
            if self._epoch_ns is not None:
                self._resumed_near_m = None
            fixed = (shifts == shifts[0]).all() and (len(shifts) > 2 or shifts[0] == 0)
            self._epoch_ns, self._shift = block.epoch_ns, int(shifts[0]) if fixed else None
        elif self._shift is not None and (shifts != self._shift).any():
            self._shift = None
        else:
            return
        radar, settings, self._setup = block.radar, self.context.settings, None
        long = settings.range_filter == "long"
        if long and not isinstance(radar.waveform, wire.BinaryPhase):
            self.alert("the long range filter is only for binary phase codes, so the short one is used")
        try:
            chosen = filters.design(
                radar.waveform, radar.sample_rate_hz, block.samples, self._shift, settings.weighting, long
            )
        except filters.Unusable as error:
            self.alert(f"pulses are lost: {error}")
            return
        mixer = _mixer(radar, np.arange(block.samples) / radar.sample_rate_hz) if radar.if_hz else None
        # A converter's top code is one short of its full scale, and front-ends state either.
        clip_counts = (radar.full_scale_counts or math.inf) - (block.batches[0].dtype == np.int16)
        self._setup = _Setup(
            chosen, self._kernels.Compressor(chosen.spectra, block.samples, mixer, clip_counts)
        )

    def _compress(
        self, setup: _Setup, block: RawBlock, rows: np.ndarray, chosen: np.ndarray, data: Any
    ) -> tuple[tuple[int, int], np.ndarray]:
        """Fill `rows` of `data`. Gives the whole gates, and which of those rows are to carry no weight."""
        channel, pieces = self._surveyed(setup, block), [batch[0] for batch in block.batches]
        delays, astray, whole_gates = self._window(setup, block, block.delay_s[rows])
        gains = 10 ** (block.attenuation_db[rows] / 20)
        scales = gains * _mixer(block.radar, block.delay_s[rows]) if block.radar.if_hz else gains
        tables = rows, chosen, delays, scales.astype(np.complex64)

        def run(pieces: list[np.ndarray], *tables: np.ndarray) -> np.ndarray:
            return setup.compressor.run(
                pieces, channel.correction, *tables, whole_gates, data, self.context.threads
            )

        power, peak, clipped = levels = run(pieces, *tables)
        usual = (gains == gains[0]).all() and not astray.any() and screening.ordinary(levels)
        if usual and (block.pose is None or channel.silence.rules_out(*usual, float(gains[0]))):
            return whole_gates, astray
        if clipped.any():
            self.counters.update(clipped_samples=int(clipped.sum()), clipped_pulses=int((clipped > 0).sum()))
            self.alert("some samples reach full_scale_counts, which distorts echoes: add attenuation")
        blank = screening.empty(power, peak, pieces)
        hit, limits = screening.outliers(peak, gains, blank, setup.filter.span)
        if len(hit):
            pulses = pick(pieces, hit)
            cut = screening.cut_bursts(pulses, limits, channel.survey.offset, setup.filter.span)
            if cut.any():
                power[hit[cut]] = run([pulses[cut]], *(table[hit[cut]] for table in tables))[0]
            astray[screening.jammed(hit[~cut])] = True
            self.counters["interfered_pulses"] += int((cut | astray[hit]).sum())
        if block.pose is not None:
            blank |= channel.silence.find(
                power, gains, ~(blank | astray), lambda p: self._pair(data, rows, p)
            )
        self.counters["blank_pulses"] += int(blank.sum())
        return whole_gates, blank | astray

    def _surveyed(self, setup: _Setup, block: RawBlock) -> _Channel:
        if block.channel not in setup.channels:
            speckled = self._shift is not None and isinstance(
                block.radar.waveform, wire.BinaryPhase | wire.Replica
            )
            survey = Survey(block.samples, setup.filter.resolution, speckled)
            setup.channels[block.channel] = _Channel(survey, screening.Silence(block.samples, setup.filter))
        channel = setup.channels[block.channel]
        if channel.survey.update(block):
            balance = channel.survey.balance(bool(block.radar.conjugate))
            tones = channel.survey.tones.conj() if block.radar.conjugate else channel.survey.tones
            channel.correction = setup.compressor.correction(balance, tones)
            if len(tones):
                self.alert("narrowband interference was found and taken out")
            if block.primary:
                self._receiver = channel.survey.figures(block.radar.sample_rate_hz)
        return channel

    def _window(
        self, setup: _Setup, block: RawBlock, delays_s: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
        """Each pulse's delay in gates from the sensor's, which are too far off, and the whole gates."""
        rate_hz, gates = block.radar.sample_rate_hz, setup.filter.gates
        if setup.sensor and (delays_s == setup.delay_s).all():
            return np.zeros(len(delays_s), np.float32), np.zeros(len(delays_s), bool), (0, gates)
        middle_s = float(np.sort(delays_s)[len(delays_s) // 2])
        if not setup.sensor:
            self._lay_gates(setup, block, middle_s, self._resumed_near_m)
        if block.primary and abs(middle_s - setup.delay_s) * rate_hz > _FAR * gates:
            self._lay_gates(setup, block, middle_s)
        delays = np.round((delays_s - setup.delay_s) * rate_hz, 4)
        astray = np.abs(delays) > 1.5 * _FAR * gates
        if astray.all():
            self.alert(f"{block.channel} pulses are lost: their delay_s is far from the first channel's")
        self.counters["lost"] += int(astray.sum())
        delays[astray] = 0
        low = max(math.ceil(delays.max()), 0)
        return delays.astype(np.float32), astray, (low, max(low, gates + min(math.floor(delays.min()), 0)))

    def _lay_gates(self, setup: _Setup, block: RawBlock, delay_s: float, near_m: float | None = None) -> None:
        """Put gate 0 at a delay as it is sent, or at the range `near_m` if that is given."""
        radar, chosen = block.radar, setup.filter
        rx_delay_s = radar.rx_delay_s or 0.0 if self.settings.rx_delay_s is None else self.settings.rx_delay_s
        if near_m is not None:  # as a step, which is exactly 0 if the window has not moved
            delay_s += 2 * (near_m - (delay_s - rx_delay_s) * SPEED_OF_LIGHT_MPS / 2) / SPEED_OF_LIGHT_MPS
        response = chosen.bandwidth * radar.sample_rate_hz, chosen.resolution, chosen.area
        setup.sensor = describe_sensor(radar, block.epoch_ns, delay_s - rx_delay_s, chosen.gates, *response)
        setup.delay_s = delay_s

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
