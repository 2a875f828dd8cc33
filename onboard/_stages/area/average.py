"""The mean power of all the looks that each pixel of an area has had."""

import math

import numpy as np
from numba import float32, int32, int64

from onboard._kernels.cpu.jit import given, kernel, written
from onboard._stages.area.ground import AreaGround

_PREVIEW_SIDE = 1024


class LookAverage:
    """Of one channel.

    Attributes:
        step: How many pixels each value of the preview spans, on each axis.
        looks: For each tile, how many it has had. A short look counts for less than one.
        marks: For each tile, the quality marks of its looks.
    """

    def __init__(self, ground: AreaGround) -> None:
        self._ground, self._shape = ground, (ground.grid.lines, ground.grid.pixels)
        self.step = math.ceil(max(self._shape) / _PREVIEW_SIDE)
        self._sums = np.zeros((*self._shape, 2), np.float32)  # of weighted power, and of the weights
        self._coarse = np.zeros((*(-(-size // self.step) for size in self._shape), 2), np.float32)
        self.looks = np.zeros(ground.rows * ground.columns, np.float32)
        self.marks = np.zeros(len(self.looks), np.uint16)

    def add(self, tiles: np.ndarray, power: np.ndarray, weight: np.ndarray) -> None:
        """Looks (looks, pixels) of these tiles. The power is ignored wherever the weight is 0."""
        ground = self._ground
        _add(
            tiles,
            power,
            weight,
            ground.places,
            ground.side,
            ground.columns,
            self.step,
            self._sums,
            self._coarse,
        )

    def preview(self) -> np.ndarray:
        return _mean(self._coarse)

    def power(self, start: int, stop: int) -> np.ndarray:
        """Some lines, with NaN where there were no looks."""
        return _mean(self._sums[start:stop])

    def by_pixel(self, of_tiles: np.ndarray, start: int, stop: int) -> np.ndarray:
        """For the same lines, each pixel's value from its tile's."""
        side, columns = self._ground.side, self._ground.columns
        rows = of_tiles.reshape(-1, columns)[np.arange(start, stop) // side]
        return rows.repeat(side, axis=1)[:, : self._shape[1]]


def _mean(sums: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return sums[..., 0] / sums[..., 1]


@kernel(
    *(given(int32), given(float32, 2), given(float32, 2), given(int64, 2)),
    *(int64, int64, int64, written(float32, 3), written(float32, 3)),
)
def _add(
    tiles: np.ndarray,
    power: np.ndarray,
    weight: np.ndarray,
    places: np.ndarray,
    side: int,
    columns: int,
    step: int,
    sums: np.ndarray,
    coarse: np.ndarray,
) -> None:
    for look in range(len(tiles)):
        top, left = tiles[look] // columns * side, tiles[look] % columns * side
        for at in range(places.shape[1]):
            line, pixel, share = top + places[0, at], left + places[1, at], weight[look, at]
            if share > 0 and line < sums.shape[0] and pixel < sums.shape[1]:
                for plane, value in enumerate((share * power[look, at], share)):
                    sums[line, pixel, plane] += value
                    coarse[line // step, pixel // step, plane] += value
