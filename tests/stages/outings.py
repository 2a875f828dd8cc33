"""A small radar's echoes of points from any path, in closed form and in local metres."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from pyproj import Transformer
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from onboard import Processor, Settings, wire
from onboard._geometry.earth import to_geodetic
from onboard._geometry.local import local_to_ecef

START_NS, LIGHT_MPS = 1_800_000_000 * 10**9, 299_792_458.0


def stamp(t_s):
    return START_NS + round(t_s * 1e9)


@dataclass
class Outing:
    """`place` takes times to (east, north, up), and `heading_deg` to headings. Points are (east, north)."""

    place: Callable
    duration_s: float
    points: list
    heading_deg: Callable | None = lambda t_s: 0 * t_s
    roll_deg: Callable = lambda t_s: 0 * t_s
    roots: np.ndarray | float = 1.0  # of the points' RCS
    ground_m: Callable = lambda east_m, north_m: 0 * east_m
    prf_hz: float = 200.0
    gate_m: float = 0.25
    near_m: float = 20.0
    gates: int = 100
    radar: dict = field(default_factory=dict)
    lost_s: tuple = (0, 0)

    def __post_init__(self):
        rate_hz = LIGHT_MPS / 2 / self.gate_m
        usual = {
            "carrier_hz": 3e9,
            "sample_rate_hz": rate_hz,
            "look": "right",
            "az_beamwidth_deg": 40.0,
            "el_beamwidth_deg": 60.0,
            "el_boresight_deg": 50.0,
            "waveform": wire.Compressed(rate_hz / 2),
            "calibration": wire.Calibration(1.0, 0.0, 0.0, 1e7),
        }
        self.description = wire.Radar(t_ns=stamp(-2), **usual | self.radar)

    def _at_m(self, t_s):
        return np.stack(np.broadcast_arrays(*self.place(t_s), t_s)[:3], axis=-1)

    def _echoes(self, t_s):
        radar, (east_m, north_m) = self.description, np.transpose(self.points).astype(float)
        los_m = np.stack([east_m, north_m, self.ground_m(east_m, north_m)], -1) - self._at_m(t_s)[:, None]
        turn = Rotation.from_euler(
            "z", -(self.heading_deg(t_s) if self.heading_deg else 0 * t_s)[:, None], degrees=True
        )
        right_m, ahead_m, up_m = np.einsum("tji,tpj->itp", turn.as_matrix(), los_m)
        range_m, wavelength_m = np.linalg.norm(los_m, axis=2), LIGHT_MPS / radar.carrier_hz
        look_rad = np.arctan2(right_m, -up_m) + np.radians(self.roll_deg(t_s))[:, None]
        look_rad *= 1 if radar.look == "right" else -1
        off_rad = np.minimum(np.abs(look_rad - np.radians(radar.el_boresight_deg)), np.pi / 2)
        pattern = np.sinc(0.886 * ahead_m / range_m / np.radians(radar.az_beamwidth_deg))
        pattern *= np.sinc(0.886 * np.sin(off_rad) / np.radians(radar.el_beamwidth_deg))
        peak = 1e7 * wavelength_m / (4 * np.pi) ** 1.5 * self.roots * (pattern / range_m) ** 2
        peak = peak * np.exp(-4j * np.pi * range_m / wavelength_m)
        offset = np.arange(self.gates) - ((range_m - self.near_m) / self.gate_m)[..., None]
        return np.einsum("tp,tpg->tg", peak, np.sinc(offset / 2)).astype(np.complex64)

    def messages(self):
        timed = [(-2.0, self.description)]
        for seq, t_s in enumerate(np.arange(-1.5, self.duration_s + 0.5, 0.05)):
            place = dict(
                zip(
                    ("lat_deg", "lon_deg", "height_m"),
                    to_geodetic(local_to_ecef(*self._at_m(t_s))),
                    strict=True,
                )
            )
            velocity_mps = tuple(((self._at_m(t_s + 1e-4) - self._at_m(t_s - 1e-4)) / 2e-4).tolist())
            exact = {"position_sigma_m": 1e-4, "velocity_sigma_mps": 1e-4, "t_ns": stamp(t_s), "seq": seq}
            timed.append((t_s, wire.Gps(vel_enu_mps=velocity_mps, **place, **exact)))
            if self.heading_deg:
                angles = {
                    "roll_deg": float(self.roll_deg(t_s)),
                    "pitch_deg": 0,
                    "heading_deg": float(self.heading_deg(t_s) % 360),
                }
                timed.append((t_s, wire.Orientation(t_ns=stamp(t_s), seq=seq, **angles)))
        times_s = np.arange(round(self.duration_s * self.prf_hz)) / self.prf_hz
        step = max(round(self.prf_hz / 10), 1)
        for seq, first in enumerate(range(0, len(times_s), step)):
            t_s = times_s[first : first + step]
            keys = {"samples": self.gates, "format": "cf32", "delay_s": 2 * self.near_m / LIGHT_MPS}
            pulses = wire.Pulses(
                t_ns=stamp(t_s[0]), seq=seq, first=first, pulse_t_ns=[*map(stamp, t_s)], **keys
            )
            pulses.array = self._echoes(t_s)[..., None].view(np.float32)
            if not self.lost_s[0] <= t_s[0] < self.lost_s[1]:
                timed.append((t_s[0], pulses))
        return [message for _, message in sorted(timed, key=lambda each: each[0])]

    def process(self, out=None, **settings):
        usual = {"ground_height_m": 0.0, "backend": "cpu", "resolution_m": 0.4, "looks": 1, "pixel_m": 0.1}
        with Processor(Settings(**usual | settings), out) as processor:
            products = [product for message in self.messages() for product in processor.feed(message)]
            products += processor.finish()
        return Picture(products, processor.summary)


class Picture:
    """What a run made. `power` is its first strip or its area."""

    def __init__(self, products, summary):
        self.products, self.summary = products, summary
        self.said = " | ".join(f"{each['cause']}; {each['cure']}" for each in summary["alerts"])
        self.lines = [each for each in products if type(each) is wire.Image]
        self.strips = {each.strip for each in self.lines}
        if self.lines:
            self.grid = next(each for each in products if isinstance(each, wire.Grid))
            self.power = np.concatenate([each.array for each in self.lines if each.strip == self.grid.strip])
            line, pixel = np.indices(self.power.shape) + 0.5
            a, b, c, d, e, f = self.grid.transform
            x, y = a * pixel + b * line + c, d * pixel + e * line + f
            self.east_m, self.north_m = Transformer.from_crs(self.grid.crs, 3395).transform(x, y)

    def near(self, point, reach_m=1.5):
        return np.hypot(self.east_m - point[0], self.north_m - point[1]) < reach_m

    def miss_m(self, point, reach_m=1.5):
        """From a point to the centroid of the brightest pixels about it."""
        power = np.where(self.near(point, reach_m), np.nan_to_num(self.power), 0)
        power = np.maximum(power - power.max() / 3, 0)
        return np.hypot(
            *(np.average(each, weights=power) for each in (self.east_m - point[0], self.north_m - point[1]))
        )

    def rcs_db(self, point, reach_m=3.0):
        return 10 * np.log10(
            np.nansum(self.power[self.near(point, reach_m)]) * np.hypot(*self.grid.transform[::3]) ** 2
        )

    def cut(self, point, reach_m=3.0):
        """The width at −3 dB and the peak sidelobe in dB, down the column through a point's peak."""
        power = np.where(self.near(point, reach_m), np.nan_to_num(self.power), 0)
        line, pixel = np.unravel_index(power.argmax(), power.shape)
        fine = np.arange(0, len(power) - 1, 0.02)
        cut = CubicSpline(np.arange(len(power)), power[:, pixel])(fine)
        width = 0.02 * (cut > cut.max() / 2).sum()
        sidelobe = power[np.abs(np.arange(len(power)) - line) > 1.8 * width, pixel].max() / cut.max()
        return width * np.hypot(*self.grid.transform[::3]), 10 * np.log10(sidelobe)
