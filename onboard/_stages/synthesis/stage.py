"""Plans synthesis: opens and closes strips, and paces the work on them.

When the beam leaves a strip, that strip goes on until it overlaps the next. All strips end at once when the
radar, the pulse rate, the path or the beam's estimate jumps, or when the range of the first ground has
doubled or fallen by 40%, which needs a new plan. A strip waits for a platform that hovers.
"""

import math
from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from onboard import wire
from onboard._geometry.earth import to_geodetic
from onboard._stages.imaging import assessment, limits
from onboard._stages.imaging.assessment import PulseRate
from onboard._stages.imaging.blur import check_navigation
from onboard._stages.imaging.findings import Finding, obstacle
from onboard._stages.imaging.passband import WIDE_BEAM_RAD
from onboard._stages.imaging.plan import ImagingPlan, complex_plan
from onboard._stages.imaging.swath import GroundSwath, find_swath
from onboard._stages.synthesis import continuity
from onboard._stages.synthesis.history import PulseRingBuffer, StoreStep
from onboard._stages.synthesis.image_former import FocusStep, Occasion, StripImageFormer
from onboard._stages.synthesis.sheet import Sheet
from onboard._stages.synthesis.sheet_former import SheetFormer
from onboard._stages.synthesis.steady_aim import MOST_BEAM_LAG, SteadyAim
from onboard._stages.synthesis.strip import ImageStrip
from onboard._stages.synthesis.take import DataTake, ImagedChannel
from onboard.pipeline import PrefilteredBlock, Sensor
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import BuiltinStage, Context
from onboard.wire._messages import SECOND_NS, ImageLines

_CHECK_NS = SECOND_NS // 4  # between checks that the strip still lies under the beam
_NO_BEAM = obstacle("the pulses come without the beam's direction", "have the attitude stage steer them")
_GAP = Finding("the echoes have gaps, so the lines flagged gap have fewer looks, more noise or holes")
_SWEPT_BACKWARD = Finding(
    "the beam sweeps backward over new ground, which stays empty",
    "turn more gently toward the side looked at",
)
_NOTHING_SEEN = obstacle(
    "no pixel had most of a look's pulses while it lay in the beam and the range window",
    "check the losses, --pixel and delay_s",
)

Step = wire.Grid | StoreStep | FocusStep


class _Refusal(NamedTuple):
    """Work beyond a limit. Finding that out takes a plan, so it is done only once a second."""

    sensor: Sensor
    t_ns: int
    finding: Finding


class SynthesisCheckpoint(NamedTuple):
    """All that later steps depend on."""

    take: DataTake | None
    refusal: _Refusal | None
    reference_m: float | None
    lone_pulses: continuity.LonePulses
    strips: int


class SynthesisPlanner(BuiltinStage):
    """Yields the steps of synthesis, and never reads a sample. A step is valid until the next is taken."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._take: DataTake | None = None
        self._refusal: _Refusal | None = None
        self._reference_m: float | None = None  # keeps an uncalibrated image's level from take to take
        self._lone_pulses = continuity.LonePulses()
        self.counters["strips"] = 0
        self._figures: dict[str, Any] = {}
        self._shortfall: list[Finding] | None = None  # of the take that came nearest to a whole aperture
        self._break: Finding | None = None  # the last to end a take before its first look
        self._seen = self._explained = False  # a pixel has been, and a reason for none has been

    def checkpoint(self) -> SynthesisCheckpoint:
        state = self._take, self._refusal, self._reference_m, self._lone_pulses, self.counters["strips"]
        return deepcopy(SynthesisCheckpoint(*state))

    def resume(self, checkpoint: SynthesisCheckpoint) -> None:
        state = deepcopy(checkpoint)
        self._take, self._refusal, self._reference_m, self._lone_pulses, self.counters["strips"] = state

    def process(self, block: PrefilteredBlock) -> Iterator[Any]:
        self.counters["in"] += block.rows
        if block.pose and not block.rows:
            self._alerts.now_ns = block.pose.t_ns
        rate, paused = continuity.pulse_rate(block, self._lone_pulses.prf_hz(block)), False
        if (take := self._take) and (block.pose or not continuity.may_hover(take.last)):
            if paused := continuity.has_paused(take.last, block):
                for channel in take.channels.values():
                    channel.buffer.mark_pause()
            if reason := continuity.find_break(take.last, block, rate, take.layout.geometry.prf_rad):
                self._report_break(take, reason)
            if reason or take.outgrown:
                yield from self._close()
        if block.pose is None:  # intake has said why
            return
        if block.beam is None:
            self._report([_NO_BEAM])
        else:
            yield from self._image(block, rate, paused)

    def finish(self) -> Iterator[Any]:
        return self._close()

    def count(self, lines: ImageLines) -> None:
        """Take note of lines that were made from the steps."""
        self.counters["out"] += lines.lines if isinstance(lines, wire.Image) else 0
        self._seen = self._seen or bool(np.isfinite(lines.array).any())

    def alert_if_short(self) -> None:
        """Say what only the end can show. Call it when all lines have been counted."""
        if self._shortfall is None or (self._explained and not self._seen):
            return
        fatal = [each for each in self._shortfall if each.fatal]
        if self._seen:
            self._report(each for each in self._shortfall if not each.fatal)
        elif fatal and self._break:  # then neither a longer flight nor a shorter look is the cure
            self._report([fatal[0]._replace(cure=f"it was cut short because {self._break.cause}")])
        else:
            self._report(fatal or [*self._shortfall, _NOTHING_SEEN])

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

    def _report(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self._explained |= finding.fatal
            self.alert(finding.cause, finding.cure)

    def _report_break(self, take: DataTake, reason: Finding) -> None:
        """A change of the radar is meant, so it is a fault only if it comes too soon."""
        too_short = any(each.fatal for each in take.check_length())
        if too_short:
            self._break = reason
        if reason is continuity.NEW_RADAR and too_short:
            self.alert(f"{reason.cause} before a look is complete, so that ground is not imaged", reason.cure)
        elif reason not in (continuity.NEW_RADAR, continuity.NO_POSE):
            self.alert(
                f"{reason.cause}, so a new strip begins, after a seam with fewer looks or none", reason.cure
            )

    def _close(self) -> Iterator[Step]:
        take, self._take = self._take, None
        if take:
            shortfalls = [take.check_length()] + ([] if self._shortfall is None else [self._shortfall])
            self._shortfall = min(shortfalls, key=lambda findings: [each.fatal for each in findings])
            for channel in take.channels.values():
                channel.buffer.update()
                yield from self._advance(take, channel, channel.formers, Occasion.LAST)

    def _image(self, block: PrefilteredBlock, rate: PulseRate | None, paused: bool) -> Iterator[Step]:
        take = self._take = self._take or (self._begin(block, rate) if rate else None)
        if take is None:
            return
        assert block.pose is not None
        take.last, take.after_pause = block.replace(data=None), take.after_pause or paused
        if block.channel not in take.channels:
            sheets = [complex_plan(take.plans[0], take.layout.geometry)] if self.settings.sicd else []
            buffer = PulseRingBuffer(block.sensor, take.plans + sheets, take.step_m)
            take.channels[block.channel] = ImagedChannel(buffer)
            if take.after_pause:
                buffer.mark_pause()
        channel = take.channels[block.channel]
        if step := channel.buffer.add(block):
            yield step
        if channel.buffer.has_gap:
            self._report([_GAP])
        number = (block.pose.t_ns + BLOCK_NS) // take.round_ns
        if number != channel.round and channel.buffer.update():
            yield from self._round(take, block, channel, number)
        elif due := [each for each in channel.formers if each.due_m <= channel.buffer.newest_m]:
            channel.buffer.update(is_round=False)
            yield from self._advance(take, channel, due, Occasion.LINE_DUE)

    def _round(
        self, take: DataTake, block: PrefilteredBlock, channel: ImagedChannel, number: int
    ) -> Iterator[Step]:
        assert block.pose is not None
        batch = number * take.round_ns // take.batch_ns
        sped_up = channel.buffer.along_track_m - channel.batch_m > 2 * take.step_m
        channel.round, channel.batch, ends_batch = number, batch, batch != channel.batch or sped_up
        if ends_batch:
            channel.batch_m = channel.buffer.along_track_m
        if take.aim and block.beam:
            pose, beam = take.aim.follow(block.pose, block.beam)
            block = block.replace(pose=pose, beam=beam)
            channel.buffer.aim(pose, beam)
        if block.primary:
            self._follow_beam(take, block, channel)
        if channel.strip is not take.strip:
            for former in channel.formers:
                former.hand_over(take.strip)
            channel.strip = take.strip
            channel.formers += [
                StripImageFormer(plan, take.strip, block.channel, channel.buffer) for plan in take.plans
            ]
            if self.context.settings.sicd and not (sheet := self._sheet(take)).findings:
                channel.formers.append(SheetFormer(sheet, block.channel, channel.buffer))
        yield from self._advance(
            take, channel, channel.formers, Occasion.BATCH if ends_batch else Occasion.ROUND
        )

    def _begin(self, block: PrefilteredBlock, rate: PulseRate) -> DataTake | None:
        sensor, pose, beam, context = block.sensor, block.pose, block.beam, self.context
        assert pose is not None and beam is not None
        if (
            (refusal := self._refusal)
            and refusal.sensor == sensor
            and 0 <= pose.t_ns - refusal.t_ns < SECOND_NS
        ):
            self._report([refusal.finding])
            return None
        found = assessment.assess(
            sensor, rate, pose, beam, context.settings, context.terrain, self._reference_m
        )
        self._report(found.findings)
        if found.layout is None:
            if found.findings[0].beyond_limit:
                self._refusal = _Refusal(sensor, pose.t_ns, found.findings[0])
            return None
        swath, geometry, plan = found.layout
        self._report(assessment.check_view(sensor, pose, beam, swath, context.terrain))
        self._reference_m = self._reference_m or swath.nearest_m
        self._figures = {
            "resolution_m": round(plan.resolution_m, 3),
            "looks": plan.looks,
            "pixel_m": plan.pixel_m,
            "calibrated": sensor.gain is not None,
        }
        s_per_rad = swath.nearest_m / math.hypot(*pose.velocity_mps)
        pace_ns = limits.round_ns(plan, s_per_rad), limits.batch_ns(plan, s_per_rad)
        is_wide = sensor.az_beamwidth_rad >= WIDE_BEAM_RAD and not sensor.spot
        behind_rad = (plan.aperture_rad - plan.look_rad) / 2
        if is_wide:  # its steadied aim may yet come back. All that ground is held at once, so it is limited
            beams = min(MOST_BEAM_LAG, (swath.nearest_m / swath.furthest_m) ** 2 / MOST_BEAM_LAG)
            behind_rad = max(behind_rad, beams * sensor.az_beamwidth_rad)
        strip = self._open(block, plan, swath, -behind_rad)
        plans = [plan, complex_plan(plan, geometry)] if context.settings.keep_complex else [plan]
        # A platform that is just setting off will soon fly further in a batch than it does now.
        step_m = swath.nearest_m * max(pace_ns[1] * 1e-9 / s_per_rad, plan.aperture_rad / 5)
        take = DataTake(found.layout, found.findings, plans, *pace_ns, step_m, strip, block, pose.t_ns)
        if is_wide:
            take.aim = SteadyAim(sensor.az_beamwidth_rad, swath.nearest_m)
        return take

    def _open(
        self, block: PrefilteredBlock, plan: ImagingPlan, swath: GroundSwath, lead_rad: float
    ) -> ImageStrip:
        assert block.pose is not None
        number = self.context.first_id + self.counters["strips"]
        self.counters["strips"] += 1
        strip = ImageStrip(number, block.sensor, plan, block.pose, swath, lead_rad, self.settings.grids)
        if self.settings.grids and not strip.on_given_grid:
            self.alert(
                "a strip has a grid of its own, since none of those given has its map, direction and pixel",
                "give --grid a run of the same flight, and --pixel that run's pixel",
            )
        return strip

    def _sheet(self, take: DataTake) -> Sheet:
        """All channels share it, so that their pixels coincide."""
        if take.sheet is None or take.sheet.strip is not take.strip:
            take.sheet = Sheet(take.strip, *take.strip.opening, take.layout, self.context)
        return take.sheet

    def _follow_beam(self, take: DataTake, block: PrefilteredBlock, channel: ImagedChannel) -> None:
        """Open the next strip if the aircraft has left this one, or if a steered beam's frame is made."""
        sensor, pose, beam, plan, terrain = (
            block.sensor,
            block.pose,
            block.beam,
            take.plans[0],
            self.context.terrain,
        )
        assert pose is not None and beam is not None
        if pose.t_ns - take.checked_ns < _CHECK_NS:
            return
        swath = find_swath(sensor, pose, beam, terrain)
        self._report([*take.findings, *assessment.check_view(sensor, pose, beam, swath, terrain)])
        if swath is None:
            return
        take.checked_ns = pose.t_ns
        if not self.settings.autofocus:
            self._report(check_navigation(pose, swath, plan))
        if take.sheet:
            self._report(take.sheet.findings or (take.sheet.check_relief(swath) if terrain else ()))
        take.outgrown = not 0.6 < swath.nearest_m / take.layout.swath.nearest_m < 2
        if sensor.spot:
            over = not channel.formers
        else:
            take.strip.ground_height_m = pose.ground_height_m
            over = not take.strip.is_under_beam(pose, swath)
            if take.strip.swept_backward:
                self._report([_SWEPT_BACKWARD])
            if terrain:
                self._report(
                    assessment.check_terrain(terrain, self.settings, *to_geodetic(swath.points_m)[:2])
                )
        if over:
            take.strip = self._open(block, plan, swath, plan.lead_rad)

    def _advance(
        self, take: DataTake, channel: ImagedChannel, formers: list[StripImageFormer], occasion: Occasion
    ) -> Iterator[Step]:
        for former in formers:
            newest, announced_ns = channel.buffer.pulses[-1], take.announced_ns.get(former.strip.number)
            if announced_ns is None or newest["t_ns"] - announced_ns >= SECOND_NS:
                now_ns = take.announced_ns[former.strip.number] = int(newest["t_ns"])
                yield former.strip.message(now_ns, int(newest["sent_ns"]) or None)
            if not (step := former.advance(self.context.terrain, occasion)).is_idle:
                yield step
        if not (ended := {former.strip.number for former in channel.formers if former.finished}):
            return
        channel.formers = [former for former in channel.formers if not former.finished]
        for number in ended - {former.strip.number for former in channel.formers}:
            del take.announced_ns[number]
