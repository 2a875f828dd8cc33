"""A fixed north-up grid over an area, which depends on nothing but the area and the pixel.

Pixel edges lie at whole multiples of the pixel on the map, so areas that overlap share their pixels too.
"""

import math
from typing import Any

import numpy as np
import psutil

from onboard._errors import OnboardError
from onboard._geometry.grid import LOCAL_CODE, map_code, projection

Bounds = tuple[float, float, float, float]  # west, south, east, north
_EDGE_POINTS = 33
_WIDEST_DEG, _WIDEST_M, _MOST_PIXELS = 9.0, 1e5, 1 << 17  # on a side
_PIXEL_BYTES = 16  # for one channel: its sums, and its share of its tile's state


class AreaGrid:
    """Line 0 is the northern edge. `bounds` are in degrees, or in metres from the origin if `local`."""

    def __init__(self, bounds: Bounds, local: bool, pixel_m: float) -> None:
        west, south, east, north = bounds
        self.code, self.pixel_m = LOCAL_CODE, pixel_m
        if not local and west > 90 and east < -90:  # across the antimeridian
            east += 360
        if not (west < east and south < north):
            raise OnboardError("an area is WEST,SOUTH,EAST,NORTH, with west below east and south below north")
        if local and max(map(abs, bounds)) > _WIDEST_M:
            raise OnboardError(
                f"local metres end at {_WIDEST_M:,.0f} from the origin: give --area, in degrees"
            )
        if not local:
            width_deg = (east - west) * math.cos(math.radians(min(abs(south), abs(north))))
            if max(abs(south), abs(north)) > 90 or max(abs(west), abs(east)) > 360:
                raise OnboardError("--area is WEST,SOUTH,EAST,NORTH in degrees: for metres, give --area-m")
            if max(width_deg, north - south) > _WIDEST_DEG:
                raise OnboardError(f"an area may span {_WIDEST_DEG:g}° at most: for metres, give --area-m")
            self.code = map_code((south + north) / 2, (west + east) / 2)
            mesh = np.meshgrid(np.linspace(west, east, _EDGE_POINTS), np.linspace(south, north, _EDGE_POINTS))
            x_m, y_m = projection(self.code).transform(*mesh)
            west, south, east, north = x_m.min(), y_m.min(), x_m.max(), y_m.max()
        left, bottom = (math.floor(each / pixel_m + 1e-6) for each in (west, south))
        right, top = (math.ceil(each / pixel_m - 1e-6) for each in (east, north))
        self.lines, self.pixels = max(top - bottom, 1), max(right - left, 1)
        self.transform = pixel_m, 0.0, left * pixel_m, 0.0, -pixel_m, top * pixel_m

    def check_size(self) -> None:
        """Refuse a grid that this machine's free memory cannot hold."""
        needed, free = self.lines * self.pixels * _PIXEL_BYTES, psutil.virtual_memory().available
        size = f"the area is {self.pixels:,} × {self.lines:,} pixels of {self.pixel_m:g} m"
        cure = "give a smaller area or a coarser --pixel (--area is in degrees, and --area-m in metres)"
        if needed > free:
            raise OnboardError(
                f"{size}, which need {needed / 2**30:,.1f} GiB, but {free / 2**30:.1f} are free: {cure}"
            )
        if max(self.lines, self.pixels) > _MOST_PIXELS:
            raise OnboardError(f"{size}, over the limit of {_MOST_PIXELS:,} on a side: {cure}")

    def geodetic(self, line: Any, pixel: Any) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude of pixels' centres, whose indices broadcast and may be fractional."""
        a, _, c, _, e, f = self.transform
        x_m, y_m = np.broadcast_arrays(c + a * (pixel + 0.5), f + e * (line + 0.5))
        lon_deg, lat_deg = projection(self.code).transform(x_m, y_m, direction="INVERSE")
        return lat_deg, lon_deg
