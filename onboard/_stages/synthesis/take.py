"""What the planner holds about one unbroken stretch of imaging."""

import math
from dataclasses import dataclass, field

from onboard._stages.imaging import assessment
from onboard._stages.imaging.assessment import Layout
from onboard._stages.imaging.findings import Finding
from onboard._stages.imaging.plan import ImagingPlan
from onboard._stages.synthesis.history import PulseRingBuffer
from onboard._stages.synthesis.image_former import StripImageFormer
from onboard._stages.synthesis.sheet import Sheet
from onboard._stages.synthesis.steady_aim import SteadyAim
from onboard._stages.synthesis.strip import ImageStrip
from onboard.pipeline import PrefilteredBlock
from onboard.pipeline._blocks import BLOCK_NS


@dataclass
class ImagedChannel:
    buffer: PulseRingBuffer
    formers: list[StripImageFormer] = field(default_factory=list)
    strip: ImageStrip | None = None  # the newest that it has begun
    round: int = 0
    batch: int = 0
    batch_m: float = 0.0  # where along the track the last one ended


@dataclass
class DataTake:
    """Unbroken imaging with one plan."""

    layout: Layout  # as it was at the start
    findings: list[Finding]  # those that hold for as long as the plan
    plans: list[ImagingPlan]  # of the image, then of the complex one if it is kept
    round_ns: int
    batch_ns: int
    step_m: float  # flown in a batch
    strip: ImageStrip
    last: PrefilteredBlock
    checked_ns: int
    aim: SteadyAim | None = None  # for a wide beam
    outgrown: bool = False
    after_pause: bool = False
    sheet: Sheet | None = None  # the SICD's grid, under the newest strip
    channels: dict[str, ImagedChannel] = field(default_factory=dict)
    announced_ns: dict[int, int] = field(default_factory=dict)  # when each strip's grid was last sent

    def check_length(self) -> list[Finding]:
        assert self.last.pose is not None
        speed_mps = math.hypot(*self.last.pose.velocity_mps)
        flown_m = max((channel.buffer.along_track_m for channel in self.channels.values()), default=0.0)
        return list(assessment.check_length(self.layout, speed_mps, flown_m / speed_mps + BLOCK_NS / 1e9))
