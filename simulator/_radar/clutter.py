"""The echo of millions of ground scatterers, at a cost that does not grow with the PRF.

At each *update*, 16 or more times a second, each scatterer is put on a range-Doppler grid with its exact
amplitude and phase. An FFT over Doppler gives the echo for one update interval on either side, at a
slow-time rate that just holds the clutter's Doppler band. The path's curvature is restored per range, and the
common range walk per range frequency. Neighbouring updates are blended linearly, which cancels to first
order all that was frozen: the beam's sweep and the rest of the range walk.

The error against a float64 sum over the same scatterers is under −40 dB. Clutter ends at the azimuth null
`scene.clutter_nulls`: the ground beyond would add −25 dB after the first, −33 dB after the second and −47 dB
after the sixth. There is none from the other side of the track.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft

from simulator._numerics import kernels
from simulator._numerics.fft import fast_size, make_plan, places, zeros
from simulator._numerics.geodesy import dot, norm, unit
from simulator._numerics.kernels import SLOW_TAPS
from simulator._platform.trajectory import TrueTrajectory
from simulator._radar.model import C_MPS
from simulator._radar.pulsed import PulsedRadar
from simulator._scene.scatterers import ScattererTiles

_BEFORE, _AFTER = SLOW_TAPS // 2 - 1, SLOW_TAPS // 2 + 1  # slow samples kept beyond an interval's ends
_LEAST_UPDATES, _MOST_UPDATES = 16, 400  # in a second
_BLEND_ERROR = 0.004  # allowed to each of the three second-order errors, as an amplitude


@dataclass(frozen=True)
class ClutterSampling:
    """The rates at which the clutter is computed during one second."""

    update_hz: int = _LEAST_UPDATES
    steps: int = SLOW_TAPS  # slow samples in an update interval
    centroid_hz: float = 0.0  # a whole number of cycles in an update interval

    @property
    def slow_samples(self) -> int:
        return _BEFORE + self.steps + _AFTER


class ClutterGenerator:
    """Turns the tiles of ground into range spectra at the slow rate."""

    def __init__(self, radar: PulsedRadar, tiles: ScattererTiles, last_null: int) -> None:
        self._radar, self._tiles, self._last_null = radar, tiles, last_null
        self._turns_per_m = 2 / radar.settings.wavelength_m
        self._fine = fast_size(radar.size * (2 if radar.fills_band else 1.5))
        self._bin_m = radar.gate_m * radar.size / self._fine
        self._plan, bins = make_plan(self._fine), radar.fft_plan.bins
        cycles, equaliser = bins / radar.size, np.sinc(bins / self._fine) ** -4
        self._band = places(self._plan, bins), cycles.astype(np.float32), equaliser.astype(np.float32)
        self._buffers: dict[object, np.ndarray] = {}

    def prepare(self, trajectory: TrueTrajectory) -> ClutterSampling:
        """Find the ground that this second lights, and the lowest rates that meet `_BLEND_ERROR`."""
        radar = self._radar
        self._tiles.select_tiles(trajectory)
        if not len(self._tiles.centres_m):
            return ClutterSampling()
        time_s = np.linspace(0, 1, 9)
        position, (axis, _) = trajectory.position(time_s), trajectory.beam(time_s)
        velocity, acceleration = trajectory.position(time_s, 1), trajectory.position(time_s, 2)
        los = self._tiles.centres_m - position[:, None]
        # The sine off the beam's centre of the last ground. A small scene ends before the pattern does.
        widest = np.max((np.abs(dot(los, axis[:, None])) + self._tiles.radius_m) / norm(los))
        los = los[:, :: len(self._tiles.centres_m) // 500 + 1]
        range_m = np.maximum(norm(los), 10.0)
        los = unit(los - axis[:, None] * dot(los, axis[:, None])[..., None])  # onto the beam's centre
        closing_mps, forward_mps = dot(los, velocity[:, None]), dot(velocity, axis)[:, None]
        spread_mps = np.ptp(closing_mps)
        middle_mps = closing_mps.min() + spread_mps / 2
        null = 1 / radar.az_scale
        null_mps = min(null, 1.7 * widest) * np.abs(forward_mps).max()

        # Blending errs by x²/11 RMS where x is the change, in radians, over one update interval.
        sweep = dot(los, trajectory.beam(time_s, 1)[0][:, None])
        if radar.spot_m is None:
            sweep = np.sqrt(np.mean((sweep - forward_mps / range_m) ** 2))
        else:
            sweep = np.abs(sweep - forward_mps / range_m).max()
        walk_mps = np.hypot(np.abs(closing_mps - closing_mps.mean()).mean() * 1.4, 0.36 * null_mps)
        range_radians_per_m = 4 * np.pi * radar.bandwidth_hz / C_MPS * (0.42 if radar.coded else 0.34)
        acceleration_mps2 = norm(acceleration).max() + np.mean(
            2 * np.abs(closing_mps * forward_mps) / range_m
        )
        blur = 0.3 * null + self._tiles.relief_m / range_m.mean() / 2
        rates = (
            2.5 * sweep / null,
            walk_mps * range_radians_per_m,
            np.sqrt(np.pi * self._turns_per_m * blur * acceleration_mps2 * 2),
        )
        update_hz = int(
            np.clip(math.ceil(max(rates) / math.sqrt(11 * _BLEND_ERROR)), _LEAST_UPDATES, _MOST_UPDATES)
        )

        edge = min(self._last_null * null, widest, 1.0)
        whole_mps = spread_mps + 2 * edge * np.abs(forward_mps).max()
        whole_mps += 2 * np.abs(closing_mps).max() * (1 - math.sqrt(1 - edge**2))
        band_mps = max(1.4 * whole_mps, 1.8 * (spread_mps + 1.2 * null_mps))
        band_mps += 2 * self._tiles.fastest_mps
        band_mps += 2 * abs(middle_mps) * radar.settings.sample_rate_hz * radar.settings.wavelength_m / C_MPS
        steps = max(SLOW_TAPS, math.ceil(band_mps * self._turns_per_m / update_hz) + 2)
        return ClutterSampling(
            update_hz, steps, update_hz * round(middle_mps * self._turns_per_m / update_hz)
        )

    def intervals(self, trajectory: TrueTrajectory, sampling: ClutterSampling) -> Iterator[np.ndarray]:
        """Each interval's (channels · slow samples, 2, size) spectra at baseband, valid until the next."""
        channels, count = len(self._radar.settings.channels), sampling.slow_samples
        fade = np.arange(-_BEFORE, sampling.steps + _AFTER) / sampling.steps
        shape = (channels, count, 2, self._radar.size)
        ending, starting = self._buffer("even", shape), self._buffer("odd", shape)
        for update in range(sampling.update_hz + 1):
            starting[:] = 0
            time_s = update / sampling.update_hz
            for channel, spectra, shift, gain in self._around(trajectory, sampling, time_s):
                for out, rows, weight in ((ending, 0, fade), (starting, sampling.steps, 1 - fade)):
                    part = slice(rows, rows + count)
                    weight = (weight * gain[part]).astype(np.float32)
                    kernels.add_shifted(out[channel], spectra[part], shift[part], weight, *self._band)
            if update:
                yield ending.reshape(-1, 2, self._radar.size)
            ending, starting = starting, ending

    def _around(
        self, trajectory: TrueTrajectory, sampling: ClutterSampling, time_s: float
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Per channel: oversampled spectra around an update, with their delays and gains."""
        radar = self._radar
        position, velocity = trajectory.position(time_s), trajectory.position(time_s, 1)
        axis, boresight = trajectory.beam(time_s)
        slots, los = self._tiles.lit(position, axis, boresight)
        if not len(slots):
            return
        start_m = float(radar.reach_m(position)[0])
        centre_m = norm(los)
        nearest = max(0, int((centre_m.min() - self._tiles.radius_m - start_m) / self._bin_m) - 2)
        farthest = int((centre_m.max() + self._tiles.radius_m - start_m) / self._bin_m) + 4
        columns = max(4, min(farthest, radar.extent * self._fine // radar.size) - nearest)
        nearest = min(nearest, self._fine - columns)
        first_m = start_m + nearest * self._bin_m
        turns, column = -centre_m * self._turns_per_m % 1, (centre_m - first_m) / self._bin_m
        views = np.column_stack([los, centre_m, turns, column]).astype(np.float32)
        rising, nadir = radar.elevation_axis(axis, boresight, trajectory.up)

        rate_hz = sampling.update_hz * sampling.steps
        rows = 2 * scipy.fft.next_fast_len(math.ceil(1.5 * sampling.steps) + _AFTER, real=True)
        rows_per_hz = rows / rate_hz
        scales = np.array([
            *axis * radar.az_scale, *rising * radar.el_scale, *velocity * self._turns_per_m * rows_per_hz,
            rows / 2 - sampling.centroid_hz * rows_per_hz, self._turns_per_m, 1 / self._bin_m,
            radar.az_scale**-2, self._last_null, nadir, 0, 0, radar.az_bell,
            *self._tiles.wind_scales(rows_per_hz, trajectory.start_s + time_s),
        ], np.float32)  # fmt: skip

        step = np.arange(-sampling.steps - _BEFORE, sampling.steps + _AFTER)
        offset_s = step / rate_hz
        path = trajectory.position(time_s + offset_s)
        motion = np.column_stack([path - position - offset_s[:, None] * velocity, offset_s**2])
        motion = motion.astype(np.float32)
        range_m = np.maximum(first_m + np.arange(columns) * self._bin_m, 1.0)
        phase_rates = self._phase_rates(range_m, los, trajectory.up, velocity, axis, boresight)
        walk_m = -sampling.centroid_hz / self._turns_per_m * offset_s
        shift = (walk_m - radar.window_m(path) + radar.window_m(position)) / radar.gate_m
        # Zero Doppler is in mid-grid, which flips every other sample; and the spline has tapered them.
        gain = radar.echo_counts * (1 - 2 * (step % 2)) / np.sinc(step / rows) ** 4

        for channel in range(len(radar.settings.channels)):
            grid = self._buffer("grid", (rows, 2 * columns)).view(np.complex64)
            grid[:] = 0
            kernels.grid_clutter(grid, self._tiles.pool, slots, views, channel, scales)
            profiles = self._buffer("profiles", (len(step), 2, self._fine))
            grid = scipy.fft.ifft(grid, axis=0, norm="forward", overwrite_x=True)
            kernels.rotate_profiles(profiles, nearest, grid, step % rows, motion, phase_rates)
            kernels.fft_rows(profiles, self._plan)
            yield channel, profiles, shift, gain

    def _phase_rates(
        self,
        range_m: np.ndarray,
        tiles_m: np.ndarray,
        up: np.ndarray,
        velocity: np.ndarray,
        axis: np.ndarray,
        boresight: np.ndarray,
    ) -> np.ndarray:
        """Turns of phase per metre off the straight path (3 rows) and per second squared, at each range."""
        down = unit(axis * (up @ axis) - up)
        outward = unit(boresight - down * (boresight @ down))
        cosine = np.clip((tiles_m @ up).mean() / (down @ up) / range_m, -1, 1)
        los = np.outer(down, cosine) + np.outer(outward, np.sqrt(1 - cosine**2))
        curvature = -(velocity @ velocity - (velocity @ los) ** 2) / (2 * range_m)
        return (np.vstack([los, curvature]) * self._turns_per_m).astype(np.float32)

    def _buffer(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """Reused memory: a fresh array of this size would cost more in page faults than in arithmetic."""
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = zeros((size + size // 4,))
        return self._buffers[name][:size].reshape(shape)
