"""When the pulses leave, and the form in which their echoes reach the receiver."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simulator._numerics.randomness import generator
from simulator._platform.trajectory import TrueTrajectory
from simulator._world import World


@dataclass(frozen=True)
class PulseTrain:
    """The pulses of one second."""

    time_ns: np.ndarray  # from the start of the flight
    delay_s: np.ndarray  # of sample 0
    shift: np.ndarray
    channel: np.ndarray  # indices into the radar's channels
    noise_keys: np.ndarray


class EchoInterval(NamedTuple):
    """The pulses between two clutter updates. A chunk, (receivers, pulses, samples), lasts until the next."""

    train: PulseTrain
    pulses: slice
    chunks: Iterator[tuple[slice, np.ndarray]]


def pulse_trains(world: World) -> Iterator[tuple[TrueTrajectory, PulseTrain]]:
    """Each second's path and pulses. A pulse leaves whenever the integral of the PRF is a whole number."""
    radar, duration_s = world.radar, world.scenario.duration_s
    knots_s, cycles, second = np.linspace(0, 1, 201), 0.0, 0
    while second < duration_s:
        trajectory = TrueTrajectory(world.aircraft, second)
        rng = generator(world.scenario.seed, "pulses", second)
        prf_hz = radar.prf_hz(trajectory.ground_speed((knots_s[1:] + knots_s[:-1]) / 2))
        count = cycles + np.concatenate([[0], np.cumsum(prf_hz) / len(prf_hz)])
        index = np.arange(math.ceil(cycles - 1e-6), math.ceil(count[-1] - 1e-6))
        local_ns = np.minimum(np.round(np.interp(index, count, knots_s) * 1e9), 1e9 - 1).astype(np.int64)
        shift = rng.integers(radar.shifts, size=len(index))
        keys = rng.integers(2**32, size=(len(index), 2), dtype=np.uint32)
        kept = slice(np.searchsorted(local_ns, (duration_s - second) * 1e9))
        delay_s = radar.delay_s(trajectory.position(local_ns[kept] / 1e9))
        time_ns, channel = second * 10**9 + local_ns, index % len(radar.settings.channels)
        yield trajectory, PulseTrain(time_ns[kept], delay_s, shift[kept], channel[kept], keys[kept])
        cycles, second = count[-1], second + 1
