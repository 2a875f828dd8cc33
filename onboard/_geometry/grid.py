"""A strip's grid: straight and square on a UTM or polar stereographic map, with lines along the track.

Its spacing is in map metres, which are within 0.3% of ground metres in UTM, and within 0.6% at a pole.
"""

import math
from copy import copy
from functools import cache
from typing import Any

import numpy as np
from pyproj import Transformer

from onboard._geometry.earth import to_geodetic

LOCAL_CODE = 3395  # World Mercator: about the origin of local metres, its x and y are those metres
_POLAR_CODES = (5041, 5042)
_ZONE_REACH_DEG = 4.5  # from the central meridian: half a zone, with a margin for hysteresis


def map_code(lat_deg: float, lon_deg: float) -> int:
    """The EPSG code of the UTM zone at a place, or of the polar map beyond UTM's reach."""
    if not -80 <= lat_deg <= 84:
        return 5041 if lat_deg > 0 else 5042
    return (32601 if lat_deg >= 0 else 32701) + int((lon_deg + 180) % 360 // 6)


@cache
def projection(code: int) -> Transformer:
    """Spelt out, since a look-up in PROJ's database would stall the first line."""
    if code == LOCAL_CODE:
        name, south = "merc", False
    elif code in _POLAR_CODES:
        name, south = "ups", code == 5042
    else:
        name, south = f"utm +zone={code % 100}", code > 32700
    return Transformer.from_pipeline(f"+proj={name} +ellps=WGS84" + " +south" * south)


class MapGrid:
    """A whole (line, pixel) is the centre of that pixel. Pixels run away from the track.

    Args:
        centre_m: An ECEF point, which chooses the map and is pixel (0, 0) until `shift` is called.
        heading: The ECEF direction in which lines advance.
        side: +1 if pixels run to the right of it, −1 to the left.
    """

    def __init__(self, centre_m: np.ndarray, heading: np.ndarray, side: int, pixel_m: float) -> None:
        lat_deg, lon_deg, _ = to_geodetic(centre_m)
        self.code, self.pixel_m = map_code(lat_deg, lon_deg), pixel_m
        self._origin_m, ahead_m = self._to_map(np.array([centre_m, centre_m + 10 * heading]))
        east, north = (ahead_m - self._origin_m) / math.dist(ahead_m, self._origin_m)
        self._steps_m = pixel_m * np.array([[east, north], [side * north, -side * east]])

    def _to_map(self, points_m: np.ndarray) -> np.ndarray:
        lat_deg, lon_deg, _ = to_geodetic(points_m)
        return np.stack(projection(self.code).transform(lon_deg, lat_deg), axis=-1)

    def with_transform(self, transform: tuple[float, ...]) -> "MapGrid":
        """The grid on the same map, and of the same spacing, that has this `transform`."""
        a, b, c, d, e, f = transform
        grid = copy(self)
        grid._steps_m = np.array([[b, e], [a, d]])
        grid._origin_m = np.array([c, f]) + grid._steps_m.sum(0) / 2
        return grid

    def shift(self, line: int, pixel: int) -> None:
        """Make this pixel the first."""
        self._origin_m = self._origin_m + [line, pixel] @ self._steps_m

    @property
    def transform(self) -> tuple[float, float, float, float, float, float]:
        """The affine transform of the wire's `grid`, at pixel corners."""
        (b, e), (a, d) = self._steps_m.tolist()
        c, f = (self._origin_m - self._steps_m.sum(0) / 2).tolist()
        return a, b, c, d, e, f

    def places(self, points_m: np.ndarray) -> np.ndarray:
        """Fractional (line, pixel) of ECEF points (..., 3)."""
        return (self._to_map(points_m) - self._origin_m) @ self._steps_m.T / self.pixel_m**2

    def geodetic(self, line: Any, pixel: Any) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude of pixels, whose indices broadcast and may be fractional."""
        (b, e), (a, d) = self._steps_m.tolist()
        c, f = self._origin_m.tolist()
        x_m, y_m = a * pixel + b * line + c, d * pixel + e * line + f
        lon_deg, lat_deg = projection(self.code).transform(x_m, y_m, direction="INVERSE")
        return lat_deg, lon_deg

    def suits(self, point_m: np.ndarray) -> bool:
        """Whether this map is still true to scale at an ECEF point."""
        lat_deg, lon_deg, _ = to_geodetic(point_m)
        if self.code in _POLAR_CODES:
            return bool(abs(lat_deg) > 79)
        off_deg = abs((lon_deg - (6 * (self.code % 100) - 183) + 180) % 360 - 180)
        return bool(off_deg < _ZONE_REACH_DEG and -81 < lat_deg < 85)
