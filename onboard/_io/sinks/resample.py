"""Fills a tile of the mosaic from one strip after another.

A further pass over the same ground adds at most a sliver along the edge. So it is read only where the tile
still has a gap, and the end of a run takes time by the size of its image, not by the length of its flight.
"""

import numpy as np
from PIL import Image

from onboard._io.sinks.cog import TILE
from onboard._io.sinks.strips import StripRaster

_CELL = 8  # pixels on a side
_CELLS = TILE // _CELL
_CENTRES = np.vstack([(np.indices((_CELLS, _CELLS))[::-1].reshape(2, -1) + 0.5) * _CELL, np.ones(_CELLS**2)])
_WITHIN_CELL = (np.arange(_CELL)[:, None] * TILE + np.arange(_CELL)).ravel()
_CORNERS = np.array([[0, TILE, 0, TILE], [0, 0, TILE, TILE], [1, 1, 1, 1]])
_FEW_PIXELS = 6000  # up to here, interpolating only them is quicker than Pillow is with a whole tile


class TileBand:
    """`values` (TILE, TILE) holds NaN until a strip gives a number, which then stays.

    `quality` is that of the strip's nearest pixel. A hole has the marks of all the strips that left it.
    """

    def __init__(self) -> None:
        self.values = np.full((TILE, TILE), np.nan, np.float32)
        self.quality = np.zeros((TILE, TILE), np.uint16)
        self._cells = np.arange(_CELLS**2)  # those with a gap
        self._blank = True

    @property
    def full(self) -> bool:
        return not len(self._cells)

    def fill(self, strip: StripRaster, channel: str, to_strip: np.ndarray) -> None:
        """`to_strip` (2, 3) takes the tile's pixel corners to the strip's."""
        if (runs := strip.quality.get(channel)) is None:
            return
        corners, origin = to_strip @ _CORNERS, to_strip[:, 2].round().astype(int)
        aligned = np.abs(corners - origin[:, None] - _CORNERS[:2]).max() < 1e-3
        if aligned and self._blank:
            self.values, self._blank = strip.read(channel, origin[1], origin[0], (TILE, TILE)), False
            self.quality = runs.read(origin[1], origin[0], (TILE, TILE))
            rows = np.isnan(self.values).reshape(_CELLS, _CELL, TILE).any(axis=1)
            self._cells = np.flatnonzero(rows.reshape(-1, _CELL).any(axis=1))
            return
        reach = np.abs(to_strip[:, :2]).sum(axis=1, keepdims=True) * _CELL / 2 + 1
        centres = to_strip @ _CENTRES[:, self._cells]
        near = strip.may_hold(channel, centres - reach, centres + reach)
        if not near.any():
            return
        rows, columns = np.divmod(self._cells[near], _CELLS)
        places = (rows * TILE + columns)[:, None] * _CELL + _WITHIN_CELL
        flat, self._blank = self.values.reshape(-1), False
        gaps = places[np.isnan(flat[places])]
        if aligned:
            nearest = gaps // TILE + origin[1], gaps % TILE + origin[0]
            values, quality = strip.pick(channel, *nearest), runs.pick(*nearest)
        else:
            origin = np.floor(corners.min(axis=1)).astype(int) - 2
            to_window = to_strip - np.outer(origin, [0, 0, 1])
            if len(gaps) <= _FEW_PIXELS:
                values, quality = _some_pixels(strip, channel, origin, to_window, gaps)
            else:
                width, height = np.ceil(corners.max(axis=1)).astype(int) + 2 - origin
                window = origin[1], origin[0], (height, width)
                whole = _whole_tile(strip.read(channel, *window), runs.read(*window), to_window)
                values, quality = (each.reshape(-1)[gaps] for each in whole)
        flat[gaps], known = values, self.quality.reshape(-1)
        known[gaps] = np.where(np.isnan(values), known[gaps] | quality, quality)
        near[near] = ~np.isnan(flat[places]).any(axis=1)
        self._cells = self._cells[~near]


def _blend(cubic: np.ndarray, linear: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    # The cubic sharpens about as much as the linear blurs. Beside a bright point it dips below zero.
    smooth = np.maximum((cubic + linear) / 2, linear / 8)
    # Next to NaN the interpolation is NaN too, which would leave a hairline at every join.
    return np.where(np.isnan(smooth), nearest, smooth)


def _whole_tile(
    power: np.ndarray, quality: np.ndarray, to_window: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Both windows, resampled."""

    def resampled(image: Image.Image, method: Image.Resampling) -> np.ndarray:
        affine = to_window.ravel().tolist()
        return np.asarray(image.transform((TILE, TILE), Image.Transform.AFFINE, affine, method))

    image = Image.fromarray(power)
    methods = Image.Resampling.BICUBIC, Image.Resampling.BILINEAR, Image.Resampling.NEAREST
    # In 32 bits, Pillow finds the nearest pixel just as it does for the power.
    nearest = resampled(Image.fromarray(quality.astype(np.int32)), methods[2]).astype(np.uint16)
    return _blend(*(resampled(image, each) for each in methods)), nearest


def _some_pixels(
    strip: StripRaster, channel: str, origin: np.ndarray, to_window: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What `_whole_tile` gives at some flat indices, for the window whose first corner is `origin`."""
    (rows, columns), (across, down, start) = np.divmod(places, TILE), to_window.T[:, :, None]
    terms = across, down, start + across / 2 + down / 2
    if to_window[0, 1] or to_window[1, 0]:  # Pillow then finds the nearest pixel in steps of 2⁻¹⁶
        terms = tuple(np.floor(term * 65536 + 0.5) / 65536 for term in terms)
    pixels, lines = np.floor(terms[0] * columns + terms[1] * rows + terms[2]).astype(int) + origin[:, None]
    values, quality = strip.pick(channel, lines, pixels), strip.quality[channel].pick(lines, pixels)
    if not len(seen := np.flatnonzero(~np.isnan(values))):
        return values, quality
    at = across * (columns[seen] + 0.5) + down * (rows[seen] + 0.5) + start - 0.5
    (right, below), (pixels, lines) = at - np.floor(at), np.floor(at).astype(int) + origin[:, None]
    steps = np.arange(-1, 3)[:, None]
    around = strip.pick(channel, *np.broadcast_arrays(lines + steps, (pixels + steps)[:, None]))
    cubic, linear = _cubic(_cubic(around, right), below), _linear(_linear(around, right), below)
    values[seen] = _blend(cubic.astype(np.float32), linear.astype(np.float32), values[seen])
    return values, quality


def _linear(four: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Between the middle two of four values, which lie along the first axis."""
    return four[1] + (four[2] - four[1]) * share


def _cubic(four: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Likewise, by cubic convolution with a = −1."""
    a, b, c, d = four
    return b + share * ((c - a) + share * ((2 * (a - b) + c - d) + share * (b - a - c + d)))
