"""What every method of `onboard refocus` is given, and what it hands to the report."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from onboard._geometry.earth import to_ecef
from onboard._geometry.pose import Pose
from onboard._geometry.terrain import Terrain
from onboard._offline.cluster import Workers
from onboard._settings import Settings
from onboard.pipeline._alerts import AlertLog

_Part = TypeVar("_Part")
Progress = Callable[[str, int, int], None]  # a step's name, how many of its parts are done, and of how many
Region = tuple[float, float, float]  # latitude and longitude, or x and y in metres; then the side in metres


def silent(step: str, done: int, total: int) -> None:
    """A `Progress` that shows nothing."""


def with_progress(parts: Iterable[_Part], total: int, step: str, progress: Progress) -> Iterator[_Part]:
    """The parts of a step. Each counts as done when the next is asked for."""
    progress(step, 0, total)
    for done, part in enumerate(parts, start=1):
        yield part
        progress(step, done, total)


def region_centre_m(region: Region, pose: Pose, terrain: Terrain | None) -> np.ndarray:
    """In ECEF: on the DEM, or else on the level ground of a pose nearby."""
    lat_deg, lon_deg, _ = region
    level_m = pose.ground_height_m
    return to_ecef(lat_deg, lon_deg, terrain.height_m(lat_deg, lon_deg, level_m) if terrain else level_m)


@dataclass(frozen=True)
class RefocusJob:
    """What the user asked for. The images go into `out`, and whatever limits them into `alerts`."""

    out: Path
    settings: Settings
    region: Region | None = None
    workers: Workers = field(default_factory=Workers)
    progress: Progress = silent
    alerts: AlertLog = field(default_factory=lambda: AlertLog("refocus"))


@dataclass(frozen=True)
class RefocusResult:
    """A method's result, beside the images that it wrote.

    Attributes:
        found: Whether an error stood out. If not, the image after is the image before.
        error: The columns of error.csv, with units in their names. The first is the abscissa: `t_ns`
            for a flight, which the file gives as `t_s`.
        figures: For the report; `contrast_before` and `contrast_after` among them.
    """

    found: bool
    error: dict[str, np.ndarray]
    figures: dict[str, float | int | str]
