"""Shows how a run is going: a line that renews itself on a terminal, and elsewhere one now and then."""

import math
import sys
import time
from typing import Any

from onboard._runtime.telemetry.logs import is_json, log
from onboard._runtime.telemetry.statistics import RunStatistics
from onboard._text.escaping import printable
from onboard.wire._topics import TOPICS

_SHOWN_S, _LOGGED_S = 0.2, 5.0


def describe(stages: dict[str, dict[str, Any]]) -> str:
    intake, lines = stages.get("intake", {}), stages.get(str(TOPICS["image"].stage), {}).get("out", 0)
    text = f"{intake.get('data_s', 0):.1f} s of data, {intake.get('in', 0):,} pulses"
    refused = f", {intake['messages_refused']:,} messages refused" if intake.get("messages_refused") else ""
    return f"{text}, {intake.get('lost', 0):,} lost, {lines:,} image lines{refused}"


class Progress:
    def __init__(self, quiet: bool, expected_s: float | None) -> None:
        self._shown_s, self._logged_s, self._logged = 0.0, time.monotonic(), describe({})
        self._bar: Any = None
        if sys.stderr.isatty() and not (quiet or is_json()):
            from rich import progress
            from rich.console import Console

            bounded = 0 < (expected_s or 0) < math.inf
            measure = progress.BarColumn(20) if bounded else progress.SpinnerColumn()
            console = Console(stderr=True, soft_wrap=True)
            text = progress.TextColumn("{task.description}", markup=False)
            self._bar = progress.Progress(measure, text, console=console, auto_refresh=False, transient=True)
            self._task = self._bar.add_task("starting", total=expected_s if bounded else None)
            self._bar.start()

    def show(self, statistics: RunStatistics, waiting_for: str | None) -> None:
        if time.monotonic() - self._shown_s < _SHOWN_S:
            return
        self._shown_s, stages = time.monotonic(), statistics.entries
        text = describe(stages)
        if self._bar:
            data_s = stages.get("intake", {}).get("data_s", 0)
            self._bar.update(
                self._task, description=printable(waiting_for or text), completed=data_s, refresh=True
            )
        elif text != self._logged and time.monotonic() - self._logged_s > _LOGGED_S:
            self._logged_s, self._logged = time.monotonic(), text
            log.info("%s", text)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._bar = None
