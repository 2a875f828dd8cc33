"""Pre-filtered blocks on the disk, so that any worker can read any span of a flight, and often.

The flight is divided into legs, each unbroken and with one sensor. A leg has a file for each second. That
takes 5 GB an hour for the Ku radar at 50 m/s, and 70 GB for the X-band radar.
"""

import mmap
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from onboard._geometry.pose import Pose
from onboard._stages.autofocus.looks import is_usable, path_breaks, seconds
from onboard.pipeline import Beam, PrefilteredBlock, Sensor
from onboard.pipeline._serialization import pack, unpack

_SIZES = struct.Struct("<II")  # of a block's header and of its samples
_FILE_S = 1.0
_LONGEST_GAP_S = 2.0
_LONGEST_JUMP_M = 30.0


@dataclass(frozen=True)
class PoseSample:
    """Where the antenna was and how it pointed, in seconds from the sensor's epoch."""

    t_s: float
    pose: Pose
    beam: Beam

    @classmethod
    def of(cls, block: PrefilteredBlock) -> "PoseSample":
        assert block.pose is not None and block.beam is not None
        angles = replace(block.beam, centroid_hz=np.empty(0, np.float32), observed_hz=None)
        return cls(float(seconds(block)[0]), block.pose, angles)


def read_blocks(paths: Iterable[Path]) -> Iterator[PrefilteredBlock]:
    """The samples are views of the files, so a long span takes no memory of its own, as a pickle's would."""
    for path in paths:
        with path.open("rb") as file:
            content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        while content:
            header, samples = _SIZES.unpack_from(content)
            start = _SIZES.size + _aligned(header)
            block = unpack(content[_SIZES.size :][:header], content[start:][:samples])
            assert isinstance(block, PrefilteredBlock)
            yield block
            content = content[start + samples :]


@dataclass
class StoredLeg:
    """Unbroken flight with one sensor. `poses` has the start of each file, and then the last block.

    Attributes:
        pulse_hz: The rate of the primary channel's pulses.
        filtered: Whether they went through the pre-filter, which passes slow pulses as they are.
    """

    sensor: Sensor
    filtered: bool
    pulse_hz: float = 0.0
    paths: list[Path] = field(default_factory=list)
    poses: list[PoseSample] = field(default_factory=list)
    channels: list[str] = field(default_factory=list)

    @property
    def span_s(self) -> tuple[float, float]:
        return self.poses[0].t_s, self.poses[-1].t_s

    @property
    def speed_mps(self) -> float:
        return float(np.median([sample.pose.speed_mps for sample in self.poses]))

    def files(self, from_s: float, to_s: float) -> list[Path]:
        """The files that reach into a span."""
        starts_s = np.array([sample.t_s for sample in self.poses[:-1]])
        first, last = np.searchsorted(starts_s, [from_s, to_s], "right")
        return self.paths[max(first - 1, 0) : last]

    def during(self, from_s: float, to_s: float) -> "StoredLeg":
        """The part of it that holds a span."""
        paths = self.files(from_s, to_s)
        first = self.paths.index(paths[0])
        poses = self.poses[first : first + len(paths) + 1]
        return StoredLeg(self.sensor, self.filtered, self.pulse_hz, paths, poses, self.channels)

    def continues(self, block: PrefilteredBlock) -> bool:
        last, now = self.poses[-1], PoseSample.of(block)
        coasted_m = last.pose.velocity_mps * (now.pose.t_ns - last.pose.t_ns) / 1e9
        return (
            (block.sensor, np.isfinite(block.passband_hz)) == (self.sensor, self.filtered)
            and 0 < now.t_s - last.t_s < _LONGEST_GAP_S
            and not path_breaks(last.pose, now.pose)
            and bool(np.linalg.norm(now.pose.position_m - last.pose.position_m - coasted_m) < _LONGEST_JUMP_M)
        )


def store_legs(blocks: Iterable[PrefilteredBlock], folder: Path) -> list[StoredLeg]:
    """Store the blocks that were flown, whose samples must be on the host, in an existing folder."""
    legs: list[StoredLeg] = []
    for block in blocks:
        if is_usable(block):
            if not legs or not legs[-1].continues(block):
                legs.append(StoredLeg(block.sensor, bool(np.isfinite(block.passband_hz))))
            _add_pose(legs[-1], block, folder / str(len(legs)))
        if legs and block.beam is not None and block.sensor == legs[-1].sensor:
            _store(legs[-1], block)
    return [leg for leg in legs if leg.pulse_hz]


def _add_pose(leg: StoredLeg, block: PrefilteredBlock, stem: Path) -> None:
    now = PoseSample.of(block)
    leg.poses[-1:] = [now]
    if not leg.paths or now.t_s - leg.poses[-2].t_s >= _FILE_S:
        leg.paths.append(Path(f"{stem}-{len(leg.paths)}.blocks"))
        leg.poses.append(now)
    if not leg.pulse_hz and block.rows > 1:
        leg.pulse_hz = 1 / float(np.diff(seconds(block)).mean())
    elif not leg.pulse_hz and leg.filtered:
        leg.pulse_hz = 2 * block.passband_hz


def _store(leg: StoredLeg, block: PrefilteredBlock) -> None:
    if block.channel not in leg.channels:
        leg.channels.append(block.channel)
    header = pack(block)
    with leg.paths[-1].open("ab") as file:
        file.write(_SIZES.pack(len(header), block.data.nbytes) + header.ljust(_aligned(len(header)), b"\0"))
        file.write(np.ascontiguousarray(block.data).reshape(-1).view(np.uint8).data)


def _aligned(size: int) -> int:
    return -(-size // 8) * 8
