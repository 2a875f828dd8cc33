"""The signal at the receiver's input, pulse by pulse: clutter and points, each with its pulse's code."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simulator import _kernels
from simulator._clutter import Clutter, Pace
from simulator._earth import dot, norm
from simulator._faults import Faults
from simulator._kernels import Bench, Sources
from simulator._radar import Instrument
from simulator._random import generator
from simulator._stretch import Stretch
from simulator._targets import Targets
from simulator._tiles import Tiles
from simulator._transform import aligned, fast_size, places, planes, transform, zeros
from simulator._vectors import POINT_TAPS, SLOW_TAPS
from simulator._world import World

_CHUNK = 32  # pulses at a time: their samples stay in the processor's cache
_PHASES = 512
_FAINTEST = 10 ** (-55 / 20)  # of the noise's amplitude: points below this are left out


@dataclass(frozen=True)
class Train:
    """The pulses of one second."""

    time_ns: np.ndarray  # from the start of the flight
    window_m: np.ndarray  # the range of sample 0
    shift: np.ndarray
    channel: np.ndarray  # indices into the radar's channels
    noise_keys: np.ndarray


class Hop(NamedTuple):
    """Some 50 ms of a train. `chunks` gives runs of (pulses, samples), each valid until the next."""

    train: Train
    pulses: slice
    chunks: Iterator[tuple[slice, np.ndarray]]


def _kaiser_sinc(taps: int, beta: float, fraction: np.ndarray) -> np.ndarray:
    """Weights (n, taps) that interpolate at `fraction` beyond tap taps/2 − 1."""
    x = np.arange(taps) - (taps // 2 - 1) - fraction[:, None]
    window = np.i0(beta * np.sqrt(np.maximum(1 - (2 * x / taps) ** 2, 0))) / np.i0(beta)
    return (np.sinc(x) * window).astype(np.float32)


def _bench(radar: Instrument) -> Bench:
    size, plan = radar.size, radar.transform
    fine = fast_size(1.2 * size) if radar.fills_band else size
    fine_plan, ratio = transform(fine), fine / size
    band = places(fine_plan, plan.bins)
    taps = aligned(_kaiser_sinc(POINT_TAPS, 6.0, np.linspace(0, 1, _PHASES + 1)))
    ranging = [2 / radar.settings.wavelength_m, ratio / radar.gate_m, radar.extent * ratio]
    scales = np.array([*ranging, radar.az_scale, radar.el_scale])
    return Bench(plan, zeros((2, size)), fine_plan, zeros((2, fine)), band, taps, scales)


class Echoes:
    """Makes the flight's echoes in order. Only the pulse clock links one second to the next."""

    def __init__(self, world: World, targets: Targets, faults: Faults) -> None:
        self._world, self._targets, self._faults = world, targets, faults
        self._radar = radar = world.instrument
        tiles = Tiles(world.scenario, radar, world.ground)
        self._clutter = Clutter(radar, tiles, world.scenario.scene.clutter_nulls)
        self._codes = {0.0: planes(radar.spectra() / radar.size)}  # by the receiver's delay
        self._slow_taps = _kaiser_sinc(SLOW_TAPS, 6.0, np.linspace(0, 1, 8 * _PHASES + 1))
        self._bench = _bench(radar)
        self._echoes = zeros((_CHUNK, 2 * radar.samples)).view(np.complex64)

    def __iter__(self) -> Iterator[Hop]:
        duration_s, cycles, second = self._world.scenario.duration_s, 0.0, 0
        while second < duration_s:
            stretch = Stretch(self._world.aircraft, second)
            train, cycles = self._train(stretch, cycles, duration_s)
            yield from self._second(stretch, train)
            second += 1

    def _train(self, stretch: Stretch, cycles: float, duration_s: float) -> tuple[Train, float]:
        """A pulse leaves each time that the integral of the PRF reaches a whole number."""
        radar, rng = self._radar, generator(self._world.scenario.seed, "pulses", stretch.start_s)
        knots_s = np.linspace(0, 1, 201)
        prf_hz = radar.prf_hz(stretch.ground_speed((knots_s[1:] + knots_s[:-1]) / 2))
        count = cycles + np.concatenate([[0], np.cumsum(prf_hz) / len(prf_hz)])
        index = np.arange(math.ceil(cycles - 1e-6), math.ceil(count[-1] - 1e-6))
        local_ns = np.minimum(np.round(np.interp(index, count, knots_s) * 1e9), 1e9 - 1).astype(np.int64)
        shift = rng.integers(radar.shifts, size=len(index))
        keys = rng.integers(2**32, size=(len(index), 2), dtype=np.uint32)
        kept = slice(np.searchsorted(local_ns, (duration_s - stretch.start_s) * 1e9))
        window_m = radar.window_m(stretch.position(local_ns[kept] / 1e9))
        time_ns, channel = stretch.start_s * 10**9 + local_ns, index % len(radar.settings.channels)
        return Train(time_ns[kept], window_m, shift[kept], channel[kept], keys[kept]), count[-1]

    def _second(self, stretch: Stretch, train: Train) -> Iterator[Hop]:
        radar, pace = self._radar, self._clutter.prepare(stretch)
        time_s = (train.time_ns - stretch.start_s * 10**9) / 1e9
        hop = (time_s * pace.hops).astype(int)
        into_s = time_s - hop / pace.hops
        start_m = train.window_m - radar.lead * radar.gate_m
        antenna = np.column_stack([into_s, start_m, stretch.position(time_s), *stretch.beam(time_s)])
        step = into_s * pace.hops * pace.steps
        weights = self._slow_taps[np.round(step % 1 * (len(self._slow_taps) - 1)).astype(int)]
        carrier = np.exp(2j * np.pi * pace.centroid_hz * into_s).astype(np.complex64)
        late_s = self._faults.rx_delay_s(train.time_ns / 1e9)
        rows = train.channel * pace.slow_samples + step.astype(int)

        def chunks(pulses: slice, slow: np.ndarray, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
            changes = pulses.start + 1 + np.flatnonzero(np.diff(late_s[pulses]))
            cuts = sorted({*range(pulses.start, pulses.stop, _CHUNK), *changes.tolist(), pulses.stop})
            for first, stop in itertools.pairwise(cuts):
                codes, echoes = self._delayed_codes(late_s[first]), self._echoes[: stop - first]
                sources = Sources(points, slow, antenna, rows, weights, carrier, train.shift, codes)
                _kernels.make_echoes(echoes, radar.lead, first, sources, self._bench)
                yield slice(first, stop), echoes

        bounds = np.searchsorted(hop, np.arange(pace.hops + 1)).tolist()
        hops = zip(self._clutter.hops(stretch, pace), self._points(stretch, pace), strict=True)
        for number, (slow, points) in enumerate(hops):
            pulses = slice(bounds[number], bounds[number + 1])
            yield Hop(train, pulses, chunks(pulses, slow, points))
            if pulses.stop == len(time_s):
                return

    def _delayed_codes(self, late_s: float) -> np.ndarray:
        if late_s not in self._codes:
            delay = np.exp(-2j * np.pi * late_s * self._radar.frequency_hz) / self._radar.size
            self._codes = {0.0: self._codes[0.0], late_s: planes(self._radar.spectra() * delay)}
        return self._codes[late_s]

    def _points(self, stretch: Stretch, pace: Pace) -> Iterator[np.ndarray]:
        """For each hop, `Sources.points`: those that are strong enough to matter."""
        radar, ground = self._radar, self._world.ground
        time_s = np.arange(pace.hops + 1) / pace.hops
        position, (axis, _) = stretch.position(time_s), stretch.beam(time_s)
        start_m, end_m = radar.reach_m(position)
        points = self._targets.near(stretch.start_s + time_s, stretch.map_m[:2], 1.1 * end_m.max() + 600)
        sight = points.position_m - position
        range_m = np.maximum(norm(sight), 1.0)
        nulls = np.abs(dot(sight, axis)) / range_m * radar.az_scale
        amplitude = radar.echo_counts * np.sqrt(points.rcs_m2)
        envelope = amplitude[:, None] / (range_m * np.maximum(np.pi * (nulls - 1), 1)) ** 2
        heard = (
            (envelope > _FAINTEST * radar.settings.noise_counts)
            & (range_m > start_m - 50)
            & (range_m < end_m + 50)
        )
        if ground.terrain is not None and heard.any():
            which = np.flatnonzero(heard.any(1))
            xy_m = points.xy_m[which, pace.hops // 2]
            toward = stretch.map_m - np.column_stack([xy_m, ground.height_m(xy_m)])
            heard[which] &= (ground.clearance_m(xy_m, toward) > 0)[:, None]

        for hop in range(pace.hops):
            now = heard[:, hop] | heard[:, hop + 1]
            here, there = points.position_m[now, hop], points.position_m[now, hop + 1]
            yield np.ascontiguousarray(np.vstack([here.T, (there - here).T * pace.hops, amplitude[now]]))
