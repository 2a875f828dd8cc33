"""Where the beam meets the ground (Vavriv 2006, eq. 4), on a curved Earth.

With pitch α and yaw β, the beam's centre at slant range R meets ground that lies H below the antenna at

    x = H tan α cos β + s sin β,    y = s cos β − H tan α sin β,    where s = √(R² − H²/cos² α)

in the track frame. Positive pitch moves the footprint forward alike at every range, and positive yaw
moves it forward more at far range. Here H is each gate's own vertical range, along the frame's z, which
takes in the Earth's curvature and any DEM. The flat-Earth equations then hold at any altitude.
"""

import math
from typing import Any

import numpy as np

from onboard._geometry.earth import curvature_radius_m, to_geodetic
from onboard._geometry.pose import Pose
from onboard._geometry.terrain import Terrain

PATTERN_SCALE = 0.886
_PROFILE_POINTS = 256


def antenna_axis(pitch_rad: float, yaw_rad: float) -> np.ndarray:
    """The antenna's long axis in the track frame. The beam's centre is the plane normal to it."""
    cos_pitch = math.cos(pitch_rad)
    return np.array([cos_pitch * math.cos(yaw_rad), -cos_pitch * math.sin(yaw_rad), math.sin(pitch_rad)])


def two_way_amplitude(sine: Any, beamwidth_rad: float) -> Any:
    """The pattern on one axis at the sine of an angle off boresight. The beamwidth is one way, at −3 dB."""
    return np.sinc(PATTERN_SCALE * sine / beamwidth_rad) ** 2


def elevation_axes(pose: Pose, pitch_rad: float, yaw_rad: float, boresight_rad: float) -> np.ndarray:
    """ECEF rows: the boresight, and the direction in which the look angle from nadir grows there."""
    sin_yaw, cos_yaw = math.sin(yaw_rad), math.cos(yaw_rad)
    sin_pitch, cos_pitch = math.sin(pitch_rad), math.cos(pitch_rad)
    sin, cos = math.sin(boresight_rad + pose.roll_rad), math.cos(boresight_rad + pose.roll_rad)
    down, outward = (sin_pitch * cos_yaw, -sin_pitch * sin_yaw, -cos_pitch), (sin_yaw, cos_yaw, 0.0)
    return np.dot([[cos, sin], [-sin, cos]], (down, outward)) @ pose.axes


def level_vertical_ranges_m(pose: Pose, ranges_m: Any, ground_height_m: Any) -> Any:
    """The vertical range to level ground, of a given ellipsoidal height, at each range."""
    radius_m = curvature_radius_m(pose.lat_deg, pose.track_rad + math.pi / 2)
    above_m, centre_m = pose.height_m - ground_height_m, radius_m + pose.height_m
    return above_m + (np.square(ranges_m) - above_m**2) / (2 * centre_m)


def footprint_m(pitch_rad: float, yaw_rad: float, ranges_m: np.ndarray, vertical_m: np.ndarray) -> np.ndarray:
    """From the antenna to the beam's centre at each range: (ranges, 3), in the track frame.

    A range too short to reach the ground gets the beam's steepest ray.
    """
    vertical_m = np.minimum(vertical_m, ranges_m * math.cos(pitch_rad))
    ahead_m = vertical_m * math.tan(pitch_rad)
    out_m = np.sqrt(np.maximum(ranges_m**2 - vertical_m**2 - ahead_m**2, 0))
    sin, cos = math.sin(yaw_rad), math.cos(yaw_rad)
    los_m = np.empty((*np.shape(out_m), 3))  # np.stack takes as long as all the rest
    los_m[..., 0], los_m[..., 1], los_m[..., 2] = (
        ahead_m * cos + out_m * sin,
        out_m * cos - ahead_m * sin,
        -vertical_m,
    )
    return los_m


def vertical_ranges_m(
    pose: Pose, pitch_rad: float, yaw_rad: float, ranges_m: np.ndarray, terrain: Terrain | None
) -> np.ndarray:
    """To the real ground along the beam's centre. Under layover, to the first ground met."""
    level_m = level_vertical_ranges_m(pose, ranges_m, pose.ground_height_m)
    if terrain is None:
        return level_m
    # Walk outward along the beam's plane, over every distance that some height could put in range.
    reach_m = float(np.max(ranges_m))
    furthest_m = math.sqrt(max(reach_m**2 - max(np.min(level_m) - 3000, 0) ** 2, 1))
    nearest_m = math.sqrt(
        max(np.min(ranges_m) ** 2 - (np.max(level_m) + 3000) ** 2 / math.cos(pitch_rad) ** 2, 0)
    )
    out_m = np.linspace(nearest_m, furthest_m, _PROFILE_POINTS)
    vertical_m = np.full(_PROFILE_POINTS, float(np.mean(level_m)))
    for _ in range(3):
        reached_m = np.hypot(out_m, vertical_m / math.cos(pitch_rad))
        points_m = pose.position_m + footprint_m(pitch_rad, yaw_rad, reached_m, vertical_m) @ pose.axes
        lat_deg, lon_deg, height_m = to_geodetic(points_m)
        vertical_m = vertical_m + height_m - terrain.height_m(lat_deg, lon_deg, pose.ground_height_m)
    reached_m = np.maximum.accumulate(np.hypot(out_m, vertical_m / math.cos(pitch_rad)))
    return np.interp(ranges_m, reached_m, vertical_m)


def centroids_hz(pose: Pose, los_m: np.ndarray, wavelength_m: float) -> np.ndarray:
    """The Doppler of fixed ground along lines of sight (..., 3) in the track frame."""
    closing_mps = los_m @ (pose.axes @ pose.velocity_mps) / np.linalg.norm(los_m, axis=-1)
    return 2 / wavelength_m * closing_mps


def gate_centroids_hz(
    pose: Pose, pitch_rad: float, yaw_rad: float, ranges_m: np.ndarray, wavelength_m: float
) -> np.ndarray:
    """The Doppler centroid of level ground at each range, as float32."""
    vertical_m = level_vertical_ranges_m(pose, ranges_m, pose.ground_height_m)
    los_m = footprint_m(pitch_rad, yaw_rad, ranges_m, vertical_m)
    return centroids_hz(pose, los_m, wavelength_m).astype(np.float32)


def locate(
    pose: Pose, pitch_rad: float, yaw_rad: float, ranges_m: np.ndarray, terrain: Terrain | None
) -> np.ndarray:
    """ECEF points (ranges, 3) where the beam's centre meets the ground."""
    vertical_m = vertical_ranges_m(pose, pitch_rad, yaw_rad, ranges_m, terrain)
    return pose.position_m + footprint_m(pitch_rad, yaw_rad, ranges_m, vertical_m) @ pose.axes
