"""The ground that the range window reaches, and how much of it the elevation beam lights."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from onboard._geometry import beam as rays
from onboard._geometry.earth import curvature_radius_m, to_ecef
from onboard._geometry.pose import Pose
from onboard._geometry.terrain import Terrain
from onboard._kernels.focus import FURTHEST_OFF_BORESIGHT, LEAST_OUTWARD, STEEPEST
from onboard._stages.imaging.findings import Finding, obstacle
from onboard.pipeline import Beam, Sensor

_REFRACTION = 4 / 3  # the Earth's radius seems this much larger to a ray
_TERRAIN_M = (-500.0, 9000.0)  # the lowest and the highest ground
_WELL_COVERED = 0.95  # of the swath's width: a sliver beside the nadir is not worth an alert
_FAINT_MIRROR = 0.3  # in two-way amplitude, so 10 dB: the other side's echo over this side's


@dataclass(frozen=True)
class GroundSwath:
    """Points (n, 3) along the beam's centre on the ground, near to far, in ECEF."""

    points_m: np.ndarray
    nearest_m: float
    furthest_m: float

    @property
    def width_m(self) -> float:
        return math.dist(self.points_m[0], self.points_m[-1])


def far_m(sensor: Sensor) -> float:
    """The range of the last gate."""
    return sensor.near_m + (sensor.gates - 1) * sensor.gate_m


def find_swath(sensor: Sensor, pose: Pose, beam: Beam, terrain: Terrain | None) -> GroundSwath | None:
    """None if no gate holds ground between the nadir and the horizon."""
    steepest_m = _below_m(pose, terrain) * math.hypot(1 / math.cos(beam.pitch_rad), STEEPEST)
    nearest_m, furthest_m = max(sensor.near_m, steepest_m, 1.0), min(far_m(sensor), _horizon_m(pose, terrain))
    if nearest_m >= furthest_m:
        return None
    points_m = rays.locate(pose, beam.pitch_rad, beam.yaw_rad, np.linspace(nearest_m, furthest_m, 9), terrain)
    return GroundSwath(points_m, nearest_m, furthest_m)


def why_no_swath(sensor: Sensor, pose: Pose, beam: Beam, terrain: Terrain | None) -> Finding:
    """For when `find_swath` gives None."""
    below_m, horizon_m = _below_m(pose, terrain), _horizon_m(pose, terrain)
    window = f"the gates span {sensor.near_m:,.0f} to {far_m(sensor):,.0f} m"
    if sensor.near_m >= horizon_m:
        cure = f"{window} and the horizon is at {horizon_m:,.0f} m: check delay_s, which is in seconds"
        return obstacle("the range window lies beyond the horizon", cure)
    cure = f"{window} and the ground is {below_m:,.0f} m below: check delay_s and the heights, or fly lower"
    if far_m(sensor) <= below_m:
        return obstacle("the range window misses the ground", cure)
    if far_m(sensor) > below_m * math.hypot(1, STEEPEST):
        return _along_track(sensor)
    return obstacle("the range window reaches only the ground within 6° of nadir", cure)


def elevation_axes(sensor: Sensor, pose: Pose, beam: Beam) -> np.ndarray:
    """ECEF rows: the boresight, and the way in which the look angle grows. A steered beam is on its spot."""
    if sensor.spot is None:
        return rays.elevation_axes(pose, beam.pitch_rad, beam.yaw_rad, sensor.el_boresight_rad)
    down, outward = rays.elevation_axes(pose, beam.pitch_rad, beam.yaw_rad, -pose.roll_rad)
    los_m = to_ecef(*sensor.spot) - pose.position_m
    look_rad = math.atan2(los_m @ outward, los_m @ down)
    return rays.elevation_axes(pose, beam.pitch_rad, beam.yaw_rad, look_rad - pose.roll_rad)


def check_lighting(sensor: Sensor, pose: Pose, beam: Beam, swath: GroundSwath) -> Iterator[Finding]:
    """What of the swath the kernels will withhold as unlit, and whether the other side shows through."""
    axes, los_m = elevation_axes(sensor, pose, beam), swath.points_m - pose.position_m
    down, outward = rays.elevation_axes(pose, beam.pitch_rad, beam.yaw_rad, -pose.roll_rad)
    boresight_rad = math.atan2(axes[0] @ outward, axes[0] @ down)
    _, outward_m, up_m = pose.axes @ los_m.T
    if (np.abs(outward_m) < 0.99 * STEEPEST * np.abs(up_m)).all():
        yield _along_track(sensor)
        return
    if axes[0] @ pose.axes[1] < LEAST_OUTWARD:
        cure = "check look and spot" if sensor.spot else "level the wings, or check roll_deg and squint_deg"
        yield obstacle("the beam points to the side that is not looked at", cure)
        return
    looks_rad = np.arctan2(los_m @ outward, los_m @ down)
    reach_rad = math.asin(min(FURTHEST_OFF_BORESIGHT * sensor.el_beamwidth_rad / rays.PATTERN_SCALE, 1))
    seen_rad, lit_rad = (looks_rad.min(), looks_rad.max()), boresight_rad + np.array([-reach_rad, reach_rad])
    low_rad, high_rad = max(seen_rad[0], lit_rad[0]), min(seen_rad[1], lit_rad[1])
    if (low_rad, high_rad) != seen_rad:
        cure = "the gates lie {:.0f}° to {:.0f}° from nadir and the beam lights {:.0f}° to {:.0f}°: ".format(
            *np.degrees([*seen_rad, *lit_rad])
        ) + _how_to_light(sensor, pose)
        if high_rad - low_rad < np.ptp(looks_rad) / sensor.gates:  # not even a gate
            yield obstacle("the elevation beam lights none of the range window", cure)
            return
        if np.ptp(np.tan([low_rad, high_rad])) < _WELL_COVERED * np.ptp(np.tan(seen_rad)):
            yield Finding("part of the swath lies outside the elevation beam, and is left empty", cure)
    # Each gate also holds the ground at the same angle on the other side, where that is in the main lobe.
    middle_rad = math.atan((math.tan(low_rad) + math.tan(min(high_rad, 1.5))) / 2)
    own, mirror = (
        rays.two_way_amplitude(math.sin(off_rad), sensor.el_beamwidth_rad)
        for off_rad in (middle_rad - boresight_rad, middle_rad + boresight_rad)
    )
    if middle_rad + boresight_rad < reach_rad and mirror > _FAINT_MIRROR * own:
        yield Finding(
            "the beam lights both sides of the track, so the other side shows in the image, mirrored",
            "point the antenna further from nadir",
        )


def check_horizon(sensor: Sensor, swath: GroundSwath) -> Iterator[Finding]:
    if swath.furthest_m < far_m(sensor):
        yield Finding(
            "the far gates lie beyond the horizon, and are not imaged",
            f"it is at {swath.furthest_m:,.0f} m: check sample_rate_hz and delay_s, or fly higher",
        )


def _along_track(sensor: Sensor) -> Finding:
    cure = "check spot" if sensor.spot else "check squint_deg, the antenna's mount and delay_s"
    return obstacle("the beam points so far ahead or behind that no gate holds ground beside the track", cure)


def _how_to_light(sensor: Sensor, pose: Pose) -> str:
    if sensor.spot:
        return "check spot, delay_s and el_beamwidth_deg"
    if abs(pose.roll_rad) > math.radians(3):
        return f"level the wings, which bank by {math.degrees(pose.roll_rad):.0f}°"
    return "check el_boresight_deg, el_beamwidth_deg, delay_s and the heights"


def _below_m(pose: Pose, terrain: Terrain | None) -> float:
    if terrain:
        return pose.height_m - float(terrain.height_m(pose.lat_deg, pose.lon_deg, pose.ground_height_m))
    return pose.height_m - pose.ground_height_m


def _horizon_m(pose: Pose, terrain: Terrain | None) -> float:
    """The range of the furthest ground in sight. With a DEM that may be a peak, across a lowland."""
    radius_m = _REFRACTION * curvature_radius_m(pose.lat_deg, pose.track_rad + math.pi / 2)
    heights_m = [pose.height_m - pose.ground_height_m]
    if terrain:
        heights_m = [top_m - _TERRAIN_M[0] for top_m in (pose.height_m, _TERRAIN_M[1])]
    return sum(math.sqrt(max(height_m, 0) * (2 * radius_m + height_m)) for height_m in heights_m)
