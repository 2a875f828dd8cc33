"""The echo of millions of ground scatterers, at a cost that does not grow with the PRF.

At instants one *hop* apart (some 50 ms), each scatterer is put on a range-Doppler grid with its exact
amplitude and phase. An FFT over Doppler gives the echo for a hop on either side, at a slow rate that
just holds the clutter's band. The path's curvature is restored per range, and the common range walk
per range frequency. Neighbouring instants are blended linearly, which cancels to first order
all that was frozen: the beam's swing and the rest of the range walk.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft

from simulator import _kernels
from simulator._earth import dot, norm, unit
from simulator._radar import C_MPS, Instrument
from simulator._stretch import Stretch
from simulator._tiles import Tiles
from simulator._transform import column_transform, fast_size, places, transform, zeros
from simulator._vectors import SLOW_TAPS

_BEFORE, _AFTER = SLOW_TAPS // 2 - 1, SLOW_TAPS // 2 + 1  # slow samples kept beyond a hop's ends
_LEAST_HOPS, _MOST_HOPS = 16, 400  # in a second
_HOP_ERROR = 0.004  # allowed to each of the three second-order errors, as an amplitude


@dataclass(frozen=True)
class Pace:
    """How one second of flight is cut up."""

    hops: int = _LEAST_HOPS
    steps: int = SLOW_TAPS  # slow samples in a hop
    centroid_hz: float = 0.0  # a whole number of cycles in a hop

    @property
    def slow_samples(self) -> int:
        return _BEFORE + self.steps + _AFTER


class Clutter:
    """Turns the tiles of ground into range spectra at the slow rate."""

    def __init__(self, instrument: Instrument, tiles: Tiles, last_null: int) -> None:
        self._side = 1 if instrument.settings.look == "right" else -1
        self._radar, self._tiles, self._last_null = instrument, tiles, last_null
        self._turns_per_m = 2 / instrument.settings.wavelength_m
        self._fine = fast_size(instrument.size * (2 if instrument.fills_band else 1.5))
        self._bin_m = instrument.gate_m * instrument.size / self._fine
        self._plan, bins = transform(self._fine), instrument.transform.bins
        self._band = places(self._plan, bins), (bins / instrument.size).astype(np.float32)
        self._equaliser = (np.sinc(bins / self._fine) ** -4).astype(np.float32)
        self._buffers: dict[object, np.ndarray] = {}

    def prepare(self, stretch: Stretch) -> Pace:
        """Find the ground that this second lights, and the slowest pace that keeps its echo true."""
        radar = self._radar
        self._tiles.survey(stretch)
        if not len(self._tiles.centres_m):
            return Pace()
        time_s = np.linspace(0, 1, 9)
        position, (axis, _) = stretch.position(time_s), stretch.beam(time_s)
        velocity, acceleration = stretch.position(time_s, 1), stretch.position(time_s, 2)
        sight = self._tiles.centres_m - position[:, None]
        # The sine off the beam's centre of the last ground. A small scene ends before the pattern does.
        widest = np.max((np.abs(dot(sight, axis[:, None])) + self._tiles.radius_m) / norm(sight))
        sight = sight[:, :: len(self._tiles.centres_m) // 500 + 1]
        range_m = np.maximum(norm(sight), 10.0)
        sight = unit(sight - axis[:, None] * dot(sight, axis[:, None])[..., None])  # onto the beam's centre
        closing_mps, forward_mps = dot(sight, velocity[:, None]), dot(velocity, axis)[:, None]
        spread_mps = np.ptp(closing_mps)
        middle_mps = closing_mps.min() + spread_mps / 2
        null = 1 / radar.az_scale
        null_mps = min(null, 1.7 * widest) * np.abs(forward_mps).max()

        # Blending errs by x²/11 RMS where x is the change, in radians, over one hop.
        swing = dot(sight, stretch.beam(time_s, 1)[0][:, None])
        if radar.spot_m is None:
            swing = np.sqrt(np.mean((swing - forward_mps / range_m) ** 2))
        else:
            swing = np.abs(swing - forward_mps / range_m).max()
        walk_mps = np.hypot(np.abs(closing_mps - closing_mps.mean()).mean() * 1.4, 0.36 * null_mps)
        range_radians_per_m = 4 * np.pi * radar.bandwidth_hz / C_MPS * (0.42 if radar.coded else 0.34)
        bending_mps2 = norm(acceleration).max() + np.mean(2 * np.abs(closing_mps * forward_mps) / range_m)
        blur = 0.3 * null + self._tiles.relief_m / range_m.mean() / 2
        rates = (
            2.5 * swing / null,
            walk_mps * range_radians_per_m,
            np.sqrt(np.pi * self._turns_per_m * blur * bending_mps2 * 2),
        )
        hops = int(np.clip(math.ceil(max(rates) / math.sqrt(11 * _HOP_ERROR)), _LEAST_HOPS, _MOST_HOPS))

        edge = min(self._last_null * null, widest, 1.0)
        whole_mps = spread_mps + 2 * edge * np.abs(forward_mps).max()
        whole_mps += 2 * np.abs(closing_mps).max() * (1 - math.sqrt(1 - edge**2))
        band_mps = max(1.4 * whole_mps, 1.8 * (spread_mps + 1.2 * null_mps))
        band_mps += 2 * abs(middle_mps) * radar.settings.sample_rate_hz * radar.settings.wavelength_m / C_MPS
        steps = max(SLOW_TAPS, math.ceil(band_mps * self._turns_per_m / hops) + 2)
        return Pace(hops, steps, hops * round(middle_mps * self._turns_per_m / hops))

    def hops(self, stretch: Stretch, pace: Pace) -> Iterator[np.ndarray]:
        """Each hop's (channels · slow samples, 2, size) spectra, less the centroid, valid until the next."""
        channels, count = len(self._radar.settings.channels), pace.slow_samples
        fade = np.arange(-_BEFORE, pace.steps + _AFTER) / pace.steps
        shape = (channels, count, 2, self._radar.size)
        ending, starting = self._buffer("even", shape), self._buffer("odd", shape)
        for hop in range(pace.hops + 1):
            starting[:] = 0
            for channel, spectra, shift, gain in self._around(stretch, pace, hop / pace.hops):
                for out, rows, weight in ((ending, 0, fade), (starting, pace.steps, 1 - fade)):
                    part = slice(rows, rows + count)
                    weight = (weight * gain[part]).astype(np.float32)
                    _kernels.add_shifted(
                        out[channel], spectra[part], *self._band, shift[part], weight, self._equaliser
                    )
            if hop:
                yield ending.reshape(-1, 2, self._radar.size)
            ending, starting = starting, ending

    def _around(
        self, stretch: Stretch, pace: Pace, time_s: float
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Per channel: oversampled spectra for a hop on each side of an instant, their delays and gains."""
        radar = self._radar
        position, velocity = stretch.position(time_s), stretch.position(time_s, 1)
        axis, boresight = stretch.beam(time_s)
        slots, sight = self._tiles.lit(position, axis, boresight)
        if not len(slots):
            return
        start_m = float(radar.reach_m(position)[0])
        nearest = max(0, int((norm(sight).min() - self._tiles.radius_m - start_m) / self._bin_m) - 2)
        farthest = int((norm(sight).max() + self._tiles.radius_m - start_m) / self._bin_m) + 4
        columns = max(4, min(farthest, radar.extent * self._fine // radar.size) - nearest)
        nearest = min(nearest, self._fine - columns)
        first_m = start_m + nearest * self._bin_m
        centre_m = norm(sight)
        turns, column = -centre_m * self._turns_per_m % 1, (centre_m - first_m) / self._bin_m
        views = np.column_stack([sight, centre_m, turns, column]).astype(np.float32)
        rising = np.cross(axis, boresight)
        rising *= -self._side
        nadir = -radar.el_scale * (rising @ stretch.up) / math.sqrt(1 - (axis @ stretch.up) ** 2)

        rate_hz = pace.hops * pace.steps
        rows = 2 * scipy.fft.next_fast_len(math.ceil(1.5 * pace.steps) + _AFTER, real=True)
        rows_per_hz = rows / rate_hz
        scales = np.array([
            *axis * radar.az_scale, *rising * radar.el_scale, *velocity * self._turns_per_m * rows_per_hz,
            rows / 2 - pace.centroid_hz * rows_per_hz, self._turns_per_m, 1 / self._bin_m,
            0.5 / radar.az_scale**2, self._last_null, nadir,
        ], np.float32)  # fmt: skip

        step = np.arange(-pace.steps - _BEFORE, pace.steps + _AFTER)
        offset_s = step / rate_hz
        path = stretch.position(time_s + offset_s)
        motion = np.column_stack([path - position - offset_s[:, None] * velocity, offset_s**2])
        range_m = np.maximum(first_m + np.arange(columns) * self._bin_m, 1.0)
        bending = self._bending(range_m, sight, stretch.up, velocity, axis, boresight)
        walk_m = -pace.centroid_hz / self._turns_per_m * offset_s
        shift = (walk_m - radar.window_m(path) + radar.window_m(position)) / radar.gate_m
        # Zero Doppler is in mid-grid, which flips every other sample; and the spline has tapered them.
        gain = radar.echo_counts * (1 - 2 * (step % 2)) / np.sinc(step / rows) ** 4
        down = column_transform(rows)
        kept = places(down, step)

        for channel in range(len(radar.settings.channels)):
            grid = self._buffer("grid", (rows, 2 * columns)).view(np.complex64)  # `unfold` leaves it clear
            _kernels.grid_clutter(grid, self._tiles.pool, slots, views, channel, scales)
            profiles = self._buffer("profiles", (len(step), 2, self._fine))
            _kernels.unfold(profiles, nearest, grid, down, kept, motion.astype(np.float32), bending)
            _kernels.transform_rows(profiles, self._plan)
            yield channel, profiles, shift, gain

    def _bending(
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
        sight = np.outer(down, cosine) + np.outer(outward, np.sqrt(1 - cosine**2))
        curvature = -(velocity @ velocity - (velocity @ sight) ** 2) / (2 * range_m)
        return (np.vstack([sight, curvature]) * self._turns_per_m).astype(np.float32)

    def _buffer(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """Reused memory: a fresh array of this size would cost more in page faults than in arithmetic."""
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = zeros((size + size // 4,))
        return self._buffers[name][:size].reshape(shape)
