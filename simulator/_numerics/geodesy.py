"""The WGS-84 ellipsoid, and the flat map on which flights and scenes are laid out.

All echoes are computed in Earth-fixed (ECEF) metres. The map only says where things are.
There is no refraction, and the aircraft stands still during a pulse.
"""

import numpy as np
from numpy.typing import ArrayLike

_A_M = 6_378_137.0
_E2 = 6.694_379_990_141_317e-3


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The scalar product over the last axis."""
    return np.einsum("...i,...i->...", a, b)


def norm(a: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(a, a))


def unit(a: np.ndarray) -> np.ndarray:
    return a / norm(a)[..., None]


def path_lengths(points: np.ndarray) -> np.ndarray:
    """The distance along a polyline (n, k) to each of its points."""
    return np.concatenate([[0], np.cumsum(norm(np.diff(points, axis=0)))])


def along_path(points: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The places (m, k) at some distances along a polyline (n, k)."""
    lengths = path_lengths(points)
    return np.column_stack([np.interp(distances, lengths, axis) for axis in points.T])


def enu_axes(lat_deg: ArrayLike, lon_deg: ArrayLike) -> np.ndarray:
    """East, north and up as the rows of (..., 3, 3), in ECEF."""
    lat, lon = np.broadcast_arrays(np.radians(lat_deg), np.radians(lon_deg))
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], -1)
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    return np.stack([east, np.cross(up, east), up], -2)


def geodetic(ecef_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Latitude and longitude in degrees and ellipsoidal height in metres, of (..., 3)."""
    x, y, z = np.moveaxis(ecef_m, -1, 0)
    axial = np.hypot(x, y)
    lat = np.arctan2(z, axial * (1 - _E2))
    for _ in range(5):
        lat = np.arctan2(z + _E2 * _A_M * np.sin(lat) / np.sqrt(1 - _E2 * np.sin(lat) ** 2), axial)
    height = axial * np.cos(lat) + z * np.sin(lat) - _A_M * np.sqrt(1 - _E2 * np.sin(lat) ** 2)
    return np.degrees(lat), np.degrees(np.arctan2(y, x)), height


class LocalMap:
    """Metres from the flight's origin: x along its first heading, y toward the side looked at.

    The ellipsoid's normal is projected stereographically, so the poles and longitude 180 are
    no special case. The scale is true at the origin and 0.6% off at 1000 km.
    """

    def __init__(self, lat_deg: float, lon_deg: float, heading_deg: float, look: str) -> None:
        self.side = 1.0 if look == "right" else -1.0
        self._heading_deg = heading_deg
        self._enu = enu_axes(lat_deg, lon_deg)
        sin, cos = np.sin(np.radians(heading_deg)), np.cos(np.radians(heading_deg))
        w = 1 - _E2 * np.sin(np.radians(lat_deg)) ** 2
        radii_m = np.array([_A_M / w**0.5, _A_M * (1 - _E2) / w**1.5])
        self._to_plane = np.array([[sin, cos], [self.side * cos, -self.side * sin]]) / (2 * radii_m)

    def direction(self, bearing_deg: ArrayLike) -> np.ndarray:
        """The map's unit vector (..., 2) for a true bearing at the origin."""
        angle = self.side * np.radians(np.subtract(bearing_deg, self._heading_deg))
        return np.stack([np.cos(angle), np.sin(angle)], -1)

    def up(self, xy_m: np.ndarray) -> np.ndarray:
        """The ellipsoid's normal (..., 3) at map points (..., 2)."""
        plane = xy_m @ self._to_plane
        square = dot(plane, plane)[..., None]
        return np.concatenate([2 * plane, 1 - square], -1) / (1 + square) @ self._enu

    def ecef(self, xy_m: np.ndarray, height_m: ArrayLike) -> np.ndarray:
        up = self.up(xy_m)
        radius_m = _A_M / np.sqrt(1 - _E2 * up[..., 2:] ** 2)
        return up * (radius_m * np.array([1, 1, 1 - _E2]) + np.asarray(height_m)[..., None])

    def xy(self, lat_deg: ArrayLike, lon_deg: ArrayLike) -> np.ndarray:
        """The map points (..., 2) at given latitudes and longitudes."""
        local = enu_axes(lat_deg, lon_deg)[..., 2, :] @ self._enu.T
        return local[..., :2] / np.maximum(1 + local[..., 2:], 1e-12) @ np.linalg.inv(self._to_plane)
