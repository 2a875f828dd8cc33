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
    if all(isinstance(value, float | int) for value in (lat_deg, lon_deg, height_m)):
        return np.array(_point_to_ecef(math.radians(lat_deg), math.radians(lon_deg), height_m))
    lon_deg, lat_deg, height_m = np.broadcast_arrays(lon_deg, lat_deg, height_m)
    return np.stack(_cartesian().transform(lon_deg, lat_deg, height_m), axis=-1)


def to_geodetic(position_m: np.ndarray) -> tuple[Any, Any, Any]:
    """Latitude and longitude in degrees, and ellipsoidal height, of ECEF positions (..., 3)."""
    if position_m.ndim == 1:
        return _point_to_geodetic(*position_m.tolist())
    x, y, z = position_m[..., 0], position_m[..., 1], position_m[..., 2]
    lon_deg, lat_deg, height_m = _cartesian().transform(x, y, z, direction="INVERSE")
    return lat_deg, lon_deg, height_m


# Every block needs a few single points, for which the call into PROJ costs far more than the arithmetic.
def _point_to_ecef(lat: float, lon: float, height_m: float) -> tuple[float, float, float]:
    normal_m = _EQUATORIAL_M / math.sqrt(1 - _ECCENTRICITY_SQUARED * math.sin(lat) ** 2)
    off_axis_m = (normal_m + height_m) * math.cos(lat)
    z_m = (normal_m * (1 - _ECCENTRICITY_SQUARED) + height_m) * math.sin(lat)
    return off_axis_m * math.cos(lon), off_axis_m * math.sin(lon), z_m


def _point_to_geodetic(x_m: float, y_m: float, z_m: float) -> tuple[float, float, float]:
    """One step of Bowring's method, as PROJ takes for arrays."""
    off_axis_m, squash = math.hypot(x_m, y_m), math.sqrt(1 - _ECCENTRICITY_SQUARED)
    reduced, cusp_m = math.atan2(z_m, off_axis_m * squash), _ECCENTRICITY_SQUARED * _EQUATORIAL_M
    lat = math.atan2(
        z_m + cusp_m / squash * math.sin(reduced) ** 3, off_axis_m - cusp_m * math.cos(reduced) ** 3
    )
    sin, cos = math.sin(lat), math.cos(lat)
    height_m = off_axis_m * cos + z_m * sin - _EQUATORIAL_M * math.sqrt(1 - _ECCENTRICITY_SQUARED * sin**2)
    return math.degrees(lat), math.degrees(math.atan2(y_m, x_m)), height_m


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
