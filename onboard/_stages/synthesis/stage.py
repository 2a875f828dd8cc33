"""Plans synthesis: opens and closes strips, and paces the work on them.

When the beam leaves a strip, that strip goes on until it overlaps the next. All strips end at once when the
radar, the pulse rate, the path or the beam's estimate jumps, or when the range of the first ground has
doubled or fallen by 40%, which needs a new plan.
"""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from onboard import wire
from onboard._geometry.earth import to_geodetic
from onboard._geometry.terrain import Terrain
from onboard._stages.prefilter.decimator import FEWEST_GATES
from onboard._stages.synthesis.history import ApertureTooLarge, PulseRingBuffer, StoreStep
from onboard._stages.synthesis.image_former import FocusStep, StripImageFormer
from onboard._stages.synthesis.plan import ImagingGeometry, ImagingPlan, complex_plan, make_plan
from onboard._stages.synthesis.strip import GroundSwath, ImageStrip, find_swath
from onboard.pipeline import PrefilteredBlock, Sensor
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import BuiltinStage, Context
from onboard.wire._messages import SECOND_NS, ImageLines

LONGEST_GAP_NS = 2 * SECOND_NS  # within a strip
_LONGEST_JUMP_M = 30.0  # of the path, as when GPS comes back
_FASTEST_SWING_RAD_PER_S = math.radians(20)
_CHECK_NS = SECOND_NS // 4  # between checks that the strip still lies under the beam
_COARSER = "ask for a coarser --resolution"

Step = wire.Grid | StoreStep | FocusStep


@dataclass
class _ImagedChannel:
    buffer: PulseRingBuffer
    formers: list[StripImageFormer] = field(default_factory=list)
    strip: ImageStrip | None = None  # the newest that it has begun
    round: int = 0


@dataclass
class _DataTake:
    """Unbroken imaging with one plan."""

    sensor: Sensor
    plans: list[ImagingPlan]  # of the image, then of the complex one if it is kept
    prf_rad: float
    nearest_m: float  # the range of the first ground, for which the plans were made
    round_ns: int
    strip: ImageStrip
    last: PrefilteredBlock
    checked_ns: int
    outgrown: bool = False
    channels: dict[str, _ImagedChannel] = field(default_factory=dict)
    announced_ns: dict[int, int] = field(default_factory=dict)  # when each strip's grid was last sent


class SynthesisCheckpoint(NamedTuple):
    """All that later steps depend on."""

    take: _DataTake | None
    refused: Sensor | None
    strips: int


class SynthesisPlanner(BuiltinStage):
    """Yields the steps of synthesis, and never reads a sample. A step is valid until the next is taken."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._take: _DataTake | None = None
        self._refused: Sensor | None = None
        self.counters["strips"] = 0
        self._figures: dict[str, Any] = {}
        self._look_s, self._seen = 0.0, False

    def checkpoint(self) -> SynthesisCheckpoint:
        return deepcopy(SynthesisCheckpoint(self._take, self._refused, self.counters["strips"]))

    def resume(self, checkpoint: SynthesisCheckpoint) -> None:
        self._take, self._refused, self.counters["strips"] = deepcopy(checkpoint)

    def process(self, block: PrefilteredBlock) -> Iterator[Any]:
        self.counters["in"] += block.rows
        if self._take and (self._take.outgrown or not _continues(self._take, block)):
            yield from self._close()
        if block.pose is None or block.beam is None or block.sensor == self._refused:
            return
        try:
            yield from self._image(block)
        except ApertureTooLarge as error:
            self.alert(f"nothing is imaged: {error}", _COARSER)
            self._take, self._refused = None, block.sensor

    def finish(self) -> Iterator[Any]:
        return self._close()

    def count(self, lines: ImageLines) -> None:
        """Take note of lines that were made from the steps."""
        self.counters["out"] += lines.lines if isinstance(lines, wire.Image) else 0
        self._seen = self._seen or bool(np.isfinite(lines.array).any())

    def alert_if_empty(self) -> None:
        """Call it when all lines have been counted."""
        if self._look_s and not self._seen:
            cause = "no unbroken stretch of echoes was long enough to image"
            self.alert(f"{cause}: a look takes {self._look_s:.2g} s", _COARSER)

    def gauges(self) -> dict[str, Any]:
        return self._figures

    def memory_ns(self) -> int:
        """How long before the newest pulse a line not yet sent may still reach back, with a margin."""
        longest_ns = 0
        for channel in self._take.channels.values() if self._take else ():
            buffer = channel.buffer
            if len(buffer.pulses):
                start_m = min([buffer.along_track_m, *(former.oldest_m for former in channel.formers)])
                oldest_ns, newest_ns = buffer.pulses["t_ns"][[0, -1]].tolist()
                unsent_ns = newest_ns - buffer.time_ns(start_m)
                longest_ns = max(longest_ns, newest_ns - oldest_ns + unsent_ns * 5 // 4)
        return longest_ns

    def _close(self) -> Iterator[Step]:
        take, self._take = self._take, None
        if take:
            for channel in take.channels.values():
                channel.buffer.update()
                yield from self._advance(take, channel, last=True)

    def _image(self, block: PrefilteredBlock) -> Iterator[Step]:
        take = self._take = self._take or self._begin(block)
        if take is None:
            return
        assert block.pose is not None
        take.last = block.replace(data=None)
        if block.channel not in take.channels:
            step_m = math.hypot(*block.pose.velocity_mps) * take.round_ns * 1e-9
            buffer = PulseRingBuffer(block.sensor, take.plans[0], step_m)
            take.channels[block.channel] = _ImagedChannel(buffer)
        channel = take.channels[block.channel]
        yield from channel.buffer.add(block)
        number = (block.pose.t_ns + BLOCK_NS) // take.round_ns
        if number == channel.round or not channel.buffer.update():
            return
        channel.round = number
        if block.primary:
            self._follow_beam(take, block, channel)
        if channel.strip is not take.strip:
            for former in channel.formers:
                former.hand_over(take.strip)
            channel.strip = take.strip
            channel.formers += [
                StripImageFormer(plan, take.strip, block.channel, channel.buffer) for plan in take.plans
            ]
        yield from self._advance(take, channel)

    def _swath(self, block: PrefilteredBlock) -> GroundSwath | None:
        assert block.pose is not None and block.beam is not None
        return find_swath(block.sensor, block.pose, block.beam, self.context.terrain)

    def _begin(self, block: PrefilteredBlock) -> _DataTake | None:
        assert block.pose is not None and block.beam is not None
        sensor, prf_rad = block.sensor, _prf_rad(block)
        if prf_rad is None:
            return None
        if sensor.gates < FEWEST_GATES:
            self.alert(f"nothing is imaged with fewer than {FEWEST_GATES} whole gates", "send more samples")
            return None
        if (swath := self._swath(block)) is None:
            self.alert(
                "nothing is imaged while the range window misses the ground", "check delay_s and the heights"
            )
            return None
        filtered = math.isfinite(block.passband_hz)
        geometry = ImagingGeometry(
            sensor, prf_rad, filtered, block.beam.yaw_rad, swath.nearest_m, 1.2 * swath.width_m
        )
        plan = make_plan(self.context.settings, geometry, self.alert)
        self._figures = {
            "resolution_m": round(plan.resolution_m, 3),
            "looks": plan.looks,
            "pixel_m": plan.pixel_m,
            "calibrated": sensor.gain is not None,
        }
        s_per_rad = swath.nearest_m / math.hypot(*block.pose.velocity_mps)
        self._look_s, aperture_s = plan.look_rad * s_per_rad, plan.aperture_rad * s_per_rad
        # A long aperture is worked on in fewer, larger rounds: its lines are late anyway.
        round_ns = BLOCK_NS * min(max(int(aperture_s * 1e9 / 32 / BLOCK_NS), 2), 8)
        strip = self._open(block, plan, swath, lead_rad=(plan.look_rad - plan.aperture_rad) / 2)
        plans = [plan, complex_plan(plan, geometry)] if self.context.settings.keep_complex else [plan]
        return _DataTake(sensor, plans, prf_rad, swath.nearest_m, round_ns, strip, block, block.pose.t_ns)

    def _open(
        self, block: PrefilteredBlock, plan: ImagingPlan, swath: GroundSwath, lead_rad: float
    ) -> ImageStrip:
        assert block.pose is not None
        number = self.context.first_id + self.counters["strips"]
        self.counters["strips"] += 1
        return ImageStrip(number, block.sensor, plan, block.pose, swath, lead_rad)

    def _check_terrain(self, terrain: Terrain, swath: GroundSwath) -> None:
        if terrain.datum and not self.context.settings.geoid_offset_m:
            self.alert(
                f"the DEM's heights are {terrain.datum}, but are taken as above the WGS-84 ellipsoid",
                "give the geoid's height there with --geoid-offset",
            )
        if np.isnan(terrain.height_m(*to_geodetic(swath.points_m)[:2], math.nan)).any():
            self.alert(
                "the DEM does not cover all of the swath", "level ground stands in where it has no height"
            )

    def _follow_beam(self, take: _DataTake, block: PrefilteredBlock, channel: _ImagedChannel) -> None:
        """Open the next strip if the aircraft has left this one, or if a steered beam's frame is made."""
        pose, plan = block.pose, take.plans[0]
        assert pose is not None
        if pose.t_ns - take.checked_ns < _CHECK_NS or (swath := self._swath(block)) is None:
            return
        take.checked_ns = pose.t_ns
        take.outgrown = not 0.6 < swath.nearest_m / take.nearest_m < 2
        if take.sensor.spot:
            over = not channel.formers
        else:
            take.strip.ground_height_m = pose.ground_height_m
            over = not take.strip.is_under_beam(pose, swath)
            if terrain := self.context.terrain:
                self._check_terrain(terrain, swath)
        if over:
            take.strip = self._open(block, plan, swath, plan.lead_rad)

    def _advance(self, take: _DataTake, channel: _ImagedChannel, last: bool = False) -> Iterator[Step]:
        for former in channel.formers:
            newest, announced_ns = channel.buffer.pulses[-1], take.announced_ns.get(former.strip.number)
            if announced_ns is None or newest["t_ns"] - announced_ns >= SECOND_NS:
                now_ns = take.announced_ns[former.strip.number] = int(newest["t_ns"])
                yield former.strip.message(now_ns, int(newest["sent_ns"]) or None)
            yield former.advance(self.context.terrain, last)
        ended = {former.strip.number for former in channel.formers if former.finished}
        channel.formers = [former for former in channel.formers if not former.finished]
        for number in ended - {former.strip.number for former in channel.formers}:
            del take.announced_ns[number]


def _hz_per_rad(block: PrefilteredBlock) -> float:
    assert block.pose is not None
    return 2 * math.hypot(*block.pose.velocity_mps.tolist()) / block.sensor.wavelength_m


def _prf_rad(block: PrefilteredBlock) -> float | None:
    """The pulse rate as an angle, λ/2 over their spacing; None if this block cannot tell."""
    if math.isfinite(block.passband_hz):
        return 2 * block.passband_hz / _hz_per_rad(block)
    if block.rows > 1:
        return 1e9 * (block.rows - 1) / float(block.t_ns[-1] - block.t_ns[0]) / _hz_per_rad(block)
    return None


def _continues(take: _DataTake, block: PrefilteredBlock) -> bool:
    """Whether a block carries on from the last, with the same radar, rate, path and beam."""
    pose, before, beam, old_beam = block.pose, take.last.pose, block.beam, take.last.beam
    if pose is None or before is None or beam is None or old_beam is None or block.sensor != take.sensor:
        return False
    dt_s = (pose.t_ns - before.t_ns) * 1e-9
    jump_m = math.dist(pose.position_m.tolist(), (before.position_m + before.velocity_mps * dt_s).tolist())
    rate = (_prf_rad(block) or take.prf_rad) / take.prf_rad
    # An estimate leaps, as no antenna can, when the beam is found again after a wrong guess. That
    # guess has used up pixels that the real beam has yet to light, so they need a new strip.
    leap_hz = max(abs(beam.centroid_hz.item(gate) - old_beam.centroid_hz.item(gate)) for gate in (0, -1))
    swing_rad = block.sensor.az_beamwidth_rad / 2 + _FASTEST_SWING_RAD_PER_S * abs(dt_s)
    steady = jump_m < _LONGEST_JUMP_M and 0.5 < rate < 1.4 and leap_hz < swing_rad * _hz_per_rad(block)
    return steady and abs(dt_s) < LONGEST_GAP_NS * 1e-9
