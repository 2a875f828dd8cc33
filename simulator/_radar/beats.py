"""An FMCW radar's dechirped sweeps: ground, point targets and the leakage between its antennas.

A point's beat is exp(−2πj·(f·τ − γτ²/2)), where f is the frequency being sent and τ the delay, both at the
moment of the sample. Over an interval of some tens of milliseconds, each point's range is taken as linear in
time and its amplitude as steady. The points are then put on a grid of range and closing speed, which an FFT
turns into f, and a sum over its rows into each sample's own time. So range walk and the motion during a sweep
are exact, and a sweep costs nothing for each scatterer.

The error against a float64 sum over the same scatterers is under −40 dB, if no sweep is longer than an
interval needs to be. Clutter ends as a pulsed radar's does.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from simulator._numerics import kernels
from simulator._numerics.geodesy import dot, norm
from simulator._platform.trajectory import TrueTrajectory
from simulator._radar.faults import FaultSchedule
from simulator._radar.fmcw import FmcwRadar
from simulator._radar.model import C_MPS
from simulator._radar.pulse_clock import EchoInterval, PulseTrain, pulse_trains
from simulator._scene.scatterers import ScattererTiles
from simulator._scene.targets import PointTargets
from simulator._world import World

_OVERSAMPLING = 2.5  # of the grid, on both axes: the spline's aliases are then 48 dB down at worst
_FROZEN_ERROR = 0.005  # allowed to the path's curvature and to the beam's movement, as an amplitude
_FEWEST_INTERVALS, _MOST_INTERVALS = 16, 1000  # in a second
_GAUSS = np.array([-1, 1]) / math.sqrt(12)  # the line through these two times of an interval fits it best


class _Snapshot(NamedTuple):
    """The antenna, and the point targets as it sees them, at the middle of an interval. Vectors are ECEF."""

    time_s: float  # of the flight
    position_m: np.ndarray
    velocity_mps: np.ndarray
    axis: np.ndarray
    boresight: np.ndarray
    up: np.ndarray
    range_m: np.ndarray
    closing_mps: np.ndarray
    amplitude: np.ndarray  # √RCS · pattern / range²


class BeatGenerator:
    """Makes the flight's sweeps in order, as complex samples."""

    def __init__(self, world: World, radar: FmcwRadar, targets: PointTargets, faults: FaultSchedule) -> None:
        self._world, self._radar, self._targets, self._faults = world, radar, targets, faults
        self._tiles = ScattererTiles(world)
        self._size = scipy.fft.next_fast_len(math.ceil(_OVERSAMPLING * radar.samples), real=True)
        self._column_m = radar.unambiguous_m / self._size
        self._columns = int(radar.far_m / self._column_m)
        steps = np.arange(radar.samples) - radar.samples // 2
        self._bins = steps * (1 if radar.chirp_rate_hz_per_s > 0 else -1) % self._size
        self._gain = (radar.echo_counts / np.sinc(steps / self._size) ** 4).astype(np.float32)
        sent_hz = C_MPS / radar.settings.wavelength_m + radar.chirp_rate_hz_per_s * radar.sample_s
        self._turns_per_m = 2 * sent_hz / C_MPS
        self._video_turns_per_m2 = 2 * radar.chirp_rate_hz_per_s / C_MPS**2
        self._sample_s = radar.sample_s - radar.sample_s[radar.samples // 2]  # from the middle sample
        self._middle_s = radar.pulse_s / 2 + radar.sample_s[radar.samples // 2]  # from the sweep's start

    def __iter__(self) -> Iterator[EchoInterval]:
        for trajectory, train in pulse_trains(self._world):
            yield from self._second(trajectory, train)

    def _second(self, trajectory: TrueTrajectory, train: PulseTrain) -> Iterator[EchoInterval]:
        self._tiles.select_tiles(trajectory)
        rate_hz = self._interval_rate_hz(trajectory)
        time_s = (train.time_ns - trajectory.start_s * 10**9) / 1e9
        bounds = np.searchsorted((time_s * rate_hz).astype(int), np.arange(rate_hz + 1)).tolist()
        middles_s = (np.arange(rate_hz) + 0.5) / rate_hz
        delay_m = self._faults.rx_delay_s(train.time_ns / 1e9) * (C_MPS / 2)
        half_s = 0.5 / rate_hz + self._radar.pulse_s / 2
        receivers = self._world.receivers
        paths = [trajectory.moved(receiver.forward_m / 2) for receiver in receivers]
        views = [self._snapshots(path, middles_s + self._middle_s, 1 / rate_hz) for path in paths]
        for (first, stop), middle_s, snapshots in zip(
            itertools.pairwise(bounds), middles_s, zip(*views, strict=True), strict=True
        ):
            if first == stop:
                continue
            pulses = slice(first, stop)
            out = np.empty((len(receivers), stop - first, self._radar.samples), np.complex64)
            kinds = list(zip(train.channel[pulses].tolist(), delay_m[pulses].tolist(), strict=True))
            for channel, common_m in set(kinds):
                rows = np.array([each == (channel, common_m) for each in kinds])
                offsets_s = time_s[pulses][rows] - middle_s
                for sweeps, receiver, snapshot in zip(out, receivers, snapshots, strict=True):
                    own_m = receiver.delay_s * C_MPS / 2
                    gain = receiver.gain * _phasor(np.asarray(2 * own_m / self._radar.settings.wavelength_m))
                    sweeps[rows] = gain * self._sweeps(snapshot, offsets_s, half_s, channel, common_m + own_m)
            yield EchoInterval(train, pulses, iter([(pulses, out)]))

    def _interval_rate_hz(self, trajectory: TrueTrajectory) -> int:
        """The lowest that meets `_FROZEN_ERROR` for ground at the swath's near edge."""
        radar, time_s = self._radar, np.linspace(0, 1, 9)
        speed_mps = norm(trajectory.position(time_s, 1)).max()
        acceleration_mps2 = norm(trajectory.position(time_s, 2)).max() + speed_mps**2 / radar.near_range_m
        axis_rate, boresight_rate = (norm(rate).max() for rate in trajectory.beam(time_s, 1))
        nulls_per_s = math.hypot(
            (axis_rate + speed_mps / radar.near_range_m) * radar.az_scale, boresight_rate * radar.el_scale
        )
        # RMS over an interval T: a parabola lies a·T²/27 from its best line, and a ramp T/√12 from its mean.
        bend_hz = math.sqrt(
            4 * math.pi / radar.settings.wavelength_m * acceleration_mps2 / 27 / _FROZEN_ERROR
        )
        sweep_hz = 2 * nulls_per_s / math.sqrt(12) / _FROZEN_ERROR
        return int(np.clip(math.ceil(max(bend_hz, sweep_hz)), _FEWEST_INTERVALS, _MOST_INTERVALS))

    def _snapshots(
        self, trajectory: TrueTrajectory, time_s: np.ndarray, span_s: float
    ) -> Iterator[_Snapshot]:
        radar, both_s = self._radar, (time_s[:, None] + span_s * _GAUSS).ravel()
        points = self._targets.near(
            trajectory.start_s + both_s, trajectory.map_m[:2], 1.1 * radar.far_m + 600
        )
        seen = self._world.ground.sees(trajectory.map_m, points.xy_m[:, len(time_s)])
        path_m = trajectory.position(both_s)
        los_m, roots_m = points.position_m[seen] - path_m, np.sqrt(points.rcs_m2[seen])
        apart_s = span_s * np.ptp(_GAUSS)
        for k, (axis, boresight) in enumerate(zip(*trajectory.beam(time_s), strict=True)):
            before, after = path_m[2 * k : 2 * k + 2]
            ranges_m, los = norm(los_m[:, 2 * k : 2 * k + 2]), los_m[:, 2 * k : 2 * k + 2].mean(1)
            range_m, ahead_m = np.maximum(ranges_m.mean(1), self._column_m), los @ boresight
            elevation = np.arctan2(los @ np.cross(axis, boresight), ahead_m)
            pattern = radar.az_field(los @ axis / range_m) * np.sinc(radar.el_scale * np.sin(elevation))
            heard = (ahead_m > 0) & (range_m < radar.far_m)
            targets = range_m, -np.diff(ranges_m)[:, 0] / apart_s, roots_m * (pattern / range_m) ** 2
            antenna = (before + after) / 2, (after - before) / apart_s, axis, boresight, trajectory.up
            yield _Snapshot(trajectory.start_s + time_s[k], *antenna, *(values[heard] for values in targets))

    def _sweeps(
        self, snapshot: _Snapshot, offsets_s: np.ndarray, half_s: float, channel: int, delay_m: float
    ) -> np.ndarray:
        """(sweeps, samples) at some offsets from the snapshot. No sample is over `half_s` from it."""
        radar = self._radar
        row_mps = 1 / (2 * _OVERSAMPLING * half_s * self._turns_per_m.max())
        grid, zero_row = self._grid(snapshot, row_mps, channel, delay_m)
        spectra = scipy.fft.fft(grid, self._size).take(self._bins, axis=1) * self._gain
        turns = (offsets_s[:, None] + self._sample_s) * (row_mps * self._turns_per_m)
        out = np.empty(turns.shape, np.complex64)
        kernels.sum_rows(out, np.stack([spectra.real, spectra.imag], 1), zero_row, turns.astype(np.float32))
        leak_m = radar.settings.leakage_range_m + delay_m
        out += radar.leakage_counts * _phasor(
            self._video_turns_per_m2 * leak_m**2 - self._turns_per_m * leak_m
        )
        return out

    def _grid(
        self, snapshot: _Snapshot, row_mps: float, channel: int, delay_m: float
    ) -> tuple[np.ndarray, float]:
        """The scatterers by closing speed and range, as at the middle sample; and the row of no speed."""
        radar, tiles, turns_per_m = self._radar, self._tiles, self._turns_per_m[self._radar.samples // 2]
        slots, los = tiles.lit(snapshot.position_m, snapshot.axis, snapshot.boresight)
        centre_m, speed_mps = norm(los), float(norm(snapshot.velocity_mps))
        closing_mps = dot(los, snapshot.velocity_mps) / centre_m
        spread_mps = speed_mps * tiles.radius_m / np.maximum(centre_m - tiles.radius_m, 1e-3)
        ground_mps = np.clip([closing_mps - spread_mps, closing_mps + spread_mps], -speed_mps, speed_mps)
        ground_mps += np.array([[-1], [1]]) * tiles.fastest_mps
        all_mps = np.concatenate([ground_mps.ravel(), snapshot.closing_mps])
        low, high = (all_mps.min() / row_mps, all_mps.max() / row_mps) if len(all_mps) else (0.0, 0.0)
        grid, zero_row = np.zeros((math.ceil(high - low) + 5, self._columns), np.complex64), 1.5 - float(low)

        heard_m = centre_m + delay_m
        views = np.column_stack([los, centre_m, -heard_m * turns_per_m % 1, heard_m / self._column_m])
        rising, nadir = radar.elevation_axis(snapshot.axis, snapshot.boresight, snapshot.up)
        scales = np.array([
            *snapshot.axis * radar.az_scale, *rising * radar.el_scale, *snapshot.velocity_mps / row_mps,
            zero_row, turns_per_m, 1 / self._column_m, radar.az_scale**-2,
            self._world.scenario.scene.clutter_nulls, nadir, self._video_turns_per_m2, delay_m,
            radar.az_bell, *tiles.wind_scales(1 / (row_mps * turns_per_m), snapshot.time_s),
        ], np.float32)  # fmt: skip
        kernels.grid_clutter(grid, tiles.pool, slots, views.astype(np.float32), channel, scales)

        heard_m = snapshot.range_m + delay_m
        values = snapshot.amplitude * _phasor(heard_m * (self._video_turns_per_m2 * heard_m - turns_per_m))
        rows, columns = snapshot.closing_mps / row_mps + zero_row, heard_m / self._column_m
        inside = (columns >= 1) & (columns <= self._columns - 3)
        kernels.grid_points(grid, rows[inside], columns[inside], values[inside])
        return grid, zero_row


def _phasor(turns: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * turns).astype(np.complex64)
