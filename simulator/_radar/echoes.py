"""The signal at a pulsed receiver's input, pulse by pulse: clutter and point targets, with each pulse's code.

A point target is at its exact range in every pulse, unless it is 55 dB under the noise or hidden by terrain.
A chirp that fills the whole sample band rings at the window's ends, to −35 dB with 128 gates.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from simulator._numerics import kernels
from simulator._numerics.fft import aligned, fast_size, make_plan, places, planes, zeros
from simulator._numerics.geodesy import dot, norm
from simulator._numerics.kernels import POINT_TAPS, SLOW_TAPS, EchoSources, EchoWorkspace
from simulator._platform.trajectory import TrueTrajectory
from simulator._radar.clutter import ClutterGenerator, ClutterSampling
from simulator._radar.faults import FaultSchedule
from simulator._radar.pulse_clock import EchoInterval, PulseTrain, pulse_trains
from simulator._radar.pulsed import PulsedRadar
from simulator._scene.scatterers import ScattererTiles
from simulator._scene.targets import PointTargets
from simulator._world import World

_CHUNK = 32  # pulses at a time: their samples stay in the processor's cache
_PHASES = 512
_WEAKEST_ECHO = 10 ** (-55 / 20)  # of the noise's amplitude: points below this are left out


def _kaiser_sinc(taps: int, beta: float, fraction: np.ndarray) -> np.ndarray:
    """Weights (n, taps) that interpolate at `fraction` beyond tap taps/2 − 1."""
    x = np.arange(taps) - (taps // 2 - 1) - fraction[:, None]
    window = np.i0(beta * np.sqrt(np.maximum(1 - (2 * x / taps) ** 2, 0))) / np.i0(beta)
    return (np.sinc(x) * window).astype(np.float32)


def _workspace(radar: PulsedRadar) -> EchoWorkspace:
    size, plan = radar.size, radar.fft_plan
    fine = fast_size(1.2 * size) if radar.fills_band else size
    fine_plan, ratio = make_plan(fine), fine / size
    band = places(fine_plan, plan.bins)
    taps = aligned(_kaiser_sinc(POINT_TAPS, 6.0, np.linspace(0, 1, _PHASES + 1)))
    ranging = [2 / radar.settings.wavelength_m, ratio / radar.gate_m, radar.extent * ratio]
    scales = np.array([*ranging, radar.az_scale, radar.el_scale, radar.az_bell])
    return EchoWorkspace(plan, zeros((2, size)), fine_plan, zeros((2, fine)), band, taps, scales)


class EchoGenerator:
    """Makes the flight's echoes in order. Only the pulse clock links one second to the next."""

    def __init__(
        self, world: World, radar: PulsedRadar, targets: PointTargets, faults: FaultSchedule
    ) -> None:
        self._world, self._targets, self._faults = world, targets, faults
        self._radar = radar
        tiles, last_null = ScattererTiles(world), world.scenario.scene.clutter_nulls
        self._clutters = [ClutterGenerator(radar, tiles, last_null) for _ in world.receivers]
        self._spectra = radar.spectra() / radar.size
        self._codes: dict[
            int, tuple[float, np.ndarray]
        ] = {}  # each receiver's, with the delay that they have
        self._slow_taps = _kaiser_sinc(SLOW_TAPS, 6.0, np.linspace(0, 1, 8 * _PHASES + 1))
        self._workspace = _workspace(radar)
        self._echoes = zeros((len(world.receivers), _CHUNK, 2 * radar.samples)).view(np.complex64)

    def __iter__(self) -> Iterator[EchoInterval]:
        for trajectory, train in pulse_trains(self._world):
            yield from self._second(trajectory, train)

    def _second(self, trajectory: TrueTrajectory, train: PulseTrain) -> Iterator[EchoInterval]:
        radar, sampling = self._radar, self._clutters[0].prepare(trajectory)
        time_s = (train.time_ns - trajectory.start_s * 10**9) / 1e9
        interval = (time_s * sampling.update_hz).astype(int)
        into_s = time_s - interval / sampling.update_hz
        paths = [trajectory.moved(receiver.forward_m / 2) for receiver in self._world.receivers]
        beam = trajectory.beam(time_s)
        antennas = [
            np.column_stack([into_s, radar.reach_m(position)[0], position, *beam])
            for position in (path.position(time_s) for path in paths)
        ]
        step = into_s * sampling.update_hz * sampling.steps
        weights = self._slow_taps[np.round(step % 1 * (len(self._slow_taps) - 1)).astype(int)]
        carrier = np.exp(2j * np.pi * sampling.centroid_hz * into_s).astype(np.complex64)
        rx_delay_s = self._faults.rx_delay_s(train.time_ns / 1e9)
        rows = train.channel * sampling.slow_samples + step.astype(int)

        def chunks(
            pulses: slice, points: np.ndarray, *slows: np.ndarray
        ) -> Iterator[tuple[slice, np.ndarray]]:
            changes = pulses.start + 1 + np.flatnonzero(np.diff(rx_delay_s[pulses]))
            cuts = sorted({*range(pulses.start, pulses.stop, _CHUNK), *changes.tolist(), pulses.stop})
            for first, stop in itertools.pairwise(cuts):
                echoes = self._echoes[:, : stop - first]
                for receiver, (slow, antenna) in enumerate(zip(slows, antennas, strict=True)):
                    codes = self._received_codes(receiver, rx_delay_s[first])
                    sources = EchoSources(points, slow, antenna, rows, weights, carrier, train.shift, codes)
                    kernels.make_echoes(echoes[receiver], radar.lead, first, sources, self._workspace)
                yield slice(first, stop), echoes

        bounds = np.searchsorted(interval, np.arange(sampling.update_hz + 1)).tolist()
        clutters = [each.intervals(path, sampling) for each, path in zip(self._clutters, paths, strict=True)]
        for number, sources in enumerate(zip(self._points(trajectory, sampling), *clutters, strict=True)):
            pulses = slice(bounds[number], bounds[number + 1])
            yield EchoInterval(train, pulses, chunks(pulses, *sources))
            if pulses.stop == len(time_s):
                return

    def _received_codes(self, index: int, rx_delay_s: float) -> np.ndarray:
        """The pulses' spectra, with a receiver's mismatch and a delay that all receivers have."""
        if index not in self._codes or self._codes[index][0] != rx_delay_s:
            receiver = self._world.receivers[index]
            delay = np.exp(-2j * np.pi * (rx_delay_s + receiver.delay_s) * self._radar.frequency_hz)
            self._codes[index] = rx_delay_s, planes(self._spectra * (receiver.gain * delay))
        return self._codes[index][1]

    def _points(self, trajectory: TrueTrajectory, sampling: ClutterSampling) -> Iterator[np.ndarray]:
        """For each update interval, `EchoSources.points`: those that are strong enough to matter."""
        radar, ground = self._radar, self._world.ground
        time_s = np.arange(sampling.update_hz + 1) / sampling.update_hz
        position, (axis, _) = trajectory.position(time_s), trajectory.beam(time_s)
        start_m, end_m = radar.reach_m(position)
        reach_m = 1.1 * end_m.max() + 600
        points = self._targets.near(trajectory.start_s + time_s, trajectory.map_m[:2], reach_m)
        los = points.position_m - position
        range_m = np.maximum(norm(los), 1.0)
        nulls = np.abs(dot(los, axis)) / range_m * radar.az_scale
        amplitude = radar.echo_counts * np.sqrt(points.rcs_m2)
        envelope = amplitude[:, None] / (range_m * np.maximum(np.pi * (nulls - 1), 1)) ** 2
        in_window = (range_m > start_m - 50) & (range_m < end_m + 50)
        visible = in_window & (envelope > _WEAKEST_ECHO * radar.settings.noise_counts)
        which = np.flatnonzero(visible.any(1))
        visible[which] &= ground.sees(trajectory.map_m, points.xy_m[which, sampling.update_hz // 2])[:, None]

        for interval in range(sampling.update_hz):
            now = visible[:, interval] | visible[:, interval + 1]
            here, there = points.position_m[now, interval], points.position_m[now, interval + 1]
            velocity_mps = (there - here) * sampling.update_hz
            yield np.ascontiguousarray(np.vstack([here.T, velocity_mps.T, amplitude[now]]))
