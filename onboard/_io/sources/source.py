"""What every input that can be replayed looks like."""

import heapq
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import pairwise
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard import wire
from onboard._geometry.earth import enu_axes, to_geodetic
from onboard._io.navigation_logs.readings import PARSED_SUFFIX, NavigationLog
from onboard._io.recording.entries import Entry
from onboard._settings import Settings
from onboard.pipeline._graph import Level
from onboard.wire._messages import SECOND_NS, sample_format
from onboard.wire._topics import RADAR_AND_SENSORS

BATCH_PULSES = 64
_LONGEST_BATCH_NS = SECOND_NS // 2


@dataclass(frozen=True)
class ReplaySource:
    """An input. Iterating gives what the first stage takes, in order, and may be done again.

    Attributes:
        start_ns: The first pulse's time, from which `--from` and `--to` count.
        find_end_ns: About the last pulse's time. In a recording it walks the last part's headers.
        read: Starts at or before a data time, or at the beginning for None.
        notes: What the user should know before trusting the result.
        settings: Those that a recording was made with.
        stages: The `--stage` texts that a recording was made with, to be shown and never loaded.
        needs_ground: Nothing in it gives the height of the ground.
        rest_height_m: Where its log begins at rest, above the ellipsoid: a hint at the ground's height.
        read_outline: A way to `outline` that is quicker than reading everything.
        navigation: What was read of a log that is slow to read.
    """

    description: str
    level: Level
    start_ns: int
    find_end_ns: Callable[[], int]
    read: Callable[[int | None], Iterator[Entry]]
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    stages: Sequence[str] = ()
    needs_ground: bool = False
    read_outline: Callable[[int | None], Iterable[wire.Message | int]] | None = None
    navigation: NavigationLog | None = None
    rest_height_m: float | None = None

    @contextmanager
    def parsed_navigation(self) -> Iterator[str | None]:
        """A file for another process to take in place of the log, or None if it must read the log itself."""
        with ExitStack() as stack:
            name = None
            with suppress(OSError):
                if self.navigation is not None:
                    file = stack.enter_context(NamedTemporaryFile(buffering=0, suffix=PARSED_SUFFIX))
                    self.navigation.save(file)
                    name = file.name
            yield name

    def recorded_settings(self) -> Settings:
        """Those of a recording, or the defaults. The back end and the threads belong to the machine."""
        known = set(Settings.__struct_fields__) - {"backend", "threads"}
        return Settings(**{key: value for key, value in self.settings.items() if key in known})

    def __iter__(self) -> Iterator[Entry]:
        return self.read(None)

    def outline(self, from_ns: int | None = None) -> Iterator[wire.Message | int]:
        """The navigation that `read` gives, and perhaps its `radar`, with a time now and then for pulses."""
        if self.read_outline:
            yield from self.read_outline(from_ns)
            return
        for entry in self.read(from_ns):
            if isinstance(entry, wire.Pulses):
                yield entry.t_ns
            elif isinstance(entry, RADAR_AND_SENSORS):
                yield entry


def front_end(
    radar: wire.Radar,
    pulses: Iterable[wire.Pulses | wire.Radar],
    navigation: Iterable[wire.Message],
    offset_ns: int = 0,
    pulses_sent: int | None = None,
) -> Iterator[wire.Message]:
    """What a front-end would send: all topics in time order, `radar` each second, and `end`.

    A `Radar` among the pulses replaces `radar`. The navigation is `numbered` already, and its clock
    is `offset_ns` ahead of the pulses'.
    """
    due_ns = now_ns = described = 0

    def pulse_clock_ns(message: wire.Message) -> int:
        return message.t_ns - (0 if isinstance(message, wire.Pulses | wire.Radar) else offset_ns)

    for message in heapq.merge(navigation, numbered(_brief_batches(pulses)), key=pulse_clock_ns):
        now_ns = pulse_clock_ns(message)
        if isinstance(message, wire.Radar):
            radar, due_ns = message, 0
            continue
        if now_ns >= due_ns:
            due_ns = now_ns + SECOND_NS
            yield replace(radar, t_ns=now_ns, seq=described)
            described += 1
        yield message
    yield wire.End(t_ns=now_ns, pulses_sent=pulses_sent)


def _brief_batches(messages: Iterable[wire.Pulses | wire.Radar]) -> Iterator[wire.Message]:
    """A batch goes before the fixes that it spans, and those may be at most a second late."""
    for message in messages:
        while isinstance(message, wire.Pulses) and message.pulse_t_ns[-1] - message.t_ns > _LONGEST_BATCH_NS:
            count = max(bisect_right(message.pulse_t_ns, message.t_ns + _LONGEST_BATCH_NS), 1)
            yield some_pulses(message, 0, count)
            message = some_pulses(message, count, len(message.pulse_t_ns))
        yield message


def numbered(messages: Iterable[wire.Message]) -> Iterator[wire.Message]:
    """Sets each topic's `seq`."""
    counts: Counter[str] = Counter()
    for message in messages:
        message.seq = counts[message.topic]
        counts[message.topic] += 1
        yield message


def batch(first: int, t_ns: np.ndarray, array: np.ndarray, **keys: Any) -> wire.Pulses:
    """The message for an array of int16 or float32 that is laid out as `Pulses.array` is."""
    return wire.Pulses(
        t_ns=int(t_ns[0]),
        first=first,
        pulse_t_ns=t_ns.tolist(),
        samples=array.shape[-2],
        receivers=array.shape[1] if array.ndim == 4 else None,
        format=sample_format(array),
        array=array,
        **keys,
    )


def some_pulses(pulses: wire.Pulses, start: int, stop: int) -> wire.Pulses:
    """A slice of a batch."""
    keys = ("pulse_t_ns", "delay_s", "attenuation_db", "shift", "channel", "array")
    values = {key: getattr(pulses, key) for key in keys}
    cut = {key: value[start:stop] for key, value in values.items() if isinstance(value, list | np.ndarray)}
    return replace(pulses, t_ns=pulses.pulse_t_ns[start], first=pulses.first + start, **cut)


def split_at_gaps(pulses: wire.Pulses, counters: list[int]) -> Iterator[wire.Pulses]:
    """A batch, split wherever the radar's own counter jumps."""
    edges = [0, *(np.flatnonzero(np.diff(counters) != 1) + 1).tolist(), len(counters)]
    for start, stop in pairwise(edges):
        yield replace(some_pulses(pulses, start, stop), first=counters[start])


def orbit_messages(t_ns: np.ndarray, position_m: np.ndarray, velocity_mps: np.ndarray) -> list[wire.Message]:
    """Exact fixes along ECEF states (n, 3), with altimeter readings that put the ground on the ellipsoid."""
    messages: list[wire.Message] = []
    for when_ns, position, velocity in zip(t_ns.tolist(), position_m, velocity_mps, strict=True):
        lat_deg, lon_deg, height_m = map(float, to_geodetic(position))
        east, north, up = (enu_axes(lat_deg, lon_deg) @ velocity).tolist()
        messages += [
            wire.Gps(
                t_ns=when_ns,
                lat_deg=lat_deg,
                lon_deg=lon_deg,
                height_m=height_m,
                vel_enu_mps=(east, north, up),
                position_sigma_m=1e-4,
                velocity_sigma_mps=1e-4,
            ),
            wire.Altimeter(t_ns=when_ns, height_m=height_m, sigma_m=1e-3),
        ]
    return list(numbered(messages))


def fix_times_ns(first_ns: int, last_ns: int) -> np.ndarray:
    """50 Hz, from well before the first pulse to well after the last, for the smoother's sake."""
    return np.arange(first_ns - 2 * SECOND_NS, last_ns + 2 * SECOND_NS, SECOND_NS // 50)
