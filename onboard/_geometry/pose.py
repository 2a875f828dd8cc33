"""Where the antenna is at one instant, and the track frame that moves with it.

The track frame is a mirror image for the two look sides, so one set of equations serves both. It follows
the velocity over the ground and not the aircraft's nose, so a crab into the wind counts as yaw.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from onboard._geometry.earth import enu_axes, to_geodetic

_POSITION_DRIFT_S = 20.0  # in which a path made of positions alone strays by their error


class PathSigmas(NamedTuple):
    """The navigated path's errors on each axis."""

    position_m: float
    velocity_mps: float


class Pose(Struct, frozen=True, kw_only=True):
    """The radar antenna at `t_ns`.

    `axes` has the track frame's unit vectors as rows, in ECEF: x along the horizontal velocity,
    y toward the side looked at, z up. So `axes @ v` takes an ECEF vector into the track frame.
    """

    t_ns: int
    position_m: np.ndarray
    velocity_mps: np.ndarray
    axes: np.ndarray
    lat_deg: float
    lon_deg: float
    height_m: float
    track_rad: float  # clockwise from north
    ground_height_m: float  # ellipsoidal, of the level ground that stands in wherever there is no DEM
    roll_rad: float = 0.0  # positive raises the beam
    coasting: bool = False  # extrapolated through a GPS outage
    antenna_rad: tuple[float, float] | None = None  # the beam's pitch and yaw, where `orientation` gives them
    hovering: bool = False  # then the velocity is nominal: the last direction of travel, at the least speed
    position_sigma_m: float | None = None  # how far to trust the path, on each axis; None if that is unknown
    velocity_sigma_mps: float | None = None
    between_fixes_mps: float = 0.0  # the part of that which comes of fixes too slow for the motion
    fix_interval_s: float = 0.0
    roll_assumed: bool = False  # no sensor gives the roll, so the wings count as level

    @property
    def side(self) -> int:
        """+1 if the side looked at is to the right of the track, and −1 if it is to the left."""
        return -1 if np.linalg.det(self.axes) > 0 else 1

    @property
    def speed_mps(self) -> float:
        """Horizontal speed."""
        return float(self.axes[0] @ self.velocity_mps)

    @property
    def climb_mps(self) -> float:
        return float(self.axes[2] @ self.velocity_mps)


def path_sigmas(pose: Pose) -> PathSigmas | None:
    """With a guess for the velocity of fixes that give none. None if unknown, as while the GPS is out."""
    position_m, velocity_mps = pose.position_sigma_m, pose.velocity_sigma_mps
    if velocity_mps is not None:
        return PathSigmas(position_m or 0.0, velocity_mps)
    return None if position_m is None else PathSigmas(position_m, position_m / _POSITION_DRIFT_S)


def pose_at(
    t_ns: int,
    position_m: np.ndarray,
    velocity_mps: np.ndarray,
    side: int,
    ground_height_m: float,
    roll_rad: float | None = 0.0,
    coasting: bool = False,
) -> Pose:
    """The pose for an ECEF position and velocity; `side` is +1 looking right and −1 looking left."""
    lat_deg, lon_deg, height_m = map(float, to_geodetic(position_m))
    enu = enu_axes(lat_deg, lon_deg)
    track_rad = math.atan2(enu[0] @ velocity_mps, enu[1] @ velocity_mps)
    sin, cos = math.sin(track_rad), math.cos(track_rad)
    return Pose(
        t_ns=t_ns,
        position_m=position_m,
        velocity_mps=velocity_mps,
        axes=np.array([[sin, cos, 0], [side * cos, -side * sin, 0], [0, 0, 1]]) @ enu,
        lat_deg=lat_deg,
        lon_deg=lon_deg,
        height_m=height_m,
        track_rad=track_rad,
        ground_height_m=ground_height_m,
        roll_rad=roll_rad or 0.0,
        roll_assumed=roll_rad is None,
        coasting=coasting,
    )
