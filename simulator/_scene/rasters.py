"""Pictures and GeoTIFFs, laid on the map as reflectivity or terrain."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from simulator._errors import SimulatorError
from simulator._files import check_size
from simulator._numerics.geodesy import LocalMap, norm
from simulator._scenario.schema import SceneSettings

FILE_LIMIT_MB = 1000
PIXEL_LIMIT = 8192**2
_SPAN_LIMIT_M = 500e3
_POWERS = [(i, j) for i in range(6) for j in range(6 - i)]


@dataclass(frozen=True)
class MapRaster:
    """Values, and where they lie."""

    values: np.ndarray
    to_pixel: Callable[[np.ndarray], np.ndarray]  # map points (n, 2) to rows and columns (2, n)
    pixel_m: np.ndarray
    centre_deg: tuple[float, float] | None = None  # if the file says where it is

    def covers(self, xy_m: np.ndarray) -> np.ndarray:
        pixel = self.to_pixel(xy_m)
        return np.all((pixel >= -0.5) & (pixel <= np.array(self.values.shape)[:, None] - 0.5), 0)

    def __call__(self, xy_m: np.ndarray, order: int = 1) -> np.ndarray:
        """The values at map points (n, 2). The edge's values go on beyond it."""
        return ndimage.map_coordinates(self.values, self.to_pixel(xy_m), float, order=order, mode="nearest")


def read_terrain(scene: SceneSettings, map_: LocalMap) -> tuple[MapRaster, float]:
    """Heights above the ellipsoid, and the steepest slope. A void takes the nearest height."""
    path = Path(str(scene.dem))
    values, crs, transform = _read(path, colour=False)
    if crs is None:
        raise SimulatorError(f"scene.dem: {path} does not say where it lies; give a GeoTIFF with a CRS")
    void = ~(np.abs(values) < 9000)
    if void.all():
        raise SimulatorError(f"scene.dem: {path} holds no height in metres; give another file")
    if void.any():
        nearest = ndimage.distance_transform_edt(void, return_distances=False, return_indices=True)
        values = values[tuple(nearest)]
    raster = _georeference(path, values + np.float32(scene.geoid_offset_m), crs, transform, map_)
    steps = [np.abs(np.diff(values, axis=axis)).max() / raster.pixel_m[axis] for axis in (0, 1)]
    return raster, float(np.hypot(*steps))


def read_picture(scene: SceneSettings, map_: LocalMap, middle_m: np.ndarray) -> MapRaster:
    """σ⁰ as linear power. A plain picture is centred on `middle_m`, seen from above, the flight upward."""
    path = Path(str(scene.picture))
    values, crs, transform = _read(path, colour=True)
    scale = scene.picture_scale
    if scale == "auto":
        scale = "db" if np.nanmin(values) < 0 else "amplitude"
    with np.errstate(over="ignore"):
        power = 10 ** (values / 10) if scale == "db" else values**2 if scale == "amplitude" else values
    if not np.any(power > 0) or np.any(power < 0) or np.isinf(power).any():
        raise SimulatorError(f"scene.picture: {path} is black, or not in {scale}; check scene.picture_scale")
    if scale == "amplitude":
        power *= 10 ** (scene.sigma0_db / 10) / np.nanmean(power)
    power = np.nan_to_num(power, copy=False)
    if crs is not None:
        return _georeference(path, power, crs, transform, map_)
    centre = (np.array(values.shape)[:, None] - 1) / 2
    per_m = np.array([[-1], [map_.side]]) / scene.picture_pixel_m
    return MapRaster(
        power, lambda xy_m: centre + (xy_m - middle_m).T * per_m, np.full(2, scene.picture_pixel_m)
    )


def _read(path: Path, colour: bool) -> tuple[np.ndarray, Any, Any]:
    """One float32 band with NaN for no data, the CRS if any, and the transform."""
    import rasterio
    from rasterio.enums import ColorInterp

    check_size(path, FILE_LIMIT_MB)
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path.resolve()) as file:
            if not 4 <= file.width * file.height <= PIXEL_LIMIT or min(file.shape) < 2:
                raise SimulatorError(
                    f"{path}: {file.width} × {file.height} pixels; the limits are 2 × 2 and 8192 × 8192, "
                    "so crop or resample it"
                )
            bands = [1, 2, 3] if colour and file.colorinterp[0] == ColorInterp.red else [1]
            values = np.zeros(file.shape, np.float32)
            for band in bands:
                data = file.read(band, masked=True)
                data = np.ma.abs(data) if np.iscomplexobj(data) else data
                if file.colorinterp[0] == ColorInterp.palette:
                    grey = np.array([np.mean(entry[:3]) for entry in file.colormap(1).values()], np.float32)
                    data = np.ma.array(grey[data.filled(0)], mask=data.mask)
                values += data.astype(np.float32).filled(np.nan) / len(bands)
            return values * file.scales[0] + file.offsets[0], file.crs or None, file.transform
    except rasterio.errors.RasterioError:
        raise SimulatorError(f"{path}: cannot be read as an image; give a GeoTIFF, PNG or JPEG") from None


def _georeference(path: Path, values: np.ndarray, crs: Any, transform: Any, map_: LocalMap) -> MapRaster:
    """Lay a raster on the map through a polynomial, which is far faster than a projection."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    shape = values.shape
    pixels = np.mgrid[0 : shape[0] : 12j, 0 : shape[1] : 12j]
    placed = np.tensordot(np.reshape(transform[:6], (2, 3)), [pixels[1], pixels[0], np.ones((12, 12))], 1)
    try:
        lon, lat = Transformer.from_crs(crs, 4326, always_xy=True).transform(*placed)
    except ProjError:
        raise SimulatorError(f"{path}: its CRS is not one of the Earth; give it a known CRS") from None
    xy_m = map_.xy(lat, lon)
    low, high = xy_m.min((0, 1)), xy_m.max((0, 1))
    if not np.all(high - low < _SPAN_LIMIT_M):
        raise SimulatorError(f"{path}: spans over {_SPAN_LIMIT_M / 1e3:g} km, which is the limit; crop it")

    def terms(points_m: np.ndarray) -> np.ndarray:
        scaled = np.clip((2 * points_m - low - high) / (high - low), -2, 2)
        x, y = (np.vander(axis, 6, increasing=True).T for axis in scaled.T)
        return np.array([x[i] * y[j] for i, j in _POWERS])

    fit = np.linalg.lstsq(terms(xy_m.reshape(-1, 2)).T, pixels.reshape(2, -1).T - 0.5, rcond=None)[0].T
    sides_m = norm(np.array([xy_m[-1, 0], xy_m[0, -1]]) - xy_m[0, 0]) / shape
    centre_deg = float(lat[5:7, 5:7].mean()), float(lon[5, 5:7].mean())
    return MapRaster(values, lambda points_m: fit @ terms(points_m), sides_m, centre_deg)
