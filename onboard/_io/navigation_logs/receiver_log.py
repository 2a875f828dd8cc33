"""A receiver's output, saved to a file. Parsing it is slow, so only the blocks near the pulses are parsed."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain, pairwise
from pathlib import Path

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.navigation_logs.fixes import FixReader
from onboard._io.navigation_logs.readings import Gathering, NavigationLog, columns_of, noting
from onboard._text.decoding import read_pieces
from onboard.wire._messages import SECOND_NS

_BLOCK_BYTES = 1 << 18
_GLIMPSE_BYTES = 600  # of any other block, which carries the date on from day to day
_DAY_S = 86_400
# The hour and the minute of each fix.
_WRITTEN_CLOCKS = [re.compile(each) for each in (rb"GGA,(\d{4})", rb"GNS,(\d{4})", rb"T(\d\d:\d\d):")]
_UBX_CLOCK = re.compile(rb"\xb5\x62\x01\x07.{10}(..)", re.DOTALL)


def read_receiver_log(
    path: Path,
    as_bytes: bool,
    near_ns: int,
    geoid_offset_m: float | None,
    notes: list[str],
    span_ns: tuple[int, int] | None,
) -> NavigationLog:
    """The fixes within a span, and some others. Without `as_bytes`, the file is decoded as text first."""
    reader = FixReader(lambda: near_ns, geoid_offset_m, noting(path, notes))
    gathering, skipped, count = Gathering(), Counter[str](), 0
    for index, (block, following) in enumerate(pairwise(chain(_blocks(path, as_bytes), [b""]))):
        wanted = span_ns is None or _may_reach(block, span_ns) or not (index or following)
        if wanted or not (count and following):
            fixes = [*reader.feed(block), *(() if following else reader.finish())]
        else:
            fixes = [*reader.feed(block[:_GLIMPSE_BYTES]), *reader.interrupt()]
        gathering.add(columns_of(fixes, wire.Gps, count))
        count += len(fixes)
        if wanted or not count:
            skipped += reader.skipped
        reader.skipped.clear()
    causes = ", ".join(f"{number} with {cause}" for cause, number in skipped.most_common())
    if not (count or causes):
        raise OnboardError(
            f"{path} holds no fix: it is not NMEA with GGA sentences and their checksums, UBX with NAV-PVT, "
            "a PX4 or ArduPilot log, RTKLIB's .pos, GPX, or CSV with a header that names lat_deg and "
            "lon_deg, or east_m and north_m"
        )
    if not count:
        raise OnboardError(f"{path} holds no fix ({causes}): it needs 3-D fixes, in GGA or UBX NAV-PVT")
    if causes:
        notes.append(f"{path.name}: messages left out: {causes}")
    return NavigationLog.of({"gps": gathering.joined()})


def _blocks(path: Path, as_bytes: bool) -> Iterator[bytes]:
    if as_bytes:
        with path.open("rb") as file:
            yield from iter(partial(file.read, _BLOCK_BYTES), b"")
    else:
        yield from map(str.encode, read_pieces(path, _BLOCK_BYTES))


def _may_reach(block: bytes, span_ns: tuple[int, int]) -> bool:
    """Whether some fix's time of day is one of the span's."""
    written = {clock for pattern in _WRITTEN_CLOCKS for clock in pattern.findall(block)}
    clocks = {(int(clock[:2]), int(clock[-2:])) for clock in written} | set(_UBX_CLOCK.findall(block))
    # A minute that begins up to a minute before the span reaches into it.
    first_s, last_s = span_ns[0] // SECOND_NS - 60, span_ns[1] // SECOND_NS + 1
    return any((3600 * clock[0] + 60 * clock[1] - first_s) % _DAY_S <= last_s - first_s for clock in clocks)
