"""Lowers the pulse rate to what the beam's Doppler band needs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from onboard._stages.prefilter.decimator import FEWEST_GATES, Decimator, Rows
from onboard.pipeline import CompressedBlock, PrefilteredBlock, Sensor
from onboard.pipeline._builtin import BuiltinStage, Context

_BEAMWIDTHS = 2  # of Doppler, in the output rate
# The pulse rate over the output rate at which filtering starts and stops; apart, so as not to flutter.
_START_RATIO, _STOP_RATIO = 1.6, 1.25


@dataclass
class _Channel:
    sensor: Sensor
    next_in: int
    next_out: int
    last_ns: int | None = None
    decimator: Decimator | None = None
    second: int | None = None
    rate_hz: int = 0  # holds for that second of the clock


class Prefilter(BuiltinStage):
    """Decimates compressed pulses about their centroids. Those too slow to decimate pass as they are."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        _ = context.backend.decimate
        self._channels: dict[str, _Channel] = {}

    def process(self, item: CompressedBlock) -> Iterator[PrefilteredBlock]:
        self.counters["in"] += item.rows
        channel = self._channels.get(item.channel)
        if channel is None or channel.sensor != item.sensor or channel.next_in != item.first:
            # Skipping a row's number tells the next stage of the break.
            next_out = channel.next_out + 1 if channel else 0
            channel = self._channels[item.channel] = _Channel(item.sensor, item.first, next_out)
        rows, passband_hz = self._filter(channel, item)
        block = PrefilteredBlock(
            t_ns=rows.t_ns,
            last_pulse_ns=rows.last_pulse_ns,
            sent_ns=rows.sent_ns,
            weight=rows.weight,
            position_m=None if item.pose is None else rows.position_m,
            data=rows.data[None],
            channel=item.channel,
            primary=item.primary,
            first=channel.next_out,
            pose=item.pose,
            sensor=item.sensor,
            whole_gates=item.whole_gates,
            beam=item.beam,
            passband_hz=passband_hz,
            pulses=int(np.count_nonzero(item.weight)),
        )
        channel.next_in += item.rows
        channel.next_out += block.rows
        channel.last_ns = int(item.t_ns[-1])
        self.counters["out"] += block.rows
        yield block

    def _filter(self, channel: _Channel, item: CompressedBlock) -> tuple[Rows, float]:
        if item.pose is None or item.beam is None or item.position_m is None:
            channel.decimator, never = None, np.empty(0, np.int64)
            nothing = self.context.allocate(0, item.sensor.gates)
            return Rows(never, never, never, np.empty(0, np.float32), np.empty((0, 3)), nothing), 0.0
        rows = Rows(item.t_ns, item.t_ns, item.sent_ns, item.weight, item.position_m, item.data[0])
        # Each second has a whole number of rows, so their times do not depend on when filtering began.
        second, within_ns = divmod(int(item.t_ns[0]), 10**9)
        if second != channel.second or channel.decimator is None:
            hz_per_rad = 2 * math.hypot(*item.pose.velocity_mps) / item.sensor.wavelength_m
            channel.second, channel.rate_hz = (
                second,
                math.ceil(hz_per_rad * _BEAMWIDTHS * item.sensor.az_beamwidth_rad),
            )
        rate_hz = float(channel.rate_hz)
        ratio = _pulse_rate_hz(item.t_ns, channel.last_ns) / rate_hz
        if ratio < (_STOP_RATIO if channel.decimator else _START_RATIO) or item.sensor.gates < FEWEST_GATES:
            channel.next_out += channel.decimator is not None
            channel.decimator = None
            return rows, math.inf
        if channel.decimator is None:
            place = within_ns * 1e-9 * rate_hz % 1
            channel.decimator = Decimator(
                self.context.backend, self.context.threads, item.sensor.gates, place=place
            )
        return channel.decimator.push(
            rows, item.beam.centroid_hz, rate_hz, self.context.allocate
        ), rate_hz / 2


def _pulse_rate_hz(t_ns: np.ndarray, before_ns: int | None) -> float:
    if len(t_ns) > 1:
        return 1e9 * (len(t_ns) - 1) / float(t_ns[-1] - t_ns[0])
    return 0.0 if before_ns is None else 1e9 / float(t_ns[0] - before_ns)
