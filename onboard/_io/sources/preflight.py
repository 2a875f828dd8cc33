"""Looks at the start of a replay's input, before any worker is started."""

import math
from collections.abc import Iterator
from itertools import islice

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.sources import ReplaySource
from onboard._io.sources.play import span
from onboard._io.validation.levels import SampleLevels
from onboard._settings import Settings
from onboard._stages.compress.filters import FilterDesignError
from onboard._stages.compress.planning import as_filtered, interval_s
from onboard._stages.compress.sweeps import check_sweep, plan_sweeps
from onboard._stages.compress.window import is_real
from onboard._stages.imaging import Finding, expected_sensor, predict
from onboard._stages.intake import Intake
from onboard.pipeline import Block, CompressedBlock, PrefilteredBlock, RawBlock, Sensor
from onboard.pipeline._builtin import Context
from onboard.wire._messages import SECOND_NS

_STEP_NS = SECOND_NS // 2
_MOST_STEPS = 20
_FIRST_ENTRIES, _ENOUGH_SAMPLES = 3000, 20_000


def refuse_excess(source: ReplaySource, settings: Settings, from_s: float | None, to_s: float | None) -> None:
    """Raise `OnboardError` if all of the first ten seconds is beyond a limit.

    A sound flight is read only up to its first block. What begins later is for synthesis to alert to.
    """
    context, found, checked_ns, steps = Context(settings), None, 0, 0
    for block in _blocks(source, context, from_s, to_s):
        if abs(int(block.t_ns[0]) - checked_ns) < _STEP_NS:
            continue
        checked_ns, steps = int(block.t_ns[0]), steps + 1
        found = _excess(block, context)
        awaits_pose = block.pose is None and steps <= 3  # a first fix, or an altimeter's first second
        if steps == _MOST_STEPS or not (found or awaits_pose):
            break
    if found:
        raise OnboardError(found.text)


def doubt_format(source: ReplaySource) -> list[str]:
    """What the first samples show to be wrong with their stated format."""
    levels = SampleLevels()
    for entry in islice(source, _FIRST_ENTRIES if source.level == "raw" else 0):
        if isinstance(entry, wire.Pulses) and entry.array is not None:
            levels.take(entry, None)
            if levels.count > _ENOUGH_SAMPLES:
                break
    return list(levels.format_warnings())


def _blocks(
    source: ReplaySource, context: Context, from_s: float | None, to_s: float | None
) -> Iterator[Block]:
    """Those of the primary channel that have rows."""
    intake = Intake(context)
    intake._alerts.quiet = True  # the run itself will raise them
    for entry in span(source, from_s, to_s):
        yield from (each for each in intake.process(entry) if _is_primary(each))
    yield from (each for each in intake.finish() if _is_primary(each))


def _is_primary(output: object) -> bool:
    return isinstance(output, Block) and output.primary and output.rows > 0


def _expected_sensor(block: RawBlock, settings: Settings) -> Sensor:
    """With no matched filter designed, which can take a while."""
    radar, real, delay_s = block.radar, is_real(block), float(block.delay_s[0])
    if isinstance(radar.waveform, wire.Fmcw):
        check_sweep(radar, block.samples, delay_s, interval_s(block))
        return plan_sweeps(radar, 0, block.samples, real, delay_s, settings).sensor
    block, delay_s = as_filtered(block, settings)
    return expected_sensor(block.radar, block.samples, delay_s, settings)


def _excess(block: Block, context: Context) -> Finding | None:
    settings, beam = context.settings, None
    if isinstance(block, RawBlock):
        try:
            sensor = _expected_sensor(block, settings)
        except FilterDesignError as error:
            return Finding(error.args[0], error.args[1], fatal=True, beyond_limit=True)
    else:
        assert isinstance(block, CompressedBlock | PrefilteredBlock)
        sensor, beam = block.sensor, block.beam
    prf_hz = 1e9 * (block.rows - 1) / float(block.t_ns[-1] - block.t_ns[0]) if block.rows > 1 else None
    passband_hz = block.passband_hz if isinstance(block, PrefilteredBlock) else math.inf
    findings = predict(sensor, prf_hz, block.pose, settings, context.terrain, beam, passband_hz=passband_hz)
    return next((each for each in findings if each.beyond_limit), None)
