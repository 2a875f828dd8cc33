"""A flight's pre-filtered echoes, kept so that they can be focused along several paths."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from scipy.interpolate import CubicSpline

from onboard import OnboardError, Settings, outputs
from onboard._offline.refocus.job import RefocusJob, Region
from onboard._offline.refocus.spool import StoredLeg, store_legs
from onboard._offline.stripmap.estimate import Method
from onboard._offline.stripmap.method import LegEstimate, StripmapImager, estimate_errors
from onboard._qualification.output import Picture
from onboard._qualification.score import PointResponse, point
from onboard._qualification.trial import FlightTrials, Messages, ScenarioTable
from onboard._qualification.truth import BeamCrossing, Truth
from onboard._stages.autofocus.correction import PathCorrection, moments, moved
from onboard._stages.autofocus.looks import is_usable, seconds
from onboard.pipeline import PrefilteredBlock

REAL_GPS = {"perfect": False, "roll": False}


@dataclass(frozen=True)
class PrefilteredFlight:
    """The usable blocks of one unbroken flight, and its truth."""

    blocks: list[PrefilteredBlock]
    truth: Truth

    @classmethod
    def fly(cls, trials: FlightTrials, name: str, scenario: ScenarioTable) -> "PrefilteredFlight":
        def take(messages: Messages) -> list[PrefilteredBlock]:
            return list(filter(is_usable, outputs(messages, "prefilter")))

        return cls(*trials.listen(name, scenario, take))

    @property
    def times_s(self) -> np.ndarray:
        return np.concatenate([seconds(block) for block in self.blocks])

    @property
    def true_path(self) -> CubicSpline:
        """ECEF, by the blocks' own seconds."""
        since_ns = np.array(self.truth.facts["track"]["t_ns"]) - self.blocks[0].sensor.epoch_ns
        return CubicSpline(since_ns / 1e9, self.truth.positions_m)

    def along(self, path: CubicSpline) -> "PrefilteredFlight":
        """As if the navigation had given this path, and the true height of the ground."""
        blocks = []
        for block in self.blocks:
            assert block.pose is not None and block.position_m is not None
            times_s, pose = moments(block), block.pose
            by_m = path(times_s) - np.vstack([block.position_m, pose.position_m])
            level = replace(pose, ground_height_m=self.truth.facts["ground_height_m"])
            blocks.append(moved(replace(block, pose=level), by_m, path(times_s[-1], 1) - pose.velocity_mps))
        return PrefilteredFlight(blocks, self.truth)

    def corrected(self, correction: PathCorrection | None) -> "PrefilteredFlight":
        return PrefilteredFlight(list(map(correction.apply, self.blocks)), self.truth) if correction else self

    def within(self, picture: Picture) -> list[BeamCrossing]:
        """The reflectors that lie in the picture of a region."""
        return [each for each in self.truth.first_crossings() if np.isfinite(picture.at(each.position_m))]

    def points(
        self, picture: Picture, reflectors: Iterable[BeamCrossing], reach_m: float
    ) -> list[PointResponse]:
        """A reflector that is missing from the picture fails the row."""
        wanted = list(reflectors)
        if not wanted or not np.isfinite(picture.at(np.array([each.position_m for each in wanted]))).all():
            raise OnboardError("a reflector was not imaged")
        return [point(picture, self.truth, each, reach_m) for each in wanted]


@dataclass(frozen=True)
class Refocuser:
    """Estimates and images some blocks as `onboard refocus` does."""

    legs: list[StoredLeg]
    folder: Path

    def estimate(self, method: Method) -> LegEstimate:
        (estimate,) = estimate_errors(self.legs, method, RefocusJob(self.folder, Settings()))
        return estimate

    def image(
        self,
        method: Method,
        settings: Settings,
        correction: PathCorrection | None = None,
        region: Region | None = None,
    ) -> tuple[Picture, dict[str, Any]]:
        """The picture, and the report's figures of it with its `contrast`."""
        imager = StripmapImager(self.legs, method, RefocusJob(self.folder, settings, region))
        contrast = imager.write(self.folder / "picture", [correction])
        return Picture(self.folder / "picture.tif"), imager.figures | {"contrast": contrast}


@contextmanager
def refocuser(blocks: Iterable[PrefilteredBlock]) -> Iterator[Refocuser]:
    with tempfile.TemporaryDirectory(prefix="onboard-") as folder:
        yield Refocuser(store_legs(blocks, Path(folder)), Path(folder))


def median(points: list[PointResponse], measure: Callable[[PointResponse], float]) -> float:
    return float(np.median([measure(each) for each in points]))


def draw_cuts(panel: Any, points: list[PointResponse], label: str) -> None:
    """The median of the points' cuts along the track."""
    offsets_m = points[0].along.offsets
    power = np.median([np.interp(offsets_m, each.along.offsets, each.along.power) for each in points], axis=0)
    panel.plot(offsets_m, 10 * np.log10(np.maximum(power, 1e-5)), linewidth=1, label=label)
    panel.set(xlabel="along track, m", ylim=(-45, 1))
