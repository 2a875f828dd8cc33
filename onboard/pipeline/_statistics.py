"""A stage's counters, gauges and alerts, and the summary that is made of all stages'."""

from typing import Any, Self

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from onboard._settings import Settings
from onboard._version import __version__
from onboard.pipeline._alerts import Alert, merge_alerts
from onboard.pipeline._no_image import last_resort, why_no_image

Counters = dict[str, int | float | dict[str, int]]  # a total, or totals by cause

# The cause and the cure of each loss that the input alone decides, and so intake alerts to.
INPUT_LOSSES = {
    "missing": (
        "pulses are missing from the source's stream",
        "check the link and the front-end's queue, and that `first` counts every pulse",
    ),
    "before_joining": ("pulses were sent before the processor joined", "start the processor first"),
    "undescribed": (
        "pulses were lost because no `radar` had described them",
        "send one before the pulses and every second, with a t_ns on their clock and no later than theirs",
    ),
    "receivers": (
        "pulses were lost because their `receivers` is not the number that `receivers_m` lists",
        "in `radar`, give receivers_m with a place for each receiver; in `pulses`, give their number",
    ),
    "too_fast": (
        "pulses were lost because more came in 25 ms than a block holds",
        "check that pulse_t_ns counts nanoseconds, or send fewer pulses or samples",
    ),
    "before_1970": (
        "pulses were lost because --time-offset puts them before 1970",
        "it is added to their times, and must bring those to the fixes' clock",
    ),
}
_FROM_INTAKE = {
    "pulses_received": 0,
    "pulses_lost": 0,
    "lost_by_cause": {},
    "messages_refused": 0,
    "refused_by_cause": {},
    "messages_dropped": 0,
    "dropped_by_cause": {},
    "data_s": 0.0,
}


class StageStatistics(Struct, frozen=True, kw_only=True):
    """Counters add up over a stage's restarts and over a replay's segments. Of a gauge, the last holds."""

    counters: Counters = {}
    gauges: dict[str, Any] = {}
    alerts: list[Alert] = []

    def merged(self, later: "StageStatistics") -> Self:
        """The statistics of this stretch of a run and of the next, together."""
        return replace(
            self,
            counters=_added(self.counters, later.counters, 1),
            gauges=self.gauges | later.gauges,
            alerts=merge_alerts([*self.alerts, *later.alerts]),
        )

    def since(self, earlier: "StageStatistics") -> Self:
        """With only what was counted after an earlier reading of the same stage."""
        return replace(self, counters=_added(self.counters, earlier.counters, -1))

    def entry(self) -> dict[str, Any]:
        """As the stage appears in summary.json."""
        return {**self.counters, **self.gauges, "notes": [alert.text for alert in self.alerts]}


def _added(totals: dict[str, Any], more: dict[str, Any], sign: int) -> dict[str, Any]:
    totals = dict(totals)
    for key, value in more.items():
        if isinstance(value, dict):
            by_cause = _added(totals.get(key, {}), value, sign)
            totals[key] = {cause: count for cause, count in by_cause.items() if count}
        else:
            totals[key] = totals.get(key, 0) + sign * value
    return totals


def lost_pulses(**by_cause: int) -> StageStatistics:
    """What to merge into intake's statistics for pulses that intake itself could not count."""
    lost = sum(by_cause.values())
    texts = [INPUT_LOSSES[name] for name, pulses in by_cause.items() if pulses > 0 and name in INPUT_LOSSES]
    return StageStatistics(
        counters={"lost": lost, "pulses_lost": lost, "lost_by_cause": by_cause},
        alerts=[Alert(source="intake", cause=cause, cure=cure) for cause, cure in texts],
    )


def all_alerts(stages: dict[str, StageStatistics]) -> list[Alert]:
    return [alert for statistics in stages.values() for alert in statistics.alerts]


def image_lines(stages: dict[str, StageStatistics]) -> int:
    return int(stages.get("synthesis", StageStatistics()).entry().get("out", 0))


def closing_alert(
    stages: dict[str, StageStatistics], alerts: list[Alert], failure: str | None
) -> tuple[str, str | None] | None:
    """What a run that has ended must still say. `alerts` are those that came from no stage."""
    if failure:
        return f"the run failed: {failure}", None
    intake = stages.get("intake", StageStatistics()).entry()
    pulses = intake.get("pulses_received", 0) + intake.get("pulses_lost", 0)
    return last_resort([*all_alerts(stages), *alerts], image_lines(stages), pulses)


def summarise(
    stages: dict[str, StageStatistics],
    *,
    settings: Settings,
    backend: str,
    ended_by: str,
    wall_s: float,
    cpu_s: float,
    alerts: list[Alert] | None = None,
    failure: str | None = None,
) -> dict[str, Any]:
    """The content of summary.json. `alerts` are those that came from no stage."""
    entries = {name: statistics.entry() for name, statistics in stages.items()}
    own, intake, lines = list(alerts or ()), entries.get("intake", {}), image_lines(stages)
    closing = closing_alert(stages, own, failure) if ended_by and (failure or ended_by != "failure") else None
    if closing and not any(alert.cause == closing[0] for alert in own):
        own.append(Alert(source="run", cause=closing[0], cure=closing[1]))
    alerts = [*all_alerts(stages), *own]
    return {
        "version": __version__,
        **{key: intake.get(key, default) for key, default in _FROM_INTAKE.items()},
        "ended_by": ended_by,
        "lines": lines,
        "no_image": None if lines else why_no_image(alerts) or (closing[0] if closing else None),
        "wall_s": wall_s,
        "cpu_s": cpu_s,
        "backend": backend,
        "settings": msgspec.structs.asdict(settings),
        "notes": [alert.text for alert in alerts],
        "alerts": msgspec.to_builtins(alerts),
        "stages": entries,
        **({"failure": failure} if failure else {}),
    }
