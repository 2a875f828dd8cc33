"""The airframe's orientation, and what it makes of the lever arm and the antenna.

Angles are (roll, pitch, heading) in radians: right wing down, nose up, and clockwise from true north. They
are applied in the order heading, pitch, roll.
"""

import math

import numpy as np
from msgspec.structs import replace

from onboard._geometry.beam import elevation_axes
from onboard._geometry.earth import enu_axes
from onboard._geometry.pose import Pose


def body_axes(angles_rad: np.ndarray) -> np.ndarray:
    """For angles (..., 3), the rows forward, right and down (..., 3, 3), each as north, east and down."""
    (sr, sp, sh), (cr, cp, ch) = np.sin(angles_rad.T), np.cos(angles_rad.T)
    rows = [
        [cp * ch, cp * sh, -sp],
        [sr * sp * ch - cr * sh, sr * sp * sh + cr * ch, sr * cp],
        [cr * sp * ch + sr * sh, cr * sp * sh - sr * ch, cr * cp],
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


def ned_axes(lat_deg: float, lon_deg: float) -> np.ndarray:
    """Rows north, east and down, as ECEF unit vectors."""
    return enu_axes(lat_deg, lon_deg)[[1, 0, 2]] * [[1], [1], [-1]]


def with_antenna(pose: Pose, antenna_axes: np.ndarray) -> Pose:
    """The pose of an antenna whose rows forward, right and down are these, in ECEF.

    An antenna that travels backward looks to the other side of the track, so its track frame is mirrored.
    """
    forward, _, down = antenna_axes
    if forward @ pose.axes[0] < 0:
        forward, pose = -forward, replace(pose, axes=pose.axes * [[1], [-1], [1]])
    x, y, z = (pose.axes @ forward).tolist()
    pitch_rad, yaw_rad = math.atan2(z, math.hypot(x, y)), math.atan2(-y, x)
    level_down, outward = elevation_axes(pose, pitch_rad, yaw_rad, -pose.roll_rad)
    roll_rad = math.atan2(down @ outward, down @ level_down)
    return replace(pose, antenna_rad=(pitch_rad, yaw_rad), roll_rad=roll_rad, roll_assumed=False)
