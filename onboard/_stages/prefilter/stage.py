"""Lowers the pulse rate to two beamwidths of Doppler, so that the filter's passband holds the beam."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from onboard._kernels.decimate import DecimatingFilter
from onboard._kernels.memory import DeviceArray
from onboard._stages.imaging.passband import (
    FEWEST_GATES,
    START_RATIO,
    STOP_RATIO,
    WIDE_BEAM_RAD,
    output_rate_hz,
)
from onboard._stages.prefilter.decimator import Decimator, PulseMetadata
from onboard._stages.prefilter.gimbal import RollGimbal
from onboard.pipeline import CompressedBlock, PrefilteredBlock, Sensor
from onboard.pipeline._blocks import first_receiver, long_axis
from onboard.pipeline._builtin import BuiltinStage, Context

_RATE_SLACK = 0.1  # a multicopter's speed can change by more than this within a second


@dataclass
class _FilteredChannel:
    sensor: Sensor
    receiver: int
    next_in: int
    next_out: int
    last_ns: int | None = None
    filter: tuple[Decimator, DecimatingFilter] | None = None
    second: int | None = None
    rate_hz: float = 0.0  # holds for that second of the clock, unless the speed outruns it


class Prefilter(BuiltinStage):
    """Decimates compressed pulses about their centroids. Those too slow to decimate pass as they are.

    Of several receivers it keeps the first, at that one's phase centre.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        _ = context.backend.decimate
        self._channels: dict[str, _FilteredChannel] = {}
        self._axes: dict[str, np.ndarray | None] = {}  # the antenna's, at each channel's last block
        self._gimbal = RollGimbal(context.backend.memory)

    def process(self, block: CompressedBlock) -> Iterator[PrefilteredBlock]:
        self.counters["in"] += block.rows
        channel, receiver = self._channels.get(block.channel), block.sensor.receiver_indices[0]
        follows = channel is not None and (channel.receiver, channel.next_in) == (receiver, block.first)
        if block.sensor.receivers_m != (0.0,) or block.sensor.dead_receivers:
            earlier_axis, self._axes[block.channel] = self._axes.get(block.channel), long_axis(block)
            block = first_receiver(block, earlier_axis if follows else None)
        block = self._gimbal.steadied(block)
        if channel is None or channel.sensor != block.sensor or not follows:
            # Skipping a pulse's number tells the next stage of the break.
            next_out = channel.next_out + 1 if channel else 0
            channel = _FilteredChannel(block.sensor, receiver, block.first, next_out)
            self._channels[block.channel] = channel
        pulses, data, passband_hz = self._filter(channel, block)
        fields = pulses._asdict() if block.pose else pulses._asdict() | {"position_m": None}
        filtered = block.unfiltered().replace(
            **fields, data=data[None], first=channel.next_out, passband_hz=passband_hz
        )
        channel.next_in += block.rows
        channel.next_out += filtered.rows
        channel.last_ns = int(block.t_ns[-1])
        self.counters["out"] += filtered.rows
        yield filtered

    def _filter(
        self, channel: _FilteredChannel, block: CompressedBlock
    ) -> tuple[PulseMetadata, DeviceArray, float]:
        """The outputs, their samples (pulses, gates), and the passband."""
        sensor, context = block.sensor, self.context
        if block.pose is None or block.beam is None or block.position_m is None:
            channel.next_out += channel.filter is not None  # its last outputs are lost
            channel.filter, never = None, np.empty(0, np.int64)
            nothing = PulseMetadata(never, never, never, np.empty(0, np.float32), np.empty((0, 3)))
            return nothing, context.allocate(0, sensor.gates), 0.0
        pulses = PulseMetadata(block.t_ns, block.t_ns, block.sent_ns, block.weight, block.position_m)
        # Each second has a whole number of outputs, so their times do not depend on when filtering began.
        second, within_ns = divmod(int(block.t_ns[0]), 10**9)
        prf_hz, factor = _prf_hz(block.t_ns, channel.last_ns), self.settings.decimation
        wanted_hz = output_rate_hz(sensor, block.pose.velocity_mps)
        outrun = not factor and abs(wanted_hz - channel.rate_hz) > _RATE_SLACK * wanted_hz
        if second != channel.second or channel.filter is None or outrun:
            channel.second, channel.rate_hz = second, wanted_hz
            if factor:
                if factor > max(prf_hz / channel.rate_hz, 1):
                    self.alert(
                        f"decimating by {factor} leaves a passband narrower than the beam",
                        f"give --decimation {max(int(prf_hz / channel.rate_hz), 1)} or less",
                    )
                channel.rate_hz = prf_hz / factor
        if factor:
            passes_by = factor == 1 or not prf_hz
        elif self.settings.has_area and sensor.az_beamwidth_rad >= WIDE_BEAM_RAD:
            passes_by = True  # the area sums them by their place, which suits any path
        else:
            passes_by = prf_hz / channel.rate_hz < (STOP_RATIO if channel.filter else START_RATIO)
        if passes_by or block.pose.hovering or sensor.gates < FEWEST_GATES:
            channel.next_out += channel.filter is not None
            channel.filter = None
            return pulses, block.data[0], math.inf
        if channel.filter is None:
            offset = block.first % factor / factor if factor else within_ns * 1e-9 * channel.rate_hz % 1
            decimator = Decimator(sensor.gates, offset=offset, factor=factor)
            channel.filter = decimator, decimator.new_filter(context.backend, context.threads)
        decimator, sums = channel.filter
        pulses, passes = decimator.push(pulses, block.beam.centroid_hz, channel.rate_hz)
        data = context.allocate(len(pulses.t_ns), sensor.gates)
        for each in passes:
            each.run(sums, block.data[0], data)
        return pulses, data, channel.rate_hz / 2


def _prf_hz(t_ns: np.ndarray, before_ns: int | None) -> float:
    if len(t_ns) > 1:
        return 1e9 * (len(t_ns) - 1) / float(t_ns[-1] - t_ns[0])
    return 0.0 if before_ns is None else 1e9 / float(t_ns[0] - before_ns)
