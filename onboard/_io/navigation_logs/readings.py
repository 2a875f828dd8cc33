"""A log's readings as columns, which become messages only as they are played."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np

from onboard import wire

# One topic's readings: `t_ns`, the `line` of the file, and the message's keys, with NaN for nil.
Columns = dict[str, np.ndarray]
VELOCITY = ("east_mps", "north_mps", "up_mps")
PARSED_SUFFIX = ".onboard-navigation"
_KINDS: dict[str, Any] = {
    kind.topic: kind for kind in (wire.Gps, wire.Altimeter, wire.Roll, wire.Orientation)
}
_BLOCK_ROWS = 4096
_AT_REST_MPS = 0.5


def keep(columns: Columns, rows: np.ndarray) -> None:
    """Keep the rows that a mask or some indices choose. A column at a time, so no second copy is held."""
    for key in columns:
        columns[key] = columns[key][rows]


def level_velocity_mps(speed_mps: float, course_deg: float) -> tuple[float, float, None]:
    course_rad = math.radians(course_deg)
    return speed_mps * math.sin(course_rad), speed_mps * math.cos(course_rad), None


def noting(path: Path, notes: list[str]) -> Callable[[str], None]:
    """Adds each text about a file to `notes`, once."""
    return cache(lambda text: notes.append(f"{path.name}: {text}"))


class Gathering:
    """Joins the parts of some columns."""

    def __init__(self) -> None:
        self._parts: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, columns: Columns) -> None:
        for key, column in columns.items():
            self._parts[key].append(column)

    def joined(self) -> Columns:
        return {key: np.concatenate(self._parts.pop(key)) for key in list(self._parts)}


def columns_of(messages: Sequence[Any], kind: type[wire.Message], first_line: int = 0) -> Columns:
    keys = [
        key for key in kind.__struct_fields__ if key not in (*wire.Message.__struct_fields__, "vel_enu_mps")
    ]
    columns = {key: np.array([getattr(message, key) for message in messages], float) for key in keys}
    if kind is wire.Gps:
        velocities_mps = np.array([fix.vel_enu_mps or (None,) * 3 for fix in messages], float).reshape(-1, 3)
        columns |= dict(zip(VELOCITY, velocities_mps.T, strict=True))
    columns["t_ns"] = np.array([message.t_ns for message in messages], np.int64)
    return columns | {"line": np.arange(first_line, first_line + len(messages), dtype=np.int32)}


def messages_of(topic: str, columns: Columns, rows: slice) -> Iterator[wire.Message]:
    """`seq` is the row."""
    keys = [key for key in columns if key != "line"]
    for seq, row in zip(count(rows.start), zip(*(columns[key][rows].tolist() for key in keys), strict=True)):
        values = {key: value for key, value in zip(keys, row, strict=True) if value == value}
        velocity = tuple(values.pop(key, None) for key in VELOCITY)
        if None not in velocity[:2]:
            values["vel_enu_mps"] = velocity
        yield _KINDS[topic](seq=seq, **values)


@dataclass
class NavigationLog:
    """The topics that have readings, and the first and last time in the whole file.

    `rest_height_m` is that of the first fix, if the file begins at rest, as a drone's does on the ground.
    """

    topics: dict[str, Columns]
    extent_ns: tuple[int, int]
    rest_height_m: float | None = None

    @classmethod
    def of(cls, topics: dict[str, Columns]) -> "NavigationLog":
        """From all of a file's readings, among which there are fixes."""
        fixes, fix_ns = topics["gps"], topics["gps"]["t_ns"]
        speed_mps = math.hypot(*(fixes[key][0] if key in fixes else math.nan for key in VELOCITY[:2]))
        present = {topic: columns for topic, columns in topics.items() if columns}
        rest_height_m = float(fixes["height_m"][0]) if speed_mps < _AT_REST_MPS else None
        return cls(present, (int(fix_ns.min()), int(fix_ns.max())), rest_height_m)

    def __len__(self) -> int:
        return sum(len(columns["t_ns"]) for columns in self.topics.values())

    def __iter__(self) -> Iterator[wire.Message]:
        return self.messages(0)

    def messages(self, from_ns: int) -> Iterator[wire.Message]:
        """In the order of their times, and then of their lines."""

        def of_topic(topic: str, columns: Columns) -> Iterator[wire.Message]:
            for start in range(columns["t_ns"].searchsorted(from_ns), len(columns["t_ns"]), _BLOCK_ROWS):
                yield from messages_of(topic, columns, slice(start, start + _BLOCK_ROWS))

        return heapq.merge(
            *(of_topic(*each) for each in self.topics.items()),
            key=lambda message: (message.t_ns, self.topics[message.topic]["line"][message.seq]),
        )

    def save(self, file: IO[bytes]) -> None:
        """For another process of the same run, which then need not parse the log again."""
        arrays: dict[str, Any] = {
            f"{topic} {key}": column
            for topic, columns in self.topics.items()
            for key, column in columns.items()
        }
        np.savez(file, extent_ns=self.extent_ns, **arrays)

    @classmethod
    def load(cls, path: Path) -> "NavigationLog":
        topics: dict[str, Columns] = defaultdict(dict)
        with np.load(path) as arrays:
            for topic, key in (name.split() for name in arrays if " " in name):
                topics[topic][key] = arrays[f"{topic} {key}"]
            return cls(dict(topics), tuple(arrays["extent_ns"].tolist()))
