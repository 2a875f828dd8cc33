"""The WGS-84 ellipsoid. ECEF vectors are in metres, with coordinates on the last axis."""

import math
from functools import cache
from typing import Any

import numpy as np
from pyproj import Transformer

SPEED_OF_LIGHT_MPS = 299_792_458.0
_EQUATORIAL_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.694_379_990_14e-3


@cache
def _cartesian() -> Transformer:
    return Transformer.from_pipeline("+proj=cart +ellps=WGS84")


def to_ecef(lat_deg: Any, lon_deg: Any, height_m: Any) -> np.ndarray:
    """ECEF positions (..., 3) of geodetic coordinates, which broadcast."""
    return np.stack(_cartesian().transform(*np.broadcast_arrays(lon_deg, lat_deg, height_m)), axis=-1)


def to_geodetic(position_m: np.ndarray) -> tuple[Any, Any, Any]:
    """Latitude and longitude in degrees, and ellipsoidal height, of ECEF positions (..., 3)."""
    x, y, z = position_m[..., 0], position_m[..., 1], position_m[..., 2]
    lon_deg, lat_deg, height_m = _cartesian().transform(x, y, z, direction="INVERSE")
    return lat_deg, lon_deg, height_m


def enu_axes(lat_deg: float, lon_deg: float) -> np.ndarray:
    """Rows east, north and up, as ECEF unit vectors."""
    lat, lon = math.radians(lat_deg), math.radians(lon_deg)
    sin_lat, cos_lat, sin_lon, cos_lon = math.sin(lat), math.cos(lat), math.sin(lon), math.cos(lon)
    return np.array(
        [
            [-sin_lon, cos_lon, 0.0],
            [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
            [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
        ]
    )


def curvature_radius_m(lat_deg: float, azimuth_rad: float) -> float:
    """The ellipsoid's radius of curvature toward an azimuth, clockwise from north."""
    squash = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(lat_deg)) ** 2
    east_m = _EQUATORIAL_M / math.sqrt(squash)
    north_m = east_m * (1 - _ECCENTRICITY_SQUARED) / squash
    return 1 / (math.cos(azimuth_rad) ** 2 / north_m + math.sin(azimuth_rad) ** 2 / east_m)
