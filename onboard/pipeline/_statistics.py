"""The stages' counters, gathered for `health` and summary.json."""

from typing import Any

import msgspec

from onboard._settings import Settings
from onboard._version import __version__
from onboard.pipeline._graph import Node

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


def state(node: Node) -> dict[str, Any]:
    """One stage's running totals and figures, as plain values."""
    stage = node.stage
    totals = {"in": stage.taken, "out": stage.made, "lost": stage.lost}
    return {
        **totals,
        "cpu_s": node.cpu_s,
        "busy_s": node.busy_s,
        "notes": list(stage.notes),
        **stage.figures(),
    }


def summarise(
    states: dict[str, dict[str, Any]],
    *,
    settings: Settings,
    backend: str,
    ended_by: str,
    wall_s: float,
    cpu_s: float,
) -> dict[str, Any]:
    """The content of summary.json, from each stage's last `state`."""
    intake = states.get("intake", {})
    return {
        "version": __version__,
        **{key: intake.get(key, default) for key, default in _FROM_INTAKE.items()},
        "ended_by": ended_by,
        "lines": states.get("synthesis", {}).get("out", 0),
        "wall_s": wall_s,
        "cpu_s": cpu_s,
        "backend": backend,
        "settings": msgspec.structs.asdict(settings),
        "notes": [note for entry in states.values() for note in entry.get("notes", [])],
        "stages": states,
    }
