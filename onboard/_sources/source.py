"""What every input that can be replayed looks like."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard import wire
from onboard._geometry.earth import enu_axes, to_geodetic
from onboard._stages.graph import Level
from onboard._stages.items import Item

Entry = wire.Message | wire.WireError | Item
SECOND_NS = 1_000_000_000
BATCH_PULSES = 64


@dataclass(frozen=True)
class Source:
    """An input. Iterating gives what the first stage takes, in order, and may be done again.

    Attributes:
        start_ns: The first pulse's time, from which `--from` and `--to` count.
        read: Starts at or before a data time, or at the beginning for None.
        notes: What the user should know before trusting the result.
        settings: Those that a recording was made with.
    """

    description: str
    level: Level
    start_ns: int
    read: Callable[[int | None], Iterator[Entry]]
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Entry]:
        return self.read(None)


def front_end(
    radar: wire.Radar, pulses: Iterable[wire.Pulses], *sensors: Iterable[wire.Message]
) -> Iterator[wire.Message]:
    """What a front-end would send: all topics in time order and numbered, `radar` each second, `end`."""
    counts: Counter[str] = Counter()
    due_ns = sent = last_ns = 0

    def numbered(message: wire.Message) -> wire.Message:
        message.seq = counts[message.topic]
        counts[message.topic] += 1
        return message

    for message in heapq.merge(*sensors, pulses, key=lambda message: message.t_ns):
        last_ns = message.t_ns
        if last_ns >= due_ns:
            due_ns = last_ns + SECOND_NS
            yield numbered(replace(radar, t_ns=last_ns))
        if isinstance(message, wire.Pulses):
            sent += len(message.pulse_t_ns)
        yield numbered(message)
    yield wire.End(t_ns=last_ns, pulses_sent=sent)


def batch(first: int, t_ns: np.ndarray, array: np.ndarray, **keys: Any) -> wire.Pulses:
    """The message for (pulses, samples, 2) of int16 or float32."""
    return wire.Pulses(
        t_ns=int(t_ns[0]),
        first=first,
        pulse_t_ns=t_ns.tolist(),
        samples=array.shape[1],
        format="ci16" if array.dtype == np.int16 else "cf32",
        array=array,
        **keys,
    )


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
    return messages


def fix_times_ns(first_ns: int, last_ns: int) -> np.ndarray:
    """50 Hz, from well before the first pulse to well after the last, for the smoother's sake."""
    return np.arange(first_ns - 2 * SECOND_NS, last_ns + 2 * SECOND_NS, SECOND_NS // 50)
