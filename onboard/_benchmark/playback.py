"""Flights that the simulator made beforehand, to be sent at no cost but the sending."""

import hashlib
import heapq
import itertools
import math
import mmap
import struct
import subprocess
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from onboard import OnboardError, __version__
from onboard._geometry.earth import curvature_radius_m
from onboard._qualification.trial import last_line
from onboard._runtime.processes import python

_MAGIC, _RECORD = b"SARFRAMES 1\n", struct.Struct("<dIII")
_LEAD_S, _FIX_S, _FIX_LATE_S, _PROMPT_FIX_S, _ALTIMETER_S = 1.0, 0.05, 0.1, 0.01, 0.1


@dataclass(frozen=True)
class Workload:
    """A scenario that the simulator ships, with keys changed as by its --set."""

    base: str
    keys: dict[str, Any]

    def changed(self, keys: dict[str, Any]) -> "Workload":
        return Workload(self.base, self.keys | keys)


class ScheduledMessage(NamedTuple):
    """A wire message, due so many seconds after the first pulse."""

    due_s: float
    topic: bytes
    header: dict[str, Any]
    array: memoryview | None = None

    @property
    def last_pulse_ns(self) -> int | None:
        """None unless it holds pulses. A processed block's header is its time and its frame, `packed`."""
        return self.header["pulse_t_ns"][-1] if self.topic == b"pulses" else self.header.get("last_pulse_ns")

    def frames(self, **more: Any) -> list[Any]:
        if "packed" in self.header:
            return [self.topic, self.header["packed"], self.array or b""]
        frames = [self.topic, msgspec.msgpack.encode(self.header | more)]
        return frames if self.array is None else [*frames, self.array]


def simulate(workload: Workload, folder: Path) -> Path:
    """The file of a flight, which is made unless `folder` holds it. Its truth is beside it, as .json."""
    settings = [word for key, value in workload.keys.items() for word in ("--set", f"{key}={value}")]
    digest = hashlib.sha256(repr([__version__, settings]).encode()).hexdigest()[:12]
    path = folder / f"{workload.base}-{digest}.frames"
    if not (path.is_file() and path.with_suffix(".json").is_file()):
        files = ["--out", str(path), "--truth", str(path.with_suffix(".json")), "--overwrite"]
        command = python("simulator", "fly", workload.base, *settings, *files, "--quiet")
        if (done := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
            raise OnboardError(f"no echoes were made: {last_line(done.stderr, done.returncode)}")
    return path


def write(messages: Iterable[ScheduledMessage], path: Path) -> None:
    with path.open("wb") as file:
        file.write(_MAGIC)
        for due_s, topic, header, array in messages:
            frames = topic, msgspec.msgpack.encode(header), array or b""
            file.writelines([_RECORD.pack(due_s, *map(len, frames)), *frames])


def is_saved_flight(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def read(path: Path) -> list[ScheduledMessage]:
    """The arrays stay in the file, whose pages are all mapped before this returns."""
    messages = []
    try:
        with path.open("rb") as file:
            content, at = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)), len(_MAGIC)
        while content[: len(_MAGIC)] == _MAGIC and at < len(content):
            due_s, *sizes = _RECORD.unpack_from(content, at)
            edges = list(itertools.accumulate(sizes, initial=at + _RECORD.size))
            topic, header, array = (content[start:stop] for start, stop in itertools.pairwise(edges))
            fields = msgspec.msgpack.decode(header)
            messages.append(ScheduledMessage(due_s, bytes(topic), fields, array or None))
            at = edges[-1]
    except (ValueError, struct.error, msgspec.DecodeError):
        messages = []
    if not messages or messages[-1].topic != b"end":
        raise OnboardError(f"{path} is damaged: delete it, and it will be made again")
    np.frombuffer(content, np.uint8)[:: mmap.PAGESIZE].sum()
    return messages


def pulse_rate_hz(messages: list[ScheduledMessage]) -> float:
    times_ns = [t_ns for each in messages if each.topic == b"pulses" for t_ns in each.header["pulse_t_ns"]]
    return 1e9 * (len(times_ns) - 1) / (times_ns[-1] - times_ns[0])


def looped(
    messages: list[ScheduledMessage], duration_s: float, prompt: bool = False
) -> Iterator[ScheduledMessage]:
    """A flight of any length from a short one that goes due north in calm air, with perfect navigation.

    Its echoes repeat, while the clock and the aircraft go on. The image is worthless, but takes the same
    work. Fixes come at 20 Hz and 100 ms late or, if `prompt`, at 100 Hz and at once.
    """
    first = {each.topic: each for each in reversed(messages)}
    start_ns, fix = first[b"pulses"].header["t_ns"], first[b"gps"].header

    def repeated(topic: bytes, interval_s: float, late_s: float = 0.0) -> Iterator[ScheduledMessage]:
        for seq in range(math.ceil((duration_s + 2 * _LEAD_S) / interval_s)):
            t_s = seq * interval_s - _LEAD_S
            header = first[topic].header | {"seq": seq, "t_ns": start_ns + round(t_s * 1e9)}
            if topic == b"gps":
                header["lat_deg"] = _latitude_deg(fix, header["t_ns"])
            yield ScheduledMessage(t_s + late_s, topic, header)

    navigation = (
        repeated(b"radar", 1),
        repeated(b"gps", _PROMPT_FIX_S) if prompt else repeated(b"gps", _FIX_S, _FIX_LATE_S),
        repeated(b"altimeter", _ALTIMETER_S),
    )
    pulses = itertools.takewhile(lambda each: each.due_s <= duration_s, _endless_pulses(messages))
    for last in heapq.merge(*navigation, pulses, key=lambda each: each.due_s):
        yield last
    yield ScheduledMessage(last.due_s, b"end", {"v": 1, "seq": 0, "t_ns": start_ns + round(last.due_s * 1e9)})


def _latitude_deg(fix: dict[str, Any], t_ns: int) -> float:
    flown_m, lat_deg = fix["vel_enu_mps"][1] * (t_ns - fix["t_ns"]) * 1e-9, fix["lat_deg"]
    for _ in range(2):  # the second time, with the radius halfway
        radius_m = curvature_radius_m((fix["lat_deg"] + lat_deg) / 2, 0.0) + fix["height_m"]
        lat_deg = fix["lat_deg"] + math.degrees(flown_m / radius_m)
    return lat_deg


def _endless_pulses(messages: list[ScheduledMessage]) -> Iterator[ScheduledMessage]:
    batches = [each for each in messages if each.topic == b"pulses"]
    count = sum(len(each.header["pulse_t_ns"]) for each in batches)
    period_s = count / pulse_rate_hz(batches)
    for seq, (due_s, topic, header, array) in enumerate(itertools.cycle(batches)):
        lap = seq // len(batches)
        later_ns = round(lap * period_s * 1e9)
        times_ns = [t_ns + later_ns for t_ns in header["pulse_t_ns"]]
        moved = {"seq": seq, "first": header["first"] + lap * count, "t_ns": times_ns[0]}
        moved["pulse_t_ns"] = times_ns
        yield ScheduledMessage(due_s + lap * period_s, topic, header | moved, array)
