"""Where things lie. The page knows no map projection: it gets points on the ellipsoid, in ECEF."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from pyproj import Transformer

from onboard import wire
from onboard._geometry.earth import to_ecef, to_geodetic

_MOST_PATH_POINTS = 1000
_LOCAL_METRES = "EPSG:3395"  # the CRS of an area that was given in local metres


@lru_cache(maxsize=16)
def _to_degrees(crs: str) -> Transformer:
    return Transformer.from_crs(crs, 4326, always_xy=True)


class GridPlaces:
    """Between a raster's pixel corners, as (pixel, line), and ECEF."""

    def __init__(self, crs: str, transform: tuple[float, ...]) -> None:
        self._to_degrees = _to_degrees(crs)
        self._axes, self._origin = np.split(np.reshape(transform[:6], (2, 3)).astype(float), [2], axis=1)
        self.pixel_m = float(np.sqrt(abs(np.linalg.det(self._axes))))

    def places_m(self, pixels: Any, lines: Any) -> np.ndarray:
        """(points, 3)."""
        lon_deg, lat_deg = self._to_degrees.transform(
            *(self._axes @ np.array([pixels, lines]) + self._origin)
        )
        return to_ecef(lat_deg, lon_deg, 0.0)

    def indices(self, points_m: Any) -> np.ndarray:
        """(2, points), which are not finite where the projection does not reach."""
        lat_deg, lon_deg, _ = to_geodetic(np.atleast_2d(points_m))
        on_map = np.array(self._to_degrees.transform(lon_deg, lat_deg, direction="INVERSE"))
        with np.errstate(invalid="ignore"):
            return np.linalg.inv(self._axes) @ (on_map - self._origin)

    def tile(self, left: int, top: int, pixels: int, lines: int, step: int = 1) -> dict[str, Any]:
        """A block whose values lie `step` pixels apart: its corner, and one value's reach along each axis."""
        right, bottom = left + pixels * step, top + lines * step
        corner, beside, ahead = self.places_m([left, right, left], [top, top, bottom])
        across, along = (beside - corner) / pixels, (ahead - corner) / lines
        return {"top": top, "height": lines, "corner": corner, "across": across, "along": along}


@dataclass
class MappedStrip:
    """`span` is its first line and the one after its last, so far. A fixed area has all from the start."""

    grid: wire.Grid
    places: GridPlaces
    span: tuple[int, int] | None = None
    outline_m: Any = None

    @property
    def is_area(self) -> bool:
        return self.grid.lines is not None


class FlightMap:
    """The strips' outlines and a thinned flight path. It keeps the newest `most_strips`, or all.

    Attributes:
        changed: Whether `fields` would give something new.
    """

    def __init__(self, most_strips: int | None = None) -> None:
        self.strips: dict[int, MappedStrip] = {}
        self.changed = False
        self._most_strips = most_strips
        self._path_m: list[np.ndarray] = []
        self._path_step_m = 0.05

    def add(self, message: wire.Message) -> None:
        if isinstance(message, wire.Grid):
            self._add_grid(message)
        elif isinstance(message, wire.Attitude) and message.platform:
            self._add_place(to_ecef(message.platform.lat_deg, message.platform.lon_deg, 0.0).round(2))
        elif (
            isinstance(message, wire.Image)
            and (strip := self.strips.get(message.strip))
            and not strip.is_area
        ):
            first, end = strip.span or (message.line, 0)
            strip.span, strip.outline_m = (first, max(end, message.line + message.lines)), None
            self.changed = True

    def fields(self) -> dict[str, Any]:
        """For the page, which gets it whole."""
        self.changed = False
        for strip in self.strips.values():
            if strip.span and strip.outline_m is None:
                (first, end), pixels = strip.span, strip.grid.pixels
                corners_m = strip.places.places_m([0, pixels, pixels, 0], [first, first, end, end])
                strip.outline_m = corners_m.round(3)
        areas = [strip.grid for strip in self.strips.values() if strip.is_area]
        return {
            "path": self._path_m,
            "outlines": [strip.outline_m for strip in self.strips.values() if strip.span],
            "area": bool(areas),
            "local": any(grid.crs == _LOCAL_METRES for grid in areas),
        }

    def track_near(self, point_m: np.ndarray) -> np.ndarray | None:
        """The direction of travel where the path comes closest to a point, if it has one."""
        if len(self._path_m) < 2:
            return None
        nearest = int(np.linalg.norm(np.subtract(self._path_m, point_m), axis=1).argmin())
        around_m = self._path_m[max(nearest - 10, 0) : nearest + 11]
        chord_m = around_m[-1] - around_m[0]
        return chord_m / length_m if (length_m := np.linalg.norm(chord_m)) else None

    def _add_grid(self, grid: wire.Grid) -> None:
        known = self.strips.get(grid.strip)
        if known and (known.grid.crs, known.grid.transform) == (grid.crs, grid.transform):
            return
        span = None if grid.lines is None else (0, grid.lines)
        self.strips[grid.strip] = MappedStrip(grid, GridPlaces(grid.crs, grid.transform), span)
        self.changed = True
        if self._most_strips and len(self.strips) > self._most_strips:
            del self.strips[next(iter(self.strips))]

    def _add_place(self, place_m: np.ndarray) -> None:
        moved = not self._path_m or np.linalg.norm(place_m - self._path_m[-1]) >= self._path_step_m
        if moved and np.isfinite(place_m).all():
            self._path_m.append(place_m)
            self.changed = True
        if len(self._path_m) > _MOST_PATH_POINTS:
            self._path_m = self._path_m[::2]
            self._path_step_m = float(np.median(np.linalg.norm(np.diff(self._path_m, axis=0), axis=1))) * 0.9
