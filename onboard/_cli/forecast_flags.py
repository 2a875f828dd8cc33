"""The flags of a run that decide whether a flight can be imaged, for the commands that predict it."""

from typing import Annotated, Any, get_args

from onboard import Settings
from onboard._cli.options import FlagSet, SettingsFlags

_ALL: FlagSet = get_args(SettingsFlags)[1]


def _settings(geoid_offset_m: float | None, **fields: Any) -> Any:
    return _ALL.build(geoid_offset_m=geoid_offset_m or 0.0, **fields)


# With no --geoid-offset a log keeps its own geoid, which 0 would override.
_FLAGS = [
    each.replace(default=None) if each.name == "geoid_offset_m" else each
    for each in _ALL.flags
    if each.name not in ("autofocus", "backend", "threads")
]
ForecastFlags = Annotated[Settings, FlagSet(_settings, _FLAGS)]
