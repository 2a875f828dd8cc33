"""An estimate of the path's error, and the blocks that it puts right."""

import math
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from onboard._geometry.pose import pose_at
from onboard._stages.autofocus.looks import seconds
from onboard._stages.items import Prefiltered


@dataclass(frozen=True)
class Correction:
    """True less navigated, in ECEF, at knots `hop_s` apart. The velocity is linear between them.

    Knot k of the arrays, (knots, 3), lies at (`first` + k)·`hop_s` after the sensor's epoch.
    """

    hop_s: float
    first: int
    position_m: np.ndarray
    velocity_mps: np.ndarray

    @classmethod
    def integrating(cls, hop_s: float, first: int, velocity_mps: np.ndarray) -> "Correction":
        """From the velocity alone, with a mean position of zero."""
        position_m = hop_s * (np.cumsum(velocity_mps, axis=0) - velocity_mps / 2)
        return cls(hop_s, first, position_m - position_m.mean(axis=0), velocity_mps)

    @property
    def t_s(self) -> np.ndarray:
        return self.hop_s * (self.first + np.arange(len(self.position_m)))

    def at(self, t_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and velocities (times, 3). Beyond the knots the velocity stays as it was."""
        place = t_s / self.hop_s - self.first
        knot = np.clip(np.floor(place).astype(int), 0, len(self.position_m) - 2)
        start_mps, change_mps = self.velocity_mps[knot], self.velocity_mps[knot + 1] - self.velocity_mps[knot]
        part = (place - knot)[:, None]
        within = np.clip(part, 0, 1)
        moved_m = self.hop_s * (start_mps * part + change_mps * within * (part - within / 2))
        return self.position_m[knot] + moved_m, start_mps + change_mps * within

    def apply(self, block: Prefiltered) -> Prefiltered:
        """The block as it would be with true navigation. It shares the block's data."""
        pose, beam = block.pose, block.beam
        if pose is None or block.position_m is None:
            return block
        error_m, error_mps = self.at(np.append(seconds(block), (pose.t_ns - block.sensor.epoch_ns) / 1e9))
        if not error_m.any():
            return block
        if beam is not None:
            # Pitch and yaw were fitted to the Doppler, which stays. Yaw turns with the velocity by itself.
            climb = float(pose.axes[2] @ error_mps[-1]) / max(pose.speed_mps, 1.0)
            beam = replace(
                beam, pitch_rad=math.atan(math.tan(beam.pitch_rad) + climb / math.cos(beam.yaw_rad))
            )
        pose = pose_at(
            pose.t_ns,
            pose.position_m + error_m[-1],
            pose.velocity_mps + error_mps[-1],
            block.sensor.side,
            pose.ground_height_m,
            pose.roll_rad,
            pose.coasting,
        )
        return replace(block, position_m=block.position_m + error_m[:-1], pose=pose, beam=beam)
