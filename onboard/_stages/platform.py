"""The aircraft and its footprint, as products report them."""

import math

from onboard import wire
from onboard._geometry import beam as rays
from onboard._geometry.earth import to_geodetic
from onboard._geometry.terrain import Terrain
from onboard.pipeline import Beam, Pose, Sensor

_LEAST_PRF_LOBES = 2.5  # the PRF over the Doppler of one lobe's clutter
_LEAST_PRF_HZ = 160.0  # fills the shortest CPI in time


def _can_search(sensor: Sensor, pose: Pose, beam: Beam, prf_hz: float) -> bool:
    """Whether the GMTI stage, which gets the same blocks, would report a mover in the beam."""
    lobe_hz = 2 * pose.speed_mps / sensor.wavelength_m * sensor.az_beamwidth_rad / rays.PATTERN_SCALE
    least_hz = max(_LEAST_PRF_LOBES * lobe_hz / max(abs(math.cos(beam.yaw_rad)), 1 / 3), _LEAST_PRF_HZ)
    followed = beam.measured or beam.observed_hz is not None  # though perhaps a whole PRF out
    return followed and sensor.spot is None and prf_hz >= least_hz


def platform(sensor: Sensor, pose: Pose, beam: Beam, terrain: Terrain | None, prf_hz: float) -> wire.Platform:
    edges_m = rays.locate(pose, beam.pitch_rad, beam.yaw_rad, sensor.ranges_m[[0, -1]], terrain)
    return wire.Platform(
        lat_deg=pose.lat_deg,
        lon_deg=pose.lon_deg,
        height_m=pose.height_m,
        track_deg=math.degrees(pose.track_rad) % 360,
        speed_mps=pose.speed_mps,
        climb_mps=pose.climb_mps,
        coasting=pose.coasting,
        beamwidth_deg=math.degrees(sensor.az_beamwidth_rad),
        wrap_mps=sensor.wavelength_m * prf_hz / 4 or None,
        searching=_can_search(sensor, pose, beam, prf_hz),
        simulated=sensor.simulated,
        footprint=[to_geodetic(edge_m)[:2] for edge_m in edges_m],
    )
