"""What every method of `onboard refocus` is given, and what it hands to the report."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from onboard._geometry.earth import to_ecef
from onboard._geometry.pose import Pose
from onboard._geometry.terrain import Terrain
from onboard._offline.cluster import Workers
from onboard._settings import Settings

Progress = Callable[[str, int, int], None]  # a step's name, how many of its parts are done, and of how many
Region = tuple[float, float, float]  # latitude and longitude, or x and y in metres; then the side in metres


def silent(step: str, done: int, total: int) -> None:
    """A `Progress` that shows nothing."""


def region_centre_m(region: Region, pose: Pose, terrain: Terrain | None) -> np.ndarray:
    """In ECEF: on the DEM, or else on the level ground of a pose nearby."""
    lat_deg, lon_deg, _ = region
    level_m = pose.ground_height_m
    return to_ecef(lat_deg, lon_deg, terrain.height_m(lat_deg, lon_deg, level_m) if terrain else level_m)


@dataclass(frozen=True)
class Job:
    """What the user asked for. The images go into `out`."""

    out: Path
    settings: Settings
    region: Region | None
    workers: Workers
    progress: Progress


@dataclass(frozen=True)
class Outcome:
    """A method's result, beside the images that it wrote.

    Attributes:
        found: Whether an error stood out. If not, the image after is the image before.
        error: The columns of error.csv, with units in their names. The first is the abscissa: `t_ns`
            for a flight, which the file gives as `t_s`.
        figures: For the report; `contrast_before` and `contrast_after` among them.
        notes: What the user should know before trusting the result.
    """

    found: bool
    error: dict[str, np.ndarray]
    figures: dict[str, float | int | str]
    notes: list[str] = field(default_factory=list)
