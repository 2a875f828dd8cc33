"""A run's output files, read back as any user would read them."""

import csv
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from pyproj import Transformer

from onboard._errors import OnboardError
from onboard._geometry.earth import to_geodetic


class Picture:
    """The first band of a GeoTIFF, addressed by ECEF points on the ground."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise OnboardError(f"the run made no {path.name}")
        with rasterio.open(path) as tiff:
            self.power, self._to_pixel = tiff.read(1), ~tiff.transform
            self.pixel_m = float(np.sqrt(abs(tiff.transform.determinant)))
            self._project = Transformer.from_crs(4326, tiff.crs, always_xy=True)

    def index(self, points_m: np.ndarray) -> np.ndarray:
        """The fractional row and column, (..., 2), of points (..., 3)."""
        lat_deg, lon_deg, _ = to_geodetic(points_m)
        x, y = self._project.transform(lon_deg, lat_deg)
        a, b, c, d, e, f = self._to_pixel[:6]
        return np.stack([d * x + e * y + f, a * x + b * y + c], axis=-1) - 0.5

    def at(self, points_m: np.ndarray) -> np.ndarray:
        """The power of each point's pixel; NaN outside the image."""
        index = np.rint(self.index(points_m)).astype(int)
        inside = ((index >= 0) & (index < self.power.shape)).all(axis=-1)
        index[~inside] = 0
        return np.where(inside, self.power[index[..., 0], index[..., 1]], np.nan)


@dataclass(frozen=True)
class FinishedRun:
    """The folder that a run wrote."""

    folder: Path

    @cached_property
    def summary(self) -> dict[str, Any]:
        return json.loads((self.folder / "summary.json").read_text(encoding="utf-8"))

    @cached_property
    def picture(self) -> Picture:
        return Picture(self.folder / "image.tif")

    @cached_property
    def reports(self) -> list[dict[str, Any]]:
        """The properties of every detection."""
        path = self.folder / "detections.geojson"
        features = json.loads(path.read_text(encoding="utf-8"))["features"] if path.is_file() else []
        return [feature["properties"] for feature in features]

    @cached_property
    def attitude(self) -> tuple[np.ndarray, np.ndarray]:
        """The times in nanoseconds of the valid reports, and their (pitch, yaw) in degrees, (2, reports)."""
        path = self.folder / "attitude.csv"
        lines = path.read_text(encoding="utf-8").splitlines() if path.is_file() else []
        valid = [row for row in csv.DictReader(lines) if row["valid"] == "1"]
        angles_deg = np.array([[float(row[key]) for row in valid] for key in ("pitch_deg", "yaw_deg")])
        return np.array([int(row["t_ns"]) for row in valid], np.int64), angles_deg
