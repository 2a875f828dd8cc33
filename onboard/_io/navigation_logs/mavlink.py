"""An autopilot's position and orientation from MAVLink 1 or 2, live or in a ground station's `.tlog`.

GLOBAL_POSITION_INT and ATTITUDE are stamped with the boot clock, and SYSTEM_TIME relates that to UTC.
GPS_RAW_INT gives the geoid's height, and stands in for a position that is not streamed. Nothing is sent.
"""

import math
import re
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.navigation_logs.autopilot import EXTRA, FUSED_SIGMAS
from onboard._io.navigation_logs.geoid import geoid_m
from onboard._io.navigation_logs.readings import NavigationLog, columns_of, level_velocity_mps, noting
from onboard.wire._messages import LATEST_NS, SECOND_NS

HEARTBEAT = re.compile(rb"(?s)\xfe\x09...\0.{8}\x03|\xfd\x09[\0\x01]\0...\0\0\0.{8}\x03")
TLOG = re.compile(rb"(?s)\0[\x03-\x0e].{6}[\xfd\xfe]")  # microseconds since 1970, and a frame
STREAMS = "have the autopilot stream GLOBAL_POSITION_INT, ATTITUDE, SYSTEM_TIME and GPS_RAW_INT"
# The library's stream reader trusts a damaged length, so the four messages are found here and parsed there.
_HEADER = re.compile(
    rb"(?s)\xfe[\x0c-\x40]...[\x02\x18\x1e\x21]|\xfd[\x01-\x40][\0\x01]....[\x02\x18\x1e\x21]\0\0"
)
_STAMP_BYTES, _LONGEST_FRAME = 8, 100
_WAIT_NS = 4 * SECOND_NS  # for the messages that come only once a second
_STEP_NS = SECOND_NS // 4
_EARLIEST_NS = 10**18  # before 2001, a clock has not been set
_MOST_HELD, _MOST_SENDERS = 4000, 16

Reading = wire.Gps | wire.Orientation


@cache
def _decoder() -> Callable[[bytearray], Any]:
    from pymavlink.dialects.v20.common import MAVLink

    return MAVLink(None).decode


class _Vehicle:
    """One sender's messages. They are held at first, until its clock and its geoid are known."""

    def __init__(self, geoid_offset_m: float | None, note: Callable[[str], None]) -> None:
        self._geoid_offset_m, self._note = geoid_offset_m, note
        self._held: deque[tuple[Any, int]] = deque(maxlen=_MOST_HELD)
        self._boot_ns, self._placed_ns, self._is_fused = 0, -1, False
        self._offset_ns: int | None = None  # UTC less the boot clock
        self._offsets_heard = 0
        self._arrival_offset_ns: int | None = None
        self._fix: Any = None

    def take(self, message: Any, arrived_ns: int | None) -> Iterator[Reading]:
        kind = message.get_type()
        if kind == "GPS_RAW_INT":
            if not 3 <= message.fix_type <= 8:
                return
            self._fix = message
        else:
            yield from self._tick(message.time_boot_ms * 1_000_000, arrived_ns)
        if kind == "SYSTEM_TIME":
            self._set_clock(message.time_unix_usec * 1000)
        elif kind == "ATTITUDE" or message.lat or message.lon:
            self._held.append((message, self._boot_ns))
            self._is_fused |= kind == "GLOBAL_POSITION_INT"
            if kind != "ATTITUDE" and self._placed_ns < 0:
                self._placed_ns = self._boot_ns
        known = self._is_fused and self._offset_ns is not None and self._fix is not None
        if known or 0 <= self._placed_ns < self._boot_ns - _WAIT_NS:
            yield from self.flush()

    def flush(self) -> Iterator[Reading]:
        offset_ns = self._arrival_offset_ns if self._offset_ns is None else self._offset_ns
        if self._placed_ns < 0 or offset_ns is None:
            return
        if self._offset_ns is None:
            self._note(
                "the autopilot gives no date, so its messages are dated by their arrival, which may be "
                "seconds off: have it stream SYSTEM_TIME"
            )
        while self._held:
            message, heard_ns = self._held.popleft()
            if reading := self._reading(message, heard_ns, offset_ns):
                with suppress(wire.WireError):
                    wire.decode(wire.encode(reading))
                    yield reading

    def _tick(self, boot_ns: int, arrived_ns: int | None) -> Iterator[Reading]:
        if boot_ns < self._boot_ns - _WAIT_NS:  # it has started again
            yield from self.flush()
            self._held.clear()
            self._placed_ns, self._offset_ns, self._arrival_offset_ns = -1, None, None
        self._boot_ns = boot_ns
        if arrived_ns is not None:  # the quickest message was the least delayed
            self._arrival_offset_ns = min(arrived_ns - boot_ns, self._arrival_offset_ns or LATEST_NS)

    def _set_clock(self, utc_ns: int) -> None:
        """The boot clock is sent in whole milliseconds, so the offset is a fading mean."""
        if not _EARLIEST_NS < utc_ns < LATEST_NS:
            return
        offset_ns = utc_ns - self._boot_ns
        if self._offset_ns is None or abs(offset_ns - self._offset_ns) > _STEP_NS:
            self._offset_ns, self._offsets_heard = offset_ns, 0
        self._offsets_heard = min(self._offsets_heard + 1, 10)
        self._offset_ns += (offset_ns - self._offset_ns) // self._offsets_heard

    def _reading(self, message: Any, heard_ns: int, offset_ns: int) -> Reading | None:
        kind, t_ns = message.get_type(), heard_ns + offset_ns
        if kind == "ATTITUDE":
            roll_deg, pitch_deg, yaw_deg = map(math.degrees, (message.roll, message.pitch, message.yaw))
            return wire.Orientation(
                t_ns=t_ns, roll_deg=roll_deg, pitch_deg=pitch_deg, heading_deg=yaw_deg % 360
            )
        if kind == "GPS_RAW_INT" and self._is_fused:
            return None
        # MAVLink 1 has no alt_ellipsoid, and a receiver that does not know it leaves 0.
        stated_m = (
            (self._fix.alt_ellipsoid - self._fix.alt) / 1e3 if self._fix and self._fix.alt_ellipsoid else None
        )
        height_m = message.alt / 1e3 + geoid_m(stated_m, self._geoid_offset_m, self._note)
        fix = wire.Gps(t_ns=t_ns, lat_deg=message.lat / 1e7, lon_deg=message.lon / 1e7, height_m=height_m)
        if kind == "GLOBAL_POSITION_INT":
            fix.vel_enu_mps = message.vy / 100, message.vx / 100, -message.vz / 100
            return replace(fix, **FUSED_SIGMAS)
        self._note(f"the autopilot's own position does not come, so the receiver's fixes are used: {STREAMS}")
        if stamp_ns := message.time_usec * 1000:  # since 1970 or since the boot, as the autopilot likes
            fix.t_ns = min(stamp_ns if stamp_ns > _EARLIEST_NS else stamp_ns + offset_ns, LATEST_NS + 1)
        if 65_535 not in (message.vel, message.cog):
            fix.vel_enu_mps = level_velocity_mps(message.vel / 100, message.cog / 100)
        return fix


class MavlinkReader:
    """Turns bytes, in pieces of any size, into `gps` and `orientation` messages.

    Gimbals, cameras and other vehicles speak on the same link. The first sender with a position is followed.

    Args:
        now_ns: The time of arrival. Without it, each frame is taken to follow a `.tlog`'s stamp.
        note: Told of each assumption, once.

    Attributes:
        heard: How many messages of each kind have come.
    """

    def __init__(
        self, now_ns: Callable[[], int] | None, geoid_offset_m: float | None, note: Callable[[str], None]
    ) -> None:
        self.heard: Counter[str] = Counter()
        self._now_ns, self._note = now_ns, cache(note)
        self._vehicles: dict[tuple[int, int], _Vehicle] = defaultdict(
            partial(_Vehicle, geoid_offset_m, self._note)
        )
        self._followed: tuple[int, int] | None = None
        self._pending = b""
        self._last_ns: dict[str, int] = {}

    def feed(self, data: bytes) -> Iterator[Reading]:
        for message, arrived_ns in self._messages(data):
            kind, sender = message.get_type(), (message.get_srcSystem(), message.get_srcComponent())
            self.heard[kind] += 1
            placed = (
                kind.startswith("G") and (message.lat or message.lon) and getattr(message, "fix_type", 3) >= 3
            )
            if placed and self._followed is None:
                self._followed = sender
            elif placed and self._followed and sender[0] != self._followed[0]:
                self._note(f"several vehicles speak, and only system {self._followed[0]} is followed")
            if sender == self._followed or (self._followed is None and len(self._vehicles) < _MOST_SENDERS):
                yield from filter(self._is_new, self._vehicles[sender].take(message, arrived_ns))

    def finish(self) -> Iterator[Reading]:
        if self._followed:
            yield from filter(self._is_new, self._vehicles[self._followed].flush())

    def _is_new(self, reading: Reading) -> bool:
        """A message comes twice over two links, and a fix is streamed faster than it is measured."""
        last_ns, self._last_ns[reading.topic] = self._last_ns.get(reading.topic, 0), reading.t_ns
        return abs(reading.t_ns - last_ns) > SECOND_NS // 1000

    def _messages(self, data: bytes) -> Iterator[tuple[Any, int | None]]:
        data, at, taken = self._pending + data, 0, 0
        while match := _HEADER.search(data, at):
            start, at = match.start(), match.start() + 1
            signed = data[start] == 0xFD and data[start + 2]
            end = match.end() + data[start + 1] + 2 + 13 * signed
            decode = _decoder()
            try:
                message = decode(bytearray(data[start:end]))
            except Exception:  # a bad checksum, or the rest is yet to come
                continue
            at = taken = end
            stamp_ns = 1000 * int.from_bytes(data[max(start - _STAMP_BYTES, 0) : start])
            stamped = _EARLIEST_NS < stamp_ns < LATEST_NS
            yield message, self._now_ns() if self._now_ns else stamp_ns if stamped else None
        self._pending = data[max(taken, len(data) - _LONGEST_FRAME) :]


def is_installed() -> bool:
    return find_spec("pymavlink") is not None


def read_tlog(path: Path, geoid_offset_m: float | None, notes: list[str]) -> NavigationLog:
    if not is_installed():
        raise OnboardError(f"{path} is a MAVLink log, which needs pymavlink: {EXTRA}")
    reader = MavlinkReader(None, geoid_offset_m, noting(path, notes))
    with path.open("rb") as file:
        readings = [each for block in iter(partial(file.read, 1 << 18), b"") for each in reader.feed(block)]
    readings += reader.finish()
    if not (fixes := [each for each in readings if isinstance(each, wire.Gps)]):
        heard = ", ".join(f"{count:,} {kind}" for kind, count in reader.heard.items()) or "none of them"
        raise OnboardError(f"{path} is a MAVLink log with no dated 3-D position: {STREAMS} (it has {heard})")
    angles = [each for each in readings if isinstance(each, wire.Orientation)]
    return NavigationLog.of(
        {"gps": columns_of(fixes, wire.Gps), "orientation": columns_of(angles, wire.Orientation)}
    )
