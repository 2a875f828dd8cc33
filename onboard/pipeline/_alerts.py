"""The one way in which a run tells its user that a product is withheld, guessed or degraded."""

import logging
from collections.abc import Iterable, Iterator

from msgspec import Struct
from msgspec.structs import replace

from onboard._text.escaping import printable

log = logging.getLogger("onboard")

_MOST_ALERTS = 100  # of one source, in case its causes quote figures and so never repeat


class Alert(Struct, frozen=True, kw_only=True):
    """A cause that `source` met `count` times, between two data times. A time is 0 before the first pulse."""

    source: str
    cause: str
    cure: str | None = None
    from_ns: int = 0
    to_ns: int = 0
    count: int = 1

    @property
    def text(self) -> str:
        return f"{self.cause}; {self.cure}" if self.cure else self.cause

    @property
    def sentence(self) -> str:
        return f"{self.text[:1].upper()}{self.text[1:].rstrip('.')}."


class AlertLog:
    """The alerts of one source, in the order of their first raising. Its owner keeps `now_ns` up to date."""

    def __init__(self, source: str = "") -> None:
        self.source, self.now_ns = source, 0
        self.quiet = False  # then nothing is logged
        self._alerts: dict[str, Alert] = {}

    def __iter__(self) -> Iterator[Alert]:
        return iter(self._alerts.values())

    def add(self, cause: str, cure: str | None = None, since_ns: int | None = None) -> None:
        """Log a new cause. One that was raised before only has its span of time lengthened.

        Args:
            since_ns: When it began, if it was not worth an alert until it had lasted.
        """
        from_ns = self.now_ns if since_ns is None else since_ns
        alert = Alert(source=self.source, cause=cause, cure=cure, from_ns=from_ns, to_ns=self.now_ns)
        if self.keep(alert) and not self.quiet:
            log.warning("%s", printable(alert.text), extra={"is_alert": True})

    def keep(self, alert: Alert) -> bool:
        """Enter an alert without logging it. Returns whether it is new, and was entered."""
        known = self._alerts.get(alert.cause)
        if not known and len(self._alerts) >= _MOST_ALERTS:
            return False
        self._alerts[alert.cause] = _joined(known, alert) if known else alert
        return not known


def merge_alerts(alerts: Iterable[Alert]) -> list[Alert]:
    """One alert for each source and cause, from those of successive stretches of a run."""
    merged: dict[tuple[str, str], Alert] = {}
    for alert in alerts:
        key = alert.source, alert.cause
        merged[key] = _joined(merged[key], alert) if key in merged else alert
    return list(merged.values())


def _joined(earlier: Alert, later: Alert) -> Alert:
    from_ns, to_ns = earlier.from_ns or later.from_ns, later.to_ns or earlier.to_ns
    return replace(later, from_ns=from_ns, to_ns=to_ns, count=earlier.count + later.count)
