"""An estimate of the navigated path's error, and its removal from pre-filtered blocks."""

import math
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from onboard._geometry.pose import pose_at
from onboard._stages.autofocus.looks import seconds
from onboard.pipeline import PrefilteredBlock

_MOVING = ("position_m", "velocity_mps", "axes", "lat_deg", "lon_deg", "height_m", "track_rad")


@dataclass(frozen=True)
class PathCorrection:
    """True less navigated, in ECEF, at knots `hop_s` apart. The velocity is linear between them.

    Knot k of the arrays, (knots, 3), lies at (`first` + k)·`hop_s` after the sensor's epoch.
    """

    hop_s: float
    first: int
    position_m: np.ndarray
    velocity_mps: np.ndarray

    @classmethod
    def integrating(cls, hop_s: float, first: int, velocity_mps: np.ndarray) -> "PathCorrection":
        """From the velocity alone, with a mean position of zero."""
        position_m = hop_s * (np.cumsum(velocity_mps, axis=0) - velocity_mps / 2)
        return cls(hop_s, first, position_m - position_m.mean(axis=0), velocity_mps)

    @property
    def t_s(self) -> np.ndarray:
        return self.hop_s * (self.first + np.arange(len(self.position_m)))

    def during(self, from_s: float, to_s: float) -> "PathCorrection":
        """Only the knots within a second of a span."""
        first, last = np.searchsorted(self.t_s, [from_s - 1, to_s + 1]).tolist()
        kept = slice(first, last)
        return PathCorrection(self.hop_s, self.first + first, self.position_m[kept], self.velocity_mps[kept])

    def at(self, t_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and velocities (times, 3). Beyond the knots the velocity stays as it was."""
        place = t_s / self.hop_s - self.first
        knot = np.clip(np.floor(place).astype(int), 0, len(self.position_m) - 2)
        start_mps, change_mps = self.velocity_mps[knot], self.velocity_mps[knot + 1] - self.velocity_mps[knot]
        part = (place - knot)[:, None]
        within = np.clip(part, 0, 1)
        moved_m = self.hop_s * (start_mps * part + change_mps * within * (part - within / 2))
        return self.position_m[knot] + moved_m, start_mps + change_mps * within

    def apply(self, block: PrefilteredBlock) -> PrefilteredBlock:
        """The block as it would be with true navigation. It shares the block's data."""
        if block.pose is None:
            return block
        error_m, error_mps = self.at(moments(block))
        return moved(block, error_m, error_mps[-1]) if error_m.any() else block


def moments(block: PrefilteredBlock) -> np.ndarray:
    """The times of a block's pulses, and last of its pose."""
    assert block.pose is not None
    return np.append(seconds(block), (block.pose.t_ns - block.sensor.epoch_ns) / 1e9)


def moved(block: PrefilteredBlock, by_m: np.ndarray, by_mps: np.ndarray) -> PrefilteredBlock:
    """The block with its path moved at each of its `moments`, and with its pose's velocity changed."""
    old, beam = block.pose, block.beam
    assert old is not None and block.position_m is not None
    if beam is not None:
        # Pitch and yaw were fitted to the Doppler, which stays. Yaw turns with the velocity by itself.
        climb = float(old.axes[2] @ by_mps) / max(old.speed_mps, 1.0)
        beam = replace(beam, pitch_rad=math.atan(math.tan(beam.pitch_rad) + climb / math.cos(beam.yaw_rad)))
    place = pose_at(
        old.t_ns, old.position_m + by_m[-1], old.velocity_mps + by_mps, old.side, old.ground_height_m
    )
    pose = replace(old, **{name: getattr(place, name) for name in _MOVING})
    return replace(block, position_m=block.position_m + by_m[:-1], pose=pose, beam=beam)
