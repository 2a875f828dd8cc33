"""What a run would say of a stream, from its own intake and its own rules. No sample is processed."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from onboard import wire
from onboard._errors import OnboardError
from onboard._geometry.pose import Pose
from onboard._io.recording.entries import Entry
from onboard._navigation.clocks import is_clock_alert
from onboard._settings import Settings, area_grid
from onboard._stages.area.ground import AreaGround
from onboard._stages.area.reach import check_reach
from onboard._stages.compress import predict_sensor
from onboard._stages.imaging import Finding, predict
from onboard._stages.imaging.findings import obstacle
from onboard._stages.intake import Intake
from onboard._stages.intake.navigation_watch import TICK_NS
from onboard._stages.mti.prf import predict_prf
from onboard.pipeline import Block, CompressedBlock, PrefilteredBlock, RawBlock, Sensor
from onboard.pipeline._alerts import Alert, AlertLog
from onboard.pipeline._builtin import Context
from onboard.pipeline._no_image import last_resort, withholding
from onboard.wire._messages import SECOND_NS

_ASSESSED_NS = 10 * SECOND_NS  # between the poses that are assessed, while the last could be imaged
_BREAK_NS = 2 * SECOND_NS

_Block = RawBlock | CompressedBlock | PrefilteredBlock


class Outlook(NamedTuple):
    """What a run would raise.

    Attributes:
        no_image: Why nothing at all would be imaged.
        alerts: All the others.
        faults: Those of either list that say that the stream contradicts itself.
    """

    no_image: list[Alert]
    alerts: list[Alert]
    faults: list[Alert]


@dataclass
class _Stretch:
    """Unbroken flight of which something can be imaged."""

    block: _Block
    prf_hz: float | None
    first_ns: int
    last_ns: int

    @property
    def duration_s(self) -> float:
        return (self.last_ns - self.first_ns) / 1e9


class Forecast:
    """Takes what intake takes, in bounded memory. What only the echoes can show, it cannot foresee."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._context = settings, Context(settings)
        self._intake = Intake(self._context, survey=True)
        self._found = AlertLog()
        self._batches: deque[tuple[int, int]] = deque(maxlen=2)  # the last pulse's counter and time
        self._channels: set[str] = set()
        self._assessed: tuple[int, object] | None = None  # when, and of what
        self._fatal = False
        self._compressed: tuple[tuple[int, float], Sensor | tuple[str, str]] | None = None
        self._unusable: set[str] = set()
        self._stretch: _Stretch | None = None
        self._longest: _Stretch | None = None
        self._seeks_area = settings.has_area  # until it has come into range
        self._area: AreaGround | None = None
        self._area_missed: Finding | None = None

    def take(self, entry: Entry) -> None:
        if isinstance(entry, wire.Pulses):
            if len(times := entry.pulse_t_ns) > 1:
                self._batches.append((entry.first, times[0]))
            self._batches.append((entry.first + len(times) - 1, times[-1]))
        elif isinstance(entry, CompressedBlock) and entry.primary and entry.rows:
            self._batches.append((entry.first + entry.rows - 1, int(entry.t_ns[-1])))
        self._take_blocks(self._intake.process(entry))

    def outlook(self, whole: bool) -> Outlook:
        """Call it once, last. `whole` is false if the flight may go on beyond what was taken."""
        self._take_blocks(self._intake.finish())
        longest = self._longest
        if longest and whole:
            findings = self._predict(longest.block, longest.prf_hz, longest.duration_s)
            longest = None if self._keep(findings) else longest
        if self._settings.has_area and self._keep(self._area_findings(whole)):
            longest = None
        alerts = [*self._intake.statistics().alerts, *self._found]
        no_image = [] if longest else withholding(alerts)
        if not longest and (last := last_resort(alerts, 0, self._intake.counters["in"])):
            no_image = [Alert(source="run", cause=last[0], cure=last[1])]
        faults = [alert for alert in alerts if is_clock_alert(alert.cause) or alert.cause in self._unusable]
        return Outlook(no_image, [alert for alert in alerts if alert not in no_image], faults)

    def _take_blocks(self, outputs: Iterable[object]) -> None:
        for block in outputs:
            if isinstance(block, RawBlock):
                self._channels.add(block.channel)
            if isinstance(block, _Block) and block.primary:
                self._take_block(block)

    def _take_block(self, block: _Block) -> None:
        if block.pose is None:
            self._stretch = None
            if self._assessed is None and block.rows:
                self._assessed = 0, None
                self._keep(self._predict(block, self._prf_hz(block)))
            return
        t_ns, epoch = block.pose.t_ns, block.epoch_ns if isinstance(block, RawBlock) else block.sensor
        then_ns, then_epoch = self._assessed or (0, None)
        if epoch != then_epoch or (
            self._stretch and not 0 <= t_ns - self._stretch.last_ns + TICK_NS < _BREAK_NS
        ):
            self._stretch = None
        prf_hz = self._prf_hz(block)
        due_ns = _ASSESSED_NS if self._stretch else SECOND_NS if self._fatal else 0
        if epoch != then_epoch or abs(t_ns - then_ns) >= due_ns:
            self._assessed, self._fatal = (t_ns, epoch), self._keep(self._predict(block, prf_hz))
        if self._fatal:
            self._stretch = None
            return
        if self._seeks_area and block.rows:
            self._seek_area(block, block.pose)
        stretch = self._stretch = self._stretch or _Stretch(block, prf_hz, t_ns, t_ns)
        stretch.last_ns = t_ns + (TICK_NS if isinstance(block, RawBlock) else 0)
        if self._longest is None or stretch.duration_s > self._longest.duration_s:
            self._longest = stretch

    def _seek_area(self, block: _Block, pose: Pose) -> None:
        if isinstance(sensor := self._sensor(block), Sensor):
            self._area = self._area or AreaGround(
                area_grid(self._settings), pose.ground_height_m, self._context.terrain
            )
            self._area_missed = check_reach(self._area, pose, sensor)
            self._seeks_area = self._area_missed is not None

    def _area_findings(self, whole: bool) -> list[Finding]:
        try:
            area_grid(self._settings).check_size()
        except OnboardError as error:
            return [obstacle("the area is too large", str(error), beyond_limit=True)]
        return [self._area_missed._replace(fatal=whole)] if self._area_missed else []

    def _prf_hz(self, block: Block) -> float | None:
        """Of one channel."""
        if isinstance(block, PrefilteredBlock) and math.isfinite(block.passband_hz):
            return None
        if block.rows > 1:
            return 1e9 * (block.rows - 1) / float(block.t_ns[-1] - block.t_ns[0])
        if len(self._batches) < 2:
            return None
        (first, first_ns), (last, last_ns) = self._batches
        sound = last > first and last_ns > first_ns
        return 1e9 * (last - first) / (last_ns - first_ns) / max(len(self._channels), 1) if sound else None

    def _sensor(self, block: _Block) -> Sensor | tuple[str, str]:
        """Or the cause and the cure, if its pulses cannot be compressed."""
        if not isinstance(block, RawBlock):
            return block.sensor
        window = block.epoch_ns, float(block.delay_s[0])
        if self._compressed is None or self._compressed[0] != window:  # a filter takes a while to design
            self._compressed = window, predict_sensor(block, self._settings)
        return self._compressed[1]

    def _predict(self, block: _Block, prf_hz: float | None, duration_s: float | None = None) -> list[Finding]:
        if not isinstance(sensor := self._sensor(block), Sensor):
            self._unusable.add(sensor[0])
            return [Finding(*sensor, fatal=True)]
        beam = None if isinstance(block, RawBlock) else block.beam
        passband_hz = block.passband_hz if isinstance(block, PrefilteredBlock) else math.inf
        settings, terrain = self._settings, self._context.terrain
        findings = predict(sensor, prf_hz, block.pose, settings, terrain, beam, duration_s, passband_hz)
        # A radar with one receiver may be meant only for images, and is then sound with a lower PRF.
        is_for_movers = len(sensor.receivers_m) > 1 and not sensor.spot
        if is_for_movers and prf_hz and block.pose and (too_low := predict_prf(sensor, prf_hz, block.pose)):
            findings.append(too_low)
        return findings

    def _keep(self, findings: list[Finding]) -> bool:
        """Each with its first figures, as a run logs it. Returns whether any is fatal."""
        known = {alert.cause for alert in self._found}
        for finding in findings:
            if finding.cause not in known:
                self._found.keep(Alert(source="", cause=finding.cause, cure=finding.cure))
        return any(finding.fatal for finding in findings)
