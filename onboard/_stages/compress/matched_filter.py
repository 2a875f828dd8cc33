"""Pulse compression, with the receiver's impairments taken out.

Only gates that hold a whole echo are kept. The correlation is linear, so an echo that one edge of the
window cuts off leaves nothing at the other. Gain steps, a mirrored spectrum and an intermediate
frequency are undone. If `delay_s` varies, each pulse is moved onto the same gates, to a fraction of a
sample. The gates follow once the window has moved by a quarter of the swath, which starts a new strip.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from onboard import wire
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._kernels.pending import Pausing
from onboard._stages.compress import baseband, filters, planning, screening, waveforms
from onboard._stages.compress.dead_receivers import DeadReceivers
from onboard._stages.compress.hidden_lines import MAX_LINES
from onboard._stages.compress.impairments import ImpairmentEstimator, gather_pulses
from onboard._stages.compress.ranging import StrongestEcho
from onboard._stages.compress.window import is_real, middle_delay_s, receiver_delay_s
from onboard.pipeline import CompressedBlock, RawBlock, Sensor
from onboard.pipeline._blocks import timing
from onboard.pipeline._builtin import BuiltinStage
from onboard.wire._messages import receivers_m

_WINDOW_SLACK = 0.25  # of the swath: how far the window may move before the gates follow it


@dataclass
class _ChannelState:
    impairments: ImpairmentEstimator
    dropouts: screening.DropoutDetector
    correction: Any = None  # as the compressor takes it


@dataclass
class _CompressionState:
    """What holds until the epoch ends or the code's shift starts to change."""

    filter: filters.RangeFilter
    compressor: Any
    channels: dict[tuple[str, int], _ChannelState] = field(default_factory=dict)  # with the receiver
    sensor: Sensor | None = None
    delay_s: float = 0.0  # as sent, of the sensor's gate 0


class _PulseTables(NamedTuple):
    """An entry for each pulse that is present. The kernel takes the first four."""

    rows: np.ndarray
    filters: np.ndarray
    delays: np.ndarray
    scales: np.ndarray
    gains: np.ndarray
    outside: np.ndarray  # whether its window is too far from the gates


class MatchedFilter:
    def __init__(self, stage: BuiltinStage, dead: DeadReceivers) -> None:
        self._dead = dead
        self._stage, self.context, self.settings = stage, stage.context, stage.settings
        self._kernels, self._memory = stage.context.backend.compress, stage.context.backend.memory
        self._epoch_ns: int | None = None
        self._shift: int | None = None  # None once it has been seen to vary
        self._state: _CompressionState | None = None
        self._baseband: tuple[int, baseband.BasebandPlan] | None = None  # with its epoch
        self._receiver_gauges: dict[str, Any] = {}
        self._strongest = StrongestEcho(self._memory)
        self._resumed_near_m: float | None = None

    def resume(self, near_m: float) -> None:
        """Carry on from another run's gates, which began at `near_m`. Call it before the first block."""
        self._resumed_near_m = near_m

    def process(self, block: RawBlock) -> Iterator[Any]:
        rows = np.flatnonzero(block.weight).astype(np.int32)
        self._stage.counters["in"] += len(rows)
        if self.settings.ranges_m or is_real(block) or (self._baseband and not len(rows)):
            try:
                block = self._at_baseband(block)
            except filters.FilterDesignError as error:
                self._stage.alert(*planning.loss_alert(error))
                self._stage.counters["lost"] += len(rows)
                return
        shifts = block.shift[rows] % np.int32(waveforms.shift_count(block.radar.waveform))
        if len(rows):
            self._prepare(block, shifts)
        if (state := self._state) is None or block.epoch_ns != self._epoch_ns:
            self._stage.counters["lost"] += len(rows)
            return
        gates, receivers = state.filter.gates, len(receivers_m(block.radar))
        data, weight, whole_gates = (
            self.context.allocate(receivers, block.rows, gates),
            block.weight,
            (0, gates),
        )
        if len(rows):
            filter_rows = shifts if self._shift is None else np.zeros_like(shifts)
            whole_gates, blank = yield from self._compress(state, block, rows, filter_rows, data)
            if blank.any():
                weight = weight.copy()
                weight[rows[blank]] = 0
            self._stage.counters["out"] += len(rows) - int(blank.sum())
        for receiver in range(receivers):
            screening.clear_absent_rows(data[receiver], weight)
        assert state.sensor
        echoes = CompressedBlock(
            **timing(block, weight=weight), sensor=state.sensor, whole_gates=whole_gates, data=data
        )
        echoes = self._dead.left_out(echoes)
        if block.pose is None:
            self._strongest.update(echoes)
        yield echoes

    def finish(self) -> Iterable[CompressedBlock]:
        return ()

    def gauges(self) -> dict[str, Any]:
        state = self._state
        sizes = {"fft_points": state.filter.spectra.shape[1], "gates": state.filter.gates} if state else {}
        return {**sizes, **self._receiver_gauges, "strongest_echo_m": self._strongest.range_m}

    def _at_baseband(self, block: RawBlock) -> RawBlock:
        """The block with complex samples, and only those that the wanted ranges need."""
        delay_s, real = middle_delay_s(block), is_real(block)
        if not self._baseband or self._baseband[0] != block.epoch_ns:
            if not block.batches:
                return block
            plan = baseband.plan_baseband(block.radar, block.samples, real, delay_s, self.settings)
            self._baseband = block.epoch_ns, plan
        if real:  # only as they come do the samples show that they are clipped
            limit = screening.clip_counts(block)
            clipped = [
                sum(screening.clipped_samples(each, limit) for each in batch) for batch in block.batches
            ]
            screening.count_clipped(self._stage, np.concatenate(clipped))
        return baseband.to_baseband(self._baseband[1], block, delay_s)

    def _prepare(self, block: RawBlock, shifts: np.ndarray) -> None:
        """Design afresh for a new epoch, or when a shift that seemed fixed is not."""
        if block.epoch_ns != self._epoch_ns:
            if self._epoch_ns is not None:
                self._resumed_near_m = None
            self._epoch_ns, self._shift = block.epoch_ns, planning.fixed_shift(shifts)
        elif self._shift is not None and (shifts != self._shift).any():
            self._shift = None
        else:
            return
        radar, settings, self._state = block.radar, self.settings, None
        if settings.range_filter == "long" and not isinstance(radar.waveform, wire.BinaryPhase):
            self._stage.alert(
                "the long range filter is only for binary phase codes, so the short one is used",
                "leave --range-filter out",
            )
        try:
            range_filter = planning.design_filter(block, self._shift, settings)
        except filters.FilterDesignError as error:
            self._stage.alert(*planning.loss_alert(error))
            return
        mixer = _mixer(radar, np.arange(block.samples) / radar.sample_rate_hz) if radar.if_hz else None
        clip_counts = screening.clip_counts(block)
        self._state = _CompressionState(
            range_filter, self._kernels.Compressor(range_filter.spectra, block.samples, mixer, clip_counts)
        )

    def _compress(
        self, state: _CompressionState, block: RawBlock, rows: np.ndarray, filter_rows: np.ndarray, data: Any
    ) -> Pausing[tuple[tuple[int, int], np.ndarray]]:
        """Fill `rows` of `data`. Gives the whole gates, and which of those rows are to carry no weight."""
        delays, outside, whole_gates = self._align(state, block, block.delay_s[rows])
        gains = 10 ** (block.attenuation_db[rows] / 20)
        scales = gains * _mixer(block.radar, block.delay_s[rows]) if block.radar.if_hz else gains
        pulses = _PulseTables(rows, filter_rows, delays, scales.astype(np.complex64), gains, outside)
        found = []
        for receiver in range(len(data)):
            faults = yield from self._filter(state, block, receiver, pulses, whole_gates, data[receiver])
            found.append(faults)
        if all(faults is None for faults in found):
            return whole_gates, outside
        sound = screening.PulseFaults(*np.zeros((5, len(rows)), bool))
        each = [sound if faults is None else faults for faults in found]
        unsound = np.array([faults.unsound for faults in each])
        deciding = screening.deciding_receivers(unsound, self._dead.indices)
        for receiver in set(range(len(data))) - set(deciding):
            weight = np.zeros(block.rows)
            weight[rows] = ~unsound[receiver]
            screening.clear_absent_rows(data[receiver], weight)
        screening.report(self._stage, [each[receiver] for receiver in deciding])
        return whole_gates, unsound[deciding].any(axis=0) | outside

    def _filter(
        self,
        state: _CompressionState,
        block: RawBlock,
        receiver: int,
        pulses: _PulseTables,
        whole_gates: tuple[int, int],
        data: Any,
    ) -> Pausing[screening.PulseFaults | None]:
        """Compress one receiver's pulses into `data`. Gives their faults, or None if there are none."""
        channel, batches = self._channel(state, block, receiver), [batch[receiver] for batch in block.batches]
        *tables, gains, outside = pulses

        def run(batches: list[np.ndarray], *tables: np.ndarray) -> Pausing[np.ndarray]:
            arguments = batches, channel.correction, *tables, whole_gates, data, self.context.threads
            return self.context.backend.awaited(state.compressor.run(*arguments))

        power, peak, clipped = levels = yield from run(batches, *tables)
        clean = (gains == gains[0]).all() and not outside.any() and screening.clean_levels(levels)
        if clean and (block.pose is None or channel.dropouts.rules_out(*clean, float(gains[0]))):
            return None
        empty, echo_samples = screening.empty(power, peak, batches), state.filter.echo_samples
        interfered, rejected, silent = np.zeros_like(empty), outside.copy(), np.zeros_like(empty)
        hit, limits = screening.outliers(peak, gains, empty, echo_samples)
        if len(hit):
            struck = gather_pulses(batches, hit)
            repaired = screening.blank_bursts(struck, limits, channel.impairments.offset, echo_samples)
            if repaired.any():
                again = yield from run([struck[repaired]], *(table[hit[repaired]] for table in tables))
                power[hit[repaired]] = again[0]
            rejected[screening.jammed(hit[~repaired])] = True
            interfered[hit] = repaired | rejected[hit]
        if block.pose is not None:
            usable = ~(empty | rejected)
            silent = channel.dropouts.find(power, gains, usable, lambda p: self._pair(data, pulses.rows, p))
        return screening.PulseFaults(clipped, empty, interfered, rejected, silent)

    def _channel(self, state: _CompressionState, block: RawBlock, receiver: int) -> _ChannelState:
        """The state of the block's channel in one receiver, with its correction brought up to date."""
        radar, key = block.radar, (block.channel, receiver)
        if key not in state.channels:
            ragged = self._shift is not None and isinstance(radar.waveform, wire.BinaryPhase | wire.Replica)
            state.channels[key] = _ChannelState(
                ImpairmentEstimator(block.samples, state.filter.resolution_gates, ragged),
                screening.DropoutDetector(block.samples, state.filter),
            )
        channel = state.channels[key]
        estimator, before = channel.impairments, channel.impairments.removed
        if estimator.update(block, receiver):
            interference = estimator.interference
            tables = np.array([interference.tones, interference.probes])
            channel.correction = state.compressor.correction(
                estimator.balance(bool(radar.conjugate)), *(tables.conj() if radar.conjugate else tables)
            )
            if estimator.removed != before:  # the power will drop, though the transmitter is on
                channel.dropouts.forget()
            if receiver not in self._dead.indices:
                self._alert_on(estimator)
            if block.primary and receiver == self._dead.first_live(len(block.batches[0])):
                self._receiver_gauges = estimator.gauges(radar.sample_rate_hz)
        return channel

    def _alert_on(self, estimator: ImpairmentEstimator) -> None:
        if estimator.interference.lines:
            self._stage.alert(
                "narrowband interference was found and taken out",
                "interference_hz in the figures of compress says where to look for its source",
            )
        if estimator.interference.crowded:
            self._stage.alert(
                f"there are more than {MAX_LINES} interfering tones, so the weaker ones stay in the image",
                "shield or filter the receiver",
            )
        if estimator.lopsided:
            self._stage.alert(
                "I and Q differ by too much to be corrected, so the image has ghosts",
                "check that both channels work, and that the samples are complex",
            )

    def _align(
        self, state: _CompressionState, block: RawBlock, delays_s: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
        """Each pulse's delay in gates from the sensor's, whether it is too far off, and the whole gates."""
        rate_hz, gates = block.radar.sample_rate_hz, state.filter.gates
        if state.sensor and (delays_s == state.delay_s).all():
            return np.zeros(len(delays_s), np.float32), np.zeros(len(delays_s), bool), (0, gates)
        middle_s = float(np.sort(delays_s)[len(delays_s) // 2])
        if not state.sensor:
            self._place_gates(state, block, middle_s, self._resumed_near_m)
        if block.primary and abs(middle_s - state.delay_s) * rate_hz > _WINDOW_SLACK * gates:
            self._place_gates(state, block, middle_s)
        delays = np.round((delays_s - state.delay_s) * rate_hz, 4)
        outside = np.abs(delays) > 1.5 * _WINDOW_SLACK * gates
        if outside.any():
            self._stage.alert(
                f"{block.channel} pulses are lost: their delay_s is far from the first channel's usual one",
                "keep all range windows within a quarter of the swath of each other",
            )
        self._stage.counters["lost"] += int(outside.sum())
        delays[outside] = 0
        low = max(math.ceil(delays.max()), 0)
        return delays.astype(np.float32), outside, (low, max(low, gates + min(math.floor(delays.min()), 0)))

    def _place_gates(
        self, state: _CompressionState, block: RawBlock, delay_s: float, near_m: float | None = None
    ) -> None:
        """Put gate 0 at a delay as it is sent, or at the range `near_m` if that is given."""
        rx_delay_s = receiver_delay_s(block.radar, self.settings)
        if near_m is not None:  # as a step, which is exactly 0 if the window has not moved
            delay_s += 2 * (near_m - (delay_s - rx_delay_s) * SPEED_OF_LIGHT_MPS / 2) / SPEED_OF_LIGHT_MPS
        state.sensor, state.delay_s = planning.sensor_at(block, state.filter, delay_s - rx_delay_s), delay_s

    def _pair(self, data: Any, rows: np.ndarray, pulse: int) -> np.ndarray:
        """A compressed pulse and its neighbour, on the host."""
        first = max(min(pulse, len(rows) - 2), 0)
        return np.concatenate([self._memory.to_host(data[row : row + 1]) for row in rows[first : first + 2]])


def _mixer(radar: wire.Radar, times_s: np.ndarray) -> np.ndarray:
    """What moves the band to zero, once a mirrored spectrum has been turned back."""
    return np.exp((2j if radar.conjugate else -2j) * np.pi * (radar.if_hz or 0.0) * times_s)
