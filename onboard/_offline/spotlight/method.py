"""The `2d` method of `onboard refocus`, from its input to its images."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from onboard._errors import OnboardError
from onboard._geometry.earth import enu_axes, to_ecef, to_geodetic
from onboard._geometry.grid import MapGrid
from onboard._io.sinks import quicklook
from onboard._io.sinks.cog import TILE, Cog
from onboard._offline.refocus.job import RefocusJob, RefocusResult, Region, with_progress
from onboard._offline.spotlight.aperture import SpotlightAperture
from onboard._offline.spotlight.autofocus import autofocus, autofocus_patch, unfocused
from onboard._offline.spotlight.polar import PhaseHistory, PolarFormat, to_image, to_spectrum

_MOST_PIXELS = 200_000_000


@dataclass(frozen=True)
class _OutputRaster:
    """Where an output's pixels lie in the scene, and how it is written."""

    shape: tuple[int, int]
    points_m: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of rows and columns: (rows, columns, 2)
    write: Callable[[np.ndarray, Path], None]  # given the power and the GeoTIFF's path; adds the PNG


def refocus_spotlight(source: SpotlightAperture | PhaseHistory, job: RefocusJob) -> RefocusResult:
    """Focus a flight's aperture, or a phase history that has no place on the map, and write both images."""
    aperture, history = (source, source.history) if isinstance(source, SpotlightAperture) else (None, source)
    settings, region, progress = job.settings, job.region, job.progress
    middle_m = _middle_m(aperture, region)
    polar = PolarFormat(history.narrowed()[0])
    if region is not None:
        polar.check_within(middle_m)
        if region[2] > polar.extent_m.min():
            job.alerts.add(f"one aperture holds only {polar.extent_m.min():.0f} m, so --region is not filled")
    pixel_m = settings.pixel_m or float(f"{polar.cell_m.min() * (0.6 if settings.weighting else 0.44):.1g}")
    if aperture is None:
        raster = _local_raster(polar, middle_m, region, pixel_m)
    else:
        raster = _map_raster(aperture, polar, middle_m, region, pixel_m)

    # On a strip the rest of the scene is lit for only part of the patch's aperture, so it says nothing.
    on_strip = aperture is not None and not aperture.steered
    focused = unfocused(history) if on_strip else autofocus(history, job.workers, progress)
    if region is not None:
        focused = autofocus_patch(focused, middle_m, region[2])

    figures: dict[str, float | int | str] = {}
    images = ("before", focused.before), ("after", focused.after)
    for name, image in with_progress(images, len(images), "writing the images", progress):
        if settings.weighting:
            taper = focused.polar.taper(in_range=aperture is None or not aperture.tapered)
            image = to_image(to_spectrum(image) * taper)
        power = _power(focused.polar, image, raster)
        raster.write(power, job.out / f"{name}.tif")
        figures[f"contrast_{name}"] = _contrast(power)
    figures |= {
        "pulses": len(focused.error_m),
        "ground_range_cell_m": float(focused.polar.cell_m[0]),
        "cross_range_cell_m": float(focused.polar.cell_m[1]),
        "error_peak_to_peak_m": float(np.ptp(focused.error_m)),
        "error_peak_to_peak_rad": float(np.ptp(focused.error_m) * history.wavenumbers.mean()),
        "subscenes_corrected": focused.subscenes,
        "pixel_m": pixel_m,
    }
    abscissa = {"t_ns": aperture.t_ns} if aperture else {"pulse": np.arange(len(focused.error_m))}
    return RefocusResult(focused.found, abscissa | {"range_m": focused.error_m}, figures)


def _middle_m(aperture: SpotlightAperture | None, region: Region | None) -> np.ndarray:
    """The output's centre in the scene's plane."""
    if region is None:
        return np.zeros(2)
    if aperture is None:
        return np.array(region[:2])
    return aperture.scene_m(to_ecef(*region[:2], to_geodetic(aperture.centre_m)[2]))[:2]


def _half_sizes(sides_m: np.ndarray, region: Region | None, pixel_m: float) -> np.ndarray:
    """The pixels on each side of the middle one."""
    halves = np.ceil((sides_m if region is None else np.full(2, region[2])) / (2 * pixel_m))
    if np.prod(2 * halves + 1) > _MOST_PIXELS:
        least_m = 2 * pixel_m * math.sqrt(np.prod(halves) / _MOST_PIXELS)
        raise OnboardError(
            f"the image would be too large; give a --pixel above {least_m:.2g}, or a small --region"
        )
    return halves.astype(int)


def _local_raster(
    polar: PolarFormat, middle_m: np.ndarray, region: Region | None, pixel_m: float
) -> _OutputRaster:
    """In the files' own frame, with +x to the right and +y up."""
    down, right = _half_sizes(np.abs(polar.axes[::-1, ::-1].T) @ polar.extent_m, region, pixel_m)
    west_m, north_m = middle_m + np.array([-right, down]) * pixel_m

    def points_m(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.stack(np.meshgrid(west_m + columns * pixel_m, north_m - rows * pixel_m), axis=-1)

    corner = (pixel_m, 0, west_m - pixel_m / 2, 0, -pixel_m, north_m + pixel_m / 2)
    return _OutputRaster((2 * down + 1, 2 * right + 1), points_m, partial(_write_local, corner))


def _map_raster(
    aperture: SpotlightAperture,
    polar: PolarFormat,
    middle_m: np.ndarray,
    region: Region | None,
    pixel_m: float,
) -> _OutputRaster:
    """On the map, as a strip is: lines run across the line of sight, and pixels along it."""
    lat_deg, lon_deg, height_m = to_geodetic(aperture.centre_m)
    level = enu_axes(lat_deg, lon_deg)[:2]
    side = 1 if np.linalg.det(polar.axes) > 0 else -1
    grid = MapGrid(aperture.centre_m + middle_m @ level, -polar.axes[0] @ level, side, pixel_m)
    lines, pixels = _half_sizes(polar.extent_m[::-1], region, pixel_m)
    grid.shift(-lines, -pixels)

    def points_m(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return aperture.scene_m(to_ecef(*grid.geodetic(rows[:, None], columns), height_m))[..., :2]

    write = partial(_write_map, grid, aperture.channel)
    return _OutputRaster((2 * lines + 1, 2 * pixels + 1), points_m, write)


def _power(polar: PolarFormat, image: np.ndarray, raster: _OutputRaster) -> np.ndarray:
    def band(rows: np.ndarray) -> np.ndarray:
        values = polar.sample(image, lambda i, j: raster.points_m(rows[i], j), (len(rows), raster.shape[1]))
        return np.square(values.real) + np.square(values.imag)

    bands = np.array_split(np.arange(raster.shape[0]), -(-raster.shape[0] // TILE))
    return np.concatenate([band(rows) for rows in bands], dtype=np.float32)


def _contrast(power: np.ndarray) -> float:
    seen = power[np.isfinite(power)]
    return float((seen / seen.mean()).std()) if seen.any() else 0.0


def _write_map(grid: MapGrid, channel: str, power: np.ndarray, path: Path) -> None:
    def tile(index: tuple[int, int]) -> np.ndarray:
        part = power[index[0] * TILE :, index[1] * TILE :][:TILE, :TILE]
        return np.pad(part, [(0, TILE - size) for size in part.shape], constant_values=np.nan)[..., None]

    to_map = np.reshape([*grid.transform, 0, 0, 1], (3, 3))
    tiles = [(row, column) for row, column in np.ndindex(*(-(-size // TILE) for size in power.shape))]
    cog = Cog(path, (power.shape[0], power.shape[1]), tiles, grid.code, to_map, [channel])
    cog.write(tile)
    path.with_suffix(".png").write_bytes(quicklook.render(quicklook.shade(cog), ()))


def _write_local(corner: tuple[float, ...], power: np.ndarray, path: Path) -> None:
    import rasterio

    height, width = power.shape
    layout = {"height": height, "width": width, "count": 1, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(path, "w", driver="GTiff", transform=rasterio.Affine(*corner), **layout) as file:
        file.write(power, 1)
    black_db, white_db = quicklook.levels_db(power)
    shade = (10 * np.log10(np.fmax(power, 1e-37)) - black_db) / (white_db - black_db)
    Image.fromarray((255 * np.clip(shade, 0, 1)).astype(np.uint8)).save(path.with_suffix(".png"))
