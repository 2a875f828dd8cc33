"""A straight flight of noise and points in closed form, as a front-end with any radar would send it."""

import math
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace
from pyproj import Transformer

from onboard import Processor, Settings, wire
from onboard._geometry.earth import enu_axes, to_ecef, to_geodetic
from onboard._geometry.pose import pose_at
from onboard._stages.imaging import expected_sensor, predict

START_NS, LIGHT_MPS = 1_800_000_000 * 10**9, 299_792_458.0
EAST, NORTH, UP = enu_axes(45.0, 7.0)


@dataclass
class Flight:
    """Northward over level ground at the ellipsoid. `points` are (north, east) in metres."""

    duration_s: float = 1.0
    height_m: float = 1000.0
    speed_mps: float = 50.0
    prf_hz: float = 400.0
    near_m: float = 1350.0
    samples: int = 64
    roll_deg: float = 0.0
    fixes: dict = field(default_factory=lambda: {"velocity_sigma_mps": 1e-4})
    points: list = field(default_factory=list)
    radar: dict = field(default_factory=dict)

    def __post_init__(self):
        usual = {
            "carrier_hz": 10e9,
            "sample_rate_hz": 60e6,
            "look": "right",
            "az_beamwidth_deg": 3.0,
            "el_beamwidth_deg": 30.0,
            "el_boresight_deg": 50.0,
            "squint_deg": 0.0,
            "waveform": wire.Compressed(50e6),
        }
        self.description = wire.Radar(t_ns=START_NS - 10**9, **usual | self.radar)

    def position_m(self, t_s):
        return to_ecef(45.0, 7.0, self.height_m) + np.multiply.outer(self.speed_mps * t_s, NORTH)

    def ground_m(self, north_m, east_m):
        return to_ecef(*to_geodetic(to_ecef(45.0, 7.0, 0.0) + north_m * NORTH + east_m * EAST)[:2], 0.0)

    def _echoes(self, t_s):
        radar = self.description
        iq = np.random.default_rng(0).normal(size=(len(t_s), self.samples, 2)).astype(np.float32)
        gates_m = self.near_m + np.arange(self.samples) * LIGHT_MPS / 2 / radar.sample_rate_hz
        for point in self.points:
            los_m = self.ground_m(*point) - self.position_m(t_s)
            range_m = np.linalg.norm(los_m, axis=1, keepdims=True)
            beam = np.sinc(0.886 * (los_m @ NORTH)[:, None] / range_m / math.radians(radar.az_beamwidth_deg))
            pulse = np.sinc(2 * (gates_m - range_m) / LIGHT_MPS * radar.waveform.bandwidth_hz)
            phase = np.exp(-4j * np.pi * range_m * radar.carrier_hz / LIGHT_MPS)
            iq.view(np.complex64)[..., 0] += 100 * beam**2 * pulse * phase
        return iq

    def messages(self):
        timed = [(-2.0, self.description)]
        for seq, t_s in enumerate(np.arange(-1.5, self.duration_s + 0.5, 0.1)):
            t_ns, (lat_deg, lon_deg, height_m) = (
                START_NS + round(t_s * 1e9),
                to_geodetic(self.position_m(t_s)),
            )
            place = {"lat_deg": lat_deg, "lon_deg": lon_deg, "height_m": height_m}
            velocity_mps = tuple((enu_axes(lat_deg, lon_deg) @ NORTH * self.speed_mps).tolist())
            timed.append(
                (t_s, wire.Gps(t_ns=t_ns, seq=seq, **{"vel_enu_mps": velocity_mps} | place | self.fixes))
            )
            timed.append((t_s, wire.Roll(t_ns=t_ns, seq=seq, roll_deg=self.roll_deg)))
        times_s = np.arange(round(self.duration_s * self.prf_hz)) / self.prf_hz
        iq, step = self._echoes(times_s), math.ceil(self.prf_hz / 20)
        for seq, first in enumerate(range(0, len(iq), step)):
            t_ns = [START_NS + round(t_s * 1e9) for t_s in times_s[first : first + step]]
            keys = {"samples": self.samples, "format": "cf32", "delay_s": 2 * self.near_m / LIGHT_MPS}
            pulses = wire.Pulses(t_ns=t_ns[0], seq=seq, first=first, pulse_t_ns=t_ns, **keys)
            pulses.array = iq[first : first + step]
            timed.append((times_s[first], pulses))
        return [message for _, message in sorted(timed, key=lambda each: each[0])]

    def process(self, **settings):
        """The products, and synthesis's alerts before the end and after it."""
        processor = Processor(Settings(ground_height_m=0.0, backend="cpu", **settings))
        products = [product for message in self.messages() for product in processor.feed(message)]
        during = alerts(processor)
        return [*products, *processor.finish()], during, alerts(processor)

    def predict(self, **settings):
        settings, side = Settings(**settings), 1 if self.description.look == "right" else -1
        sensor = expected_sensor(self.description, self.samples, 2 * self.near_m / LIGHT_MPS, settings)
        roll_rad = math.radians(self.roll_deg)
        pose = pose_at(START_NS, self.position_m(0.0), self.speed_mps * NORTH, side, 0.0, roll_rad)
        pose = replace(pose, velocity_sigma_mps=self.fixes.get("velocity_sigma_mps"))
        return predict(sensor, self.prf_hz, pose, settings, duration_s=self.duration_s)


def alerts(processor):
    return [alert for alert in processor.summary["alerts"] if alert["source"] == "synthesis"]


def seen(products, kind=wire.Image):
    """North, east and the value of each pixel that has one."""
    grids, parts = {each.strip: each for each in products if isinstance(each, wire.Grid)}, [np.empty((3, 0))]
    for lines in (each for each in products if type(each) is kind):
        (a, b, c, d, e, f), crs = grids[lines.strip].transform, grids[lines.strip].crs
        line, pixel = np.nonzero(np.isfinite(lines.array))
        values, line, pixel = np.abs(lines.array[line, pixel]), line + lines.line + 0.5, pixel + 0.5
        parts.append([a * pixel + b * line + c, d * pixel + e * line + f, values])
    x, y, values = np.concatenate(parts, axis=1)
    if not len(values):
        return x, y, values
    lat_deg, lon_deg = Transformer.from_crs(crs, 4326).transform(x, y)
    local_m = to_ecef(lat_deg, lon_deg, 0.0) - to_ecef(45.0, 7.0, 0.0)
    return local_m @ NORTH, local_m @ EAST, values
