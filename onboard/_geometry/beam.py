"""Where the beam meets the ground (Vavriv 2006, eq. 4), on a curved Earth.

The paper's height H becomes each range's own drop: how far below the antenna, along the track
frame's z, the ground at that range lies. Its flat-Earth equations then hold at any altitude.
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
    level = math.cos(pitch_rad)
    return np.array([level * math.cos(yaw_rad), -level * math.sin(yaw_rad), math.sin(pitch_rad)])


def two_way_amplitude(sine: Any, beamwidth_rad: float) -> Any:
    """The pattern on one axis, there and back, at the sine of an angle off the beam's centre."""
    return np.sinc(PATTERN_SCALE * sine / beamwidth_rad) ** 2


def elevation_axes(pose: Pose, pitch_rad: float, yaw_rad: float, boresight_rad: float) -> np.ndarray:
    """ECEF rows: the boresight, and the direction in which the look angle from nadir grows there."""
    sin_yaw, cos_yaw, lean, level = (
        math.sin(yaw_rad),
        math.cos(yaw_rad),
        math.sin(pitch_rad),
        math.cos(pitch_rad),
    )
    sin, cos = math.sin(boresight_rad + pose.roll_rad), math.cos(boresight_rad + pose.roll_rad)
    down, outward = (lean * cos_yaw, -lean * sin_yaw, -level), (sin_yaw, cos_yaw, 0.0)
    return np.dot([[cos, sin], [-sin, cos]], (down, outward)) @ pose.axes


def level_drops_m(pose: Pose, ranges_m: Any, ground_height_m: Any) -> Any:
    """The drop to level ground, of a given ellipsoidal height, at each range."""
    radius_m = curvature_radius_m(pose.lat_deg, pose.track_rad + math.pi / 2)
    above_m, centre_m = pose.height_m - ground_height_m, radius_m + pose.height_m
    return above_m + (np.square(ranges_m) - above_m**2) / (2 * centre_m)


def footprint_m(pitch_rad: float, yaw_rad: float, ranges_m: np.ndarray, drops_m: np.ndarray) -> np.ndarray:
    """From the antenna to the beam's centre at each range: (ranges, 3), in the track frame.

    A range too short to reach the ground gets the beam's steepest ray.
    """
    drops_m = np.minimum(drops_m, ranges_m * math.cos(pitch_rad))
    ahead_m = drops_m * math.tan(pitch_rad)
    out_m = np.sqrt(np.maximum(ranges_m**2 - drops_m**2 - ahead_m**2, 0))
    sin, cos = math.sin(yaw_rad), math.cos(yaw_rad)
    return np.stack([ahead_m * cos + out_m * sin, out_m * cos - ahead_m * sin, -drops_m], axis=-1)


def ground_drops_m(
    pose: Pose, pitch_rad: float, yaw_rad: float, ranges_m: np.ndarray, terrain: Terrain | None
) -> np.ndarray:
    """The drop to the real ground along the beam's centre. Under layover, the first ground met."""
    level_m = level_drops_m(pose, ranges_m, pose.ground_height_m)
    if terrain is None:
        return level_m
    # Walk outward along the beam's plane, over every distance that some height could put in range.
    reach_m = float(np.max(ranges_m))
    furthest_m = math.sqrt(max(reach_m**2 - max(np.min(level_m) - 3000, 0) ** 2, 1))
    nearest_m = math.sqrt(
        max(np.min(ranges_m) ** 2 - (np.max(level_m) + 3000) ** 2 / math.cos(pitch_rad) ** 2, 0)
    )
    out_m = np.linspace(nearest_m, furthest_m, _PROFILE_POINTS)
    drops_m = np.full(_PROFILE_POINTS, float(np.mean(level_m)))
    for _ in range(3):
        reached_m = np.hypot(out_m, drops_m / math.cos(pitch_rad))
        points_m = pose.position_m + footprint_m(pitch_rad, yaw_rad, reached_m, drops_m) @ pose.axes
        lat_deg, lon_deg, height_m = to_geodetic(points_m)
        drops_m = drops_m + height_m - terrain.height_m(lat_deg, lon_deg, pose.ground_height_m)
    reached_m = np.maximum.accumulate(np.hypot(out_m, drops_m / math.cos(pitch_rad)))
    return np.interp(ranges_m, reached_m, drops_m)


def centroids_hz(pose: Pose, sights_m: np.ndarray, wavelength_m: float) -> np.ndarray:
    """The Doppler of fixed ground along track-frame sight lines (..., 3); positive when approaching."""
    closing_mps = sights_m @ (pose.axes @ pose.velocity_mps) / np.linalg.norm(sights_m, axis=-1)
    return 2 / wavelength_m * closing_mps


def gate_centroids_hz(
    pose: Pose, pitch_rad: float, yaw_rad: float, ranges_m: np.ndarray, wavelength_m: float
) -> np.ndarray:
    """The Doppler centroid of level ground at each range, as float32."""
    drops_m = ground_drops_m(pose, pitch_rad, yaw_rad, ranges_m, None)
    sights_m = footprint_m(pitch_rad, yaw_rad, ranges_m, drops_m)
    return centroids_hz(pose, sights_m, wavelength_m).astype(np.float32)


def locate(
    pose: Pose, pitch_rad: float, yaw_rad: float, ranges_m: np.ndarray, terrain: Terrain | None
) -> np.ndarray:
    """ECEF points (ranges, 3) where the beam's centre meets the ground."""
    drops_m = ground_drops_m(pose, pitch_rad, yaw_rad, ranges_m, terrain)
    return pose.position_m + footprint_m(pitch_rad, yaw_rad, ranges_m, drops_m) @ pose.axes
