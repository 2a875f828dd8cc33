"""The simulator's truth file. Times are seconds from the flight's first pulse; vectors are ECEF."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from onboard._errors import OnboardError
from onboard._geometry import beam
from onboard._geometry.earth import enu_axes, to_ecef
from onboard._geometry.pose import Pose, pose_at

_VERSION = 1


@dataclass(frozen=True)
class BeamCrossing:
    """A reflector, a mover or a car as the beam's centre passes over it."""

    id: int
    t_s: float
    position_m: np.ndarray
    velocity_mps: np.ndarray
    range_m: float
    radial_mps: float
    rcs_m2: float


class Truth:
    """What really happened.

    Attributes:
        facts: The whole file.
        times_s, positions_m: The antenna's track, (n,) and (n, 3).
        reflectors, movers: Every crossing of each; `movers` includes the traffic.
    """

    def __init__(self, facts: dict[str, Any]) -> None:
        self.facts, self.scenario = facts, facts["scenario"]
        self.duration_s: float = facts["duration_s"]
        track = facts["track"]
        self.times_s = self.seconds(track["t_ns"])
        self.positions_m = to_ecef(track["lat_deg"], track["lon_deg"], track["height_m"])
        self._velocities_mps = np.gradient(self.positions_m, self.times_s, axis=0)
        self.reflectors = self._crossings(facts["reflectors"])
        self.movers = self._crossings(facts["movers"] + facts["traffic"])

    @classmethod
    def read(cls, path: Path) -> "Truth":
        try:
            facts = json.loads(path.read_text(encoding="utf-8"))
            if facts["version"] > _VERSION:
                raise OnboardError(f"{path} is of version {facts['version']}; upgrade onboard to read it")
            return cls(facts)
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise OnboardError(f"{path} is not a truth file from `simulator fly --truth` ({error})") from None

    def seconds(self, t_ns: Any) -> Any:
        return (np.asarray(t_ns, np.int64) - self.facts["start_ns"]) * 1e-9

    def first_crossings(self, margin_s: float = 0) -> list[BeamCrossing]:
        """Each reflector as the beam first passes it, if that is so far from both ends of the flight."""
        first: dict[int, BeamCrossing] = {}
        for each in self.reflectors:
            first.setdefault(each.id, each)  # a swinging beam may come back
        return self.inside(first.values(), margin_s)

    def inside(self, crossings: Iterable[BeamCrossing], margin_s: float) -> list[BeamCrossing]:
        return [each for each in crossings if margin_s <= each.t_s <= self.duration_s - margin_s]

    def at(self, key: str, t_s: Any) -> Any:
        """A column of the track, such as "pitch_deg", at some times."""
        return np.interp(t_s, self.times_s, self.facts["track"][key])

    def pose(self, t_s: float) -> Pose:
        position_m, velocity_mps = (
            np.array([np.interp(t_s, self.times_s, axis) for axis in vectors.T])
            for vectors in (self.positions_m, self._velocities_mps)
        )
        side = 1 if self.scenario["radar"]["look"] == "right" else -1
        t_ns = self.facts["start_ns"] + round(t_s * 1e9)
        return pose_at(t_ns, position_m, velocity_mps, side, float(self.at("ground_height_m", t_s)))

    def ranges_m(self, shares: Any) -> np.ndarray:
        """The ranges at some shares of the swath, 0 at the near gate and 1 at the far."""
        return self.facts["near_range_m"] + np.asarray(shares) * self.facts["swath_m"]

    def footprint_m(self, t_s: float, shares: Any) -> np.ndarray:
        """Where the beam's centre meets level ground, (shares, 3)."""
        pitch_rad, yaw_rad = (math.radians(self.at(key, t_s)) for key in ("pitch_deg", "yaw_deg"))
        return beam.locate(self.pose(t_s), pitch_rad, yaw_rad, self.ranges_m(shares), None)

    def _crossings(self, points: list[dict[str, Any]]) -> list[BeamCrossing]:
        return [
            BeamCrossing(
                point["id"],
                float(self.seconds(seen["t_ns"])),
                to_ecef(seen["lat_deg"], seen["lon_deg"], seen["height_m"]),
                np.array(seen["vel_enu_mps"]) @ enu_axes(seen["lat_deg"], seen["lon_deg"]),
                seen["range_m"],
                seen["radial_mps"],
                seen["rcs_m2"],
            )
            for point in points
            for seen in point["crossings"]
        ]
