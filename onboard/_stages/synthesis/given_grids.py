"""Puts a strip on another run's grid, so that the two images can be compared pixel by pixel."""

import math
from collections.abc import Iterator

import numpy as np

from onboard._geometry.grid import MapGrid
from onboard._settings import GivenGrid

_MOST_TURN_RAD = math.radians(5)
_SLACK = 0.03  # of a strip's width: how far its corners may lie from those that it would have chosen


def nearest_given(given: tuple[GivenGrid, ...], own: MapGrid, pixels: int) -> tuple[MapGrid, int] | None:
    """The given grid that is most like a strip's own, and its width. None if none runs along the strip.

    One that begins elsewhere, as when only part of a flight is replayed, is moved by whole pixels.
    """
    corner_m = np.array(own.transform)[[2, 5]]

    def alike() -> Iterator[tuple[float, MapGrid, np.ndarray, int]]:
        axes = np.reshape(own.transform, (2, 3))[:, :2]
        for crs, transform, width in given:
            affine = np.reshape(transform, (2, 3))
            cosines = (axes * affine[:, :2]).sum(axis=0) / own.pixel_m**2
            same_size = np.allclose(np.hypot(*affine[:, :2]), own.pixel_m, rtol=1e-6, atol=0)
            if crs == f"EPSG:{own.code}" and same_size and cosines.min() > math.cos(_MOST_TURN_RAD):
                pixel_and_line = np.linalg.solve(affine[:, :2], corner_m - affine[:, 2])
                yield math.hypot(*pixel_and_line), own.with_transform(transform), pixel_and_line, width

    if (best := min(alike(), key=lambda each: each[0], default=None)) is None:
        return None
    _, grid, (pixel, line), width = best
    slack = max(_SLACK * pixels, 2)
    if max(abs(pixel), abs(pixel + pixels - width)) > slack:
        grid.shift(0, round(pixel))
        width = pixels
    if abs(line) > slack:
        grid.shift(round(line), 0)
    return grid, width
