"""The grid of a strip's SICD, which cannot be the map's.

SICD places its pixels on a plane, and wants each axis sampled a little faster than its own band. So a sheet
is straight across the track and level along it, and has a spacing for each axis. Where the ground rises or
falls, it steps to a new height, and a new file begins.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from onboard import wire
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS, to_ecef, to_geodetic
from onboard._geometry.pose import Pose
from onboard._geometry.terrain import Terrain
from onboard._kernels.focus import TILE
from onboard._settings import Settings
from onboard._stages.imaging import limits
from onboard._stages.imaging.assessment import Layout
from onboard._stages.imaging.findings import Finding
from onboard._stages.imaging.plan import LEAST_OBLIQUITY, ImagingPlan, complex_plan
from onboard._stages.imaging.swath import GroundSwath
from onboard._stages.synthesis.strip import ImageStrip
from onboard._stages.synthesis.tile_layout import TileLayout
from onboard.pipeline._builtin import Context
from onboard.wire._sicd import SURVEY_LINES, SicdRadar

_OVERSAMPLING, _MOST_AT_MIDDLE, _LEAST_AT_FAR = 1.35, 1.8, 1.2  # the sample rate over the band
_SWING_RAD = math.radians(5)  # of the squint, after the spacing has been chosen
_STEP_M, _LEAST_LINES, _CHECK_LINES = 10.0, 512, 8 * SURVEY_LINES
_RELIEF = Finding(
    "SICD's grid is a plane and cannot follow the DEM, so hills lay over in sicd/ and may be blurred there",
    "project its pixels on to the DEM, or use --complex, whose image follows the ground",
)
_TOO_MUCH = Finding(
    "no SICD is made, since a grid that holds the radar's whole band is beyond the limits of synthesis",
    "ask for a coarser --resolution",
)


class Sheet(ImageStrip):
    """Covers the ground of `strip`. Its `grid` is the strip's, but its `lines` and `pixels` are its own.

    Attributes:
        spacing_m: Between its lines, and between its pixels.
        findings: Why it cannot be imaged, if so.
    """

    def __init__(
        self, strip: ImageStrip, pose: Pose, swath: GroundSwath, layout: Layout, context: Context
    ) -> None:
        sensor, plan, terrain = layout.geometry.sensor, layout.plan, context.terrain
        super().__init__(strip.number, sensor, plan, pose, swath, strip.lead_rad)
        self.grid = strip.grid
        self.strip, self.spacing_m = strip, _spacing_m(pose, swath, layout)
        self._scale = self.spacing_m / plan.pixel_m
        # A hill at the swath's edge lays over beyond it.
        margin_m = 2 * np.ptp(to_geodetic(swath.points_m)[2]) + 0.1 * swath.width_m if terrain else 0.0
        self.pixels = math.ceil((strip.pixels * plan.pixel_m + 2 * margin_m) / self.spacing_m[1])
        self.lines = math.ceil(strip.lines / self._scale[0]) if strip.lines else None
        self.plan = self._own_plan(complex_plan(plan, layout.geometry))
        self.radar = SicdRadar(
            carrier_hz=SPEED_OF_LIGHT_MPS / sensor.wavelength_m,
            bandwidth_hz=sensor.bandwidth_hz,
            range_broadening=sensor.resolution_m * 2 * sensor.bandwidth_hz / SPEED_OF_LIGHT_MPS,
            azimuth_broadening=plan.resolution_m * 2 * plan.look_rad / sensor.wavelength_m,
            steered=sensor.spot is not None,
            calibrated=sensor.gain is not None,
            autofocused=context.settings.autofocus,
        )
        square = replace(self.plan, pixel_m=math.sqrt(self.spacing_m.prod()))
        beyond = limits.check_work(Settings(), layout.geometry, square, swath, pose.speed_mps)
        self.findings = [_TOO_MUCH] if next(beyond, None) else []
        self._steps, self._heights_m, self._checked = [0], [self._ground_m(0, terrain)], 0

    def _own_plan(self, plan: ImagingPlan) -> ImagingPlan:
        """With tiles no larger on the ground. Its `pixel_m` is the spacing of the lines."""
        fitting = np.minimum([plan.tile_lines, plan.tile_pixels] / self._scale, [SURVEY_LINES, 32])
        lines, pixels = (1 << max(int(size).bit_length() - 1, 0) for size in fitting)
        return replace(plan, pixel_m=float(self.spacing_m[0]), tile_lines=lines, tile_pixels=pixels)

    def message(self, t_ns: int, sent_ns: int | None) -> wire.Grid:
        return self.strip.message(t_ns, sent_ns)

    def heights_m(self, lines: np.ndarray, terrain: Terrain | None) -> np.ndarray:
        """At some lines. The height of a line is settled when it is first asked for."""
        while self.lines is None and self._checked + _CHECK_LINES <= lines.max():
            self._checked += _CHECK_LINES
            if self._checked - self._steps[-1] >= _LEAST_LINES:
                ground_m = self._ground_m(self._checked, terrain)
                if abs(ground_m - self._heights_m[-1]) > _STEP_M:
                    self._steps.append(self._checked)
                    self._heights_m.append(ground_m)
        return np.array([self._heights_m[bisect_right(self._steps, line) - 1] for line in lines])

    def axes_m(self, lines: np.ndarray, heights_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each line, (lines, 3): its first pixel, the step to the next line, and that between pixels."""
        line = (lines[:, None] + [0, -0.5, 0.5, 0, 0]) * self._scale[0]
        pixel = (self.strip.pixels - 1) / 2 + np.array([0, 0, 0, -0.5, 0.5]) * self._scale[1]
        points_m = to_ecef(*self.grid.geodetic(line, pixel), heights_m[:, None])
        middle_m, behind_m, ahead_m, inner_m, outer_m = points_m.swapaxes(0, 1)
        return middle_m - (self.pixels - 1) / 2 * (outer_m - inner_m), ahead_m - behind_m, outer_m - inner_m

    def check_relief(self, swath: GroundSwath) -> Iterator[Finding]:
        """For a swath that lies on a DEM."""
        if np.abs(to_geodetic(swath.points_m)[2] - self._heights_m[-1]).max() > self.spacing_m[1]:
            yield _RELIEF

    def _ground_m(self, line: int, terrain: Terrain | None) -> float:
        level_m = self.strip.ground_height_m
        if terrain is None or self.lines is not None:
            return level_m
        lines = (line + np.linspace(0, _LEAST_LINES, 9)[:, None]) * self._scale[0]
        places = self.grid.geodetic(lines, np.linspace(0, self.strip.pixels, 9))
        return float(terrain.height_m(*places, level_m).mean())


class SheetLayout(TileLayout):
    """The tiles of a sheet, which has no relief."""

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet, sheet.plan)
        self._sheet = sheet

    def _lay_out(self, first: int, count: int, terrain: Terrain | None) -> tuple[np.ndarray, np.ndarray]:
        lines, pixels = self._shape
        line = (np.arange(first, first + count) + 0.5) * lines - 0.5
        heights_m = self._sheet.heights_m(line, terrain)
        first_m, line_m, pixel_m = (each[:, None] for each in self._sheet.axes_m(line, heights_m))
        up = np.cross(pixel_m, line_m)
        tiles = np.zeros((count, self.columns), TILE)
        tiles["centre_m"] = first_m + ((np.arange(self.columns)[:, None] + 0.5) * pixels - 0.5) * pixel_m
        tiles["pixel_step_m"], tiles["line_step_m"] = pixel_m, line_m
        tiles["up"] = up * (np.sign(np.vecdot(up, first_m)) / np.linalg.norm(up, axis=2))[..., None]
        return tiles, heights_m[:, None].repeat(self.columns, axis=1)

    def relief_m(self, tiles: np.ndarray, terrain: Terrain) -> np.ndarray:
        return np.zeros((len(tiles), math.prod(self._shape)), np.float32)


def _spacing_m(pose: Pose, swath: GroundSwath, layout: Layout) -> np.ndarray:
    """Along and across the track. Squint turns the spectrum, so both of its sides count on both axes."""
    sensor, look_rad = layout.geometry.sensor, layout.plan.look_rad
    los_m = (swath.points_m - pose.position_m) @ pose.axes.T
    level = np.hypot(los_m[:, 0], los_m[:, 1]) / np.linalg.norm(los_m, axis=1)
    squint_rad = np.abs(np.arctan2(los_m[:, 0], los_m[:, 1])) + np.array([[0], [_SWING_RAD]])
    ahead, out = level * np.sin(squint_rad), level * np.abs(np.cos(squint_rad))
    per_m = 2 / sensor.wavelength_m
    radial = 2 * sensor.bandwidth_hz / SPEED_OF_LIGHT_MPS + per_m * look_rad**2 / 8
    turning = per_m * look_rad / np.maximum(np.cos(squint_rad), LEAST_OBLIQUITY)
    along, across = radial * ahead + turning * (1 - ahead**2), radial * out + turning * ahead * out
    # A file is thinned if its middle is sampled too fast, which the wider band at far range would not bear.
    across_per_m = min(_OVERSAMPLING * across.max(), _MOST_AT_MIDDLE * np.median(across[0]))
    return 1 / np.array([_OVERSAMPLING * along.max(), max(across_per_m, _LEAST_AT_FAR * across[0].max())])
