"""The direction of travel and of the beam, with a multicopter's wandering smoothed away.

A narrow beam must be followed through every swing. A wide one lights a pixel well whichever way it has swung,
and following it would only tear the image: apertures would step where it swings back, and each sway of the
path would begin a new strip. So strips and apertures are laid out by this steadier aim. Focusing and
radiometry still take each pulse's true place and beam.
"""

import math

import numpy as np
from msgspec.structs import replace

from onboard._geometry.beam import antenna_axis
from onboard._geometry.pose import Pose
from onboard.pipeline import Beam

_MOST_TRACK_LAG_RAD = math.radians(35)
MOST_BEAM_LAG, _MOST_JITTER = 0.2, 0.1  # of its width


class SteadyAim:
    """Means over the last footprint's length of path, which lag a real turn by no more than a limit."""

    def __init__(self, beamwidth_rad: float, nearest_m: float) -> None:
        self._memory_m, self._beam_lag_rad = beamwidth_rad * nearest_m, MOST_BEAM_LAG * beamwidth_rad
        self._flown_m = 0.0
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # position, heading, long axis

    def follow(self, pose: Pose, beam: Beam) -> tuple[Pose, Beam]:
        """Take the next true ones, and give the steady ones. The steady pose flies level."""
        heading, axis = pose.axes[0], antenna_axis(beam.pitch_rad, beam.yaw_rad) @ pose.axes
        if self._last:
            before_m, old_heading, old_axis = self._last
            step_m = math.dist(pose.position_m.tolist(), before_m.tolist())
            self._flown_m = min(self._flown_m + step_m, self._memory_m)
            share = min(step_m / (self._flown_m + 1e-9), 1)
            heading = _drawn(old_heading, heading, share, _MOST_TRACK_LAG_RAD)
            axis = _drawn(old_axis, axis, share, self._beam_lag_rad)
        self._last = pose.position_m, heading, axis
        along, aside, _ = (pose.axes @ heading).tolist()
        turn_rad = math.atan2(aside, along)
        sin, cos = math.sin(turn_rad), math.cos(turn_rad)
        axes = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ pose.axes
        x, y, z = (axes @ axis).tolist()
        track_rad = pose.track_rad + pose.side * turn_rad
        return (
            replace(pose, axes=axes, velocity_mps=pose.speed_mps * axes[0], track_rad=track_rad),
            replace(beam, pitch_rad=math.asin(z), yaw_rad=math.atan2(-y, x)),
        )


class SteadyAxis:
    """Takes only the jitter out of a narrow beam's measured direction, by a mean over one footprint."""

    def __init__(self, beamwidth_rad: float, nearest_m: float, aperture_rad: float) -> None:
        self._memory_m = beamwidth_rad * nearest_m
        # The aperture must stay within the beam, which is all that the pre-filter passes.
        self._lag_rad = min(_MOST_JITTER * beamwidth_rad, max(beamwidth_rad - aperture_rad, 0) / 2)
        self._last: tuple[float, np.ndarray] | None = None

    def follow(self, along_track_m: float, axis: np.ndarray) -> np.ndarray:
        """Take the antenna's long axis after so long a path, and give the steady one."""
        if self._last:
            before_m, old_axis = self._last
            share = (along_track_m - before_m) / (min(along_track_m, self._memory_m) + 1e-9)
            axis = _drawn(old_axis, axis, min(share, 1), self._lag_rad)
        self._last = along_track_m, axis
        return axis


def _drawn(old: np.ndarray, new: np.ndarray, share: float, most_rad: float) -> np.ndarray:
    """A unit vector a share of the way from one to another, and within an angle of the other."""
    lag = (old - new) * (1 - share)
    steady = new + lag * min(most_rad / (math.hypot(*lag.tolist()) + 1e-12), 1)
    return steady / math.hypot(*steady.tolist())
