"""Whether an area lies within the radar's range and, if not, what was likely mistyped."""

import numpy as np

from onboard._geometry.earth import to_ecef, to_geodetic
from onboard._geometry.grid import LOCAL_CODE
from onboard._geometry.pose import Pose
from onboard._stages.area.ground import AreaGround
from onboard._stages.imaging.findings import NOTHING_IMAGED, Finding
from onboard._stages.imaging.swath import far_m
from onboard.pipeline import Sensor

_NOT_REACHED = f"{NOTHING_IMAGED} while the area is out of the radar's range"
_LOCAL_M = 1e5  # a radar this near latitude 0 and longitude 0 has a log in local metres


def distance_m(ground: AreaGround, pose: Pose) -> float:
    """From the antenna to the area's middle."""
    return float(np.linalg.norm(ground.local_m(pose.position_m)))


def check_reach(ground: AreaGround, pose: Pose, sensor: Sensor) -> Finding | None:
    away_m = distance_m(ground, pose)
    if away_m - ground.radius_m <= far_m(sensor):
        return None
    figures = f"its middle is {away_m:,.0f} m away, and the gates end at {far_m(sensor):,.0f} m"
    return Finding(_NOT_REACHED, f"{figures}: {_advice(ground, pose)}", fatal=True)


def _advice(ground: AreaGround, pose: Pose) -> str:
    from_origin_m = pose.position_m - to_ecef(0.0, 0.0, 0.0)
    local_log, local_area = np.linalg.norm(from_origin_m) < _LOCAL_M, ground.grid.code == LOCAL_CODE
    if local_log and not local_area:
        return "the log seems to be in local metres, so give --area-m"
    if local_log:
        _, east_m, north_m = from_origin_m
        return f"check the area's corners and their order; the radar was at {east_m:.1f},{north_m:.1f}"
    lat_deg, lon_deg, _ = to_geodetic(pose.position_m)
    advice = "give --area, since the log is in degrees" if local_area else "check the area's corners"
    return f"{advice}; longitude comes first, and the radar was at {lon_deg:.5f},{lat_deg:.5f}"
