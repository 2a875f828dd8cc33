"""What a scenario may say. The defaults are the Ku radar of Vavriv 2006, in calm air over uniform ground."""

import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

Seconds = Annotated[float, Meta(ge=0, le=1e9)]
Instant = Annotated[float, Meta(ge=-1e6, le=1e9)]
Metres = Annotated[float, Meta(ge=-5e6, le=5e6)]
Length = Annotated[float, Meta(gt=0, le=1e6)]
Latitude = Annotated[float, Meta(ge=-90, le=90)]
Longitude = Annotated[float, Meta(ge=-180, le=360)]
Bearing = Annotated[float, Meta(ge=-360, le=360)]
Tilt = Annotated[float, Meta(ge=-60, le=60)]
Speed = Annotated[float, Meta(ge=0, le=350)]
Velocity = Annotated[float, Meta(ge=-350, le=350)]
Height = Annotated[float, Meta(ge=1, le=20_000)]
Decibels = Annotated[float, Meta(ge=-100, le=100)]
Loss = Annotated[float, Meta(ge=0, le=80)]
Hertz = Annotated[float, Meta(ge=1e5, le=1e10)]
PulseRate = Annotated[float, Meta(ge=10, le=100_000)]
SensorRate = Annotated[float, Meta(ge=1, le=100)]
Small = Annotated[float, Meta(ge=0, le=100)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
SwathFraction = Annotated[float, Meta(ge=-1, le=2)]
Area = Annotated[float, Meta(gt=0, le=1e9)]
Wobble = tuple[Small, Annotated[float, Meta(ge=0.5, le=1e6)]]  # amplitude, period in seconds
ReceiverDelay = Annotated[float, Meta(ge=-1e-6, le=1e-6)]
ReceiverPlace = Annotated[float, Meta(ge=-5, le=5)]
Channel = Literal["HH", "HV", "VH", "VV"]


class ScenarioTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One table of a scenario file."""


class WaveformSettings(ScenarioTable, frozen=True):
    kind: Literal["binary_phase", "lfm", "fmcw"] = "binary_phase"
    chips: Literal[31, 63, 127, 255, 511, 1023] = 255
    chip_rate_hz: Hertz = 50e6
    random_shift: bool = True
    bandwidth_hz: Hertz = 100e6
    duration_s: Annotated[float, Meta(ge=1e-8, le=0.1)] = 5e-6
    slope: Literal["up", "down"] = "up"
    delay_s: Annotated[float, Meta(ge=0, le=0.1)] = 0.0  # from the start of a sweep to its first sample


class SpotSettings(ScenarioTable, frozen=True):
    """The point on which a steered beam stays: abeam of the planned track at `at_s`."""

    range_m: Length
    at_s: Instant | None = None  # default: the middle of the flight


class RadarSettings(ScenarioTable, frozen=True):
    wavelength_m: Annotated[float, Meta(ge=0.003, le=1)] = 0.02174
    sample_rate_hz: Annotated[float, Meta(ge=1e4, le=1e10)] = 100e6
    waveform: WaveformSettings = field(default_factory=WaveformSettings)
    gates: Annotated[int, Meta(ge=16, le=32_768)] = 1024
    near_range_m: Length | None = None  # default: 1.1 times the height
    pulses_per_m: Annotated[float, Meta(gt=0, le=10_000)] = 200.0
    min_prf_hz: PulseRate = 1000.0
    max_prf_hz: PulseRate = 20_000.0
    prf_hz: PulseRate | None = None  # a fixed rate, instead of following the speed
    channels: Annotated[tuple[Channel, ...], Meta(min_length=1, max_length=2)] = ("HH",)
    look: Literal["right", "left"] = "right"
    az_beamwidth_deg: Annotated[float, Meta(ge=0.1, le=120)] = 1.0
    el_beamwidth_deg: Annotated[float, Meta(ge=1, le=90)] = 40.0
    el_boresight_deg: Annotated[float, Meta(ge=5, le=85)] = 42.0
    spot: SpotSettings | None = None
    squint_deg: Tilt | None = None  # only told to the processor; flight.yaw_deg turns the beam
    lever_arm_m: tuple[Velocity, Velocity, Velocity] | None = None
    peak_power_w: Annotated[float, Meta(gt=0, le=1e7)] = 100.0
    gain_db: Loss = 30.0
    loss_db: Loss = 4.0
    noise_figure_db: Loss = 2.5
    noise: bool = True
    noise_counts: Annotated[float, Meta(gt=0, le=10_000)] = 3.0
    bits: Annotated[int, Meta(ge=2, le=16)] = 12
    format: Literal["ci16", "cf32", "ri16", "rf32"] = "ci16"
    attenuation_db: Loss | Literal["auto"] | tuple[tuple[Seconds, Loss], ...] = 0.0
    conjugate: bool = False
    calibrated: bool = True
    batch: Annotated[int, Meta(ge=1, le=4096)] = 64
    carrier_hz: Annotated[float, Meta(ge=3e8, le=9.99e10)] | None = None  # `load` sets wavelength_m from it
    mount_deg: tuple[Tilt, Tilt, Tilt] | None = None  # roll, pitch and yaw of the antenna on the airframe
    isolation_db: Annotated[float, Meta(ge=0, le=200)] | None = None  # of an FMCW radar's two antennas
    leakage_range_m: Small = 0.75  # where that leakage appears
    az_pattern: Literal["sinc", "gaussian", "shouldered"] = "sinc"
    receivers_m: Annotated[tuple[ReceiverPlace, ...], Meta(min_length=1, max_length=4)] = (0.0,)
    # Each receiver's mismatch. The default is none for the first, and a random one for the others.
    receiver_gain_db: tuple[Decibels, ...] | None = None
    receiver_phase_deg: tuple[Bearing, ...] | None = None
    receiver_delay_s: tuple[ReceiverDelay, ...] | None = None


class Leg(ScenarioTable, frozen=True):
    """One leg of the route. Speed and height are those at its end."""

    duration_s: Annotated[float, Meta(ge=1, le=86_400)]
    turn_deg: Annotated[float, Meta(ge=-3600, le=3600)] = 0.0  # positive to the right
    speed_mps: Speed | None = None
    height_m: Height | None = None


class Turbulence(ScenarioTable, frozen=True):
    """The defaults are "moderate"."""

    gust_mps: Annotated[float, Meta(ge=0, le=10)] = 1.0
    scale_m: Annotated[float, Meta(ge=10, le=5000)] = 533.0
    response_s: Annotated[float, Meta(ge=0.1, le=30)] = 1.0
    pitch_rate_dps: Annotated[float, Meta(ge=0, le=5)] = 0.5
    yaw_rate_dps: Annotated[float, Meta(ge=0, le=5)] = 0.5
    roll_rate_dps: Annotated[float, Meta(ge=0, le=10)] = 0.5


class Wobbles(ScenarioTable, frozen=True):
    """Sinusoids, each zero and rising at the start."""

    pitch_deg: Wobble | None = None
    yaw_deg: Wobble | None = None
    roll_deg: Wobble | None = None
    along_m: Wobble | None = None
    across_m: Wobble | None = None
    up_m: Wobble | None = None


class FlightSettings(ScenarioTable, frozen=True):
    """The [flight] table."""

    lat_deg: Latitude = 49.9
    lon_deg: Longitude = 36.3
    heading_deg: Bearing = 0.0
    speed_mps: Speed = 50.0
    height_m: Height = 2000.0
    start_s: Seconds = 0.0
    legs: Annotated[tuple[Leg, ...], Meta(max_length=1000)] = ()
    log: str | None = None
    pitch_deg: Tilt = 0.0
    yaw_deg: Tilt = 0.0
    roll_deg: Tilt = 0.0
    wind_mps: Small = 0.0
    wind_from_deg: Bearing = 0.0
    turbulence: Literal["calm", "light", "moderate", "severe"] | Turbulence = "calm"
    wobble: Wobbles = field(default_factory=Wobbles)
    airframe: Literal["fixed_wing", "multicopter"] = "fixed_wing"


class SceneSettings(ScenarioTable, frozen=True):
    kind: Literal["uniform", "landscape", "town", "fields", "water", "picture", "empty"] = "uniform"
    sigma0_db: Decibels = -15.0
    ground_height_m: Annotated[float, Meta(ge=-500, le=9000)] | None = None  # default: 150, or the log's
    seed: Annotated[int, Meta(ge=0, le=2**31 - 1)] | None = None  # of the layout; default: the flight's
    traffic_per_km: Annotated[float, Meta(ge=0, le=30)] = 0.0
    lakes: tuple[tuple[Metres, Metres], ...] = ()  # stretches of the track with only water beside them
    picture: str | None = None
    picture_pixel_m: Length = 1.5
    picture_scale: Literal["auto", "amplitude", "power", "db"] = "auto"
    dem: str | None = None
    geoid_offset_m: Annotated[float, Meta(ge=-200, le=200)] = 0.0
    size_m: Length | None = None  # clutter only in a square about the spot, or the middle of the image
    points_per_m2: Annotated[float, Meta(ge=0.01, le=2000)] = 1.0  # sparser tiles outgrow float32
    clutter_nulls: Annotated[int, Meta(ge=1, le=50)] = 2
    height_scale: Annotated[float, Meta(ge=0.01, le=5)] = 1.0  # of trees and buildings
    wind_spread_mps: Annotated[float, Meta(ge=0, le=3)] = 0.0  # the RMS radial speed of the clutter


class ReflectorSettings(ScenarioTable, frozen=True):
    """One point, or with lists a grid of them, or with `count` a random draw between two values."""

    at_s: Instant | tuple[Instant, ...] | None = None
    swath: SwathFraction | tuple[SwathFraction, ...] | None = None
    range_m: Length | tuple[Length, ...] | None = None
    along_m: Metres | tuple[Metres, ...] | None = None
    across_m: Metres | tuple[Metres, ...] | None = None
    lat_deg: Latitude | tuple[Latitude, ...] | None = None
    lon_deg: Longitude | tuple[Longitude, ...] | None = None
    rcs_m2: Area | tuple[Area, ...] | None = None  # default: 1000 for a reflector, 10 for a mover
    count: Annotated[int, Meta(ge=1, le=5000)] | None = None
    above_ground_m: Annotated[float, Meta(ge=0, le=1000)] = 0.0
    clear_m: Annotated[float, Meta(ge=0, le=5000)] = 0.0


class MoverSettings(ReflectorSettings, frozen=True):
    radial_mps: Velocity | tuple[Velocity, ...] | None = None
    along_mps: Velocity | tuple[Velocity, ...] | None = None
    across_mps: Velocity | tuple[Velocity, ...] | None = None
    speed_mps: Speed | tuple[Speed, ...] | None = None
    heading_deg: Bearing | tuple[Bearing, ...] | None = None
    route: tuple[tuple[Latitude, Longitude], ...] | None = None
    route_m: tuple[tuple[Metres, Metres], ...] | None = None
    geojson: str | None = None


class NavigationSettings(ScenarioTable, frozen=True):
    perfect: bool = False
    gps_hz: SensorRate = 20.0
    gps_latency_s: Fraction = 0.1
    gps_velocity: Literal["full", "horizontal", "none"] = "full"
    position_sigma_m: Small = 1.5
    position_correlation_s: Length = 100.0
    velocity_sigma_mps: Small = 0.02
    velocity_correlation_s: Length = 2.0
    altimeter: bool = True
    altimeter_hz: SensorRate = 10.0
    altimeter_sigma_m: Small = 5.0
    roll: bool = False
    roll_hz: SensorRate = 20.0
    roll_sigma_deg: Small = 0.1
    orientation: bool = False
    orientation_hz: Annotated[float, Meta(ge=1, le=400)] = 50.0
    tilt_sigma_deg: Small = 0.5
    heading_sigma_deg: Small = 1.0


class Fault(ScenarioTable, frozen=True):
    kind: Literal[
        "lose", "repeat", "late", "blank", "restart", "clock_step", "gps_outage", "altimeter_outage",
        "rx_delay", "dc_offset", "iq_imbalance", "narrowband", "pulsed", "dead_receiver", "swapped_receivers",
    ]  # fmt: skip
    at_s: Instant | None = None  # default: from the very first message
    duration_s: Seconds | None = None  # default: to the end; for a restart, 1 s
    every_s: Annotated[float, Meta(ge=1e-3, le=1e9)] | None = None
    topic: Literal["pulses", "gps", "altimeter", "roll", "orientation", "radar", "all"] = "pulses"
    probability: Fraction = 1.0
    delay_s: Annotated[float, Meta(ge=-10, le=10)] | None = None
    step_s: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None
    announce: bool | None = None
    counts: tuple[Metres, Metres] = (20.0, -12.0)
    gain_db: Annotated[float, Meta(ge=-20, le=20)] = 0.5
    phase_deg: Tilt = 3.0
    level_db: Decibels = 30.0
    frequency_hz: Annotated[float, Meta(ge=-5e9, le=5e9)] = 11.3e6
    rate_hz: Annotated[float, Meta(gt=0, le=1e6)] = 1000.0
    width_s: Annotated[float, Meta(gt=0, le=1)] = 2e-6
    receiver: Annotated[int, Meta(ge=1, le=4)] | None = None


class Scenario(ScenarioTable, frozen=True):
    """A whole flight, checked and ready to fly. Get one from `load`."""

    version: Literal[1] = 1
    name: str = "scenario"
    description: str = ""
    duration_s: Annotated[float, Meta(gt=0)] = 10.0
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 1
    start_time: datetime.datetime = datetime.datetime(2026, 6, 1, 10, tzinfo=datetime.UTC)
    radar: RadarSettings = field(default_factory=RadarSettings)
    flight: FlightSettings = field(default_factory=FlightSettings)
    scene: SceneSettings = field(default_factory=SceneSettings)
    navigation: NavigationSettings = field(default_factory=NavigationSettings)
    reflectors: tuple[ReflectorSettings, ...] = ()
    movers: tuple[MoverSettings, ...] = ()
    faults: Annotated[tuple[Fault, ...], Meta(max_length=1000)] = ()
