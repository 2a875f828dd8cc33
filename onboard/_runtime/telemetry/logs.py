"""The log: one line an event on standard error, as text or as JSON."""

import logging
import sys
from datetime import UTC, datetime
from json import dumps

log = logging.getLogger("onboard")


class _StderrHandler(logging.Handler):
    """Looks up `sys.stderr` each time, because a progress line replaces it while it is shown."""

    def __init__(self, json: bool) -> None:
        super().__init__()
        self.json = json

    def emit(self, record: logging.LogRecord) -> None:
        text, level = " ".join(record.getMessage().split("\n")), record.levelname.lower()
        if self.json:
            time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
            text = dumps({"time": time, "level": level, "message": text} | getattr(record, "more", {}))
        elif record.levelno > logging.INFO:
            text = f"{level}: {text}"
        try:
            print(text, file=sys.stderr, flush=True)
        except OSError:  # a terminal that has gone must not end the flight
            return


def configure(*, json: bool = False, quiet: bool = False) -> None:
    """Send the log to standard error. A record's `more`, a map, adds keys to its JSON."""
    log.handlers = [_StderrHandler(json)]
    log.setLevel(logging.WARNING if quiet else logging.INFO)


def is_json() -> bool:
    return any(getattr(handler, "json", False) for handler in log.handlers)
