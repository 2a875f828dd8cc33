"""Where every alert of a run meets, on its way to the log, to `health` and to summary.json.

The workers log no alert themselves, since a restarted one would repeat what its predecessor said.
"""

import time
from collections.abc import Iterable
from typing import Any

import msgspec

from onboard._runtime.telemetry.logs import log
from onboard.pipeline._alerts import Alert, AlertLog

_STANDING_S = 10.0
_MOST_SHOWN = 20


class RunAlerts:
    """The run's own alerts, and the stages' as the workers report them. Keep `now_ns` at the data's time."""

    def __init__(self) -> None:
        self.now_ns = 0
        self._own: dict[str, AlertLog] = {}
        self._stage_counts: dict[tuple[str, str], int] = {}
        self._standing: dict[str, tuple[Alert, float]] = {}  # by cause, with when it was last raised

    @property
    def own(self) -> list[Alert]:
        """Those that came from no stage."""
        return [alert for alerts in self._own.values() for alert in alerts]

    def condition(self, source: str, cause: str, cure: str | None = None, *, logged: bool = False) -> None:
        """Raise it for as long as it holds. It is logged each time that it begins, unless it is `logged`."""
        self._expire()
        self._show(self._keep(source, cause, cure), not logged and cause not in self._standing)

    def event(self, source: str, cause: str, cure: str | None = None, **json_keys: Any) -> None:
        """Raise something that has happened, which is logged every time."""
        self._show(self._keep(source, cause, cure), True, **json_keys)

    def follow(self, alerts: Iterable[Alert], worker: str) -> None:
        """Take a stage's alerts so far. One whose count has risen was raised again."""
        for alert in alerts:
            count = self._stage_counts.get((alert.source, alert.cause), 0)
            if alert.count > count:
                self._stage_counts[alert.source, alert.cause] = alert.count
                self._show(alert, count == 0, worker=worker)

    def recall(self, alerts: Iterable[Alert]) -> None:
        """Make earlier alerts stand again, without logging them."""
        for alert in alerts:
            self._show(alert, False)

    def sentences(self) -> list[str]:
        """For `health`: what was raised within the last ten seconds."""
        self._expire()
        return [alert.sentence for alert in self._shown()]

    def spans(self) -> list[dict[str, Any]]:
        """For `health`: the alerts of the last call of `sentences`, as summary.json lists them."""
        return [msgspec.to_builtins(alert) for alert in self._shown()]

    def _shown(self) -> list[Alert]:
        return [alert for alert, _ in self._standing.values()][-_MOST_SHOWN:]

    def _keep(self, source: str, cause: str, cure: str | None) -> Alert:
        """The alert with all its span so far."""
        alert = Alert(source=source, cause=cause, cure=cure, from_ns=self.now_ns, to_ns=self.now_ns)
        alerts = self._own.setdefault(source, AlertLog(source))
        alerts.keep(alert)
        return next((each for each in alerts if each.cause == cause), alert)

    def _show(self, alert: Alert, is_news: bool, **json_keys: Any) -> None:
        if is_news:
            keys = {"source": alert.source, "from_ns": alert.from_ns, "to_ns": alert.to_ns}
            log.warning("%s", alert.text, extra={"more": keys | json_keys})
        self._standing[alert.cause] = alert, time.monotonic()

    def _expire(self) -> None:
        since_s = time.monotonic() - _STANDING_S
        self._standing = {cause: entry for cause, entry in self._standing.items() if entry[1] > since_s}
