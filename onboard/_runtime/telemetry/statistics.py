"""Every worker's totals across its restarts, for `health` and summary.json."""

import time
from collections import Counter
from typing import Any

from msgspec.structs import replace

from onboard._runtime.plan import RunPlan, WorkerStatus
from onboard._runtime.telemetry.alerts import RunAlerts
from onboard._runtime.telemetry.latency import StageLatencies
from onboard.pipeline._no_image import ImageWatch, withholding
from onboard.pipeline._statistics import (
    INPUT_LOSSES,
    StageStatistics,
    all_alerts,
    closing_alert,
    image_lines,
    lost_pulses,
)

# Intake itself alerts to the losses that the input decides.
_LOSS_ALERTS = {
    "overload": ("pulses were dropped in an overload", "ask for a coarser --resolution or fewer --looks"),
    "restart": ("pulses went by while a worker restarted", "the log says why it did"),
}


class RunStatistics:
    """Each entry of `restarts` has worker, cause, t_ns (by the wall clock) and the gap in the data."""

    def __init__(self, plan: RunPlan, alerts: RunAlerts) -> None:
        self._plan, self._alerts = plan, alerts
        self._latest: dict[str, WorkerStatus] = {}
        self._stages: dict[str, StageStatistics] = {}
        self._carried: dict[str, StageStatistics] = {}  # the totals of a stage's earlier workers
        self._carried_cpu_s = 0.0
        self._joined_at: int | None = None
        self._marks: dict[str, tuple[float, float]] = {}  # clock and busy time at the last health
        self._latencies_s: dict[str, float] = {}
        self.longest_latencies_s: dict[str, float] = {}
        self.latencies = StageLatencies()
        self._lost_by_cause: dict[str, int] = {}
        self._image_watch, self._concluded = ImageWatch(), False
        self.restarts: list[dict[str, Any]] = []
        self.intake: WorkerStatus | None = None
        self.ended_by: str | None = None  # as intake first said: a successor is only told to stop

    def update(self, status: WorkerStatus) -> None:
        last = self._latest.get(status.worker)
        if last and status.generation < last.generation:
            return
        if last and status.generation > last.generation:
            self._carried |= {stage: self._stages[stage] for stage in last.stages}
            self._carried_cpu_s += last.cpu_s
        if status.resumed_ns and not (last and last.generation == status.generation and last.resumed_ns):
            self._resume(status.worker, *status.resumed_ns)
        self._latest[status.worker] = status
        self.latencies.add(status.spans)
        for stage, state in status.stages.items():
            if stage == "intake" and stage in self._carried:  # it only seems to have joined late
                late = INPUT_LOSSES["before_joining"][0]
                state = replace(state, alerts=[alert for alert in state.alerts if alert.cause != late])
            self._stages[stage] = self._carried.get(stage, StageStatistics()).merged(state)
            for longest_s in (self._latencies_s, self.longest_latencies_s):
                longest_s[stage] = max(longest_s.get(stage, 0.0), state.gauges["latency_s"])
            self._alerts.follow(self._stages[stage].alerts, status.worker)
        if "intake" in status.stages:
            self.intake, self.ended_by = status, self.ended_by or status.ended_by
            self._count_unseen(status)
            self._raise_input_alerts(status)

    def _raise_input_alerts(self, status: WorkerStatus) -> None:
        self._alerts.now_ns = status.data_ns
        for cause, pulses in self._stages["intake"].entry().get("lost_by_cause", {}).items():
            if cause in _LOSS_ALERTS and pulses > self._lost_by_cause.get(cause, 0):
                self._lost_by_cause[cause] = pulses
                self._alerts.condition("input", *_LOSS_ALERTS[cause])
        for cause, cure in status.source_alerts:
            self._alerts.condition("input", cause, cure)
        if not status.ended_by:
            intake, lines = self._stages["intake"].entry(), image_lines(self._stages)
            for cause, cure in self._image_watch.check(
                intake, lines, all_alerts(self._stages), status.lossless
            ):
                self._alerts.condition("run", cause, cure)

    def conclude(self, failure: str | None) -> None:
        """Raise what the last `health` must say of a run that failed, or made no image."""
        self._concluded = True
        if not image_lines(self._stages):
            self._alerts.recall(withholding([*all_alerts(self._stages), *self._alerts.own]))
        if closing := closing_alert(self._stages, self._alerts.own, failure):
            self._alerts.condition("run", *closing, logged=True)  # the closing line says it

    def _count_unseen(self, status: WorkerStatus) -> None:
        """A restarted intake takes itself for a late joiner. Count what it truly missed instead."""
        if self._joined_at is None or "intake" not in self._carried:
            self._joined_at = status.joined_at
        elif status.joined_at is not None:
            carried = self._carried["intake"].entry()
            counted = self._joined_at + carried["in"] + carried["lost"]
            before = status.stages["intake"].entry()["lost_by_cause"].get("before_joining", 0)
            changes = {"restart": max(status.joined_at - counted, 0)}
            changes["before_joining"] = min(before, self._joined_at) - before
            self._stages["intake"] = self._stages["intake"].merged(lost_pulses(**changes))

    def record_exit(self, worker: str, cause: str) -> int:
        """Returns how many exits this worker has had in the last minute."""
        now_ns = time.time_ns()
        self.restarts.append({"worker": worker, "cause": cause, "t_ns": now_ns, "gap_s": None})
        return sum(each["worker"] == worker and now_ns - each["t_ns"] < 60e9 for each in self.restarts)

    def _resume(self, worker: str, from_ns: int, to_ns: int) -> None:
        gap = {"gap_s": max(to_ns - from_ns, 0) / 1e9, "gap_from_ns": from_ns, "gap_to_ns": to_ns}
        for restart in self.restarts:
            if restart["worker"] == worker and restart["gap_s"] is None:
                restart.update(gap)
        cause = f"the worker {worker} is restarted; the gap is {gap['gap_s']:.2f} s of data, and what it held"
        self._alerts.event("workers", cause, None, worker=worker, **gap)

    @property
    def ready(self) -> bool:
        return len(self._latest) == len(self._plan.workers)

    @property
    def finished(self) -> bool:
        return self.ready and all(status.ended_by for status in self._latest.values())

    @property
    def cpu_s(self) -> float:
        return self._carried_cpu_s + sum(status.cpu_s for status in self._latest.values())

    @property
    def by_stage(self) -> dict[str, StageStatistics]:
        """Each stage's totals so far, in the graph's order."""
        exits = Counter(restart["worker"] for restart in self.restarts)
        known = [(stage, self._stages[stage]) for stage in self._plan.graph if stage in self._stages]
        return {
            stage: state.merged(StageStatistics(counters={"restarts": exits[state.gauges["worker"]]}))
            for stage, state in known
        }

    @property
    def entries(self) -> dict[str, dict[str, Any]]:
        return {stage: statistics.entry() for stage, statistics in self.by_stage.items()}

    def health(self) -> dict[str, dict[str, Any]]:
        """The entries, with the load and the longest latency since the last call."""
        stages = self.entries
        for stage, state in stages.items():
            status = self._latest[state["worker"]]
            clock_s, busy_s = status.clock_s, state["busy_s"]
            then_s, busy_then_s = self._marks.get(stage, (clock_s - 1, busy_s))
            self._marks[stage] = clock_s, busy_s
            if status.ended_by or self._concluded:
                state["load"] = 0.0
            elif clock_s > then_s:
                state["load"] = min((busy_s - busy_then_s) / (clock_s - then_s), 1.0)
            else:  # a worker that has not even reported is fully taken up
                state["load"] = 1.0
            state["latency_s"] = self._latencies_s.pop(stage, 0.0)
            del state["notes"]
        return stages
