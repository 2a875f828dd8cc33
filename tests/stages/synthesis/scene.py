"""Compressed echoes of points in closed form, with the true beam, for the pre-filter and synthesis alone."""

import math
from dataclasses import dataclass

import numpy as np
from pyproj import Transformer

from onboard import Settings, wire
from onboard._geometry.pose import pose_at
from onboard.pipeline import CompressedBlock, Sensor, build_graph
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import Context
from onboard.pipeline._group import StageGroup

GEOCENTRIC = Transformer.from_crs(4979, 4978)
START_NS = 1_700_000_000 * 10**9
RESOLUTION_M = 2.5


@dataclass
class Scene:
    """A level flight with a sway. The local frame has x along the mean track, y to the side, z up."""

    lat_deg: float = -33.0
    lon_deg: float = 151.0
    heading_deg: float = 200.0
    side: int = 1
    duration_s: float = 3.0
    speed_mps: float = 50.0
    height_m: float = 1500.0
    sway_m: float = 0.5
    prf_hz: float = 1000.0
    wavelength_m: float = 0.02
    beam_deg: float = 1.0
    yaw_deg: float = 0.0
    swing_deg: float = 0.0
    near_m: float = 2000.0
    gates: int = 67

    def __post_init__(self):
        lat, lon, heading = np.radians([self.lat_deg, self.lon_deg, self.heading_deg])
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        east = np.array([-np.sin(lon), np.cos(lon), 0])
        ahead = np.cos(heading) * np.cross(up, east) + np.sin(heading) * east
        self.axes = np.array([ahead, self.side * np.cross(ahead, up), up])
        self.origin_m = np.array(GEOCENTRIC.transform(self.lat_deg, self.lon_deg, 0))
        self.sensor = Sensor(
            epoch_ns=START_NS,
            wavelength_m=self.wavelength_m,
            side=self.side,
            az_beamwidth_rad=math.radians(self.beam_deg),
            el_beamwidth_rad=math.radians(40),
            el_boresight_rad=math.radians(35),
            squint_rad=None,
            spot=None,
            near_m=self.near_m,
            gate_m=1.5,
            gates=self.gates,
            bandwidth_hz=90e6,
            resolution_m=RESOLUTION_M,
            range_area_m=RESOLUTION_M * math.sqrt(math.pi / (4 * math.log(2))),
            gain=1e14,
        )

    def antenna_m(self, t_s):
        sway_m = self.sway_m * np.sin(t_s)
        return np.stack([self.speed_mps * t_s, sway_m, self.height_m + 0 * t_s], axis=-1)

    def yaw_rad(self, t_s):
        """From the mean track, so that the sway does not turn the beam."""
        return np.radians(self.yaw_deg + self.swing_deg * np.sin(2 * np.pi * t_s / 10))

    def ground_m(self, x_m, y_m):
        return np.stack(np.broadcast_arrays(x_m, y_m, -(x_m**2 + y_m**2) / (2 * 6.371e6)), axis=-1)

    def lit_at(self, t_s, gate):
        """The point that the beam's centre lights at a time, in a gate."""
        out_m = np.sqrt((self.near_m + 1.5 * gate) ** 2 - self.height_m**2)
        yaw = self.yaw_rad(t_s)
        return self.ground_m(self.speed_mps * t_s + out_m * np.sin(yaw), out_m * np.cos(yaw))

    def _echoes(self, t_s, points_m, roots):
        sight, yaw = points_m - self.antenna_m(t_s)[:, None], self.yaw_rad(t_s)[:, None]
        range_m = np.linalg.norm(sight, axis=2)
        sine = (sight[..., 0] * np.cos(yaw) - sight[..., 1] * np.sin(yaw)) / range_m
        look = np.arctan2(sight[..., 0] * np.sin(yaw) + sight[..., 1] * np.cos(yaw), -sight[..., 2])
        pattern = np.sinc(0.886 * sine / math.radians(self.beam_deg))
        pattern *= np.sinc(0.886 * np.sin(look - math.radians(35)) / math.radians(40))
        peak = roots * 1e7 * (pattern / range_m) ** 2 * np.exp(-4j * np.pi * range_m / self.wavelength_m)
        place, data = (range_m - self.near_m) / 1.5, np.zeros((len(t_s), self.gates + 2), complex)
        for offset in range(-3, 5):
            gate = np.floor(place).astype(int) + offset
            shape = np.exp(-2 * math.log(2) * ((gate - place) * 1.5 / RESOLUTION_M) ** 2)
            np.add.at(
                data, (np.arange(len(t_s))[:, None], np.clip(gate + 1, 0, self.gates + 1)), peak * shape
            )
        return data[:, 1:-1].astype(np.complex64)

    def blocks(self, points_m, roots):
        """`roots` are the points' complex roots of RCS. The pulse interval varies by a tenth."""
        count = np.arange(int(self.duration_s * self.prf_hz))
        t_ns = START_NS + ((count + 5 * np.sin(count / 50)) / self.prf_hz * 1e9).astype(np.int64)
        for rows in np.split(count, np.flatnonzero(np.diff(t_ns // BLOCK_NS)) + 1):
            t_s = (t_ns[rows] - START_NS) / 1e9
            middle_s, middle_ns = (t_s[0] + t_s[-1]) / 2, int(t_ns[rows[0]] + t_ns[rows[-1]]) // 2
            velocity_mps = np.array([self.speed_mps, self.sway_m * np.cos(middle_s), 0])
            position_m = self.origin_m + self.antenna_m(middle_s) @ self.axes
            pose = pose_at(middle_ns, position_m, velocity_mps @ self.axes, self.side, 0.0)
            yaw = float(self.yaw_rad(middle_s)) + math.atan2(velocity_mps[1], velocity_mps[0])
            yield CompressedBlock(
                channel="HH",
                primary=True,
                first=int(rows[0]),
                t_ns=t_ns[rows],
                sent_ns=t_ns[rows] + 7,
                weight=np.ones(len(rows), np.float32),
                pose=pose,
                position_m=self.origin_m + self.antenna_m(t_s) @ self.axes,
                sensor=self.sensor,
                whole_gates=(0, self.gates),
                data=self._echoes(t_s, np.atleast_2d(points_m), roots)[None],
            ).steered(0.0, yaw)

    def place(self, grid, points_m):
        """Fractional (line, pixel) of local points in a strip's image."""
        ecef_m = self.origin_m + points_m @ self.axes
        lat, lon, _ = GEOCENTRIC.transform(*np.moveaxis(ecef_m, -1, 0), direction="INVERSE")
        x, y = Transformer.from_crs(4326, grid.crs, always_xy=True).transform(lon, lat)
        a, b, c, d, e, f = grid.transform
        return np.stack([x - c, y - f], axis=-1) @ np.linalg.inv([[b, e], [a, d]]) - 0.5


def chain(**settings):
    return StageGroup(build_graph(), ["prefilter", "synthesis"], Context(Settings(**settings)))


def stream(group, blocks):
    """The products, each as soon as it is made."""
    for block in blocks:
        yield from (output for _, output in group.process(block) if isinstance(output, wire.Message))
    yield from (output for _, output in group.finish())


def synthesise(blocks, **settings):
    """The products of the pre-filter and synthesis, and the synthesis stage."""
    group = chain(**settings)
    return list(stream(group, blocks)), group.stages["synthesis"]


def picture(products, kind=wire.Image):
    """The grid and the image of the only strip."""
    grid = products[0]
    assert {product.strip for product in products} == {grid.strip}
    lines = [product for product in products if type(product) is kind]
    assert [message.line for message in lines] == np.cumsum([0] + [m.lines for m in lines[:-1]]).tolist()
    return grid, np.concatenate([message.array for message in lines])
