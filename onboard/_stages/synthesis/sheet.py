"""The unfinished part of a strip: where its tiles lie, and the pixels that are done."""

import numpy as np

from onboard._geometry.earth import to_ecef
from onboard._geometry.terrain import Terrain
from onboard._kernels import tables as t
from onboard._stages.synthesis.plan import Plan
from onboard._stages.synthesis.strip import Strip

_RANKS_AT_ONCE = 16


class Sheet:
    """Tiles stand in ranks, across the track, and files, along it. Arrays start at rank `base`.

    Attributes:
        frames: (ranks, files, 12): the columns of the kernels' tile table that place a tile.
        layers: The power, then the complex image if kept: (ranks, tile lines, files, tile pixels).
        spans_m: (ranks, 3): on the odometer, the first start, last centre and last end of its apertures.
    """

    def __init__(self, strip: Strip, plan: Plan, terrain: Terrain | None, keep_complex: bool) -> None:
        self._strip, self._terrain, self._shape = strip, terrain, (plan.tile_lines, plan.tile_pixels)
        self.files = -(-strip.pixels // plan.tile_pixels)
        self.base = self.sent = 0  # the first rank held, and the first not yet sent
        self.frames = np.empty((0, self.files, t.TILE_START_M))
        kinds = (np.float32, np.complex64) if keep_complex else (np.float32,)
        self.layers = [np.empty((0, plan.tile_lines, self.files, plan.tile_pixels), kind) for kind in kinds]
        self.spans_m = np.empty((0, 3))
        self._heights_m = np.empty((0, self.files))

    def reach(self, rank: int) -> None:
        """Lay out the ranks up to this one, and let go of those that were sent."""
        top = self.base + len(self.frames)
        if rank < top:
            return
        count, gone = rank - top + _RANKS_AT_ONCE, self.sent - self.base
        frames, heights_m = self._lay_out(top, count)
        self.frames = np.concatenate([self.frames[gone:], frames])
        self._heights_m = np.concatenate([self._heights_m[gone:], heights_m])
        self.spans_m = np.concatenate([self.spans_m[gone:], np.tile([np.inf, -np.inf, -np.inf], (count, 1))])
        self.layers = [
            np.concatenate([layer[gone:], np.full((count, *layer.shape[1:]), np.nan, layer.dtype)])
            for layer in self.layers
        ]
        self.base = self.sent

    def _lay_out(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        (lines, pixels), level_m = self._shape, self._strip.ground_height_m
        # One more tile all round, for the steps between nodes.
        line = (np.arange(first - 1, first + count + 1)[:, None] + 0.5) * lines - 0.5
        pixel = (np.arange(-1, self.files + 1) + 0.5) * pixels - 0.5
        lat_deg, lon_deg = self._strip.grid.geodetic(line, pixel)
        level = to_ecef(lat_deg, lon_deg, level_m)
        pixel_m = (level[1:-1, 2:] - level[1:-1, :-2]) / (2 * pixels)
        line_m = (level[2:, 1:-1] - level[:-2, 1:-1]) / (2 * lines)
        up = np.cross(pixel_m, line_m)
        centres_m = level[1:-1, 1:-1]
        up *= (np.sign((up * centres_m).sum(2)) / np.linalg.norm(up, axis=2))[..., None]
        heights_m = np.full((count, self.files), level_m)
        if self._terrain:
            heights_m = self._terrain.height_m(lat_deg[1:-1, 1:-1], lon_deg[1:-1, 1:-1], level_m)
            centres_m = centres_m + (heights_m - level_m)[..., None] * up
        return np.concatenate([centres_m, pixel_m, line_m, up], axis=2), heights_m

    def relief_m(self, ranks: np.ndarray, files: np.ndarray) -> np.ndarray | None:
        """The heights (tiles, nodes) of the nodes above their tiles' centres; None on level ground."""
        if self._terrain is None:
            return None
        lines, pixels = self._shape
        # The map is linear over a tile, so three corners place every node, for a fraction of the cost.
        corner_line = ranks[:, None] * lines + np.array([0, 1, 0])
        corner_pixel = files[:, None] * pixels + np.array([0, 0, 1])
        steps = np.array(np.divmod(np.arange(lines * pixels), pixels))
        lat_deg, lon_deg = (
            corners[:, :1] + ((corners[:, 1:] - corners[:, :1] + 180) % 360 - 180) @ steps
            for corners in self._strip.grid.geodetic(corner_line, corner_pixel)
        )
        heights_m = self._terrain.height_m(lat_deg, lon_deg, self._strip.ground_height_m)
        return (heights_m - self._heights_m[ranks - self.base, files, None]).astype(np.float32)

    def cut(self, start: int, stop: int) -> list[np.ndarray]:
        """Copies of some ranks' layers, as (lines, pixels)."""
        part = slice(start - self.base, stop - self.base)
        width = self.files * self._shape[1]
        return [layer[part].reshape(-1, width)[:, : self._strip.pixels].copy() for layer in self.layers]
