"""Where the tiles of the unfinished part of a strip lie on the ground."""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from onboard._geometry.earth import to_ecef
from onboard._geometry.terrain import Terrain
from onboard._kernels.focus import TILE
from onboard._stages.imaging.plan import ImagingPlan
from onboard._stages.synthesis.schedule import APERTURE_SPAN
from onboard._stages.synthesis.strip import ImageStrip

_ROWS_AT_ONCE = 32
_NODES = 6  # across the strip. A polynomial through them follows 100 km of level ground to a micrometre
_UNPLACED = np.array((np.inf, -np.inf, -np.inf), APERTURE_SPAN)


class TileLayout:
    """Rows of tiles run across the track, and columns along it. The arrays start at `first_row`.

    Attributes:
        tiles: (rows, columns) `TILE` records, with no aperture or slot yet.
        spans: An `APERTURE_SPAN` for each row.
        sent: The first row that has not been sent.
    """

    def __init__(self, strip: ImageStrip, plan: ImagingPlan) -> None:
        self._strip, self._shape = strip, (plan.tile_lines, plan.tile_pixels)
        self.columns = -(-strip.pixels // plan.tile_pixels)
        self.first_row = self.sent = 0
        self.tiles, self.spans = np.empty((0, self.columns), TILE), np.empty(0, APERTURE_SPAN)
        self._heights_m = np.empty((0, self.columns))
        nodes = chebpts1(_NODES)
        self._node_pixels = (nodes + 1) / 2 * self.columns * plan.tile_pixels - 0.5
        centres = (np.arange(self.columns) + 0.5) * 2 / self.columns - 1
        self._from_nodes = chebvander(centres, _NODES - 1) @ np.linalg.inv(chebvander(nodes, _NODES - 1))

    @property
    def top(self) -> int:
        """The first row that has not been laid out."""
        return self.first_row + len(self.tiles)

    def spans_of(self, start: int, stop: int) -> np.ndarray:
        """For as many of these rows as have been laid out."""
        return self.spans[start - self.first_row : stop - self.first_row]

    def extend_to(self, row: int, terrain: Terrain | None) -> None:
        """Lay out the rows up to this one, and drop those that were sent."""
        if row < (top := self.top):
            return
        count, gone = row - top + max(_ROWS_AT_ONCE, (top - self.sent) // 16), self.sent - self.first_row
        tiles, heights_m = self._lay_out(top, count, terrain)
        self.tiles = np.concatenate([self.tiles[gone:].view(np.uint8), tiles.view(np.uint8)]).view(TILE)
        self._heights_m = np.concatenate([self._heights_m[gone:], heights_m])
        unplaced = np.full(count, _UNPLACED)
        self.spans, self.first_row = (
            np.concatenate([self.spans[gone:], unplaced], dtype=APERTURE_SPAN),
            self.sent,
        )

    def _lay_out(self, first: int, count: int, terrain: Terrain | None) -> tuple[np.ndarray, np.ndarray]:
        lines, pixels = self._shape
        # One more row at each end, and a tile to each side of a node, for the steps between pixels.
        line = (np.arange(first - 1, first + count + 1)[:, None] + 0.5) * lines - 0.5
        lat_deg, lon_deg = self._strip.grid.geodetic(
            line[..., None], self._node_pixels[:, None] + [-pixels, 0, pixels]
        )
        inner_m, level, outer_m = to_ecef(lat_deg, lon_deg, self._strip.ground_height_m).transpose(2, 0, 1, 3)
        pixel_m, line_m = (outer_m - inner_m)[1:-1] / (2 * pixels), (level[2:] - level[:-2]) / (2 * lines)
        up, centres_m, level_m = np.cross(pixel_m, line_m), level[1:-1], self._strip.level_m(line)
        up *= (np.sign(np.vecdot(up, centres_m)) / np.sqrt(np.vecdot(up, up)))[..., None]
        if not terrain:
            line_m += (level_m[2:] - level_m[:-2])[..., None] / (2 * lines) * up
            centres_m += (level_m[1:-1, None] - self._strip.ground_height_m) * up
        tiles = np.zeros((count, self.columns), TILE)
        for name, at_nodes in {
            "centre_m": centres_m,
            "pixel_step_m": pixel_m,
            "line_step_m": line_m,
            "up": up,
        }.items():
            np.matmul(self._from_nodes, at_nodes, out=tiles[name])
        if not terrain:
            return tiles, level_m[1:-1].repeat(self.columns, axis=1)
        places = self._strip.grid.geodetic(line[1:-1], (np.arange(self.columns) + 0.5) * pixels - 0.5)
        heights_m = terrain.height_m(*places, level_m[1:-1])
        tiles["centre_m"] += (heights_m - self._strip.ground_height_m)[..., None] * tiles["up"]
        return tiles, heights_m

    def relief_m(self, tiles: np.ndarray, terrain: Terrain) -> np.ndarray:
        """The heights (tiles, pixels) of the pixels above their tiles' centres."""
        (lines, pixels), rows, columns = self._shape, tiles["row"], tiles["column"]
        # The map is linear over a tile, so three corners place every pixel, for a fraction of the cost.
        corner_line = rows[:, None] * lines + np.array([0, 1, 0])
        corner_pixel = columns[:, None] * pixels + np.array([0, 0, 1])
        steps = np.array(np.divmod(np.arange(lines * pixels), pixels))
        lat_deg, lon_deg = (
            corners[:, :1] + ((corners[:, 1:] - corners[:, :1] + 180) % 360 - 180) @ steps
            for corners in self._strip.grid.geodetic(corner_line, corner_pixel)
        )
        heights_m = terrain.height_m(
            lat_deg, lon_deg, self._strip.level_m(corner_line[:, :1] + (lines - 1) / 2)
        )
        return (heights_m - self._heights_m[rows - self.first_row, columns, None]).astype(np.float32)
