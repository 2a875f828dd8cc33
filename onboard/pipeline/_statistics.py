"""A stage's counters, gauges and alerts, and the summary that is made of all stages'."""

from typing import Any, Self

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from onboard._settings import Settings
from onboard._version import __version__
from onboard.pipeline._alerts import Alert, merge_alerts

Counters = dict[str, int | float | dict[str, int]]  # a total, or totals by cause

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
    return StageStatistics(counters={"lost": lost, "pulses_lost": lost, "lost_by_cause": by_cause})


def summarise(
    stages: dict[str, StageStatistics],
    *,
    settings: Settings,
    backend: str,
    ended_by: str,
    wall_s: float,
    cpu_s: float,
    alerts: list[Alert] | None = None,
) -> dict[str, Any]:
    """The content of summary.json. `alerts` are those that came from no stage."""
    entries = {name: statistics.entry() for name, statistics in stages.items()}
    alerts = [*(alert for statistics in stages.values() for alert in statistics.alerts), *(alerts or ())]
    intake = entries.get("intake", {})
    return {
        "version": __version__,
        **{key: intake.get(key, default) for key, default in _FROM_INTAKE.items()},
        "ended_by": ended_by,
        "lines": entries.get("synthesis", {}).get("out", 0),
        "wall_s": wall_s,
        "cpu_s": cpu_s,
        "backend": backend,
        "settings": msgspec.structs.asdict(settings),
        "notes": [alert.text for alert in alerts],
        "alerts": msgspec.to_builtins(alerts),
        "stages": entries,
    }
