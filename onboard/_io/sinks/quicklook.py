"""image.png: the first band in decibels, true north up, with the movers, a scale bar and a legend."""

import io
import math
from collections.abc import Collection
from functools import cache
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from onboard import wire
from onboard._io.sinks.cog import Cog
from onboard._io.sinks.strips import WGS84, transformer

_LARGEST = 1800  # pixels on the picture's longer side
_SMALLEST = 700
_MARGIN, _FOOTER = 16, 52
# One byte a pixel keeps the file small and quick to write: greys, then the colours below.
_WHITE, _DIM, _DARKEST = 231, 150, 1
_BACKGROUND = 0
_SPEEDS = 11
_FIRST_COLOUR = _WHITE + 1
# Blue approaches and orange recedes, which those who confuse red and green can tell apart.
_TOWARD, _STILL, _AWAY = (40, 150, 255), (240, 240, 235), (255, 140, 20)
_FULL_SCALE_MPS = 20
_MOST_LABELS = 40

Box = tuple[float, float, float, float]  # left, top, right, bottom


@cache
def palette() -> bytes:
    greys = np.repeat(np.linspace(0, 255, _WHITE + 1), 3).reshape(-1, 3)
    greys[_BACKGROUND] = (13, 17, 23)
    steps = np.linspace(-1, 1, _SPEEDS)
    colours = np.array([np.interp(steps, [-1, 0, 1], c) for c in zip(_TOWARD, _STILL, _AWAY, strict=True)])
    return np.concatenate([greys, colours.T]).round().astype(np.uint8).tobytes()


@cache
def font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(14)


def warm_up() -> None:
    """Load now what Pillow would load while the user waits for the files."""
    font()
    Image.preinit()


def levels_db(power: np.ndarray) -> tuple[float, float]:
    """Black and white for an image: shadows stay dark, and only the brightest points saturate."""
    sample = power.ravel()[:: max(power.size // 40_000, 1) | 1]
    sample = sample[np.isfinite(sample) & (sample > 0)]
    if not len(sample):
        return -30.0, 0.0
    ordered_db = 10 * np.log10(np.sort(sample))
    dark, middle, bright = (float(ordered_db[int(share * len(sample))]) for share in (0.01, 0.5, 0.995))
    black = min(max(dark, middle - 15), middle - 9)
    white = min(max(bright, middle + 15), middle + 22)
    return round(black), round(white)


class Shades(NamedTuple):
    """An image's first band as indices of the `palette`, 0 where nothing was seen, at a size to look at."""

    greys: np.ndarray
    epsg: int
    to_map: np.ndarray
    to_north: np.ndarray
    pixel_m: float
    band: str
    low_db: float
    high_db: float


def shade(cog: Cog) -> Shades:
    to_north = _north_up(cog)
    height, width = cog.shapes[0]
    corners_m = to_north @ cog.to_map @ np.array([[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]])
    pixel_m = math.sqrt(abs(np.linalg.det(cog.to_map[:2, :2])))
    span = np.ptp(corners_m[:2], axis=1).max() / pixel_m
    level = min(max(math.ceil(math.log2(span / _LARGEST)), 0), len(cog.shapes) - 1)
    power, to_map = cog.read(level), cog.to_map @ np.diag([2**level, 2**level, 1])
    levels = levels_db(power)
    return Shades(
        _greys(power, *levels), cog.epsg, to_map, to_north, pixel_m * 2**level, cog.bands[0], *levels
    )


def outline(seen: np.ndarray) -> np.ndarray:
    """(pixel, line, 1) as (3, n), of both ends of what each line has seen; or of all, if none has."""
    if not seen.any():
        seen = ~seen
    rows = np.flatnonzero(seen.any(axis=1))
    ends = np.column_stack([seen.argmax(axis=1), seen.shape[1] - seen[:, ::-1].argmax(axis=1)])[rows].ravel()
    return np.array([ends, rows.repeat(2) + 0.5, np.ones(len(ends))])


def render(shades: Shades, movers: Collection[wire.Target]) -> bytes:
    """The PNG of a finished image."""
    from_level = shades.to_north @ shades.to_map
    to_picture, size = _frame(from_level @ outline(shades.greys > 0), shades.pixel_m)
    back = np.linalg.inv(to_picture @ from_level)[:2].ravel().tolist()
    # Interpolation takes five times as long, and shows only in a picture that is enlarged.
    enlarged = to_picture[0, 0] * shades.pixel_m > 1.01
    method = Image.Resampling.BILINEAR if enlarged else Image.Resampling.NEAREST
    picture = Image.fromarray(shades.greys).transform(size, Image.Transform.AFFINE, back, method)
    draw = ImageDraw.Draw(picture)
    _draw_movers(draw, movers, shades.epsg, to_picture @ shades.to_north, size)
    legend = f"{shades.band}  {shades.low_db} dB", f"{shades.high_db} dB"
    _draw_footer(draw, size, 1 / to_picture[0, 0], *legend, bool(movers))
    picture.putpalette(palette())
    file = io.BytesIO()
    picture.save(file, "PNG", compress_level=1, compress_type=3)  # run lengths only: speckle has no repeats
    return file.getvalue()


def _north_up(cog: Cog) -> np.ndarray:
    """The rotation of map coordinates that puts true north up at the image's centre."""
    height, width = cog.shapes[0]
    x, y, _ = cog.to_map @ [width / 2, height / 2, 1]
    lon_deg, lat_deg = transformer(cog.epsg, WGS84).transform(x, y)
    step_deg = -1e-4 if lat_deg > 0 else 1e-4  # away from the pole
    x1, y1 = transformer(WGS84, cog.epsg).transform(lon_deg, lat_deg + step_deg)
    turn = math.atan2((x1 - x) / step_deg, (y1 - y) / step_deg)
    return np.array([[math.cos(turn), -math.sin(turn), 0], [math.sin(turn), math.cos(turn), 0], [0, 0, 1]])


def _frame(edge_m: np.ndarray, pixel_m: float) -> tuple[np.ndarray, tuple[int, int]]:
    """The transform from north-up metres to a picture that just holds an outline, and its size."""
    (west, south), (east, north) = edge_m[:2].min(axis=1), edge_m[:2].max(axis=1)
    scale = max(1 / pixel_m, _SMALLEST / max(east - west, north - south, pixel_m))
    width = max(round((east - west) * scale), _SMALLEST) + 2 * _MARGIN
    height = round((north - south) * scale) + 2 * _MARGIN + _FOOTER
    left = width / 2 - scale * (east + west) / 2
    return np.array([[scale, 0, left], [0, -scale, _MARGIN + scale * north], [0, 0, 1]]), (width, height)


def _greys(power: np.ndarray, low_db: float, high_db: float) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        shade = np.log10(power)
    shade -= low_db / 10
    shade *= 10 * (_WHITE - _DARKEST) / (high_db - low_db)
    shade += _DARKEST + 0.5
    np.clip(shade, _DARKEST, _WHITE, out=shade)
    return np.fmax(shade, _BACKGROUND).astype(np.uint8)


def _colour(radial_mps: float) -> int:
    share = math.copysign(math.sqrt(min(abs(radial_mps) / _FULL_SCALE_MPS, 1)), radial_mps)
    return _FIRST_COLOUR + round((share + 1) / 2 * (_SPEEDS - 1))


def _mark(draw: ImageDraw.ImageDraw, x: float, y: float, radial_mps: float) -> None:
    """A ring for a mover that approaches, a diamond for one that recedes: the shape repeats the colour."""
    for radius, fill, width in ((9, _DARKEST, 5), (8, _colour(radial_mps), 3)):
        if radial_mps < 0:
            draw.ellipse((x - radius, y - radius, x + radius, y + radius), outline=fill, width=width)
        else:
            points = [(x, y - 8), (x + 8, y), (x, y + 8), (x - 8, y), (x, y - 8), (x + 8, y)]
            draw.line(points, fill=fill, width=width, joint="curve")


def _draw_movers(
    draw: ImageDraw.ImageDraw,
    movers: Collection[wire.Target],
    epsg: int,
    to_picture: np.ndarray,
    size: tuple[int, int],
) -> None:
    if not movers:
        return
    xy = transformer(WGS84, epsg).transform([m.lon_deg for m in movers], [m.lat_deg for m in movers])
    with np.errstate(invalid="ignore"):
        places = (to_picture @ np.array([*xy, np.ones(len(movers))]))[:2].T.tolist()
    shown = [
        (x, y, m) for (x, y), m in zip(places, movers, strict=True) if 0 <= x < size[0] and 0 <= y < size[1]
    ]
    # Text is blended in greys, so it must go under the colours.
    taken = [(x - 9, y - 9, x + 9, y + 9) for x, y, _ in shown]
    for x, y, mover in shown if len(shown) <= _MOST_LABELS else []:
        text = f"{mover.radial_mps:+.1f}"
        if box := _free_box(x, y, draw.textlength(text, font()) + 6, taken, size):
            taken.append(box)
            draw.rounded_rectangle(box, 3, fill=_BACKGROUND)
            draw.text((box[0] + 3, box[1] + 9), text, _WHITE, font(), anchor="lm")
    for x, y, mover in shown:
        _mark(draw, x, y, mover.radial_mps)


def _free_box(x: float, y: float, width: float, taken: list[Box], size: tuple[int, int]) -> Box | None:
    """Room for a label right of a point, or else left, above or below."""
    for dx, dy in ((12, -9), (-12 - width, -9), (-width / 2, -30), (-width / 2, 12)):
        left, top, right, bottom = box = x + dx, y + dy, x + dx + width, y + dy + 18
        covers = any(left < x1 and top < y1 and right > x0 and bottom > y0 for x0, y0, x1, y1 in taken)
        if not covers and left >= 0 and top >= 0 and right < size[0] and bottom < size[1] - _FOOTER:
            return box
    return None


def _draw_footer(
    draw: ImageDraw.ImageDraw, size: tuple[int, int], pixel_m: float, low: str, high: str, movers: bool
) -> None:
    y, x = size[1] - _FOOTER // 2, float(_MARGIN)
    draw.rectangle((0, size[1] - _FOOTER, size[0], size[1]), fill=_BACKGROUND)

    def label(left: float, text: str) -> float:
        """Returns where the text ends."""
        draw.text((left, y), text, _WHITE - 20, font(), anchor="lm")
        return left + draw.textlength(text, font())

    draw.polygon([(x + 6, y - 11), (x + 12, y + 9), (x + 6, y + 4), (x, y + 9)], fill=_WHITE)
    x = label(x + 17, "N") + 22
    bar_m = _round_down(130 * pixel_m)
    end = x + bar_m / pixel_m
    draw.line([(x, y - 5), (x, y + 3), (end, y + 3), (end, y - 5)], fill=_WHITE, width=2)
    x = label(end + 8, f"{bar_m / 1000:g} km" if bar_m >= 1000 else f"{bar_m:g} m") + 22
    x = label(x, low) + 6
    for step in range(60):
        draw.line((x + step, y - 5, x + step, y + 5), fill=_DARKEST + step * (_WHITE - _DARKEST) // 59)
    draw.rectangle((x - 1, y - 6, x + 60, y + 6), outline=_DIM // 2)
    x = label(x + 66, high) + 30
    if not movers:
        return
    for radial_mps, text in ((-_FULL_SCALE_MPS, "approaching"), (_FULL_SCALE_MPS, "receding, m/s")):
        _mark(draw, x, y, radial_mps)
        x = label(x + 14, text) + 22


def _round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    decade = 10 ** math.floor(math.log10(value))
    return decade * max(step for step in (1, 2, 5) if step * decade <= value * 1.000001)
