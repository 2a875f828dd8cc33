"""What image.tif says of itself, besides its place."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from onboard._io.sinks.strips import StripRaster

_FORMATS = {"carrier_hz": ".0f", "resolution_m": ".3g", "slant_resolution_m": ".3g", "looks": "d"}
_UNITS = {True: "sigma0", False: "relative power"}


def iso_time(t_ns: int) -> str:
    """In UTC, to the millisecond."""
    return (datetime(1970, 1, 1) + timedelta(microseconds=t_ns // 1000)).isoformat("T", "milliseconds") + "Z"


def image_tags(strips: Sequence[StripRaster], channels: Sequence[str]) -> dict[str, str]:
    """Where strips differ, a tag lists their values with commas, the first strip's first."""
    grids = [strip.grid for strip in strips]
    values = {
        "start_time": [iso_time(min(grid.t_ns for grid in grids))],
        "stop_time": [iso_time(max(strip.last_ns for strip in strips))],
        "polarisation": list(channels),
        "units": [_UNITS[grid.calibrated] for grid in grids if grid.calibrated is not None],
    }
    for key, form in _FORMATS.items():
        values[key] = [format(value, form) for grid in grids if (value := getattr(grid, key)) is not None]
    return {key: ",".join(dict.fromkeys(each)) for key, each in values.items() if each}
