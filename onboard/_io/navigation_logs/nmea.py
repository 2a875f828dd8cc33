"""What NMEA 0183 sentences say of a fix."""

import math
from dataclasses import dataclass, field
from datetime import time
from typing import Any

from pynmeagps import NMEAReader

from onboard._io.navigation_logs.readings import level_velocity_mps

_KNOT_MPS = 1852 / 3600
# GGA's qualities that are measurements: not "none", "dead reckoning" or "typed in". 8 is a simulator's.
_MEASURED = {1, 2, 3, 4, 5, 8, 9}
_SAME_PLACE_DEG = 1e-5


@dataclass
class Epoch:
    """The sentences with one time of day, by talker and kind."""

    clock: time | None = None
    sentences: dict[str, Any] = field(default_factory=dict)
    sent: bool = False

    def all(self, *kinds: str, talker: str = "GN") -> list[Any]:
        """Those of `talker` first, and then those of the combined solution, GN."""
        found = [each for kind in kinds for each in self.sentences.values() if each.msgID == kind]
        return sorted(found, key=lambda each: (each.talker != talker, each.talker != "GN"))


def parse(frame: bytes) -> Any:
    return NMEAReader.parse(frame[:-2] + frame[-2:].upper() + b"\r\n")


def numbers(sentence: Any, *names: str) -> list[float]:
    """Some fields, or none if any is empty."""
    values: list[Any] = [getattr(sentence, name, "") for name in names]
    return values if all(isinstance(value, int | float) and math.isfinite(value) for value in values) else []


def is_measured(place: Any) -> bool:
    if not numbers(place, "lat", "lon", "alt") or not (place.NS in ("N", "S") and place.EW in ("E", "W")):
        return False
    return place.quality in _MEASURED if place.msgID == "GGA" else bool(set(place.posMode) & set("ADFPRS"))


def is_void(epoch: Epoch, talker: str) -> bool:
    """Whether RMC disowns a talker's fix. Another talker's RMC counts only if that one gives no place."""
    others = {place.talker for place in epoch.all("GGA", "GNS")} - {talker}
    rmc = next((each for each in epoch.all("RMC", talker=talker) if each.talker not in others), None)
    return getattr(rmc, "status", "") == "V" or getattr(rmc, "posMode", "") in ("E", "M")


def are_apart(one: Any, two: Any) -> bool:
    if not (is_measured(one) and is_measured(two)):
        return False
    return bool(math.hypot(one.lat - two.lat, one.lon - two.lon) > _SAME_PLACE_DEG)


def velocity_mps(sentence: Any) -> tuple[float, float, None] | None:
    """NMEA has no vertical speed, and nil says so; 0 would say that the aircraft is level."""
    if getattr(sentence, "status", "A") != "A" or getattr(sentence, "posMode", "") in ("N", "E", "M"):
        return None
    names = ("spd", "cog") if sentence.msgID == "RMC" else ("sogn", "cogt")
    if both := numbers(sentence, *names):
        return level_velocity_mps(both[0] * _KNOT_MPS, both[1])
    # A receiver at rest leaves the course empty.
    return (0.0, 0.0, None) if (numbers(sentence, names[0]) or [1])[0] < 0.2 else None
