"""Fixes from a GNSS receiver's bytes: NMEA 0183, UBX, or both, with anything else in between."""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date, time
from functools import cache
from typing import Any

from pynmeagps import NMEAReader
from pyubx2 import UBXReader

from onboard import wire
from onboard.wire._messages import SECOND_NS

# The libraries' own stream readers trust a damaged length or a missing line end, and then swallow
# the sound messages that follow. So the frames that matter are found here, and parsed there.
_FRAME = re.compile(
    rb"\$[A-Z]{2}(?:GGA|GNS|RMC|VTG|GST|ZDA),[^$*\r\n]{0,200}\*[0-9A-Fa-f]{2}"
    rb"|\xb5\x62\x01\x07\x5c\x00.{94}",  # NAV-PVT
    re.DOTALL,
)
_LONGEST_FRAME = 220
_DAY_NS = 86_400 * SECOND_NS
_KNOT_MPS = 1852 / 3600
# GGA's qualities that are measurements: not "none", "dead reckoning" or "typed in". 8 is a simulator's.
_MEASURED = {1, 2, 3, 4, 5, 8, 9}


@dataclass
class _NmeaEpoch:
    """The sentences with one time of day, by talker and kind."""

    clock: time | None = None
    sentences: dict[str, Any] = field(default_factory=dict)
    sent: bool = False

    def all(self, *kinds: str) -> list[Any]:
        """The combined solution, GN, goes before one constellation's."""
        found = [each for kind in kinds for each in self.sentences.values() if each.msgID == kind]
        return sorted(found, key=lambda each: each.talker != "GN")


class FixReader:
    """Turns bytes, in pieces of any size, into `gps` messages with heights above the ellipsoid.

    Args:
        near_ns: Some time within 12 hours of the fixes, for sentences that carry no date.
        geoid_offset_m: The geoid's height, for a receiver that does not state it.
        note: Told of each assumption, once.
        date_wait_s: How long to wait for the receiver's own date before using `near_ns`.

    Attributes:
        skipped: How many messages gave no fix, by cause.
    """

    def __init__(
        self,
        near_ns: Callable[[], int],
        geoid_offset_m: float | None,
        note: Callable[[str], None],
        date_wait_s: float = 0.0,
    ) -> None:
        self.skipped: Counter[str] = Counter()
        self._near_ns, self._geoid_offset_m = near_ns, geoid_offset_m
        self._note_once = cache(note)
        self._date_wait_ns = date_wait_s * SECOND_NS
        self._pending = b""
        self._epoch = _NmeaEpoch()
        self._recent_sentences: list[set[str]] = []
        self._dated_ns: int | None = None
        self._undated_since_ns: int | None = None
        self._last_ns = self._last_ubx_ns = -_DAY_NS

    def feed(self, data: bytes) -> Iterator[wire.Gps]:
        data, at = self._pending + data, 0
        while match := _FRAME.search(data, at):
            frame = match[0]
            try:
                if frame.startswith(b"$"):
                    message = NMEAReader.parse(frame[:-2] + frame[-2:].upper() + b"\r\n")
                else:
                    message = UBXReader.parse(frame)
            except Exception:  # each library has several kinds, with no common base
                self.skipped["a bad checksum or field"] += 1
                at = match.start() + 1
                continue
            at = match.end()
            if message is not None:
                yield from self._sentence(message) if frame.startswith(b"$") else self._pvt(message)
        self._pending = data[max(at, len(data) - _LONGEST_FRAME) :]

    def finish(self) -> Iterator[wire.Gps]:
        """The fix that was still waiting for more sentences."""
        return self._epoch_fix(self._epoch)

    def _pvt(self, pvt: Any) -> Iterator[wire.Gps]:
        valid = pvt.gnssFixOk and pvt.validDate and pvt.validTime and not pvt.invalidLlh
        if not valid or pvt.fixType not in (3, 4):
            self.skipped["no 3-D fix"] += 1
            return
        try:
            t_ns = _utc_ns(date(pvt.year, pvt.month, pvt.day), time(pvt.hour, pvt.min, pvt.second))
        except ValueError:  # also a leap second, which has no place on the wire's clock
            self.skipped["no such time"] += 1
            return
        self._dated_ns = self._last_ubx_ns = t_ns = t_ns + pvt.nano
        yield from self._checked(
            wire.Gps(
                t_ns=t_ns,
                lat_deg=pvt.lat,
                lon_deg=pvt.lon,
                height_m=pvt.height / 1e3,
                vel_enu_mps=(pvt.velE / 1e3, pvt.velN / 1e3, -pvt.velD / 1e3),
                position_sigma_m=max(pvt.hAcc, pvt.vAcc) / 1e3 or None,
                velocity_sigma_mps=pvt.sAcc / 1e3 or None,
            )
        )

    def _sentence(self, sentence: Any) -> Iterator[wire.Gps]:
        clock = getattr(sentence, "time", None)
        if sentence.msgID != "VTG" and not isinstance(clock, time):
            self.skipped["no 3-D fix"] += sentence.msgID == "GGA"
            return
        if sentence.msgID == "ZDA":  # its time is when it was sent, not the fix's
            with contextlib.suppress(AttributeError, TypeError, ValueError, OverflowError):
                self._dated_ns = _utc_ns(date(sentence.year, sentence.month, sentence.day), clock)
            return
        if clock is not None and clock != self._epoch.clock:
            yield from self._epoch_fix(self._epoch)
            if self._epoch.clock is not None:
                self._recent_sentences = [*self._recent_sentences[-1:], set(self._epoch.sentences)]
            self._epoch = _NmeaEpoch(clock)
        if getattr(sentence, "status", "") == "A" and isinstance(getattr(sentence, "date", ""), date):
            self._dated_ns = _utc_ns(sentence.date, clock)
        self._epoch.sentences.setdefault(sentence.talker + sentence.msgID, sentence)
        # Nothing marks an epoch's end, and waiting for the next would make each fix a whole interval late.
        usual = set.intersection(*self._recent_sentences) if self._recent_sentences else set()
        if any(name[2:] in ("GGA", "GNS") for name in usual) and usual <= set(self._epoch.sentences):
            yield from self._epoch_fix(self._epoch)

    def _epoch_fix(self, epoch: _NmeaEpoch) -> Iterator[wire.Gps]:
        if epoch.sent or epoch.clock is None:
            return
        epoch.sent = True
        places = epoch.all("GGA", "GNS")
        place = next(filter(_measured, places), None)
        if place is None:
            self.skipped["no 3-D fix" if places else "no GGA sentence, so no height"] += 1
            return
        t_ns = self._time_ns(epoch.clock)
        # UBX has the vertical speed and finer figures, so it wins while the receiver sends both.
        if t_ns is None or abs(t_ns - self._last_ubx_ns) < 1.5 * SECOND_NS:
            return
        errors = (_numbers(gst, "stdLat", "stdLong", "stdAlt") for gst in epoch.all("GST"))
        yield from self._checked(
            wire.Gps(
                t_ns=t_ns,
                lat_deg=place.lat,
                lon_deg=place.lon,
                height_m=place.alt + self._geoid_m(place),
                vel_enu_mps=next(filter(None, map(_velocity_mps, epoch.all("RMC", "VTG"))), None),
                position_sigma_m=max(next(filter(None, errors), [0.0])) or None,
            )
        )

    def _time_ns(self, clock: time) -> int | None:
        """The instant with this time of day that is nearest the last one known, across midnight too."""
        near_ns = self._near_ns() if self._dated_ns is None else self._dated_ns
        t_ns = near_ns + (_clock_ns(clock) - near_ns + _DAY_NS // 2) % _DAY_NS - _DAY_NS // 2
        if self._dated_ns is None:
            self._undated_since_ns = self._undated_since_ns or t_ns
            if abs(t_ns - self._undated_since_ns) < self._date_wait_ns:
                self.skipped["no date yet"] += 1
                return None
            self._note_once(
                "the first fixes carry no date (RMC or ZDA would give it), so the nearest day is taken"
            )
        self._dated_ns = t_ns
        return t_ns

    def _geoid_m(self, place: Any) -> float:
        if separation := _numbers(place, "sep"):
            return separation[0]
        if self._geoid_offset_m is None:
            self._note_once(
                "the receiver gives heights above sea level but not the geoid's height, so they may be "
                "100 m off the ellipsoid's: give --geoid-offset"
            )
        return self._geoid_offset_m or 0.0

    def _checked(self, fix: wire.Gps) -> Iterator[wire.Gps]:
        if abs(fix.t_ns - self._last_ns) < 4_000_000:  # the same epoch, in the other protocol
            return
        try:
            wire.decode(wire.encode(fix))
        except (wire.WireError, OverflowError):
            self.skipped["an impossible value"] += 1
            return
        self._last_ns = fix.t_ns
        yield fix


def _utc_ns(day: date, clock: Any) -> int:
    return (day - date(1970, 1, 1)).days * _DAY_NS + _clock_ns(clock)


def _clock_ns(clock: Any) -> int:
    return ((clock.hour * 60 + clock.minute) * 60 + clock.second) * SECOND_NS + clock.microsecond * 1000


def _numbers(sentence: Any, *names: str) -> list[float]:
    """Some fields, or none if any is empty."""
    values: list[Any] = [getattr(sentence, name, "") for name in names]
    return values if all(isinstance(value, int | float) and math.isfinite(value) for value in values) else []


def _measured(place: Any) -> bool:
    if not _numbers(place, "lat", "lon", "alt") or not (place.NS in ("N", "S") and place.EW in ("E", "W")):
        return False
    return place.quality in _MEASURED if place.msgID == "GGA" else bool(set(place.posMode) & set("ADFPRS"))


def _velocity_mps(sentence: Any) -> tuple[float, float, None] | None:
    """NMEA has no vertical speed, and nil says so; 0 would say that the aircraft is level."""
    if getattr(sentence, "status", "A") != "A" or getattr(sentence, "posMode", "") in ("N", "E", "M"):
        return None
    names = ("spd", "cog") if sentence.msgID == "RMC" else ("sogn", "cogt")
    if both := _numbers(sentence, *names):
        speed_mps, course_rad = both[0] * _KNOT_MPS, math.radians(both[1])
        return speed_mps * math.sin(course_rad), speed_mps * math.cos(course_rad), None
    # A receiver at rest leaves the course empty.
    return (0.0, 0.0, None) if (_numbers(sentence, names[0]) or [1])[0] < 0.2 else None
