"""The stage that takes synthesis's place under `--area`."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard import wire
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._geometry.pose import Pose
from onboard._settings import area_grid
from onboard._stages.area.average import LookAverage
from onboard._stages.area.former import AreaFormer
from onboard._stages.area.ground import AreaGround
from onboard._stages.area.reach import check_reach, distance_m
from onboard._stages.imaging import assessment
from onboard._stages.imaging.findings import NOTHING_IMAGED, Finding
from onboard._stages.imaging.swath import far_m
from onboard.pipeline import PrefilteredBlock, Sensor
from onboard.pipeline._builtin import BuiltinStage, Context
from onboard.wire._messages import SECOND_NS
from onboard.wire._quality import LOOKS, MARKS, to_runs

_ROUND_NS, _FEWEST_PULSES = SECOND_NS // 4, 16  # between rounds of work, and in one
_PATIENCE_NS = 10 * SECOND_NS
_MESSAGE_PIXELS = 1 << 19
_TILE_RAD = 0.04  # a tile's pixels share an aperture, so it is small beside this and beside the beam

_NO_BEAM = (
    f"{NOTHING_IMAGED}: the pulses come without the beam's direction",
    "have the attitude stage steer them",
)
_NOT_LIT = (
    f"{NOTHING_IMAGED}: the radar has not travelled past the area with the beam on it",
    "check look, the heading, el_boresight_deg, the ranges and heights, or ask for a coarser --resolution",
)
_STARVED = (
    "an aperture's echoes need over 4 GiB, so it is cut short",
    "ask for a coarser --resolution or fewer --looks",
)


class AreaSynthesis(BuiltinStage):
    """Pre-filtered blocks in; `Grid` and `Preview` out, and at the end every `Image` line."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        _ = context.backend.area, context.backend.focus  # compiled now, not at the first pulse
        self._grid, self._nearest_m, self._calibrated = area_grid(context.settings), 0.0, False
        self._ground: AreaGround | None = None
        self._formers: dict[str, AreaFormer] = {}
        self._averages: dict[str, LookAverage] = {}
        self._rounds: dict[str, int] = {}
        self._changed: set[str] = set()  # since their last preview
        self._last: PrefilteredBlock | None = None
        self._stamps: dict[str, Any] = {}  # of the last pulse
        self._began_ns = self._second = -1
        self._longest, self._why_empty = 0.0, _NOT_LIT
        self.counters["strips"] = 0

    def process(self, block: PrefilteredBlock) -> Iterator[wire.Message]:
        self.counters["in"] += block.rows
        if (pose := block.pose) is None:  # intake has said why
            return
        self._alerts.now_ns = pose.t_ns
        if found := next(assessment.check_sensor(block.sensor), None):
            self._why_empty = found.cause, found.cure or ""
            self.alert(*self._why_empty)
            return
        if block.beam is None:
            self._why_empty = _NO_BEAM
            self.alert(*_NO_BEAM)
            return
        if self._last is None:
            self._began_ns, self._stamps = pose.t_ns, {"t_ns": pose.t_ns}
        if block.rows:
            self._stamps = {
                "t_ns": int(block.last_pulse_ns[-1]),
                "source_sent_ns": int(block.sent_ns[-1]) or None,
            }
        self._last, number = block.replace(data=None), pose.t_ns // _ROUND_NS
        due, self._rounds[block.channel] = number != self._rounds.get(block.channel), number
        if former := self._former(block, pose, due):
            former.store.add(block)
            if due and former.store.waiting >= _FEWEST_PULSES:
                self._advance(block.channel)
        if pose.t_ns // SECOND_NS != self._second:
            self._second = pose.t_ns // SECOND_NS
            if (
                not self._longest
                and self._why_empty is not _NOT_LIT
                and pose.t_ns - self._began_ns > _PATIENCE_NS
            ):
                self.alert(*self._why_empty)
            yield from self._show(block)

    def finish(self) -> Iterator[wire.Message]:
        for channel in list(self._formers):
            self._advance(channel, ending=True)
        block, self._last = self._last, None
        if block is None:
            return
        if not self._longest:
            self.alert(*self._why_empty)
            return
        if self._longest < 0.9:
            self.alert(
                f"no pass is long enough for {self.settings.resolution_m:g} m, so the image is coarser",
                f"the finest is {self._resolution_m:.2g} m: that is all that the path and the beam give",
            )
        yield from self._show(block)
        self.counters["strips"] += 1
        step = max(_MESSAGE_PIXELS // self._grid.pixels, 1)
        for start in range(0, self._grid.lines, step):
            for channel in self._averages:
                yield self._lines(channel, start, min(start + step, self._grid.lines))

    def gauges(self) -> dict[str, Any]:
        return {
            "resolution_m": round(self._resolution_m, 3),
            "looks": self.settings.looks,
            "pixel_m": self._grid.pixel_m,
            "calibrated": self._calibrated,
        }

    @property
    def _resolution_m(self) -> float:
        return self.settings.resolution_m / (self._longest or 1)

    def _former(self, block: PrefilteredBlock, pose: Pose, due: bool) -> AreaFormer | None:
        """The channel's, while the area is in range. It is looked for only when a round is `due`."""
        channel, sensor, terrain = block.channel, block.sensor, self.context.terrain
        former = self._formers.get(channel)
        if former and former.store.sensor not in (sensor, replace(sensor, side=-sensor.side)):
            self._advance(channel, ending=True)
        elif not due:
            return former
        ground = self._ground or AreaGround(self._grid, pose.ground_height_m, terrain)
        if found := check_reach(ground, pose, sensor):
            if channel in self._formers:
                self._advance(channel, ending=True)
            elif self._ground is None:
                self._why_empty = found.cause, found.cure or ""
            return None
        if self._ground is None:  # its height is fixed from now on, so that passes fall on one another
            self._lay_out(sensor, pose, distance_m(ground, pose) + ground.radius_m)
        assert self._ground is not None
        if channel not in self._averages:
            self._averages[channel] = LookAverage(self._ground)
        if channel not in self._formers:
            average = self._averages[channel]
            self._formers[channel] = AreaFormer(self.context, sensor, self._ground, average, self._nearest_m)
        return self._formers[channel]

    def _lay_out(self, sensor: Sensor, pose: Pose, furthest_m: float) -> None:
        above_m, pixel_m = pose.height_m - pose.ground_height_m, self._grid.pixel_m
        self._nearest_m = max(sensor.near_m, above_m, min(far_m(sensor), furthest_m) / 8)
        tile_m = min(_TILE_RAD, sensor.az_beamwidth_rad / 4) * self._nearest_m
        side = next((side for side in (32, 16, 8) if side * pixel_m <= tile_m), 4)
        self._ground = AreaGround(self._grid, pose.ground_height_m, self.context.terrain, side)
        self._why_empty, self._calibrated = _NOT_LIT, sensor.gain is not None
        if terrain := self.context.terrain:
            grid, shares = self._grid, np.linspace(0, 1, 9)
            places_deg = grid.geodetic(shares[:, None] * (grid.lines - 1), shares * (grid.pixels - 1))
            self._report(assessment.check_terrain(terrain, self.settings, *places_deg))

    def _report(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.alert(finding.cause, finding.cure)

    def _advance(self, channel: str, ending: bool = False) -> None:
        former = self._formers.pop(channel) if ending else self._formers[channel]
        made = former.made
        former.advance(ending)
        self._longest = max(self._longest, former.longest)
        if former.made > made:
            self._changed.add(channel)
            self._report(former.check_sampling())
        if former.starved:
            self.alert(*_STARVED)

    def _show(self, block: PrefilteredBlock) -> Iterator[wire.Message]:
        assert block.pose is not None
        grid, sensor, strip = self._grid, block.sensor, self.context.first_id
        yield wire.Grid(
            **self._stamps,
            strip=strip,
            crs=f"EPSG:{grid.code}",
            ground_height_m=self._ground.level_m if self._ground else block.pose.ground_height_m,
            transform=grid.transform,
            pixels=grid.pixels,
            lines=grid.lines,
            carrier_hz=SPEED_OF_LIGHT_MPS / sensor.wavelength_m,
            resolution_m=self._resolution_m,
            slant_resolution_m=sensor.resolution_m,
            looks=self.settings.looks,
            calibrated=sensor.gain is not None,
        )
        name: Any
        for name in sorted(self._changed):
            average = self._averages[name]
            array = average.preview()
            size = dict(zip(("lines", "pixels"), array.shape, strict=True))
            yield wire.Preview(
                **self._stamps, strip=strip, channel=name, step=average.step, **size, array=array
            )
        self._changed.clear()

    def _lines(self, channel: Any, start: int, stop: int) -> wire.Image:
        average = self._averages[channel]
        power, marks = average.power(start, stop), average.by_pixel(average.marks, start, stop)
        looks = np.rint(average.by_pixel(average.looks, start, stop)).clip(1, LOOKS).astype(np.uint16)
        self.counters["out"] += stop - start
        return wire.Image(
            **self._stamps,
            strip=self.context.first_id,
            line=start,
            lines=stop - start,
            pixels=self._grid.pixels,
            channel=channel,
            flags=sorted(flag for flag, bit in MARKS.items() if (marks & bit).any()),
            quality=to_runs(np.where(np.isnan(power), marks, marks | looks)),
            array=power,
        )
