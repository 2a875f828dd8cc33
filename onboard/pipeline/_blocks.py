"""What passes between stages: blocks of pulses, each carrying all that is needed to process it.

A block never changes once made, since several stages may read it from shared memory. Its `data` is
complex64, with the receivers on the first axis, so that each receiver's part is contiguous.
Compressed and pre-filtered blocks are also stored in recordings: add fields only, each with a default.
"""

import math
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np
from msgspec import Struct

from onboard import wire
from onboard._geometry.beam import antenna_axis, gate_centroids_hz
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._geometry.pose import Pose
from onboard.wire._messages import receivers_m

BLOCK_NS = 25_000_000


class Axis(NamedTuple):
    """One axis of a block's `data`, with a value for each index."""

    name: str
    unit: str
    values: np.ndarray


class Sensor(Struct, frozen=True, kw_only=True):
    """The radar as the stages after compression see it. When it changes, they finish and start afresh.

    A point of RCS σ at range R compresses to a peak of power `gain`·σ·pattern/R⁴, with the phase
    −4πR/λ, where `pattern` is the two-way power pattern, 1 at the beam's centre.
    """

    epoch_ns: int  # when this unbroken stretch of pulses began
    wavelength_m: float
    side: int  # +1 looking right, −1 left
    az_beamwidth_rad: float
    el_beamwidth_rad: float
    el_boresight_rad: float
    squint_rad: float | None
    spot: tuple[float, float, float] | None  # latitude, longitude, height
    near_m: float  # the range of gate 0
    gate_m: float
    gates: int
    bandwidth_hz: float  # the full width of the band, centred on zero, that holds 99% of a point's energy
    resolution_m: float  # slant, at −3 dB
    range_area_m: float  # the integral over range of a point's power, over its peak
    gain: float | None  # None without calibration
    receivers_m: tuple[float, ...] = (0.0,)  # how far forward of the transmitter each receiver lies
    simulated: bool = False
    dead_receivers: tuple[
        int, ...
    ] = ()  # left out of `receivers_m` and the data; indices in the radar's list

    @property
    def receiver_indices(self) -> tuple[int, ...]:
        """Where each of `receivers_m` stands in the radar's own list."""
        count = len(self.receivers_m) + len(self.dead_receivers)
        return tuple(index for index in range(count) if index not in self.dead_receivers)

    def monostatic(self) -> "Sensor":
        """The same radar with one receiver, in the transmitter's place."""
        if self.receivers_m == (0.0,) and not self.dead_receivers:
            return self
        return msgspec.structs.replace(self, receivers_m=(0.0,), dead_receivers=())

    @property
    def ranges_m(self) -> np.ndarray:
        """Gates at or before the pulse's edge hold no echo, but the geometry divides by their range."""
        return np.maximum(self.near_m + self.gate_m * np.arange(self.gates), self.gate_m / 2)

    @property
    def looks_per_gate(self) -> float:
        """How many independent samples of speckle a gate is worth."""
        return min(self.gate_m / self.range_area_m, 1.0)


def describe_sensor(
    radar: wire.Radar,
    epoch_ns: int,
    delay_s: float,
    gates: int,
    bandwidth_hz: float,
    resolution_gates: float,
    area_gates: float,
) -> Sensor:
    """The sensor with a gate for each sample, whose gate 0 holds the echo that took `delay_s` to return."""
    wavelength_m = SPEED_OF_LIGHT_MPS / radar.carrier_hz
    gate_m = SPEED_OF_LIGHT_MPS / (2 * radar.sample_rate_hz)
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
        gates=gates,
        bandwidth_hz=bandwidth_hz,
        resolution_m=resolution_gates * gate_m,
        range_area_m=area_gates * gate_m,
        gain=gain,
        receivers_m=receivers_m(radar),
        simulated=bool(radar.simulated),
    )


class Beam(Struct, frozen=True, kw_only=True):
    """Where the beam pointed at the time of its block's pose: always the best guess that there is."""

    pitch_rad: float
    yaw_rad: float
    measured: bool  # False while coasting on an old or nominal direction
    centroid_hz: np.ndarray  # (gates,) float32, not folded by the PRF
    observed_hz: np.ndarray | None = None  # evenly spaced over the swath, before the fit; for display


class Block(Struct, frozen=True, kw_only=True):
    """The pulses of one polarisation within 25 ms of data time. Arrays have one entry a row.

    Blocks come in time order, and within each 25 ms the primary channel's first. Short losses are
    filled with zero rows of weight 0, so that rows stay evenly spaced. After a longer one, `first`
    is not the last block's `first` plus its rows.
    """

    channel: str  # the polarisation, such as "HH"
    primary: bool  # the one channel that attitude and GMTI use
    first: int  # counts this channel's rows
    t_ns: np.ndarray  # int64
    sent_ns: np.ndarray  # int64: the source's stamp, or 0
    weight: np.ndarray  # float32: the share of the row's signal that is present, 0 to 1
    pose: Pose | None  # at the block's middle; None while stationary, or without a fix or a ground height
    position_m: np.ndarray | None  # (rows, 3) ECEF of the transmitting antenna; None when `pose` is

    @property
    def rows(self) -> int:
        return len(self.t_ns)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, which shares the others."""
        return msgspec.structs.replace(self, **changes)


def timing(block: Block, **changes: Any) -> dict[str, Any]:
    """The fields that all blocks have, to carry over to a block of another kind."""
    return {field: getattr(block, field) for field in Block.__struct_fields__} | changes


def check_complex(data: Any) -> None:
    """Real samples have lost their phase, and would give a wrong image. Zeros have none to lose."""
    if not np.iscomplexobj(data) and np.any(data):
        raise ValueError("data is real, but the later stages need its phase")


class RawBlock(Block, frozen=True, kw_only=True, tag="raw"):
    """Pulses as received. `radar`, `samples` and the samples' type hold for an epoch.

    The pulses of `batches`, in order, are the block's rows of weight 1. Each batch is a view of a
    message, (receivers, pulses, samples, 2) of int16 or float32, with the last two axes contiguous.
    Real samples have 1 in place of the 2.
    """

    epoch_ns: int  # when this unbroken stretch of pulses began
    radar: wire.Radar
    samples: int
    batches: list[np.ndarray]
    delay_s: np.ndarray  # float64, as sent: the receiver's own delay is still in it
    attenuation_db: np.ndarray  # float32
    shift: np.ndarray  # int32

    @property
    def data(self) -> np.ndarray:
        """(receivers, rows, samples) in counts, copied from `batches` at each use. If real, Q is 0."""
        iq = np.zeros((len(self.axes[0].values), self.rows, self.samples, 2), np.float32)
        if self.batches:
            iq[:, self.weight > 0, :, : self.batches[0].shape[3]] = np.concatenate(self.batches, axis=1)
        data = iq.view(np.complex64)[..., 0]
        data.flags.writeable = False  # a change to the copy would be lost without a word
        return data

    @property
    def axes(self) -> tuple[Axis, Axis, Axis]:
        """The delays are the first pulse's. `delay_s` has each pulse's own first one."""
        delays_s = self.delay_s[0] + np.arange(self.samples) / self.radar.sample_rate_hz
        receivers = Axis("receiver", "m", np.array(receivers_m(self.radar)))
        return receivers, Axis("time", "ns", self.t_ns), Axis("delay", "s", delays_s)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, of which `data` may be one."""
        if "data" not in changes:
            return super().replace(**changes)
        real = bool(self.batches) and self.batches[0].shape[3] == 1 and not np.imag(changes["data"]).any()
        if not real:
            check_complex(changes["data"])
        data = np.asarray(changes.pop("data"), np.complex64)
        if data.ndim != 3 or data.shape[1] != self.rows:
            raise ValueError(f"data has the shape {data.shape}, not (receivers, {self.rows}, samples)")
        present = np.ascontiguousarray(data[:, changes.get("weight", self.weight) > 0])
        iq = (present.real.copy() if real else present)[..., None].view(np.float32)
        batches = [iq] if present.size else []
        return super().replace(batches=batches, samples=data.shape[2], **changes)

    def compressed(
        self, data: np.ndarray, *, bandwidth_hz: float, resolution_m: float | None = None
    ) -> "CompressedBlock":
        """The block that a range compressor makes of these pulses, which must share one `delay_s`.

        Args:
            data: (receivers, rows, gates). An echo of amplitude a that starts at sample k must be a
                peak of a in gate k. Leave out the last gates, which hold only part of an echo.
                The last receivers may be left out too.
            bandwidth_hz: The width of the compressed pulse's band.
            resolution_m: The peak's width at −3 dB. The default is that of an unweighted band.
        """
        if (self.delay_s != self.delay_s[0]).any():
            raise ValueError(
                "delay_s changes within the block: shift its pulses to common gates,"
                " and call block.replace(delay_s=...).compressed"
            )
        width_gates = 0.886 * self.radar.sample_rate_hz / bandwidth_hz
        if resolution_m is not None:
            width_gates = resolution_m * 2 * self.radar.sample_rate_hz / SPEED_OF_LIGHT_MPS
        delay_s, gates = float(self.delay_s[0]) - (self.radar.rx_delay_s or 0.0), data.shape[-1]
        area_gates = width_gates / 0.886  # exact for a sinc, and within 7% for the usual tapers
        sensor = describe_sensor(
            self.radar, self.epoch_ns, delay_s, gates, bandwidth_hz, width_gates, area_gates
        )
        sensor = msgspec.structs.replace(sensor, receivers_m=sensor.receivers_m[: len(data)])
        return CompressedBlock(**timing(self), sensor=sensor, whole_gates=(0, gates), data=data)


class GatedBlock(Block, frozen=True, kw_only=True):
    """A block after range compression. An echo of amplitude a, in counts, is a peak of a."""

    sensor: Sensor
    whole_gates: tuple[int, int]  # the half-open span that held a whole echo in every row; zero beyond it
    beam: Beam | None = None  # set by the attitude stage wherever there is a pose
    data: Any = None  # (receivers, rows, gates), C-contiguous; for built-in stages, in the back end's memory

    @property
    def axes(self) -> tuple[Axis, Axis, Axis]:
        sensor = self.sensor
        ranges_m = sensor.near_m + sensor.gate_m * np.arange(sensor.gates)
        return (
            Axis("receiver", "m", np.array(sensor.receivers_m)),
            self._row_axis,
            Axis("range", "m", ranges_m),
        )

    @property
    def _row_axis(self) -> Axis:
        return Axis("time", "ns", self.t_ns)


class CompressedBlock(GatedBlock, frozen=True, kw_only=True, tag="echoes"):
    """Range-compressed pulses."""

    def steered(self, pitch_rad: float, yaw_rad: float) -> Self:
        """This block with the beam of a known attitude, over level ground; unchanged without a pose."""
        if self.pose is None:
            return self
        sensor = self.sensor
        centroid_hz = gate_centroids_hz(self.pose, pitch_rad, yaw_rad, sensor.ranges_m, sensor.wavelength_m)
        beam = Beam(pitch_rad=pitch_rad, yaw_rad=yaw_rad, measured=True, centroid_hz=centroid_hz)
        return self.replace(beam=beam)

    def unfiltered(self) -> "PrefilteredBlock":
        """These pulses as a pre-filter that does nothing would pass them on: the first receiver's."""
        fields = msgspec.structs.asdict(first_receiver(self))
        pulses = int(np.count_nonzero(self.weight))
        return PrefilteredBlock(**fields, last_pulse_ns=self.t_ns, passband_hz=math.inf, pulses=pulses)


def long_axis(block: GatedBlock) -> np.ndarray | None:
    """The antenna's, in ECEF, as well as the block knows it. None without a pose."""
    if (pose := block.pose) is None:
        return None
    angles_rad = (block.beam.pitch_rad, block.beam.yaw_rad) if block.beam else pose.antenna_rad or (0.0, 0.0)
    return antenna_axis(*angles_rad) @ pose.axes


def first_receiver(block: CompressedBlock, earlier_axis: np.ndarray | None = None) -> CompressedBlock:
    """The first receiver's echoes, as of one antenna at its phase centre, halfway from the transmitter.

    Args:
        earlier_axis: The `long_axis` of the block before. The rows turn from it to this block's, so that a
            swinging antenna leaves no steps in the path.
    """
    sensor = block.sensor.monostatic()
    if sensor is block.sensor:
        return block
    alone = block.replace(sensor=sensor, data=None if block.data is None else block.data[:1])
    if (axis := long_axis(block)) is None or block.pose is None or block.position_m is None:
        return alone
    turn = 0.0 if earlier_axis is None else axis - earlier_axis
    axes = axis - turn * np.linspace(1, 0, block.rows + 1)[1:, None]
    offset_m = block.sensor.receivers_m[0] / 2
    pose = msgspec.structs.replace(block.pose, position_m=block.pose.position_m + offset_m * axis)
    return alone.replace(pose=pose, position_m=block.position_m + offset_m * axes)


class PrefilteredBlock(GatedBlock, frozen=True, kw_only=True, tag="prefiltered"):
    """Echoes within `passband_hz` of each gate's centroid, with the phase that they had at `t_ns`.

    There is one block for each compressed block, and it may have no rows. Its rows trail its pose by
    half the filter's length, and `sent_ns` is that of the last pulse that went into each. It holds one
    receiver, and its positions are that receiver's phase centre.
    """

    last_pulse_ns: np.ndarray  # int64
    passband_hz: float  # full width, and half the rows' rate; infinite where pulses pass unfiltered
    pulses: int  # how many went into this block


class DopplerBlock(GatedBlock, frozen=True, kw_only=True, tag="doppler"):
    """The Doppler spectra of one coherent processing interval (CPI), whose pulses `t_ns` lists.

    The rows of `data` are Doppler bins, one for each pulse. A steady point keeps its amplitude, and
    an approaching one has a positive Doppler.
    """

    doppler_hz: np.ndarray  # rising, over one PRF around the ground's Doppler at mid-swath

    @property
    def _row_axis(self) -> Axis:
        return Axis("doppler", "Hz", self.doppler_hz)


AnyBlock = RawBlock | CompressedBlock | PrefilteredBlock | DopplerBlock
