"""Public pictures, terrain and flight logs, made into parts of a scenario.

Each picture and terrain tile is smaller than a flight needs, so it is mirrored at its edges, from a place
that the seed draws. Terrain is laid under the flight, wherever on the Earth that is.
"""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from onboard._errors import OnboardError
from onboard._qualification.trial import ScenarioTable

SAR_CHIP, PHOTOGRAPH = "SanAnd_138.h5", "NAIP-VA-b1.tiff"
LOS_ANGELES, ROME = "SanAnd_dem.tif", "Rome-30m-DEM.tif"
_PICTURE_M, _TERRAIN_M = 3600, 18_000  # on a side
_LEG_S = 120


@dataclass(frozen=True)
class LoggedLeg:
    """Two nearly straight minutes of a log, with their middle and the height of the log's airfield."""

    file: str
    start_s: float
    middle_deg: tuple[float, float]
    ground_height_m: float


CALM_CESSNA = LoggedLeg("log_110701_131851_KGFK.csv", 1731, (47.830, -96.844), 234)
UNSTEADY_CESSNA = LoggedLeg("log_110701_131851_KGFK.csv", 1527, (47.914, -96.957), 234)
UNSTEADY_CIRRUS = LoggedLeg("log_220417_125002_LFQA.csv", 2036, (49.871, 2.886), 136)


def picture(source: Path, copy: Path, rng: np.random.Generator) -> ScenarioTable:
    """The [scene] keys that make a picture the ground's amplitude."""
    if _existing(source).name == SAR_CHIP:
        import h5py

        with h5py.File(source) as file:
            chip = np.abs(file["science/LSAR/SLC/swaths/frequencyA/HH"][:])
        values, pixel_m = chip.repeat(3, axis=0).repeat(2, axis=1), 1.95  # its own are 6.0 by 3.8 m
    else:
        with rasterio.open(source) as file:
            values, pixel_m = file.read(1), file.res[0]
    _write(copy, _mirrored(values, round(_PICTURE_M / pixel_m), rng))
    return {"kind": "picture", "picture": str(copy), "picture_pixel_m": pixel_m}


def terrain(source: Path, copy: Path, rng: np.random.Generator, leg: LoggedLeg | None) -> ScenarioTable:
    """The [scene] keys that put a DEM in degrees under a leg, or else under the simulator's own route."""
    (lat_deg, lon_deg), height_m = (leg.middle_deg, leg.ground_height_m) if leg else ((49.9, 36.3), 150)
    with rasterio.open(_existing(source)) as file:
        heights_m, (east_deg, north_deg) = file.read(1).astype(np.float32), file.res
        east_deg *= math.cos(math.radians(file.bounds.top)) / math.cos(math.radians(lat_deg))
    size = round(_TERRAIN_M / (111_000 * east_deg * math.cos(math.radians(lat_deg))))
    corner_deg = lon_deg - east_deg * size / 2, lat_deg + north_deg * size / 2
    placed = rasterio.Affine(east_deg, 0, corner_deg[0], 0, -north_deg, corner_deg[1])
    _write(copy, _mirrored(heights_m - heights_m.mean() + height_m, size, rng), crs=4326, transform=placed)
    return {"dem": str(copy)}


def route(folder: Path, leg: LoggedLeg, duration_s: float, rng: np.random.Generator) -> ScenarioTable:
    """The [flight] keys that fly a part of a leg."""
    start_s = leg.start_s + int(rng.uniform(0, _LEG_S - duration_s))
    return {"log": str(_existing(folder / leg.file)), "start_s": start_s}


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise OnboardError(f"{path.parent} lacks {path.name}; docs/replay-a-flight.md says where to get it")
    return path


def _mirrored(values: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    for axis, count in enumerate(values.shape):
        places = (np.arange(size) + rng.integers(2 * count)) % (2 * count)
        values = values.take(np.minimum(places, 2 * count - 1 - places), axis)
    return values


def _write(path: Path, values: np.ndarray, **place: Any) -> None:
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(path, "w", "GTiff", *values.shape[::-1], 1, dtype=values.dtype, **place) as file,
    ):
        file.write(values, 1)
