"""Opens and closes strips, and paces the work on them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from onboard import wire
from onboard._geometry.earth import to_geodetic
from onboard._geometry.terrain import Terrain
from onboard._stages.prefilter.decimator import FEWEST_GATES
from onboard._stages.synthesis.canvas import Canvas
from onboard._stages.synthesis.history import History, TooLarge
from onboard._stages.synthesis.plan import Plan, Stream, complex_plan, make_plan
from onboard._stages.synthesis.strip import Strip, Swath, find_swath
from onboard.pipeline import PrefilteredBlock, Sensor
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import BuiltinStage, Context

_SECOND_NS = 10**9
_LONGEST_GAP_NS = 2 * _SECOND_NS  # within a strip
_LONGEST_JUMP_M = 30.0  # of the path, as when GPS comes back
_FASTEST_SWING_RAD_PER_S = math.radians(20)
_CHECK_NS = _SECOND_NS // 4  # between checks that the strip still lies under the beam


@dataclass
class _Channel:
    history: History
    canvases: list[Canvas] = field(default_factory=list)
    strip: Strip | None = None  # the newest that it has begun
    round: int = 0


@dataclass
class _Pass:
    """Unbroken imaging with one plan."""

    sensor: Sensor
    plans: list[Plan]  # of the image, then of the complex one if it is kept
    row_rad: float
    nearest_m: float  # the range of the first ground, for which the plans were made
    round_ns: int
    strip: Strip
    last: PrefilteredBlock
    checked_ns: int
    outgrown: bool = False
    channels: dict[str, _Channel] = field(default_factory=dict)


class Synthesis(BuiltinStage):
    """Pre-filtered blocks in; `Grid`, `Image` and `ComplexImage` out. It counts rows in and lines out."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        _ = context.backend.focus
        _ = context.backend.decimate
        self._pass: _Pass | None = None
        self._refused: Sensor | None = None
        self.counters["strips"] = 0
        self._announced_ns: dict[int, int] = {}
        self._latest: dict[str, tuple[int, int | None]] = {}  # each topic's newest time and source's stamp
        self._figures: dict[str, Any] = {}
        self._look_s, self._seen = 0.0, False

    def process(self, block: PrefilteredBlock) -> Iterator[wire.Message]:
        self.counters["in"] += block.rows
        if self._pass and (self._pass.outgrown or not _continues(self._pass, block)):
            yield from self._close()
        if block.pose is None or block.beam is None or block.sensor == self._refused:
            return
        try:
            yield from self._image(block)
        except TooLarge as error:
            self.alert(f"nothing is imaged: {error}; ask for a coarser --resolution")
            self._pass, self._refused = None, block.sensor

    def finish(self) -> Iterator[wire.Message]:
        yield from self._close()
        if self._look_s and not self._seen:
            self.alert(
                f"no unbroken stretch of echoes was long enough to image: a look takes {self._look_s:.2g} s; "
                "ask for a coarser --resolution"
            )

    def _close(self) -> Iterator[wire.Message]:
        ended, self._pass = self._pass, None
        for channel in ended.channels.values() if ended else ():
            channel.history.update()
            yield from self._advance(channel, last=True)
        self._announced_ns.clear()

    def gauges(self) -> dict[str, Any]:
        return self._figures

    def memory_ns(self) -> int:
        """How long before the newest row a line not yet sent may still reach back, with a margin."""
        longest_ns = 0
        for channel in self._pass.channels.values() if self._pass else ():
            history = channel.history
            if len(history.times):
                start_m = min([history.odometer_m, *(canvas.oldest_m for canvas in channel.canvases)])
                oldest_ns, newest_ns = history.times[[0, -1], 0].tolist()
                unsent_ns = newest_ns - history.time_ns(start_m)
                longest_ns = max(longest_ns, newest_ns - oldest_ns + unsent_ns * 5 // 4)
        return longest_ns

    def _image(self, block: PrefilteredBlock) -> Iterator[wire.Message]:
        current = self._pass = self._pass or self._begin(block)
        if current is None:
            return
        assert block.pose is not None
        current.last = msgspec.structs.replace(block, data=None)
        if block.channel not in current.channels:
            step_m = math.hypot(*block.pose.velocity_mps) * current.round_ns * 1e-9
            current.channels[block.channel] = _Channel(
                History(self.context, block.sensor, current.plans[0], step_m)
            )
        channel = current.channels[block.channel]
        channel.history.add(block)
        number = (block.pose.t_ns + BLOCK_NS) // current.round_ns
        if number == channel.round or not channel.history.update():
            return
        channel.round = number
        if block.primary:
            self._steer(current, block, channel)
        if channel.strip is not current.strip:
            for canvas in channel.canvases:
                canvas.wind_down(current.strip)
            channel.strip = current.strip
            channel.canvases += [
                Canvas(self.context, current.sensor, plan, current.strip, block.channel, channel.history)
                for plan in current.plans
            ]
        yield from self._advance(channel)

    def _swath(self, block: PrefilteredBlock) -> Swath | None:
        assert block.pose is not None and block.beam is not None
        return find_swath(block.sensor, block.pose, block.beam, self.context.terrain)

    def _begin(self, block: PrefilteredBlock) -> _Pass | None:
        assert block.pose is not None and block.beam is not None
        sensor, row_rad = block.sensor, _row_rad(block)
        if row_rad is None:
            return None
        if sensor.gates < FEWEST_GATES:
            self.alert(f"nothing is imaged with fewer than {FEWEST_GATES} whole gates; send more samples")
            return None
        if (swath := self._swath(block)) is None:
            self.alert(
                "nothing is imaged while the range window misses the ground; check delay_s and the heights"
            )
            return None
        filtered = math.isfinite(block.passband_hz)
        stream = Stream(sensor, row_rad, filtered, block.beam.yaw_rad, swath.nearest_m, 1.2 * swath.width_m)
        plan = make_plan(self.context.settings, stream, self.alert)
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
        plans = [plan, complex_plan(plan, stream)] if self.context.settings.keep_complex else [plan]
        return _Pass(sensor, plans, row_rad, swath.nearest_m, round_ns, strip, block, block.pose.t_ns)

    def _open(self, block: PrefilteredBlock, plan: Plan, swath: Swath, lead_rad: float) -> Strip:
        assert block.pose is not None
        number = self.context.first_id + self.counters["strips"]
        self.counters["strips"] += 1
        return Strip(number, block.sensor, plan, block.pose, swath, lead_rad)

    def _check_terrain(self, terrain: Terrain, swath: Swath) -> None:
        if terrain.datum and not self.context.settings.geoid_offset_m:
            self.alert(
                f"the DEM's heights are {terrain.datum}, but are taken as above the WGS-84 ellipsoid; "
                "give the geoid's height there with --geoid-offset"
            )
        if np.isnan(terrain.height_m(*to_geodetic(swath.points_m)[:2], math.nan)).any():
            self.alert(
                "the DEM does not cover all of the swath; level ground stands in where it has no height"
            )

    def _steer(self, current: _Pass, block: PrefilteredBlock, channel: _Channel) -> None:
        """Open the next strip if the aircraft has left this one, or if a steered beam's frame is made."""
        pose, plan = block.pose, current.plans[0]
        assert pose is not None
        if pose.t_ns - current.checked_ns < _CHECK_NS or (swath := self._swath(block)) is None:
            return
        current.checked_ns = pose.t_ns
        current.outgrown = not 0.6 < swath.nearest_m / current.nearest_m < 2
        if current.sensor.spot:
            over = not channel.canvases
        else:
            current.strip.ground_height_m = pose.ground_height_m
            over = not current.strip.holds(pose, swath)
            if terrain := self.context.terrain:
                self._check_terrain(terrain, swath)
        if over:
            current.strip = self._open(block, plan, swath, plan.lead_rad)

    def _advance(self, channel: _Channel, last: bool = False) -> Iterator[wire.Message]:
        for canvas in channel.canvases:
            _, now_ns, sent_ns = channel.history.times[-1].tolist()
            announced_ns = self._announced_ns.get(canvas.strip.number)
            if announced_ns is None or now_ns - announced_ns >= _SECOND_NS:
                self._announced_ns[canvas.strip.number] = now_ns
                yield canvas.strip.message(now_ns, sent_ns or None)
            for lines in canvas.advance(last):
                # A line cannot be final before the one above it, and a topic's times never go back.
                if not 0 < self._latest.get(lines.topic, (0,))[0] - lines.t_ns < _LONGEST_GAP_NS:
                    self._latest[lines.topic] = lines.t_ns, lines.source_sent_ns
                lines.t_ns, lines.source_sent_ns = self._latest[lines.topic]
                self.counters["out"] += lines.lines if isinstance(lines, wire.Image) else 0
                self._seen = self._seen or bool(np.isfinite(lines.array).any())
                yield lines
        ended = {canvas.strip.number for canvas in channel.canvases if canvas.finished}
        channel.canvases = [canvas for canvas in channel.canvases if not canvas.finished]
        for number in ended - {canvas.strip.number for canvas in channel.canvases}:
            del self._announced_ns[number]


def _hz_per_rad(block: PrefilteredBlock) -> float:
    assert block.pose is not None
    return 2 * math.hypot(*block.pose.velocity_mps.tolist()) / block.sensor.wavelength_m


def _row_rad(block: PrefilteredBlock) -> float | None:
    """The rows' rate as an angle, λ/2 over their spacing; None if this block cannot tell."""
    if math.isfinite(block.passband_hz):
        return 2 * block.passband_hz / _hz_per_rad(block)
    if block.rows > 1:
        return 1e9 * (block.rows - 1) / float(block.t_ns[-1] - block.t_ns[0]) / _hz_per_rad(block)
    return None


def _continues(current: _Pass, block: PrefilteredBlock) -> bool:
    """Whether a block carries on from the last, with the same radar, rate, path and beam."""
    pose, before, beam, old_beam = block.pose, current.last.pose, block.beam, current.last.beam
    if pose is None or before is None or beam is None or old_beam is None or block.sensor != current.sensor:
        return False
    dt_s = (pose.t_ns - before.t_ns) * 1e-9
    jump_m = math.dist(pose.position_m.tolist(), (before.position_m + before.velocity_mps * dt_s).tolist())
    rate = (_row_rad(block) or current.row_rad) / current.row_rad
    # An estimate leaps, as no antenna can, when the beam is found again after a wrong guess. That
    # guess has used up nodes that the real beam has yet to light, so they need a new strip.
    leap_hz = max(abs(beam.centroid_hz.item(gate) - old_beam.centroid_hz.item(gate)) for gate in (0, -1))
    swing_rad = block.sensor.az_beamwidth_rad / 2 + _FASTEST_SWING_RAD_PER_S * abs(dt_s)
    steady = jump_m < _LONGEST_JUMP_M and 0.5 < rate < 1.4 and leap_hz < swing_rad * _hz_per_rad(block)
    return steady and abs(dt_s) < _LONGEST_GAP_NS * 1e-9
