"""Fixes from a GNSS receiver's bytes: NMEA 0183, UBX or gpsd's JSON, with anything else in between."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import date, time
from functools import cache, partial
from typing import Any

import msgspec
from pyubx2 import GET, UBXMessage, isvalid_checksum

from onboard import wire
from onboard._io.navigation_logs import nmea
from onboard._io.navigation_logs.geoid import geoid_m
from onboard._io.navigation_logs.readings import level_velocity_mps
from onboard._io.navigation_logs.receiver_choice import UBX, ReceiverChoice
from onboard._text.times import wire_time_ns
from onboard.wire._messages import SECOND_NS

# The libraries' own stream readers trust a damaged length or a missing line end, and then swallow
# the sound messages that follow. So the frames that matter are found here, and parsed there.
_FRAME = re.compile(
    rb"\$[A-Z]{2}(?:GGA|GNS|RMC|VTG|GST|ZDA),[^$*\r\n]{0,200}\*[0-9A-Fa-f]{2}"
    rb"|\xb5\x62\x01\x07(?:\x5c\x00.{94}|\x54\x00.{86})"  # NAV-PVT, which is shorter from a u-blox 7
    rb'|\{"class": ?"TPV"[^{}\n]{0,1980}\}',
    re.DOTALL,
)
_LONGEST_FRAME = 2000
_DAY_NS = 86_400 * SECOND_NS
_GPSD_NOT_MEASURED = {5, 7}  # its statuses for dead reckoning and for a surveyed place


class _GpsdFix(msgspec.Struct, rename="camel"):
    """A TPV report. Before gpsd 3.20 it has only `alt`, which is above sea level."""

    device: str = "gpsd"
    mode: int = 0
    status: int = 1
    time: str = ""
    lat: float | None = None
    lon: float | None = None
    alt_hae: float | None = msgspec.field(name="altHAE", default=None)
    alt_msl: float | None = msgspec.field(name="altMSL", default=None)
    alt: float | None = None
    geoid_sep: float | None = None
    vel_e: float | None = None
    vel_n: float | None = None
    vel_d: float | None = None
    speed: float | None = None
    track: float | None = None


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
        self._near_ns, self._note_once = near_ns, cache(note)
        self._geoid_m = partial(geoid_m, typed_m=geoid_offset_m, note=self._note_once)
        self._date_wait_ns = date_wait_s * SECOND_NS
        self._pending = b""
        self._epoch = nmea.Epoch()
        self._recent_sentences: list[set[str]] = []
        self._dated_ns: int | None = None
        self._undated_since_ns: int | None = None
        self._last_ns = -_DAY_NS
        self._choice = ReceiverChoice(self._note_once)

    def feed(self, data: bytes) -> Iterator[wire.Gps]:
        data, at = self._pending + data, 0
        readers: dict[bytes, Any] = {
            b"$": (nmea.parse, self._sentence),
            b"\xb5": (_parse_pvt, self._pvt),
            b"{": (partial(msgspec.json.decode, type=_GpsdFix), self._tpv),
        }
        while match := _FRAME.search(data, at):
            parse, take = readers[match[0][:1]]
            try:
                message = parse(match[0])
            except Exception:  # each library has several kinds, with no common base
                self.skipped["a bad checksum or field"] += 1
                at = match.start() + 1
                continue
            at = match.end()
            if message is not None:
                yield from take(message)
        self._pending = data[max(at, len(data) - _LONGEST_FRAME) :]

    def finish(self) -> Iterator[wire.Gps]:
        """The fix that was still waiting for more sentences."""
        return self._epoch_fix(self._epoch)

    def interrupt(self) -> Iterator[wire.Gps]:
        """As `finish`, where the bytes that come next do not follow on from the last."""
        yield from self.finish()
        self._pending, self._epoch, self._recent_sentences = b"", nmea.Epoch(), []

    def _pvt(self, pvt: Any) -> Iterator[wire.Gps]:
        if not pvt.gnssFixOk or pvt.invalidLlh or pvt.fixType not in (3, 4):
            self.skipped["no 3-D fix"] += 1
            return
        # Until it has heard the leap seconds, a receiver's UTC may be whole seconds off.
        if not (pvt.validDate and pvt.validTime and pvt.fullyResolved):
            self.skipped["a time that is not yet fully resolved"] += 1
            return
        try:
            t_ns = _utc_ns(date(pvt.year, pvt.month, pvt.day), time(pvt.hour, pvt.min, pvt.second))
        except ValueError:  # also a leap second, which has no place on the wire's clock
            self.skipped["no such time"] += 1
            return
        self._dated_ns = t_ns = t_ns + pvt.nano
        yield from self._checked(
            UBX,
            wire.Gps(
                t_ns=t_ns,
                lat_deg=pvt.lat,
                lon_deg=pvt.lon,
                height_m=pvt.height / 1e3,
                vel_enu_mps=(pvt.velE / 1e3, pvt.velN / 1e3, -pvt.velD / 1e3),
                position_sigma_m=max(pvt.hAcc, pvt.vAcc) / 1e3 or None,
                velocity_sigma_mps=pvt.sAcc / 1e3 or None,
            ),
        )

    def _tpv(self, tpv: _GpsdFix) -> Iterator[wire.Gps]:
        height_m, above_sea_m = tpv.alt_hae, tpv.alt if tpv.alt_msl is None else tpv.alt_msl
        measured = tpv.mode == 3 and tpv.status not in _GPSD_NOT_MEASURED
        if measured and above_sea_m is not None and (height_m is None or tpv.geoid_sep == 0):
            height_m = above_sea_m + self._geoid_m(tpv.geoid_sep)
        if not measured or tpv.lat is None or tpv.lon is None or height_m is None:
            self.skipped["no 3-D fix"] += 1
            return
        try:
            fix = wire.Gps(t_ns=wire_time_ns(tpv.time), lat_deg=tpv.lat, lon_deg=tpv.lon, height_m=height_m)
        except ValueError:
            self.skipped["no such time"] += 1
            return
        # Its `climb` may be only the difference of two heights, so it is not used.
        if tpv.vel_e is not None and tpv.vel_n is not None:
            fix.vel_enu_mps = tpv.vel_e, tpv.vel_n, None if tpv.vel_d is None else -tpv.vel_d
        elif tpv.speed is not None and tpv.track is not None:
            fix.vel_enu_mps = level_velocity_mps(tpv.speed, tpv.track)
        yield from self._checked(tpv.device, fix)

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
            self._epoch = nmea.Epoch(clock)
        if getattr(sentence, "status", "") == "A" and isinstance(getattr(sentence, "date", ""), date):
            self._dated_ns = _utc_ns(sentence.date, clock)
        first = self._epoch.sentences.setdefault(sentence.talker + sentence.msgID, sentence)
        if first is not sentence and sentence.msgID == "GGA" and nmea.are_apart(first, sentence):
            self._note_once(
                "two places come for one time, as from two receivers, and only the first is used: let one "
                "alone speak"
            )
        # Nothing marks an epoch's end, and waiting for the next would make each fix a whole interval late.
        usual = set.intersection(*self._recent_sentences) if self._recent_sentences else set()
        if any(name[2:] in ("GGA", "GNS") for name in usual) and usual <= set(self._epoch.sentences):
            yield from self._epoch_fix(self._epoch)

    def _epoch_fix(self, epoch: nmea.Epoch) -> Iterator[wire.Gps]:
        if epoch.sent or epoch.clock is None:
            return
        epoch.sent = True
        places = epoch.all("GGA", "GNS")
        measured = [
            place for place in places if nmea.is_measured(place) and not nmea.is_void(epoch, place.talker)
        ]
        if not measured:
            if places or self._recent_sentences:  # the first epoch may have been joined halfway
                self.skipped["no 3-D fix" if places else "no GGA sentence, so no height"] += 1
            return
        place = min(measured, key=lambda each: (each.talker != "GN", each.talker != self._choice.source))
        if (t_ns := self._time_ns(epoch.clock)) is None:
            return
        own = partial(epoch.all, talker=place.talker)
        errors = (nmea.numbers(gst, "stdLat", "stdLong", "stdAlt") for gst in own("GST"))
        yield from self._checked(
            place.talker,
            wire.Gps(
                t_ns=t_ns,
                lat_deg=place.lat,
                lon_deg=place.lon,
                height_m=place.alt + self._geoid_m(next(iter(nmea.numbers(place, "sep")), None)),
                vel_enu_mps=next(filter(None, map(nmea.velocity_mps, own("RMC", "VTG"))), None),
                position_sigma_m=max(next(filter(None, errors), [0.0])) or None,
            ),
        )
        for other in measured if place.talker == self._choice.source else ():
            if other.talker != place.talker and nmea.are_apart(place, other):
                self._choice.name_rival(other.talker)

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

    def _checked(self, source: str, fix: wire.Gps) -> Iterator[wire.Gps]:
        try:
            wire.decode(wire.encode(fix))
        except (wire.WireError, OverflowError):
            self.skipped["an impossible value"] += 1
            return
        # A fix within a few milliseconds of the last is the same epoch, in another protocol.
        if self._choice.admits(source, fix.t_ns) and abs(fix.t_ns - self._last_ns) >= 4_000_000:
            self._last_ns = fix.t_ns
            yield fix


def _parse_pvt(frame: bytes) -> Any:
    if not isvalid_checksum(frame):
        raise ValueError("the checksum is wrong")
    payload = frame[6:-2]
    # The short form is the long one up to its last 6 bytes, which are reserved.
    return UBXMessage(
        b"\x01", b"\x07", GET, payload=payload if len(payload) == 92 else payload[:78] + bytes(14)
    )


def _utc_ns(day: date, clock: Any) -> int:
    return (day - date(1970, 1, 1)).days * _DAY_NS + _clock_ns(clock)


def _clock_ns(clock: Any) -> int:
    return ((clock.hour * 60 + clock.minute) * 60 + clock.second) * SECOND_NS + clock.microsecond * 1000
