"""Pre-filtered blocks on the disk, so that any worker can read any span of a flight, and often."""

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
_PIECE_S = 1.0
_LONGEST_GAP_S = 2.0
_LONGEST_JUMP_M = 30.0


@dataclass(frozen=True)
class Mark:
    """Where the antenna was and how it pointed, in seconds from the sensor's epoch."""

    t_s: float
    pose: Pose
    beam: Beam

    @classmethod
    def of(cls, block: PrefilteredBlock) -> "Mark":
        assert block.pose is not None and block.beam is not None
        angles = replace(block.beam, centroid_hz=np.empty(0, np.float32), observed_hz=None)
        return cls(float(seconds(block)[0]), block.pose, angles)


@dataclass(frozen=True)
class Reel:
    """Some files of blocks, which follow each other."""

    paths: tuple[Path, ...]

    def __iter__(self) -> Iterator[PrefilteredBlock]:
        """The blocks. Their samples are views of the files."""
        for path in self.paths:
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
class Stretch:
    """Unbroken flight with one sensor. `marks` has the start of each file, and then the last block.

    Attributes:
        row_hz: The rate of the primary channel's rows.
        filtered: Whether they went through the pre-filter, which passes slow pulses as they are.
    """

    sensor: Sensor
    filtered: bool
    row_hz: float = 0.0
    paths: list[Path] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    channels: list[str] = field(default_factory=list)

    @property
    def span_s(self) -> tuple[float, float]:
        return self.marks[0].t_s, self.marks[-1].t_s

    @property
    def speed_mps(self) -> float:
        return float(np.median([mark.pose.speed_mps for mark in self.marks]))

    def reel(self, from_s: float = -np.inf, to_s: float = np.inf) -> Reel:
        """The files that reach into a span."""
        starts_s = np.array([mark.t_s for mark in self.marks[:-1]])
        first, last = np.searchsorted(starts_s, [from_s, to_s], "right")
        return Reel(tuple(self.paths[max(first - 1, 0) : last]))

    def during(self, from_s: float, to_s: float) -> "Stretch":
        """The part of it that holds a span."""
        paths = list(self.reel(from_s, to_s).paths)
        first = self.paths.index(paths[0])
        marks = self.marks[first : first + len(paths) + 1]
        return Stretch(self.sensor, self.filtered, self.row_hz, paths, marks, self.channels)

    def continues(self, block: PrefilteredBlock) -> bool:
        last, now = self.marks[-1], Mark.of(block)
        coasted_m = last.pose.velocity_mps * (now.pose.t_ns - last.pose.t_ns) / 1e9
        return (
            (block.sensor, np.isfinite(block.passband_hz)) == (self.sensor, self.filtered)
            and 0 < now.t_s - last.t_s < _LONGEST_GAP_S
            and not path_breaks(last.pose, now.pose)
            and bool(np.linalg.norm(now.pose.position_m - last.pose.position_m - coasted_m) < _LONGEST_JUMP_M)
        )


def spool(blocks: Iterable[PrefilteredBlock], folder: Path) -> list[Stretch]:
    """Store the blocks that were flown, whose samples must be on the host, in an existing folder."""
    stretches: list[Stretch] = []
    for block in blocks:
        if is_usable(block):
            if not stretches or not stretches[-1].continues(block):
                stretches.append(Stretch(block.sensor, bool(np.isfinite(block.passband_hz))))
            _mark(stretches[-1], block, folder / str(len(stretches)))
        if stretches and block.beam is not None and block.sensor == stretches[-1].sensor:
            _store(stretches[-1], block)
    return [stretch for stretch in stretches if stretch.row_hz]


def _mark(stretch: Stretch, block: PrefilteredBlock, stem: Path) -> None:
    now = Mark.of(block)
    stretch.marks[-1:] = [now]
    if not stretch.paths or now.t_s - stretch.marks[-2].t_s >= _PIECE_S:
        stretch.paths.append(Path(f"{stem}-{len(stretch.paths)}.blocks"))
        stretch.marks.append(now)
    if not stretch.row_hz and block.rows > 1:
        stretch.row_hz = 1 / float(np.diff(seconds(block)).mean())
    elif not stretch.row_hz and stretch.filtered:
        stretch.row_hz = 2 * block.passband_hz


def _store(stretch: Stretch, block: PrefilteredBlock) -> None:
    if block.channel not in stretch.channels:
        stretch.channels.append(block.channel)
    header = pack(block)
    with stretch.paths[-1].open("ab") as file:
        file.write(_SIZES.pack(len(header), block.data.nbytes) + header.ljust(_aligned(len(header)), b"\0"))
        file.write(np.ascontiguousarray(block.data).reshape(-1).view(np.uint8).data)


def _aligned(size: int) -> int:
    return -(-size // 8) * 8
