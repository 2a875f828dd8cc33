"""The headers of GNU Radio's File Meta Sink, which lie between segments of samples or in FILE.hdr.

A header is a serialised dictionary of 149 bytes, then another of extras. A segment begins every million
samples or so, and wherever the radio tags the stream, as it does with the time after an overflow.
"""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from onboard._errors import OnboardError
from onboard._io.sources.sample_file import HeldSamples, SampleFile
from onboard.wire._messages import LATEST_NS, SECOND_NS

_HEADER_BYTES = 149
# Each key's tag, and the layout of what follows it.
_KEYS = {
    "rx_rate": (b"\x04", ">d"),
    "rx_time": (b"\x0c", ">5xQxd"),
    "type": (b"\x03", ">i"),
    "cplx": (b"", ">B"),
    "strt": (b"\x0b", ">Q"),
    "bytes": (b"\x0b", ">Q"),
}
_TYPES = {0: "i8", 1: "i16", 2: "i32", 3: "i32", 5: "f32", 6: "f64"}
_FREQUENCY = re.compile(rb"\x02\0\x07rx_freq\x04(.{8})", re.DOTALL)
_EARLIEST_DATE_NS = 10**18  # in 2001: an earlier time counts from when the radio was switched on


class _Segment(NamedTuple):
    rate_hz: float
    t_ns: int
    format: str
    sample_bytes: int
    header_bytes: int
    data_bytes: int
    carrier_hz: float | None = None


def has_headers(path: Path) -> bool:
    for each in filter(Path.is_file, (path, Path(f"{path}.hdr"))):
        with each.open("rb") as file:
            if _segment(file.read(_HEADER_BYTES)):
                return True
    return False


def read_headers(data: SampleFile) -> None:
    """Fill in what the headers say of `data`, for which `has_headers` holds."""
    placed = [
        (byte, segment) for byte, segment in _segments(data) if segment.data_bytes >= segment.sample_bytes
    ]
    if not placed:
        raise OnboardError(f"{data.path} holds GNU Radio's headers, but no samples")
    first, data.stretches = placed[0][1], []
    if any((each.rate_hz, each.format) != (first.rate_hz, first.format) for _, each in placed):
        raise OnboardError(f"{data.path} changes its sample rate or its format: split it there")
    if len({each.carrier_hz for _, each in placed} - {None}) > 1:
        raise OnboardError(f"{data.path} changes its frequency: split it there")
    stop, last_ns = 0, -1
    for byte, segment in placed:
        # A tag of another kind begins a segment too, but leaves the last one's time in its header.
        start = round((segment.t_ns - first.t_ns) * first.rate_hz / SECOND_NS)
        if segment.t_ns < last_ns:
            raise OnboardError(f"{data.path}: its rx_time steps back at byte {byte:,}: split it there")
        start, last_ns = start if start > stop + 1 else stop, segment.t_ns
        stop = start + segment.data_bytes // segment.sample_bytes
        data.stretches.append(HeldSamples(start, stop, byte))
    data.format, data.stated_by = first.format, "GNU Radio"
    stated = {"sample_rate_hz": first.rate_hz, "carrier_hz": first.carrier_hz}
    data.radar = {key: value for key, value in stated.items() if value}
    data.start_ns = first.t_ns if _EARLIEST_DATE_NS < first.t_ns < LATEST_NS else None


def _segments(data: SampleFile) -> Iterator[tuple[int, _Segment]]:
    """Each with its first sample's byte. The last has no size if the flowgraph was killed."""
    with data.path.open("rb") as file:
        attached = bool(_segment(file.read(_HEADER_BYTES)))
    path = data.path if attached else Path(f"{data.path}.hdr")
    at, byte, size = 0, 0, path.stat().st_size
    with path.open("rb") as file:
        while at + _HEADER_BYTES <= size:
            file.seek(at)
            if not (segment := _segment(file.read(_HEADER_BYTES))):
                raise OnboardError(f"{path} is damaged: GNU Radio's header is missing at byte {at:,}")
            tuned = _FREQUENCY.search(file.read(min(segment.header_bytes - _HEADER_BYTES, 1 << 16)))
            at += segment.header_bytes
            byte, length = at if attached else byte, segment.data_bytes
            if not length and not _segment(file.read(_HEADER_BYTES)):
                length = data.end_byte
            length = max(min(length, data.end_byte - byte), 0)
            carrier_hz = struct.unpack(">d", tuned[1])[0] if tuned else None
            yield byte, segment._replace(data_bytes=length, carrier_hz=carrier_hz)
            at, byte = at + length * attached, byte + length


def _segment(header: bytes) -> _Segment | None:
    values: dict[str, Any] = {}
    for key, (tag, layout) in _KEYS.items():
        _, found, rest = header.partition(b"\x02" + struct.pack(">H", len(key)) + key.encode() + tag)
        if not found or len(rest) < struct.calcsize(layout):
            return None
        values[key] = struct.unpack_from(layout, rest)
    (seconds, fraction), (rate_hz,), (strt,) = values["rx_time"], values["rx_rate"], values["strt"]
    part, parts = _TYPES.get(values["type"][0]), 1 if values["cplx"][0] else 2  # the tag of true is 0
    if not (part and 0 < rate_hz < 1e12 and abs(fraction) < 1e9 and strt >= _HEADER_BYTES):
        return None
    t_ns, name = seconds * SECOND_NS + round(fraction * SECOND_NS), "rc"[parts - 1] + part
    return _Segment(rate_hz, t_ns, name, parts * int(part[1:]) // 8, strt, values["bytes"][0])
