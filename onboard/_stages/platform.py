"""The aircraft and its footprint, as products report them."""

import math

from onboard import wire
from onboard._geometry import beam as rays
from onboard._geometry.earth import to_geodetic
from onboard._geometry.terrain import Terrain
from onboard.pipeline import Beam, Pose, Sensor


def platform(
    sensor: Sensor, pose: Pose, beam: Beam, terrain: Terrain | None, prf_hz: float = 0.0
) -> wire.Platform:
    edges_m = rays.locate(pose, beam.pitch_rad, beam.yaw_rad, sensor.ranges_m[[0, -1]], terrain)
    lat_deg, lon_deg, _ = to_geodetic(edges_m)
    return wire.Platform(
        lat_deg=pose.lat_deg,
        lon_deg=pose.lon_deg,
        height_m=pose.height_m,
        track_deg=math.degrees(pose.track_rad) % 360,
        speed_mps=pose.speed_mps,
        climb_mps=pose.climb_mps,
        coasting=pose.coasting,
        footprint=list(zip(lat_deg.tolist(), lon_deg.tolist(), strict=True)),
    )
