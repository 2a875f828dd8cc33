"""Why a run makes no image, and the alerts of last resort for when no stage says.

An alert that withholds the image begins with `WITHHELD`.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from onboard._text.escaping import printable
from onboard.pipeline._alerts import Alert, log

WITHHELD = "nothing is imaged"
_PATIENCE_S, _PATIENCE_DWELLS = 10.0, 3.0
# A file's navigation is played from 10 s before its first pulse.
_WITHOUT_PULSES_S, _LOSSLESS_WITHOUT_PULSES_S = 5.0, 12.0
_MOST_REASONS = 3
_ADVICE = "see the other alerts, try a coarser --resolution, or --record the flight for `onboard inspect`"

NO_PULSES = (f"{WITHHELD} while no pulses come", "check that the radar transmits, and sends `pulses`")
NO_LINES = (f"{WITHHELD} although pulses come, and no stage says why", _ADVICE)


def withholding(alerts: Iterable[Alert]) -> list[Alert]:
    """Those that withheld the image, the most often raised first."""
    return sorted((each for each in alerts if each.cause.startswith(WITHHELD)), key=lambda each: -each.count)


def why_no_image(alerts: Iterable[Alert]) -> str:
    return ". Also, ".join(list(dict.fromkeys(each.text for each in withholding(alerts)))[:_MOST_REASONS])


def last_resort(alerts: Iterable[Alert], lines: int, pulses: int) -> tuple[str, str] | None:
    """The cause and the cure for a run that has ended with no image and no word of why."""
    if lines or withholding(alerts):
        return None
    return NO_LINES if pulses else NO_PULSES


def log_if_no_image(summary: Mapping[str, Any]) -> None:
    """The last line of a run that has made no image. A failure has a last line of its own."""
    if summary.get("no_image") and not summary.get("failure"):
        log.warning("no image was made: %s", printable(summary["no_image"]))


class ImageWatch:
    """Notices that pulses or image lines have stopped, from the stages' figures as a run goes on."""

    def __init__(self) -> None:
        self._progress, self._since_s = (0, 0), 0.0

    def check(
        self, intake: Mapping[str, Any], lines: int, alerts: Iterable[Alert], lossless: bool
    ) -> Iterator[tuple[str, str]]:
        """The causes and cures that hold now. `intake` is that stage's entry, and `alerts` all stages'."""
        if intake.get("without_pulses_s", 0) > (
            _LOSSLESS_WITHOUT_PULSES_S if lossless else _WITHOUT_PULSES_S
        ):
            yield NO_PULSES
        data_s, progress = intake.get("data_s", 0.0), (lines, sum(each.count for each in withholding(alerts)))
        if progress != self._progress or intake.get("dwell_s", 0.0) is None:  # an area's lines come last
            self._progress, self._since_s = progress, data_s
        elif data_s - self._since_s > _PATIENCE_S + _PATIENCE_DWELLS * intake.get("dwell_s", 0.0):
            yield NO_LINES
