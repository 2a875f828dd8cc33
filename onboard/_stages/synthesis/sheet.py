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
        spans_m: (ranks, 3): on the odometer, the first start, last centre and last end of its apertures.
    """

    def __init__(self, strip: Strip, plan: Plan, terrain: Terrain | None) -> None:
        self._strip, self._terrain, self._shape = strip, terrain, (plan.tile_lines, plan.tile_pixels)
        self.files = -(-strip.pixels // plan.tile_pixels)
        self.base = self.sent = 0  # the first rank held, and the first not yet sent
        self.frames = np.empty((0, self.files, t.TILE_START_M))
        self.has_relief = terrain is not None
        kind = np.complex64 if plan.complex else np.float32
        self._pixels = np.empty((0, plan.tile_lines, self.files, plan.tile_pixels), kind)
        self.spans_m = np.empty((0, 3))
        self._heights_m = np.empty((0, self.files))

    def reach(self, rank: int) -> None:
        """Lay out the ranks up to this one, and let go of those that were sent."""
        top = self.base + len(self.frames)
        if rank < top:
            return
        count, gone = rank - top + max(_RANKS_AT_ONCE, (top - self.sent) // 4), self.sent - self.base
        frames, heights_m = self._lay_out(top, count)
        self.frames = np.concatenate([self.frames[gone:], frames])
        self._heights_m = np.concatenate([self._heights_m[gone:], heights_m])
        self.spans_m = np.concatenate([self.spans_m[gone:], np.tile([np.inf, -np.inf, -np.inf], (count, 1))])
        blank = np.full((count, *self._pixels.shape[1:]), np.nan, self._pixels.dtype)
        self._pixels = np.concatenate([self._pixels[gone:], blank])
        self.base = self.sent

    def _lay_out(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        lines, pixels = self._shape
        # One more tile all round, for the steps between nodes.
        line = (np.arange(first - 1, first + count + 1)[:, None] + 0.5) * lines - 0.5
        pixel = (np.arange(-1, self.files + 1) + 0.5) * pixels - 0.5
        lat_deg, lon_deg = self._strip.grid.geodetic(line, pixel)
        level = to_ecef(lat_deg, lon_deg, self._strip.ground_height_m)
        pixel_m = (level[1:-1, 2:] - level[1:-1, :-2]) / (2 * pixels)
        line_m = (level[2:, 1:-1] - level[:-2, 1:-1]) / (2 * lines)
        up = np.cross(pixel_m, line_m)
        centres_m = level[1:-1, 1:-1]
        up *= (np.sign((up * centres_m).sum(2)) / np.linalg.norm(up, axis=2))[..., None]
        level_m = self._strip.level_m(line)
        if self._terrain:
            heights_m = self._terrain.height_m(lat_deg[1:-1, 1:-1], lon_deg[1:-1, 1:-1], level_m[1:-1])
        else:
            heights_m = level_m[1:-1].repeat(self.files, axis=1)
            line_m += (level_m[2:] - level_m[:-2])[..., None] / (2 * lines) * up
        centres_m = centres_m + (heights_m - self._strip.ground_height_m)[..., None] * up
        return np.concatenate([centres_m, pixel_m, line_m, up], axis=2), heights_m

    def relief_m(self, ranks: np.ndarray, files: np.ndarray) -> np.ndarray:
        """The heights (tiles, nodes) of the nodes above their tiles' centres."""
        assert self._terrain is not None
        lines, pixels = self._shape
        # The map is linear over a tile, so three corners place every node, for a fraction of the cost.
        corner_line = ranks[:, None] * lines + np.array([0, 1, 0])
        corner_pixel = files[:, None] * pixels + np.array([0, 0, 1])
        steps = np.array(np.divmod(np.arange(lines * pixels), pixels))
        lat_deg, lon_deg = (
            corners[:, :1] + ((corners[:, 1:] - corners[:, :1] + 180) % 360 - 180) @ steps
            for corners in self._strip.grid.geodetic(corner_line, corner_pixel)
        )
        heights_m = self._terrain.height_m(
            lat_deg, lon_deg, self._strip.level_m(corner_line[:, :1] + (lines - 1) / 2)
        )
        return (heights_m - self._heights_m[ranks - self.base, files, None]).astype(np.float32)

    def paint(self, ranks: np.ndarray, files: np.ndarray, values: np.ndarray) -> None:
        """Fill in finished tiles from their (tiles, nodes)."""
        self._pixels[ranks - self.base, :, files] = values.reshape(-1, *self._shape)

    def end(self) -> int:
        """The rank after the last that has anything in it, or was sent."""
        seen = np.isfinite(self._pixels[self.sent - self.base :]).any((1, 2, 3))
        return self.sent + int(np.flatnonzero(seen).max(initial=-1)) + 1

    def take(self, ranks: int) -> np.ndarray:
        """The next ranks to send, as (lines, pixels)."""
        start, self.sent = self.sent - self.base, self.sent + ranks
        lines = self._pixels[start : start + ranks].reshape(ranks * self._shape[0], -1)
        return lines[:, : self._strip.pixels].copy()
