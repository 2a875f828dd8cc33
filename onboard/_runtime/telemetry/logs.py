"""The log: one line an event on standard error, as text or as JSON."""

import logging
import sys
from contextlib import suppress
from datetime import UTC, datetime
from json import dumps

from onboard._text.escaping import printable

log = logging.getLogger("onboard")

_LONGEST_TEXT = 4000  # characters. The middle of a longer one goes, since the cure stands last.


class _StderrHandler(logging.Handler):
    """Looks up `sys.stderr` each time, because a progress line replaces it while it is shown."""

    def __init__(self, json: bool) -> None:
        super().__init__()
        self.json = json

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # a terminal that has gone must not end the work
            sys.stderr.write(f"{_line(record, self.json)}\n")
            sys.stderr.flush()


def _line(record: logging.LogRecord, json: bool) -> str:
    text, level = record.getMessage().replace("\n", " "), record.levelname.lower()
    if len(text) > _LONGEST_TEXT:
        text = f"{text[: _LONGEST_TEXT // 2]} ... {text[-_LONGEST_TEXT // 2 :]}"
    if json:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        return dumps({"time": time, "level": level, "message": text} | getattr(record, "more", {}))
    return printable(f"{level}: {text}" if record.levelno > logging.INFO else text)


def warning_line(text: str) -> str:
    """What the log would write for a warning."""
    return _line(logging.LogRecord(log.name, logging.WARNING, "", 0, text, None, None), is_json())


def configure(*, json: bool = False, quiet: bool = False) -> None:
    """Send the log to standard error. A record's `more`, a map, adds keys to its JSON."""
    log.handlers = [_StderrHandler(json)]
    log.setLevel(logging.WARNING if quiet else logging.INFO)


def is_json() -> bool:
    return any(getattr(handler, "json", False) for handler in log.handlers)
