"""Runs the search on a source, and says what it shows as flags."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from onboard import wire
from onboard._errors import OnboardError
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._io.sources import ReplaySource
from onboard._io.sources.play import PulseSpan, span
from onboard._io.vectors.chain import PartialChain
from onboard._navigation.navigator import Navigator
from onboard._offline.calibration.echoes import HeldEchoes, hold
from onboard._offline.calibration.estimate import Estimate, estimate_errors
from onboard._offline.calibration.path import SampledPath, sample_path
from onboard._offline.calibration.trials import Trials
from onboard._settings import Settings
from onboard.pipeline import CompressedBlock
from onboard.pipeline._alerts import log
from onboard.pipeline._builtin import Context
from onboard.wire._messages import SECOND_NS

_SIGMAS = 3.0  # an uncertainty is so many, and a smaller change is none
_LONGEST_NS = 900 * SECOND_NS  # of path that is sampled


class TimingResult(NamedTuple):
    """One error, in seconds.

    Attributes:
        value_s: The flag's best value, or None if the echoes cannot tell, which `cause` then explains.
        in_use_s: The value with which the echoes were read.
    """

    in_use_s: float
    value_s: float | None = None
    uncertainty_s: float | None = None
    cause: str = ""

    @property
    def differs(self) -> bool:
        return self.value_s is not None and abs(self.value_s - self.in_use_s) > (self.uncertainty_s or 0)

    def rounded(self, unit_s: float) -> tuple[str, str]:
        """The value and its uncertainty in some unit, to two figures of the second."""
        value, uncertainty = (self.value_s or 0) / unit_s, (self.uncertainty_s or 1) / unit_s
        decimals = max(1 - math.floor(math.log10(uncertainty)), 0)
        return f"{value:z.{decimals}f}", f"{uncertainty:.{decimals}f}"

    def text(self, unit: str, unit_s: float) -> str:
        if self.value_s is None:
            return f"the echoes cannot tell, since {self.cause}"
        found, in_use = " ± ".join(self.rounded(unit_s)), round(self.in_use_s / unit_s, 4)
        doubt = "" if self.differs else f", which does not rule out the {in_use:.14g} {unit} in use"
        return f"{found} {unit}{doubt}"


class Offsets(NamedTuple):
    """The two findings, and what they rest on."""

    clock: TimingResult
    delay: TimingResult
    basis: str

    @property
    def flags(self) -> list[str]:
        """Only for what differs from the values in use."""
        clock = ["--time-offset", self.clock.rounded(1)[0]] if self.clock.differs else []
        return clock + (["--rx-delay", f"{self.delay.rounded(1e-9)[0]}e-9"] if self.delay.differs else [])

    def text(self) -> str:
        lines = [
            self.basis,
            f"Clock offset: {self.clock.text('s', 1)}.",
            f"Receiver delay: {self.delay.text('ns', 1e-9)}.",
        ]
        return "\n".join([*lines, f"Use: {' '.join(self.flags)}"] if self.flags else lines)


def find_offsets(
    source: ReplaySource, settings: Settings, reach_s: float, from_s: float | None, to_s: float | None
) -> Offsets:
    """`source` must hold the navigation for `reach_s` on both sides of its pulses."""
    radar, echoes, path = _read(source, settings, reach_s, from_s, to_s)
    clock = TimingResult(settings.time_offset_s)
    delay = TimingResult((radar.rx_delay_s or 0.0) if settings.rx_delay_s is None else settings.rx_delay_s)
    begin_s = (echoes.start_ns - source.start_ns - round(clock.in_use_s * SECOND_NS)) / 1e9
    basis = f"From the echoes of {begin_s:z.1f} to {begin_s + echoes.t_s[-1]:.1f} s"
    estimate = estimate_errors(Trials(echoes, path, reach_s))
    if estimate and (cause := _why_no_clock(estimate, reach_s, clock.in_use_s)):
        clock = clock._replace(cause=cause)
        if estimate.shows_sway:
            return Offsets(clock, delay._replace(cause="the clock offset must be known first"), f"{basis}.")
        estimate = estimate_errors(Trials(echoes, path, 0.0))
    elif estimate:
        clock = TimingResult(
            clock.in_use_s, clock.in_use_s + estimate.offset_s, _SIGMAS * estimate.offset_sigma_s
        )
    if estimate is None:
        cause = "no bright point comes into focus: fly past a corner reflector, a pole or a car"
        return Offsets(clock._replace(cause=cause), delay._replace(cause=cause), f"{basis}.")
    basis += f", in apertures of {estimate.aperture_s:.2g} s; sightings of bright points: {estimate.points}."
    return Offsets(clock, _delay(delay, estimate), basis)


def _read(
    source: ReplaySource, settings: Settings, reach_s: float, from_s: float | None, to_s: float | None
) -> tuple[wire.Radar, HeldEchoes, SampledPath]:
    if source.level != "raw":
        raise OnboardError(
            f"the clock offset and the delay are already in {source.level} pulses: give raw ones"
        )
    chosen, offset_ns = PulseSpan.of(source, from_s, to_s), round(settings.time_offset_s * SECOND_NS)
    radar = next((each for each in source.read(chosen.reading_ns) if isinstance(each, wire.Radar)), None)
    if radar is None:
        raise OnboardError("no `radar` message describes the pulses")
    margin_ns, first_ns = round(reach_s * SECOND_NS), max(chosen.first_ns, source.start_ns)
    last_ns = min(chosen.last_ns, source.find_end_ns(), first_ns + _LONGEST_NS)
    navigator = Navigator(settings.ground_height_m, Context(settings).terrain, any_path=True)
    outline = source.outline(max(chosen.reading_ns - margin_ns, 0))
    path = sample_path(outline, navigator, radar, last_ns + offset_ns + margin_ns)
    entries = span(source, from_s, (last_ns + 1 - source.start_ns) / 1e9)
    with _unlogged():  # the alerts would be of the clock that is being looked for
        outputs = PartialChain("raw", "compress", settings).run(entries)
        echoes = hold((each for _, each in outputs if isinstance(each, CompressedBlock)), path.cruise_mps)
    path = path.counted_from(echoes.start_ns)
    if path.t_s[1] > echoes.t_s[-1] + reach_s or path.t_s[-2] < -reach_s:
        raise OnboardError(
            f"no fix lies within {reach_s:g} s of the pulses: give a rough --time-offset, or widen --search"
        )
    return radar, echoes, path


@contextmanager
def _unlogged() -> Iterator[None]:
    log.disabled = True
    try:
        yield
    finally:
        log.disabled = False


def _why_no_clock(estimate: Estimate, reach_s: float, in_use_s: float) -> str:
    if not estimate.shows_sway:
        return (
            f"no offset within {reach_s:g} s focuses better than a straight, steady path. Such a path shows "
            "none, so fly some gentle swerves; if this one did swerve, widen --search"
        )
    if estimate.offset_at_limit:
        return "the sharpest offset lies at the end of the search: widen --search"
    if estimate.rival_offsets_s:
        offsets_s = sorted(in_use_s + each for each in (estimate.offset_s, *estimate.rival_offsets_s))
        return (
            f"offsets of {', '.join(f'{each:.3f}' for each in offsets_s)} s focus about as well. Start from "
            "a rough --time-offset with a narrow --search, or fly swerves that do not repeat"
        )
    return ""


def _delay(delay: TimingResult, estimate: Estimate) -> TimingResult:
    if not estimate.shows_bias:
        return delay._replace(cause="no delay is clearly the sharpest: it takes a wide beam and a good path")
    per_m = 2 / SPEED_OF_LIGHT_MPS
    return delay._replace(
        value_s=delay.in_use_s + per_m * estimate.bias_m,
        uncertainty_s=_SIGMAS * per_m * estimate.bias_sigma_m,
    )
