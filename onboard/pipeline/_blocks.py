"""What passes between stages: blocks of pulses, each carrying all that is needed to process it.

A block never changes once made, since several stages may read it from shared memory. `Echoes` and
`Prefiltered` are also stored in recordings: add fields only, and give each new one a default.
"""

import math
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from onboard import wire
from onboard._geometry import beam as rays
from onboard._geometry.earth import to_geodetic
from onboard._geometry.pose import Pose
from onboard._geometry.terrain import Terrain

BLOCK_NS = 25_000_000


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

    @property
    def ranges_m(self) -> np.ndarray:
        """Gates at or before the pulse's edge hold no echo, but the geometry divides by their range."""
        return np.maximum(self.near_m + self.gate_m * np.arange(self.gates), self.gate_m / 2)

    @property
    def cells_a_gate(self) -> float:
        """How many independent samples of speckle a gate is worth."""
        return min(self.gate_m / self.range_area_m, 1.0)


class Beam(Struct, frozen=True, kw_only=True):
    """Where the beam pointed at the time of its block's pose: always the best guess that there is."""

    pitch_rad: float
    yaw_rad: float
    measured: bool  # False while coasting on an old or nominal direction
    centroid_hz: np.ndarray  # (gates,) float32, not folded by the PRF
    observed_hz: np.ndarray | None = None  # evenly spaced over the swath, before the fit; for display


class Block(Struct, frozen=True, kw_only=True):
    """The rows of one channel within one `BLOCK_NS` of data time. Arrays have one entry a row.

    Blocks come in time order, within each `BLOCK_NS` the primary channel's first. Short losses are
    filled with zero rows of weight 0, so that rows stay evenly spaced. After a longer one, `first`
    is not the last block's `first` plus its rows.
    """

    channel: str
    primary: bool  # the one channel that attitude and MTI use
    first: int  # counts this channel's rows
    t_ns: np.ndarray  # int64
    sent_ns: np.ndarray  # int64: the source's stamp, or 0
    weight: np.ndarray  # float32: the share of the row's signal that is present, 0 to 1
    pose: Pose | None  # at the block's middle; None on the bench, or without a fix or a ground height
    position_m: np.ndarray | None  # (rows, 3) ECEF of the antenna; None when `pose` is

    @property
    def rows(self) -> int:
        return len(self.t_ns)


class Raw(Block, frozen=True, kw_only=True):
    """Pulses as received. The rows of `pieces`, in order, are the block's rows of weight 1.

    Each piece is (pulses, samples, 2), int16 or float32, a view of a message: it may be read-only,
    and only its last two axes are contiguous. `radar`, `samples` and the type hold for an epoch.
    """

    epoch_ns: int
    radar: wire.Radar
    samples: int
    pieces: list[np.ndarray]
    delay_s: np.ndarray  # float64, as sent: the receiver's own delay is still in it
    attenuation_db: np.ndarray  # float32
    shift: np.ndarray  # int32


class Echoes(Block, frozen=True, kw_only=True, tag="echoes"):
    """Compressed pulses. The attitude stage sets `beam` wherever there is a pose."""

    sensor: Sensor
    whole_gates: tuple[int, int]  # the half-open span that held a whole echo in every row; zero beyond it
    beam: Beam | None = None
    data: Any = None  # (rows, gates) complex64, C-contiguous, in the back end's memory


class Prefiltered(Block, frozen=True, kw_only=True, tag="prefiltered"):
    """Echoes within `passband_hz` of each gate's centroid, with the phase that they had at `t_ns`.

    There is one block for each of `Echoes`, and it may have no rows. Its rows trail its pose by
    half the filter's length, and `sent_ns` is that of the last pulse that went into each.
    """

    sensor: Sensor
    whole_gates: tuple[int, int]
    beam: Beam | None
    last_pulse_ns: np.ndarray  # int64
    passband_hz: float  # full width, and half the rows' rate; infinite where pulses pass unfiltered
    pulses: int  # how many went into this block
    data: Any = None


Item = Echoes | Prefiltered


def aim(
    sensor: Sensor, pose: Pose, pitch_rad: float, yaw_rad: float, terrain: Terrain | None, *, measured: bool
) -> Beam:
    """The beam, with its centroids, for a pitch and a yaw."""
    ranges_m = sensor.ranges_m
    drops_m = rays.ground_drops_m(pose, pitch_rad, yaw_rad, ranges_m, terrain)
    sights_m = rays.footprint_m(pitch_rad, yaw_rad, ranges_m, drops_m)
    centroid_hz = rays.centroids_hz(pose, sights_m, sensor.wavelength_m).astype(np.float32)
    return Beam(pitch_rad=pitch_rad, yaw_rad=yaw_rad, measured=measured, centroid_hz=centroid_hz)


def platform(sensor: Sensor, pose: Pose, beam: Beam, terrain: Terrain | None) -> wire.Platform:
    """The aircraft and its footprint, for products."""
    edges_m = rays.locate(pose, beam.pitch_rad, beam.yaw_rad, sensor.ranges_m[[0, -1]], terrain)
    lat_deg, lon_deg, _ = to_geodetic(edges_m)
    return wire.Platform(
        lat_deg=pose.lat_deg,
        lon_deg=pose.lon_deg,
        height_m=pose.height_m,
        track_deg=math.degrees(pose.track_rad) % 360,
        speed_mps=pose.speed_mps,
        climb_mps=pose.climb_mps,
        coasting=pose.coasting,
        footprint=list(zip(lat_deg.tolist(), lon_deg.tolist(), strict=True)),
    )


def _store(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return value.dtype.str, value.shape, value.tobytes()


def _restore(_: type, stored: Any) -> np.ndarray:
    dtype, shape, content = stored
    return np.frombuffer(content, dtype).reshape(shape)


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_store)
_DECODER = msgspec.msgpack.Decoder(Item, dec_hook=_restore)


def pack(item: Item) -> bytes:
    """All of an item but its `data`, as msgpack."""
    return _ENCODER.encode(msgspec.structs.replace(item, data=None))


def unpack(header: Any, samples: Any) -> Item:
    """The item that `pack` described, over any buffer that holds its `data`."""
    item = _DECODER.decode(header)
    data = np.frombuffer(samples, "<c8").reshape(item.rows, item.sensor.gates)
    return msgspec.structs.replace(item, data=data if data.flags.aligned else data.copy())
