"""Cuts a leg of flight into range-Doppler frames, each of which makes some lines of one map grid.

A frame makes the lines of one far-range aperture from pulses that span about two, so frames overlap by half.
Each has its own level reference line and mean beam direction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from onboard import wire
from onboard._errors import OnboardError
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._geometry.grid import MapGrid
from onboard._offline.refocus.job import Region, region_centre_m
from onboard._offline.refocus.spool import PoseSample, StoredLeg
from onboard._offline.stripmap.range_doppler import MultilookPlan
from onboard._settings import Settings
from onboard._stages.imaging.assessment import check_sensor, check_view
from onboard._stages.imaging.limits import check_pixel
from onboard._stages.imaging.plan import ImagingGeometry, make_plan
from onboard._stages.imaging.swath import find_swath
from onboard.pipeline import Sensor

_FEWEST_LINES, _MOST_PIXELS = 256, 1 << 25  # of a frame
_MOST_DEVIATION_M = 25.0
_MOST_TURN_RAD = math.radians(15)
_MOST_SWING_BEAMWIDTHS = 0.4
_MOST_COUPLING_RAD = 1.0


class UnsuitableFlightError(Exception):
    """The flight is not what range-Doppler frames assume. The text says how."""


@dataclass(frozen=True)
class RangeDopplerFrame:
    """The pulses that light some lines. The ground rises evenly between `heights_m`, at their two ends."""

    files: list[Path]
    span_s: tuple[float, float]
    sensor: Sensor
    looks: MultilookPlan
    grid: MapGrid
    lines: range
    pixels: int
    heights_m: tuple[float, float]
    gain: float  # the sensor's; without calibration, the one that synthesis takes


@dataclass(frozen=True)
class FrameLayout:
    resolution_m: float
    frames: list[RangeDopplerFrame]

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
    leg: StoredLeg, settings: Settings, region: Region | None, alert: Callable[[str], None]
) -> FrameLayout:
    """The frames of a whole leg, or of a region in it.

    Raises:
        UnsuitableFlightError: unless the flight is nearly straight, with a steady beam over level ground.
        OnboardError: if the pixel is beyond its limit.
    """
    sensor, poses = leg.sensor, leg.poses
    if found := next(check_sensor(sensor), None):
        raise UnsuitableFlightError(found.cause)
    if settings.dem or sensor.spot:
        raise UnsuitableFlightError("the beam is steered" if sensor.spot else "the ground is not level")
    swaths = [swath for sample in poses if (swath := find_swath(sensor, sample.pose, sample.beam, None))]
    if len(swaths) < len(poses):
        raise UnsuitableFlightError("the range window misses the ground")
    views = [
        finding
        for sample, swath in zip(poses, swaths, strict=True)
        for finding in check_view(sensor, sample.pose, sample.beam, swath, None)
    ]
    middle, swath = poses[len(poses) // 2], swaths[len(poses) // 2]
    heading = np.mean([sample.pose.axes[0] for sample in poses], axis=0)
    if min(sample.pose.axes[0] @ heading for sample in poses) < math.cos(_MOST_TURN_RAD):
        raise UnsuitableFlightError("the aircraft turns")
    pulse_rad = leg.pulse_hz * sensor.wavelength_m / 2 / poses[0].pose.speed_mps
    stream = ImagingGeometry(
        sensor, pulse_rad, leg.filtered, middle.beam.yaw_rad, swath.nearest_m, swath.width_m
    )
    plan = make_plan(settings, stream, lambda finding: alert(finding.text))
    if excess := next(check_pixel(settings, stream, plan, swath, middle.pose.speed_mps), None):
        raise OnboardError(excess.text)
    looks = MultilookPlan(plan.look_rad, plan.looks, settings.weighting)

    points_m = np.array([each.points_m for each in swaths])
    grid = MapGrid(swath.points_m[len(swath.points_m) // 2], heading, sensor.side, plan.pixel_m)
    places = grid.places(points_m).reshape(-1, 2)
    low, high = places.min(axis=0), places.max(axis=0)
    if region is not None:
        centre, half = grid.places(region_centre_m(region, middle.pose, None)), region[2] / 2 / plan.pixel_m
        low, high = np.clip([centre - half, centre + half], low, high)  # the rest would only fill the disk
    grid.shift(math.floor(low[0]), math.floor(low[1]))
    lines, pixels = (np.ceil(high) - np.floor(low)).astype(int).tolist()

    # The first and the last line under the beam's centre, through time.
    times_s, lit = np.array([sample.t_s for sample in poses]), grid.places(points_m)[..., 0]
    ahead, behind = np.maximum.accumulate(lit.max(axis=1)), np.minimum.accumulate(lit.min(axis=1)[::-1])[::-1]
    lines_per_rad = sensor.ranges_m[-1] / plan.pixel_m
    reach = (0.6 * looks.aperture_rad + _MOST_SWING_BEAMWIDTHS * sensor.az_beamwidth_rad) * lines_per_rad
    most = min(max(looks.aperture_rad * lines_per_rad, _FEWEST_LINES), _MOST_PIXELS / pixels)
    edges = np.linspace(0, lines, max(round(lines / most), 1) + 1).round().astype(int).tolist()
    spans_s = np.c_[
        np.interp(np.subtract(edges, reach), ahead, times_s), np.interp(np.add(edges, reach), behind, times_s)
    ].tolist()
    heights_m = [
        float(np.mean([sample.pose.ground_height_m for sample in leg.during(*span_s).poses]))
        for span_s in spans_s
    ]
    frames, gain = [], sensor.gain or swaths[0].nearest_m ** 3
    for k in range(len(edges) - 1):
        span_s = spans_s[k][0], spans_s[k + 1][1]
        part = leg.during(*span_s)
        first = leg.paths.index(part.paths[0])
        _check_frame(sensor, part.poses, points_m[first : first + len(part.poses)])
        ends_m, own = (heights_m[k], heights_m[k + 1]), range(edges[k], edges[k + 1])
        frames.append(RangeDopplerFrame(part.paths, span_s, sensor, looks, grid, own, pixels, ends_m, gain))
    for finding in {each.cause: each for each in views}.values():
        alert(finding.text)
    return FrameLayout(plan.resolution_m, frames)


def _check_frame(sensor: Sensor, poses: list[PoseSample], points_m: np.ndarray) -> None:
    """`points_m` (poses, ranges, 3) is where the beam's centre met the ground."""
    position_m = np.array([sample.pose.position_m for sample in poses])
    heading = np.mean([sample.pose.axes[0] for sample in poses], axis=0)
    away_m = position_m - position_m.mean(axis=0)
    if np.linalg.norm(np.cross(away_m, heading), axis=1).max() > _MOST_DEVIATION_M:
        raise UnsuitableFlightError(
            f"the aircraft strays over {_MOST_DEVIATION_M:g} m from a level line within a frame"
        )
    los_m = points_m - position_m[:, None]
    sines = los_m @ heading / np.linalg.norm(los_m, axis=2)
    mean = sines.mean(axis=0)
    # From one of those ranges to the next is about a tile, whose looks all have one direction.
    swing = np.abs(sines - mean).max() + np.abs(np.diff(mean)).max() / 2
    if swing > _MOST_SWING_BEAMWIDTHS * sensor.az_beamwidth_rad:
        raise UnsuitableFlightError("the beam swings by much of its width")
    # What secondary range compression would have to remove, at the edge of the pulse's band.
    share = sensor.bandwidth_hz * sensor.wavelength_m / SPEED_OF_LIGHT_MPS / 2
    tangent_squared = np.max(mean**2 / (1 - mean**2))
    coupling_rad = 2 * np.pi * sensor.ranges_m[-1] / sensor.wavelength_m * share**2 * tangent_squared
    if coupling_rad > _MOST_COUPLING_RAD:
        raise UnsuitableFlightError("the beam is squinted too far")
