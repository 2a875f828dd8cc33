"""Cuts a stretch of flight into half-overlapped frames, each of which makes some lines of one map grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from onboard import wire
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._geometry.grid import Grid
from onboard._offline.refocus.job import Region, region_centre_m
from onboard._offline.refocus.spool import Mark, Reel, Stretch
from onboard._offline.stripmap.range_doppler import Looks
from onboard._settings import Settings
from onboard._stages.synthesis.plan import Stream, make_plan
from onboard._stages.synthesis.strip import find_swath
from onboard.pipeline import Sensor

_FEWEST_LINES, _MOST_PIXELS = 256, 1 << 25  # of a frame
_MOST_DEVIATION_M = 25.0
_MOST_TURN_RAD = math.radians(15)
_MOST_SWING_BEAMWIDTHS = 0.4
_MOST_COUPLING_RAD = 1.0


class Unsuitable(Exception):
    """The flight is not what range-Doppler frames assume. The text says how."""


@dataclass(frozen=True)
class Frame:
    """The rows that light some lines. The ground rises evenly between `heights_m`, at their two ends."""

    reel: Reel
    span_s: tuple[float, float]
    sensor: Sensor
    looks: Looks
    grid: Grid
    lines: range
    pixels: int
    heights_m: tuple[float, float]
    gain: float  # the sensor's; without calibration, the one that synthesis takes


@dataclass(frozen=True)
class Layout:
    resolution_m: float
    frames: list[Frame]

    def grid(self, strip: int) -> wire.Grid:
        frame = self.frames[0]
        return wire.Grid(
            t_ns=frame.sensor.epoch_ns,
            strip=strip,
            crs=f"EPSG:{frame.grid.code}",
            ground_height_m=frame.heights_m[0],
            transform=frame.grid.transform,
            pixels=frame.pixels,
        )


def lay_out(
    stretch: Stretch, settings: Settings, region: Region | None, note: Callable[[str], None]
) -> Layout:
    """The frames of a whole stretch, or of a region in it.

    Raises:
        Unsuitable: unless the flight is nearly straight, with a steady beam over level ground.
    """
    sensor, marks = stretch.sensor, stretch.marks
    if settings.dem or sensor.spot:
        raise Unsuitable("the beam is steered" if sensor.spot else "the ground is not level")
    swaths = [swath for mark in marks if (swath := find_swath(sensor, mark.pose, mark.beam, None))]
    if len(swaths) < len(marks):
        raise Unsuitable("the range window misses the ground")
    middle, swath = marks[len(marks) // 2], swaths[len(marks) // 2]
    heading = np.mean([mark.pose.axes[0] for mark in marks], axis=0)
    if min(mark.pose.axes[0] @ heading for mark in marks) < math.cos(_MOST_TURN_RAD):
        raise Unsuitable("the aircraft turns")
    row_rad = stretch.row_hz * sensor.wavelength_m / 2 / marks[0].pose.speed_mps
    stream = Stream(sensor, row_rad, stretch.filtered, middle.beam.yaw_rad, swath.nearest_m, swath.width_m)
    plan = make_plan(settings, stream, note)
    looks = Looks(plan.look_rad, plan.looks, settings.weighting)

    points_m = np.array([each.points_m for each in swaths])
    grid = Grid(swath.points_m[len(swath.points_m) // 2], heading, sensor.side, plan.pixel_m)
    places = grid.places(points_m).reshape(-1, 2)
    low, high = places.min(axis=0), places.max(axis=0)
    if region is not None:
        centre, half = grid.places(region_centre_m(region, middle.pose, None)), region[2] / 2 / plan.pixel_m
        low, high = np.clip([centre - half, centre + half], low, high)  # the rest would only fill the disk
    grid.shift(math.floor(low[0]), math.floor(low[1]))
    lines, pixels = (np.ceil(high) - np.floor(low)).astype(int).tolist()

    # The first and the last line under the beam's centre, through time.
    times_s, lit = np.array([mark.t_s for mark in marks]), grid.places(points_m)[..., 0]
    ahead, behind = np.maximum.accumulate(lit.max(axis=1)), np.minimum.accumulate(lit.min(axis=1)[::-1])[::-1]
    lines_per_rad = sensor.ranges_m[-1] / plan.pixel_m
    reach = (0.6 * looks.aperture_rad + _MOST_SWING_BEAMWIDTHS * sensor.az_beamwidth_rad) * lines_per_rad
    most = min(max(looks.aperture_rad * lines_per_rad, _FEWEST_LINES), _MOST_PIXELS / pixels)
    edges = np.linspace(0, lines, max(round(lines / most), 1) + 1).round().astype(int).tolist()
    spans_s = np.c_[
        np.interp(np.subtract(edges, reach), ahead, times_s), np.interp(np.add(edges, reach), behind, times_s)
    ].tolist()
    heights_m = [
        float(np.mean([mark.pose.ground_height_m for mark in stretch.during(*span_s).marks]))
        for span_s in spans_s
    ]
    frames, gain = [], sensor.gain or swaths[0].nearest_m ** 3
    for k in range(len(edges) - 1):
        span_s = spans_s[k][0], spans_s[k + 1][1]
        part = stretch.during(*span_s)
        first = stretch.paths.index(part.paths[0])
        _check(sensor, part.marks, points_m[first : first + len(part.marks)])
        ends_m, own = (heights_m[k], heights_m[k + 1]), range(edges[k], edges[k + 1])
        frames.append(Frame(part.reel(), span_s, sensor, looks, grid, own, pixels, ends_m, gain))
    return Layout(plan.resolution_m, frames)


def _check(sensor: Sensor, marks: list[Mark], points_m: np.ndarray) -> None:
    """`points_m` (marks, ranges, 3) is where the beam's centre met the ground."""
    position_m = np.array([mark.pose.position_m for mark in marks])
    heading = np.mean([mark.pose.axes[0] for mark in marks], axis=0)
    away_m = position_m - position_m.mean(axis=0)
    if np.linalg.norm(np.cross(away_m, heading), axis=1).max() > _MOST_DEVIATION_M:
        raise Unsuitable(f"the aircraft strays over {_MOST_DEVIATION_M:g} m from a level line within a frame")
    sights_m = points_m - position_m[:, None]
    sines = sights_m @ heading / np.linalg.norm(sights_m, axis=2)
    mean = sines.mean(axis=0)
    # From one of those ranges to the next is about a tile, whose looks all have one direction.
    swing = np.abs(sines - mean).max() + np.abs(np.diff(mean)).max() / 2
    if swing > _MOST_SWING_BEAMWIDTHS * sensor.az_beamwidth_rad:
        raise Unsuitable("the beam swings by much of its width")
    # What secondary range compression would have to remove, at the edge of the pulse's band.
    share = sensor.bandwidth_hz * sensor.wavelength_m / SPEED_OF_LIGHT_MPS / 2
    coupling_rad = (
        2 * np.pi * sensor.ranges_m[-1] / sensor.wavelength_m * share**2 * np.max(mean**2 / (1 - mean**2))
    )
    if coupling_rad > _MOST_COUPLING_RAD:
        raise Unsuitable("the beam is squinted too far")
