"""Range-Doppler focusing of one tile of a frame, with motion compensation (Bezvesilniy 2016, section II).

The steps are first-order motion compensation, resampling to even steps along the reference line, compensation
off the beam's centre, range cell migration correction (RCMC), second-order motion compensation, and azimuth
compression into half-overlapped looks.

Vectors are in the track frame of the frame's straight reference line. A point is known by where on that line
the looks' centre crosses it, x, and by its range then, ρ. Directions are sines of the squint, σ, so that an
echo from σ turns by K·σ a metre of the line, with K = 4π/λ.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._stages.autofocus.looks import excess_m
from onboard._stages.autofocus.resample import along_rows, phasor, rotate
from onboard.pipeline import Sensor

_TAPS, _TABLE_STEPS = 12, 512  # of the filter that resamples along the track
_PULSES_AT_ONCE = 32
_OVERSAMPLING = 1.3
_SPARE_RAD = 0.004  # on each side of the looks, for what the second-order compensation will shift
_SUBAPERTURE, _OVERLAP = 80, 24  # pulses
_SPARE_GATES = 8


@dataclass(frozen=True)
class MultilookPlan:
    """Half-overlapped looks, each `look_rad` wide in σ."""

    look_rad: float
    count: int
    weighted: bool

    @property
    def aperture_rad(self) -> float:
        return self.look_rad * (self.count + 1) / 2

    @property
    def centres_rad(self) -> np.ndarray:
        return self.look_rad / 2 * (np.arange(self.count) - (self.count - 1) / 2)

    def window(self, offsets_rad: np.ndarray) -> np.ndarray:
        """One look's amplitude, about its centre."""
        share = offsets_rad / self.look_rad
        return (np.abs(share) <= 0.5) * (0.54 + 0.46 * np.cos(2 * np.pi * share) if self.weighted else 1.0)


@dataclass(frozen=True)
class RangeDopplerTile:
    """The ground to focus: `x_m` and `ranges_m` are spans, and the looks are centred on `sine`.

    Attributes:
        drop_m: How far below the line the ground lies, as a polynomial in the range.
    """

    sensor: Sensor
    looks: MultilookPlan
    sine: float
    x_m: tuple[float, float]
    ranges_m: tuple[float, float]
    drop_m: np.polynomial.Polynomial

    @property
    def wavenumber(self) -> float:
        return 4 * np.pi / self.sensor.wavelength_m

    @property
    def cosine(self) -> float:
        return math.sqrt(1 - self.sine**2)

    @property
    def middle_m(self) -> float:
        return sum(self.ranges_m) / 2

    @property
    def track_m(self) -> tuple[float, float]:
        """The span of the line from which its looks are taken."""
        reach_m = self.ranges_m[1] * (self.looks.aperture_rad / 2 + self.looks.look_rad / 8) / self.cosine**2
        return self.x_m[0] - 1.05 * reach_m, self.x_m[1] + 1.05 * reach_m

    def los_m(self, ranges_m: np.ndarray) -> np.ndarray:
        """From the line to the ground at the looks' centre, (ranges, 3)."""
        drops_m = np.minimum(self.drop_m(ranges_m), 0.998 * self.cosine * ranges_m)
        return np.c_[ranges_m * self.sine, np.sqrt((ranges_m * self.cosine) ** 2 - drops_m**2), -drops_m]

    def abreast_m(self, position_m: np.ndarray) -> np.ndarray:
        """The places on the line whose beams pass through some true positions (pulses, 3)."""
        ahead_m, out_m, _ = self.los_m(np.array([self.middle_m]))[0]
        return position_m[:, 0] - position_m[:, 1] * ahead_m / out_m

    def gates(self, furthest_m: float) -> slice:
        """Those that hold its echoes, if the path strays no further than this."""
        sines = self.sine + self.looks.aperture_rad * np.linspace(-0.5, 0.5, 9)
        ranges_m = np.outer(self.ranges_m, self.cosine / np.sqrt(1 - sines**2))
        near_m, far_m = ranges_m.min() - furthest_m, ranges_m.max() + furthest_m
        near, far = (int((each_m - self.sensor.near_m) / self.sensor.gate_m) for each_m in (near_m, far_m))
        return slice(*np.clip([near - _SPARE_GATES, far + _SPARE_GATES], 0, self.sensor.gates).tolist())


@dataclass(frozen=True)
class FocusedTile:
    """The looks' summed power, (ranges, x), at `origin_m` plus multiples of `step_m` on those axes."""

    power: np.ndarray
    origin_m: tuple[float, float]
    step_m: tuple[float, float]


def focus(tile: RangeDopplerTile, position_m: np.ndarray, echoes: np.ndarray, first_gate: int) -> FocusedTile:
    """`echoes` (pulses, gates) are those of the tile's `track_m` and `gates`. They are overwritten."""
    sensor, wavenumber = tile.sensor, tile.wavenumber
    band_rad = _OVERSAMPLING * (tile.looks.aperture_rad + 2 * min(_SPARE_RAD, tile.looks.aperture_rad))
    step_m, (start_m, stop_m) = sensor.wavelength_m / 2 / band_rad, tile.track_m
    line_m = start_m + step_m * np.arange(fft.next_fast_len(math.ceil((stop_m - start_m) / step_m)))
    abreast_m = np.maximum.accumulate(tile.abreast_m(position_m))
    off_line_m = position_m - np.outer(abreast_m, [1, 0, 0])
    deviation_m = np.stack([np.interp(line_m, abreast_m, axis) for axis in off_line_m.T], axis=1)
    middle_m = tile.los_m(np.array([tile.middle_m]))

    # First order: the phase at the tile's middle range, and then each gate's own delay.
    echoes *= phasor(wavenumber * (excess_m(off_line_m, middle_m)[:, 0] - tile.sine * abreast_m))[:, None]
    pulses = _resample(echoes, abreast_m, line_m)
    gates = np.arange(pulses.shape[1], dtype=np.float32)
    gates_m = sensor.near_m + sensor.gate_m * (first_gate + gates.astype(float))
    places = excess_m(deviation_m, tile.los_m(gates_m))
    places /= sensor.gate_m
    places += gates
    pulses = along_rows(pulses, places)
    pulses = _compensate_off_centre(tile, pulses, deviation_m, band_rad)

    # RCMC. Power has twice the echoes' bandwidth, so this also refines the gates.
    range_step_m = min(SPEED_OF_LIGHT_MPS / (4 * sensor.bandwidth_hz), sensor.gate_m)
    near_m, far_m = tile.ranges_m
    ranges_m = np.arange(near_m - 3 * range_step_m, far_m + 4 * range_step_m, range_step_m)
    sines = tile.sine + band_rad * fft.fftfreq(len(line_m))
    cosines = np.sqrt(1 - sines**2)
    migrations = np.c_[tile.cosine / cosines - 1, np.ones(len(sines))] / sensor.gate_m
    places = migrations.astype(np.float32) @ np.array([ranges_m, ranges_m - gates_m[0]], np.float32)
    pulses = fft.ifft(along_rows(fft.fft(pulses, axis=0, overwrite_x=True), places), axis=0, overwrite_x=True)

    # Second order: the rest of the phase, which would have upset that interpolation.
    turns = excess_m(deviation_m, tile.los_m(ranges_m))
    turns -= excess_m(deviation_m, middle_m)
    turns *= 2 / sensor.wavelength_m
    spectra = fft.fft(rotate(pulses, turns).T, axis=1)

    bends = 2 / sensor.wavelength_m * (cosines * tile.cosine + sines * tile.sine - 1)
    spectra = rotate(spectra, np.outer(ranges_m.astype(np.float32), bends.astype(np.float32)))
    power, x_m, x_step_m = _multi_look(tile, spectra, band_rad, start_m)
    return FocusedTile(power, (float(ranges_m[0]), x_m), (range_step_m, x_step_m))


@cache
def _low_pass() -> np.ndarray:
    """A Kaiser-windowed sinc, from its centre out to its end."""
    offsets = np.arange(_TAPS // 2 * _TABLE_STEPS + 1) / _TABLE_STEPS
    taps = np.sinc(offsets) * np.i0(4 * np.sqrt(1 - (2 * offsets / _TAPS) ** 2)) / np.i0(4)
    return taps.astype(np.float32)


def _resample(echoes: np.ndarray, from_m: np.ndarray, to_m: np.ndarray) -> np.ndarray:
    """Pulses at rising places, filtered to evenly spaced ones. A gap counts as silence."""
    spacing_m = np.gradient(from_m)
    usual_m = float(np.median(spacing_m))
    unit_m = max(float(to_m[1] - to_m[0]), usual_m)
    shares, table = (np.minimum(spacing_m, 1.5 * usual_m) / unit_m).astype(np.float32), _low_pass()
    source, target = (each_m * (_TABLE_STEPS / unit_m) for each_m in (from_m, to_m))
    floats, out = echoes.view(np.float32), np.empty((len(to_m), 2 * echoes.shape[1]), np.float32)
    for start in range(0, len(to_m), _PULSES_AT_ONCE):
        wanted = target[start : start + _PULSES_AT_ONCE]
        near = slice(*np.searchsorted(source, [wanted[0] - len(table), wanted[-1] + len(table)]))
        taps = table.take((np.abs(wanted[:, None] - source[near]) + 0.5).astype(np.intp), mode="clip")
        np.matmul(taps * shares[near], floats[near], out=out[start : start + _PULSES_AT_ONCE])
    return out.view(np.complex64)


def _compensate_off_centre(
    tile: RangeDopplerTile, pulses: np.ndarray, deviation_m: np.ndarray, band_rad: float
) -> np.ndarray:
    """Extend the compensation from the looks' centre to all their directions, a subaperture at a time.

    The paper leaves this out. Without it, metres of deviation separate the outer looks by decimetres.
    """
    count, size = len(pulses), _SUBAPERTURE + 2 * _OVERLAP
    subapertures = -(-count // _SUBAPERTURE)
    padded = np.pad(pulses, ((_OVERLAP, subapertures * _SUBAPERTURE - count + _OVERLAP), (0, 0)))
    spectra = fft.fft(sliding_window_view(padded, size, axis=0)[::_SUBAPERTURE].transpose(0, 2, 1), axis=1)
    sines = tile.sine + band_rad * fft.fftfreq(size)
    broadside = tile.los_m(np.array([tile.middle_m]))[0] * [0, 1, 1] / (tile.middle_m * tile.cosine)
    turned = np.outer(sines - tile.sine, [1, 0, 0]) + np.outer(np.sqrt(1 - sines**2) - tile.cosine, broadside)
    middles = np.minimum(np.arange(subapertures) * _SUBAPERTURE + _SUBAPERTURE // 2, count - 1)
    spectra *= phasor(-tile.wavenumber * deviation_m[middles] @ turned.T)[..., None]
    whole = fft.ifft(spectra, axis=1, overwrite_x=True)[:, _OVERLAP:-_OVERLAP]
    return whole.reshape(-1, pulses.shape[1])[:count]


def _multi_look(
    tile: RangeDopplerTile, spectra: np.ndarray, band_rad: float, start_m: float
) -> tuple[np.ndarray, float, float]:
    """The summed power over the tile's x, with its first x and its step."""
    looks, count = tile.looks, spectra.shape[1]
    bin_rad = band_rad / count
    size = fft.next_fast_len(math.ceil((2 if looks.weighted else 3) * looks.look_rad / bin_rad) + 2)
    step_m = tile.sensor.wavelength_m / 2 / bin_rad / size
    first = max(int((tile.x_m[0] - start_m) / step_m) - 3, 0)
    kept = slice(first, min(int((tile.x_m[1] - start_m) / step_m) + 5, size))
    power = np.zeros((len(spectra), kept.stop - kept.start), np.float32)
    for centre_rad in looks.centres_rad:
        low, high = (centre_rad + side * looks.look_rad / 2 for side in (-1, 1))
        bins = np.arange(math.ceil(low / bin_rad), math.floor(high / bin_rad) + 1)
        window = (looks.window(bins * bin_rad - centre_rad) / count).astype(np.float32)
        look = fft.ifft(spectra.take(bins, axis=1) * window, size, axis=1, norm="forward")[:, kept]
        amplitude = np.abs(look)
        power += np.square(amplitude, out=amplitude)
    return power, start_m + first * step_m, step_m
