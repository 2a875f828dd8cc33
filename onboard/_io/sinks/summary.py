"""summary.json, which is written last."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec

from onboard._io.disk import write_whole
from onboard._io.sinks.sink import Sink
from onboard._json import to_json
from onboard.pipeline._alerts import Alert

SIGNALS = ("interrupt", "terminate", "hangup")  # as `ended_by` names them
_BULKY_KEYS = ("stages", "notes", "restarts", "alerts")


class SummarySink(Sink):
    names = ("summary.json",)
    reserve_bytes = 64 << 10

    def close(self, summary: dict[str, Any]) -> None:
        """If it outgrows its room on a full disk, its longest keys go, and `abridged` lists them."""
        for count in range(len(_BULKY_KEYS) + 1):
            gone = _BULKY_KEYS[:count]
            kept = {key: value for key, value in summary.items() if key not in gone}
            content = msgspec.json.format(to_json(kept | ({"abridged": gone} if gone else {})), indent=2)
            try:
                return write_whole(self.path, content + b"\n")
            except OSError:
                if count == len(_BULKY_KEYS):
                    raise


def add_alerts(summary: dict[str, Any], alerts: Iterable[Alert]) -> None:
    """Enter alerts in a summary, in place of any with the same source and cause."""
    for alert in alerts:
        key = alert.source, alert.cause
        others = [each for each in summary.get("alerts", ()) if (each["source"], each["cause"]) != key]
        summary["alerts"] = [*others, msgspec.to_builtins(alert)]
        summary["notes"] = list(dict.fromkeys([*summary.get("notes", ()), alert.text]))


class _Outcome(msgspec.Struct):
    ended_by: str
    pulses_received: int
    pulses_lost: int
    files: list[str]


def was_called_off(out: Path, found: list[Path]) -> bool:
    """Whether the files `found` in a folder are all those of a run that a signal ended before any pulse."""
    try:
        run = msgspec.json.decode((out / SummarySink.names[0]).read_bytes(), type=_Outcome)
    except (OSError, msgspec.DecodeError, RecursionError):
        return False
    idle = run.ended_by in SIGNALS and not run.pulses_received and not run.pulses_lost
    return idle and all(path.name in run.files and path.is_file() for path in found)
