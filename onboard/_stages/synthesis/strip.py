"""Where a strip lies, and when the aircraft has left it."""

import math
from collections import deque

import numpy as np

from onboard import wire
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._geometry.grid import MapGrid
from onboard._geometry.pose import Pose
from onboard._settings import GivenGrid
from onboard._stages.imaging.passband import WIDE_BEAM_RAD
from onboard._stages.imaging.plan import ImagingPlan
from onboard._stages.imaging.swath import GroundSwath
from onboard._stages.synthesis.given_grids import nearest_given
from onboard._stages.synthesis.steady_aim import MOST_BEAM_LAG
from onboard.pipeline import Sensor

_MOST_TURN_RAD, _MOST_RETREAT_RAD = math.radians(15), math.radians(1.5)
_WIDE_TURN_RAD = math.radians(30)  # under a wide beam
_KNOT_M, _KNOTS = 100.0, 2000  # between the heights of level ground along a strip, and how many are kept
_MARGIN, _MARGIN_M = 0.05, 30.0  # on each side, for the footprint to wander in


class ImageStrip:
    """A grid under the beam. Under a steered beam it is one frame, of a fixed number of `lines`.

    Attributes:
        lead_rad: How far ahead of the beam's centre its first line lies.
        opening: The pose and the swath that it was laid out for.
        ground_height_m: The newest height of level ground, toward which `level_m` slopes.
        on_given_grid: Whether it lies on one of the grids that it was given.
        swept_backward: Whether the footprint was last seen going back over ground behind the first line.
    """

    def __init__(
        self,
        number: int,
        sensor: Sensor,
        plan: ImagingPlan,
        pose: Pose,
        swath: GroundSwath,
        lead_rad: float,
        given: tuple[GivenGrid, ...] = (),
    ) -> None:
        self.number, self.lead_rad, self.ground_height_m = number, lead_rad, pose.ground_height_m
        self.opening, self._heading = (pose, swath), pose.axes[0]
        self._sensor, self._plan = sensor, plan
        self.grid = MapGrid(
            swath.points_m[len(swath.points_m) // 2], self._heading, sensor.side, plan.pixel_m
        )
        reach_m = np.linalg.norm(swath.points_m - pose.position_m, axis=1, keepdims=True)
        half_rad = 0.6 * sensor.az_beamwidth_rad
        sines = (-half_rad, half_rad) if sensor.spot else (lead_rad,)
        edges = [self.grid.places(swath.points_m + sine * reach_m * self._heading) for sine in sines]
        (first_line, first_pixel), (last_line, last_pixel) = np.min(edges, (0, 1)), np.max(edges, (0, 1))
        margin = _MARGIN * (last_pixel - first_pixel) + _MARGIN_M / plan.pixel_m
        self.grid.shift(math.floor(first_line), math.floor(first_pixel - margin))
        self.pixels = math.ceil(last_pixel + margin) - math.floor(first_pixel - margin)
        taken = nearest_given(given, self.grid, self.pixels)
        self.on_given_grid = taken is not None
        self.grid, self.pixels = taken or (self.grid, self.pixels)
        self.lines = math.ceil(last_line - first_line) if sensor.spot else None
        if sensor.spot:
            self.ground_height_m = sensor.spot[2]
        self._levels_m, self._knots = deque[float](maxlen=_KNOTS), 0
        self._footprint = self.grid.places(swath.points_m)[:, 0]  # its lines, when last seen
        self.swept_backward = False
        is_wide = sensor.az_beamwidth_rad >= WIDE_BEAM_RAD
        self._most_turn_rad = _WIDE_TURN_RAD if is_wide else _MOST_TURN_RAD
        retreat_rad = MOST_BEAM_LAG * sensor.az_beamwidth_rad if is_wide else _MOST_RETREAT_RAD
        self._rear = self._footprint - retreat_rad * reach_m[:, 0] / plan.pixel_m

    def level_m(self, lines: np.ndarray) -> np.ndarray:
        """The height of level ground at some lines. It has no steps, which would tear the image."""
        knots = lines * self.grid.pixel_m / _KNOT_M
        while self._knots < knots.max() + 1:
            self._levels_m.append(self.ground_height_m)
            self._knots += 1
        return np.interp(knots, np.arange(self._knots - len(self._levels_m), self._knots), self._levels_m)

    def is_under_beam(self, pose: Pose, swath: GroundSwath) -> bool:
        """Whether the footprint is still on the grid, and the track still along it.

        A turn toward the side looked at sweeps the far range backward, behind the first line. That
        ground needs a new strip as soon as the beam moves forward over it.
        """
        lines, pixels = self.grid.places(swath.points_m).T
        self.swept_backward = bool(((lines < self._footprint) & (lines < self._rear)).any())
        behind, self._footprint = ((self._footprint < lines) & (lines < self._rear)).any(), lines
        within = -0.005 * self.pixels < pixels.min() and pixels.max() < 1.005 * self.pixels
        along = pose.axes[0] @ self._heading > math.cos(self._most_turn_rad)
        return bool(within and along and not behind and self.grid.suits(swath.points_m[len(pixels) // 2]))

    def message(self, t_ns: int, sent_ns: int | None) -> wire.Grid:
        return wire.Grid(
            t_ns=t_ns,
            source_sent_ns=sent_ns,
            strip=self.number,
            crs=f"EPSG:{self.grid.code}",
            ground_height_m=self.ground_height_m,
            transform=self.grid.transform,
            pixels=self.pixels,
            carrier_hz=SPEED_OF_LIGHT_MPS / self._sensor.wavelength_m,
            resolution_m=self._plan.resolution_m,
            slant_resolution_m=self._sensor.resolution_m,
            looks=self._plan.looks,
            calibrated=self._sensor.gain is not None,
        )
