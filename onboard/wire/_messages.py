"""One class for each topic, with the rules that its keys obey. docs/protocol.md gives their meaning."""

import operator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from msgspec import Meta, Struct

VERSION = 1
MAX_MAP_BYTES = 1 << 20
MAX_ARRAY_BYTES = 16 << 20
MAX_SAMPLES = 65_536
MAX_RECEIVERS = 4
SECOND_NS = 1_000_000_000
LATEST_NS = 2**62  # in the year 2116
# Beyond this a float sample's power overflows float32 in a Doppler spectrum.
_LARGEST_SAMPLE = 1e12
_PULSE_TYPES = {"ci16": ("<i2",), "cf32": ("<f4", "<c8"), "ri16": ("<i2",), "rf32": ("<f4",)}

# Every float has two bounds, which also refuses NaN and infinity.
_Count = Annotated[int, Meta(ge=0, le=2**62)]
_Looks = Annotated[int, Meta(ge=0, lt=1 << 14)]
_Latitude = Annotated[float, Meta(ge=-90, le=90)]
_Longitude = Annotated[float, Meta(ge=-180, le=360)]
_Height = Annotated[float, Meta(ge=-12e3, le=5e7)]
_Speed = Annotated[float, Meta(ge=-2e4, le=2e4)]
_Sigma = Annotated[float, Meta(ge=0, le=1e7)]
_Rate = Annotated[float, Meta(ge=1e3, le=1e11)]
_Decibels = Annotated[float, Meta(ge=-150, le=150)]
_Delay = Annotated[float, Meta(ge=-1e-2, le=1)]
_Arm = Annotated[float, Meta(ge=-100, le=100)]
_Beamwidth = Annotated[float, Meta(ge=1e-3, le=180)]
_Positive = Annotated[float, Meta(gt=0, le=1e18)]
_Angle = Annotated[float, Meta(ge=-360, le=360)]
SampleFormat = Literal["ci16", "cf32", "ri16", "rf32"]
Channel = Literal["HH", "HV", "VH", "VV"]
# The NumPy types that an array may be sent from, of which the first is the one decoded, and its shape.
ArrayForm = tuple[tuple[str, ...], tuple[int, ...]]


class Message(Struct, kw_only=True):
    """The keys that every topic has. Whoever sends a message sets its `seq` and `sent_ns`."""

    topic: ClassVar[str]
    _sent_as_nil: ClassVar[tuple[str, ...]] = ()  # any other key whose value is None is left out
    v: int = VERSION
    seq: _Count = 0
    t_ns: _Count
    sent_ns: int | None = None
    run: int | None = None

    def _array_form(self) -> ArrayForm:
        """What the map says of the third frame, for a class that has an `array`."""
        raise NotImplementedError

    def _validate(self) -> None:
        """Raise `ValueError` if a decoded message breaks a rule that no single key's type can state."""


class BinaryPhase(Struct, frozen=True, tag_field="kind", tag="binary_phase"):
    chips: Annotated[tuple[float, ...], Meta(min_length=1, max_length=MAX_SAMPLES)]
    chip_rate_hz: _Rate


class Lfm(Struct, frozen=True, tag_field="kind", tag="lfm"):
    bandwidth_hz: _Rate
    duration_s: Annotated[float, Meta(gt=0, le=1)]
    slope: Literal["up", "down"]


class Fmcw(Struct, frozen=True, tag_field="kind", tag="fmcw"):
    """A linear sweep that the receiver dechirps: a row of `pulses` holds one sweep's beat signal."""

    bandwidth_hz: _Rate
    duration_s: Annotated[float, Meta(gt=0, le=1)]
    slope: Literal["up", "down"]


class Replica(Struct, frozen=True, tag_field="kind", tag="replica"):
    samples: Annotated[bytes, Meta(min_length=8, max_length=8 * MAX_SAMPLES)]


class Compressed(Struct, frozen=True, tag_field="kind", tag="compressed", omit_defaults=True):
    bandwidth_hz: _Rate
    tapered: bool = False


Waveform = BinaryPhase | Lfm | Fmcw | Replica | Compressed


class Calibration(Struct, frozen=True):
    peak_power_w: _Positive
    gain_db: _Decibels
    loss_db: _Decibels
    counts_per_sqrt_w: _Positive


class Radar(Message, kw_only=True):
    topic = "radar"
    carrier_hz: Annotated[float, Meta(ge=1e6, le=1e12)]
    sample_rate_hz: _Rate
    look: Literal["right", "left"]
    az_beamwidth_deg: _Beamwidth
    el_beamwidth_deg: _Beamwidth
    el_boresight_deg: Annotated[float, Meta(ge=0, le=90)]
    waveform: Waveform
    lossless: bool | None = False
    squint_deg: Annotated[float, Meta(gt=-90, lt=90)] | None = None
    spot: tuple[_Latitude, _Longitude, _Height] | None = None
    lever_arm_m: tuple[_Arm, _Arm, _Arm] | None = None
    rx_delay_s: _Delay | None = None
    if_hz: Annotated[float, Meta(ge=-1e11, le=1e11)] | None = None
    conjugate: bool | None = None
    full_scale_counts: _Positive | None = None
    calibration: Calibration | None = None
    simulated: bool | None = None
    mount_deg: tuple[_Angle, _Angle, _Angle] | None = None  # roll, pitch, yaw of the antenna on the airframe
    receivers_m: Annotated[tuple[_Arm, ...], Meta(max_length=MAX_RECEIVERS)] | None = None

    def _validate(self) -> None:
        waveform = self.waveform
        if isinstance(waveform, BinaryPhase) and not set(waveform.chips) <= {-1, 1}:
            raise ValueError("waveform.chips must all be +1 or -1")
        if isinstance(waveform, Replica):
            if len(waveform.samples) % 8:
                raise ValueError("waveform.samples must be whole cf32 samples, of 8 bytes each")
            samples = np.frombuffer(waveform.samples, "<f4")
            if not (_in_range(samples) and samples.any()):
                raise ValueError("waveform.samples must be finite and not all zero")
        if (length := waveform_samples(self)) > MAX_SAMPLES:
            raise ValueError(f"the waveform lasts {length:.0f} samples, over the limit of {MAX_SAMPLES}")


def waveform_samples(radar: Radar) -> float:
    """How long the transmitted pulse lasts, or 0 if the echoes come compressed or dechirped."""
    waveform = radar.waveform
    if isinstance(waveform, BinaryPhase):
        return len(waveform.chips) / waveform.chip_rate_hz * radar.sample_rate_hz
    if isinstance(waveform, Lfm):
        return waveform.duration_s * radar.sample_rate_hz
    return len(waveform.samples) / 8 if isinstance(waveform, Replica) else 0


def receivers_m(radar: Radar) -> tuple[float, ...]:
    """How far forward of the transmitting antenna each receiving one lies."""
    return tuple(radar.receivers_m or (0.0,))


def _in_range(samples: np.ndarray) -> bool:
    return bool(samples.min() >= -_LARGEST_SAMPLE and samples.max() <= _LARGEST_SAMPLE)


def sample_format(array: np.ndarray) -> SampleFormat:
    """The format of an array laid out as `Pulses.array` is."""
    if array.shape[-1] == 1:
        return "ri16" if array.dtype == np.int16 else "rf32"
    return "ci16" if array.dtype == np.int16 else "cf32"


def by_receiver(array: np.ndarray) -> np.ndarray:
    """A view, (receivers, pulses, samples, parts), of an array laid out as `Pulses.array` is."""
    return array[None] if array.ndim == 3 else array.swapaxes(0, 1)


def by_pulse(array: np.ndarray) -> np.ndarray:
    """The inverse of `by_receiver`."""
    return array[0] if len(array) == 1 else array.swapaxes(0, 1)


class Pulses(Message, kw_only=True):
    """`array` is (pulses, samples, 2), I then Q: int16 for "ci16", float32 for "cf32".

    For the real formats, "ri16" and "rf32", it is (pulses, samples, 1). With several `receivers`, they
    are an axis of their own after the pulses: (pulses, receivers, samples, 2).
    """

    topic = "pulses"
    first: _Count
    pulse_t_ns: Annotated[list[_Count], Meta(min_length=1)]
    samples: Annotated[int, Meta(ge=1, le=MAX_SAMPLES)]
    format: SampleFormat
    delay_s: _Delay | list[_Delay]
    attenuation_db: _Decibels | list[_Decibels] | None = None
    shift: list[Annotated[int, Meta(ge=-(2**31), lt=2**31)]] | None = None
    channel: Channel | list[Channel] | None = None
    receivers: Annotated[int, Meta(ge=1, le=MAX_RECEIVERS)] | None = None
    array: Any = None

    def _array_form(self) -> ArrayForm:
        parts = 1 if self.format in ("ri16", "rf32") else 2
        receivers = (self.receivers,) if self.receivers and self.receivers > 1 else ()
        return _PULSE_TYPES.get(self.format, ()), (len(self.pulse_t_ns), *receivers, self.samples, parts)

    def _validate(self) -> None:
        times = self.pulse_t_ns
        for key in ("delay_s", "attenuation_db", "shift", "channel"):
            value = getattr(self, key)
            if isinstance(value, list) and len(value) != len(times):
                raise ValueError(f"{key} has {len(value)} values for {len(times)} pulses")
        if self.t_ns != times[0]:
            raise ValueError("t_ns is not the first of pulse_t_ns")
        if not all(map(operator.lt, times, times[1:])):
            raise ValueError("pulse_t_ns does not rise from pulse to pulse")
        if self.format in ("cf32", "rf32") and not _in_range(self.array):
            raise ValueError(f"a sample is NaN, infinite or over {_LARGEST_SAMPLE:g}")


class Gps(Message, kw_only=True):
    topic = "gps"
    _sent_as_nil = ("vel_enu_mps",)
    lat_deg: _Latitude
    lon_deg: _Longitude
    height_m: _Height
    vel_enu_mps: tuple[_Speed | None, _Speed | None, _Speed | None] | None = None
    position_sigma_m: _Sigma | None = None
    velocity_sigma_mps: _Sigma | None = None


class Altimeter(Message, kw_only=True):
    topic = "altimeter"
    height_m: _Height
    sigma_m: _Sigma | None = None


class Roll(Message, kw_only=True):
    topic = "roll"
    roll_deg: Annotated[float, Meta(ge=-180, le=180)]


class Orientation(Message, kw_only=True):
    """The airframe's: heading from true north, then pitch with the nose up, then roll to the right."""

    topic = "orientation"
    roll_deg: _Angle
    pitch_deg: Annotated[float, Meta(ge=-180, le=180)]
    heading_deg: _Angle
    sigma_deg: _Sigma | None = None


class End(Message, kw_only=True):
    """From a front-end, with `pulses_sent`; or from the processor, with each topic's `counts`."""

    topic = "end"
    t_ns: int  # a sender whose clock is wrong must still be able to end the run
    pulses_sent: _Count | None = None
    counts: dict[str, int] | None = None
    ended_by: str | None = None  # from the processor, as is `failure`; both as summary.json has them
    failure: str | None = None

    def _validate(self) -> None:
        self.t_ns = min(max(self.t_ns, 0), LATEST_NS)


class Product(Message, kw_only=True):
    """What the processor publishes. A user's own topic is a subclass that sets `topic` and adds fields.

    One field may be a NumPy array of numbers, if it is called `array`. It travels as the third frame,
    and the map describes it with the keys `dtype` and `shape`.
    """

    source_sent_ns: int | None = None


class Grid(Product, kw_only=True):
    topic = "grid"
    strip: int
    crs: str
    ground_height_m: float
    transform: tuple[float, float, float, float, float, float]
    pixels: Annotated[int, Meta(ge=1)]
    lines: Annotated[int, Meta(ge=1)] | None = None  # of a fixed area only
    carrier_hz: float | None = None
    resolution_m: float | None = None  # along the track
    slant_resolution_m: float | None = None
    looks: _Looks | None = None
    calibrated: bool | None = None


class ImageLines(Product, kw_only=True):
    """`array` is (lines, pixels). `beam_t_ns` is when the beam's centre crossed the last of its pixels."""

    strip: int
    line: _Count
    lines: Annotated[int, Meta(ge=1)]
    pixels: Annotated[int, Meta(ge=1)]
    channel: Channel
    flags: list[str]
    beam_t_ns: int | None = None
    array: Any = None


class Image(ImageLines, kw_only=True):
    """Float32 power; NaN where nothing was seen.

    `quality` has runs of pixels, line after line: how many, their looks, and 1 for a gap plus 2 for coasting.
    """

    topic = "image"
    quality: list[tuple[_Count, _Looks, Annotated[int, Meta(ge=0, le=3)]]] | None = None

    def _array_form(self) -> ArrayForm:
        return ("<f4",), (self.lines, self.pixels)


class ComplexImage(ImageLines, kw_only=True):
    """Complex64, one look, scaled so that its mean power is the image's."""

    topic = "complex"

    def _array_form(self) -> ArrayForm:
        return ("<c8",), (self.lines, self.pixels)


class Preview(Product, kw_only=True):
    """All of a fixed area so far, as float32 (lines, pixels) of the means of `step` × `step` pixels."""

    topic = "preview"
    strip: int
    channel: Channel
    step: Annotated[int, Meta(ge=1)]
    lines: Annotated[int, Meta(ge=1)]
    pixels: Annotated[int, Meta(ge=1)]
    array: Any = None

    def _array_form(self) -> ArrayForm:
        return ("<f4",), (self.lines, self.pixels)


class Target(Struct, kw_only=True, omit_defaults=True):
    track: int
    t_ns: int
    lat_deg: float
    lon_deg: float
    range_m: float
    radial_mps: float
    snr_db: float
    height_m: float | None = None
    coasting: bool = False


class Platform(Struct, kw_only=True, omit_defaults=True):
    """Where the antenna was. `track_deg` is clockwise from north.

    `footprint` holds (latitude, longitude) of the beam's centre at the near and the far gate.
    """

    lat_deg: float
    lon_deg: float
    height_m: float
    track_deg: float
    speed_mps: float
    climb_mps: float
    coasting: bool
    footprint: list[tuple[float, float]]
    beamwidth_deg: float | None = None  # in azimuth, one-way at −3 dB
    wrap_mps: float | None = None  # λ·PRF/4: half the period in which radial speeds alias
    searching: bool = False  # whether movers can be sought here
    simulated: bool = False


class Detections(Product, kw_only=True):
    topic = "detections"
    targets: list[Target]
    platform: Platform | None = None


class TrackReport(Target, kw_only=True, omit_defaults=True):
    """A mover at `t_ns`. `sigma_m` is the standard error of its place, along the axis where that is largest.

    `speed_mps` is over the ground, and `heading_deg` clockwise from north. Both are left out until known.
    """

    sigma_m: float
    speed_mps: float | None = None
    heading_deg: float | None = None


class Tracks(Product, kw_only=True):
    """Each lit mover comes about once a second, under the `track` number that its detection will have."""

    topic = "tracks"
    targets: list[TrackReport]


class Attitude(Product, kw_only=True):
    """`squint_deg`, at mid-swath, can be known where pitch and yaw are not; `reason` says why not."""

    topic = "attitude"
    _sent_as_nil = ("pitch_deg", "yaw_deg")
    pitch_deg: float | None
    yaw_deg: float | None
    valid: bool
    squint_deg: float | None = None
    sigma_deg: float | None = None
    reason: str | None = None
    platform: Platform | None = None


class Health(Product, kw_only=True):
    """`stages` maps a name to `in`, `out`, `lost`, `load`, `latency_s` and figures of its own.

    `alert_spans` has an entry for each sentence of `alerts`: the alert as summary.json lists it.
    """

    topic = "health"
    stages: dict[str, dict[str, Any]]
    backend: str | None = None
    alerts: list[str] | None = None
    alert_spans: list[dict[str, Any]] | None = None
    folder: str | None = None  # where the run writes its files


class Tap(Product, kw_only=True):
    """A look inside the chain, made only while subscribed to. `array` is float32 of `shape`."""

    topic = "tap"
    view: str
    shape: Annotated[list[_Count], Meta(max_length=32)]
    labels: dict[str, Any]
    array: Any = None

    def _array_form(self) -> ArrayForm:
        return ("<f4",), tuple(self.shape)
