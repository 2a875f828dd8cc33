"""Measures the bright point that the user has clicked, with `onboard.measure` on the image's own pixels."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from onboard._display.flight_map import GridPlaces
from onboard._errors import OnboardError
from onboard.measure import Cut, impulse_response

_HALF = 384  # of the window that is read, in pixels
_MOST_SEARCH, _SURROUNDINGS = 128, 64
_LEAST_CONTRAST_DB = 13.0  # over the median, which the brightest of some thousand speckles stays under
_LONE_PSLR_DB = -10.0
_PIXELS_FOR_WIDTH, _PIXELS_FOR_SIDELOBES = 1.8, 2.8  # in a width; with fewer, interpolated power rings
_CUTS, _CUT_POINTS = ("along", "across"), 160


class ImageSource(NamedTuple):
    """`read(left, top, size)` gives a square of linear power, with NaN where there is none."""

    places: GridPlaces
    read: Callable[[int, int, int], np.ndarray]


def measure_point(
    sources: Iterable[ImageSource], point_m: np.ndarray, radius_m: float, track: np.ndarray | None = None
) -> dict[str, Any]:
    """The response of the brightest point within `radius_m`, in the first image that has pixels there.

    Args:
        track: The direction of travel in ECEF, for a grid whose lines do not follow it.

    Raises:
        OnboardError: if there is no such point.
    """
    for places, read in sources:
        index = places.indices(point_m)[:, 0]
        if not np.isfinite(index).all():
            continue
        left, top = (int(each) - _HALF for each in np.floor(index))
        reach = int(np.clip(radius_m / places.pixel_m, 2, _MOST_SEARCH))
        if np.isnan(read(left + _HALF - reach, top + _HALF - reach, 2 * reach + 1)).all():
            continue
        along = np.array([1.0, 0.0])  # (line, pixel), as the array's axes are
        if track is not None:
            along = (places.indices(point_m + track)[:, 0] - index)[::-1]
        found = _measure(read(left, top, 2 * _HALF + 1), reach, places.pixel_m, along)
        line, pixel = np.add(found.pop("position"), (top + 0.5, left + 0.5))
        return found | {"place": places.places_m([pixel], [line])[0]}
    raise OnboardError("there are no finished pixels here to measure")


def _around(power: np.ndarray, centre: tuple[int, int], reach: int) -> tuple[np.ndarray, np.ndarray]:
    """A square of an array, and the index of its first corner."""
    corner = np.maximum(np.subtract(centre, reach), 0)
    return power[corner[0] : centre[0] + reach + 1, corner[1] : centre[1] + reach + 1], corner


def _climb(power: np.ndarray, reach: int) -> tuple[int, int]:
    """The brightest pixel near the middle, or the peak on whose slope that lies."""
    peak = _HALF, _HALF
    while True:
        square, corner = _around(power, peak, reach)
        line, pixel = corner + np.unravel_index(np.nanargmax(square), square.shape)
        if power[line, pixel] <= power[peak]:
            return peak
        peak, reach = (int(line), int(pixel)), 2


def _measure(power: np.ndarray, reach: int, pixel_m: float, along: np.ndarray) -> dict[str, Any]:
    power = np.where(np.isfinite(power), power, np.nan)
    peak = _climb(power, reach)
    background = max(float(np.nanmedian(_around(power, peak, _SURROUNDINGS)[0])), 1e-30)
    if not power[peak] > background * 10 ** (_LEAST_CONTRAST_DB / 10):
        raise OnboardError(f"no point here stands {_LEAST_CONTRAST_DB:g} dB above its surroundings")
    directions = [along.tolist(), [-along[1], along[0]]]
    response = impulse_response(power, peak, spacing=pixel_m, directions=directions, search_pixels=0)
    background_db = 10 * np.log10(background / response.peak_power)
    widths = [cut.width / pixel_m for cut in response.cuts]
    doubts = []
    if min(widths) < _PIXELS_FOR_WIDTH:
        doubts.append(
            "The pixels are too coarse for this point, so its figures are rough: use a finer --pixel."
        )
    elif min(widths) < _PIXELS_FOR_SIDELOBES:
        doubts.append("Under three pixels in a width, the interpolation rings: use a finer --pixel.")
    if max(cut.pslr_db for cut in response.cuts) > _LONE_PSLR_DB:
        doubts.append("It is out of focus, or has bright neighbours.")
    elif min(cut.pslr_db for cut in response.cuts) < background_db + 10:
        doubts.append("The sidelobes may be the ground around it.")
    if np.isnan(_around(power, peak, round(3 * max(widths)))[0]).any():
        doubts.append("It lies at the edge of what was imaged.")
    return {
        "position": response.position,
        "peak_db": 10 * np.log10(response.peak_power),
        "background_db": background_db,
        "cuts": {name: _cut_fields(cut, pixel_m) for name, cut in zip(_CUTS, response.cuts, strict=True)},
        "doubts": doubts,
    }


def _cut_fields(cut: Cut, pixel_m: float) -> dict[str, Any]:
    step = max(len(cut.offsets) // _CUT_POINTS, 1)
    return {
        "width_m": cut.width,
        "coarse": cut.width < _PIXELS_FOR_SIDELOBES * pixel_m,
        "pslr_db": cut.pslr_db,
        "islr_db": cut.islr_db,
        "offsets_m": cut.offsets[::step].round(4),
        "levels_db": (10 * np.log10(np.maximum(cut.power[::step], 1e-9))).round(1),
    }
