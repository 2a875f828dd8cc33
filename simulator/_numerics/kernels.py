"""The compiled loops that make clutter, point echoes and noise.

Loops are branch-free float32 with polynomial sines, so that LLVM vectorises them. The steps that it does
not vectorise are written on explicit vectors.
"""

from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np

from onboard._kernels.cpu.jit import cached
from onboard._kernels.cpu.simd import LANES, fma, load, negative, pointer, prefetch_far, store, zip_low
from simulator._numerics import fft
from simulator._numerics.fft import UNWRAPPED, EchoFftPlan, in_order

F = np.float32
TILE_SIDE = 64
TILE = TILE_SIDE**2  # scatterers in a tile
STRIP = 512  # scatterers that are culled together
LINE = 2 * LANES  # floats in a cache line
POINT_TAPS, SLOW_TAPS = 64, 8
# The four weights of a cubic B-spline, each twice, as polynomials with the highest power first.
_SPLINE = (np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6).repeat(2).astype(F)

_FAST = {"contract", "reassoc", "nsz", "arcp", "nnan", "ninf"}
kernel = partial(cached, nogil=True, error_model="numpy", fastmath=_FAST)
helper = numba.njit(error_model="numpy", fastmath=_FAST, **UNWRAPPED)
inline = numba.njit(inline="always", error_model="numpy", fastmath=_FAST)


@inline
def _sin_turns(turns: Any) -> Any:
    """sin(2π·turns), to 1e-6."""
    x = turns - np.floor(turns + F(0.5))
    x = max(min(x, F(0.5) - x), F(-0.5) - x)
    s = x * x
    return x * (F(6.2831641) + s * (F(-41.337143) + s * (F(81.34077) + s * F(-70.99343))))


@inline
def _rotated(re: Any, im: Any, turns: Any) -> Any:
    cos, sin = _sin_turns(turns + F(0.25)), _sin_turns(turns)
    return re * cos - im * sin, re * sin + im * cos


@inline
def _sinc_squared(x: Any) -> Any:
    x = max(abs(x), F(1e-3))
    ratio = _sin_turns(F(0.5) * x) / (F(np.pi) * x)
    return ratio * ratio


@inline
def _bell(nulls: Any, order: Any) -> Any:
    """A one-way power pattern without nulls, as wide at −3 dB as the sinc. A high order is Gaussian."""
    return (F(1) + (F(2) ** (F(1) / order) - F(1)) * nulls * nulls * F(0.443**-2)) ** -order


@kernel
def grid_clutter(
    grid: np.ndarray, pool: np.ndarray, slots: np.ndarray, views: np.ndarray, channel: int, scales: np.ndarray
) -> None:
    """Spread each tile's scatterers over `grid` (Doppler, range), complex64.

    `pool[slot]` holds rows of TILE values: x, y, z from the tile's centre, then an amplitude and a
    phase in turns per channel, and last, if there is wind, the Doppler that it gives.
    A row of `views` is the tile as the antenna sees it: the centre (3),
    its range, its phase in turns and its grid column. Offsets from the centre are short enough for
    float32 to hold their phase.
    `scales`: the antenna's long axis and its elevation axis, in nulls (3 each); the velocity in rows (3);
    the row of zero Doppler; turns and columns per metre; the square of a null in azimuth;
    the azimuth null at which clutter ends; the elevation of the nadir, in nulls; for a sweep's
    residual video phase, its turns per square metre and the receiver's delay in metres;
    the order of the azimuth pattern's `_bell`, or 0 for a sinc; and the rows and the turns that a hertz
    of wind adds.
    """
    rows, columns = grid.shape
    cells = grid.reshape(-1)
    ax, ay, az, ex, ey, ez, vx, vy, vz = scales[:9]
    zero_row, turns_per_m, columns_per_m, null_square, last_null, nadir, video, delay_m, bell = scales[9:18]
    wind_rows, wind_turns = scales[18:]
    last_row, last_column = F(rows - 3), F(columns - 3)
    work = np.empty(8 * STRIP, F)
    for tile in range(len(slots)):
        cx, cy, cz, centre_m, centre_turns, centre_column = views[tile]
        for start in range(0, TILE, STRIP):
            place = pool[slots[tile], start:]
            echo = place[(3 + 2 * channel) * TILE :]
            wind_hz = place[pool.shape[1] - TILE if wind_rows else 0 :]
            if not _in_beam(place, views[tile], ax, ay, az, last_null):
                continue
            for i in range(STRIP):
                dx, dy, dz = place[i], place[TILE + i], place[2 * TILE + i]
                x, y, z = cx + dx, cy + dy, cz + dz
                square, along = x * x + y * y + z * z, x * ax + y * ay + z * az
                range_m, aside_m = (
                    np.sqrt(square),
                    np.sqrt(max(square - null_square * along * along, F(1e-6))),
                )
                shared = F(1) / (range_m * aside_m * (range_m + centre_m))  # one division for three
                inverse = shared * aside_m * (range_m + centre_m)
                farther_m = (dx * (cx + x) + dy * (cy + y) + dz * (cz + z)) * (shared * range_m * aside_m)
                nulls = max(abs(along) * inverse, F(1e-3))
                elevation = (x * ex + y * ey + z * ez) * (shared * range_m * (range_m + centre_m))
                row = (x * vx + y * vy + z * vz) * inverse + zero_row + wind_hz[i] * wind_rows
                column = centre_column + farther_m * columns_per_m
                lit = (nulls < last_null) & (elevation > nadir) & (column >= F(1)) & (column <= last_column)
                work[i] = min(max(row, F(1)), last_row)
                work[STRIP + i] = min(max(column, F(1)), last_column)
                work[2 * STRIP + i] = echo[i] * inverse * inverse * F(np.pi**-4) if lit else F(0)
                turns = video * (range_m + delay_m) * (range_m + delay_m) - farther_m * turns_per_m
                work[3 * STRIP + i] = centre_turns + echo[TILE + i] + turns + wind_hz[i] * wind_turns
                work[4 * STRIP + i], work[5 * STRIP + i] = nulls, max(abs(elevation), F(1e-3))
            _apply_pattern(work, bell)
            _spread(cells, columns, work, place, echo)


@inline
def _in_beam(place: np.ndarray, view: np.ndarray, ax: Any, ay: Any, az: Any, last_null: Any) -> bool:
    cx, cy, cz = view[0], view[1], view[2]
    count = np.int32(0)
    for i in range(STRIP):
        x, y, z = cx + place[i], cy + place[TILE + i], cz + place[2 * TILE + i]
        along = x * ax + y * ay + z * az
        count = np.int32(count + np.int32(along * along < last_null * last_null * (x * x + y * y + z * z)))
    return bool(count > 0)


@inline
def _apply_pattern(work: np.ndarray, bell: Any) -> None:
    """Apply the antenna's pattern, and turn amplitude and phase into I and Q. Short loops hide latency."""
    for i in range(STRIP if bell else 0):
        nulls, elevation = work[4 * STRIP + i], work[5 * STRIP + i]
        work[2 * STRIP + i] *= F(np.pi**4) * _bell(nulls, bell) * _sinc_squared(elevation)
    for i in range(0 if bell else STRIP):
        nulls, elevation = work[4 * STRIP + i], work[5 * STRIP + i]
        field = _sin_turns(F(0.5) * nulls) * _sin_turns(F(0.5) * elevation) / (nulls * elevation)
        work[2 * STRIP + i] *= field * field
    for i in range(STRIP):
        amplitude, turns = work[2 * STRIP + i], work[3 * STRIP + i]
        work[2 * STRIP + i] = amplitude * _sin_turns(turns + F(0.25))
        work[3 * STRIP + i] = amplitude * _sin_turns(turns)


@inline
def _spread(cells: np.ndarray, columns: int, work: np.ndarray, place: np.ndarray, echo: np.ndarray) -> None:
    """Add a strip to the grid with cubic B-spline weights, and prefetch the next: no cache holds the pool."""
    corner = work[7 * STRIP :].view(np.int32)
    for i in range(STRIP):
        row, column = np.floor(work[i]), np.floor(work[STRIP + i])
        t = work[i] - row
        u = F(1) - t
        work[STRIP + i] -= column
        work[i] = u * u * u * F(1 / 6)
        work[4 * STRIP + i] = F(2 / 3) + t * t * (F(0.5) * t - F(1))
        work[5 * STRIP + i] = F(2 / 3) + u * u * (F(0.5) * u - F(1))
        work[6 * STRIP + i] = t * t * t * F(1 / 6)
        corner[i] = (np.int32(row) - 1) * columns + np.int32(column) - 1
    for line in range(0, STRIP, LINE):
        for k in range(3):
            prefetch_far(place.ctypes.data + 4 * (k * TILE + STRIP + line))
        for k in range(2):
            prefetch_far(echo.ctypes.data + 4 * (k * TILE + STRIP + line))
        for i in range(line, line + LINE):
            weights = (work[i], work[4 * STRIP + i], work[5 * STRIP + i], work[6 * STRIP + i])
            re, im = work[2 * STRIP + i], work[3 * STRIP + i]
            _splat(pointer(cells), corner[i], columns, work[STRIP + i], re, im, weights)


@inline
def _splat(cells: Any, corner: int, columns: int, fraction: Any, re: Any, im: Any, weights: Any) -> None:
    """Add re + j·im to 4 × 4 complex cells: a cubic B-spline along a row, `weights` down the rows."""
    spline = load(pointer(_SPLINE), 0)
    for power in range(1, 4):
        spline = fma(spline, fraction, load(pointer(_SPLINE), power * LANES))
    value = spline * zip_low(re, im)
    for row in range(4):
        at = 2 * (corner + row * columns)
        store(cells, at, fma(value, weights[row], load(cells, at)))


@kernel
def grid_points(grid: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """Spread complex `values` over `grid` as `grid_clutter` does, each at 1 to size − 3 on both axes."""
    for k in range(len(values)):
        row, column = int(rows[k]), int(columns[k])
        t = F(rows[k] - row)
        cubic = _SPLINE[::2].copy().reshape(4, 4)
        w = ((cubic[0] * t + cubic[1]) * t + cubic[2]) * t + cubic[3]
        corner, re, im = (row - 1) * grid.shape[1] + column - 1, F(values[k].real), F(values[k].imag)
        _splat(pointer(grid), corner, grid.shape[1], F(columns[k] - column), re, im, (w[0], w[1], w[2], w[3]))


@kernel
def sum_rows(out: np.ndarray, rows: np.ndarray, zero_row: float, turns: np.ndarray) -> None:
    """Set `out` (sweeps, samples) to Σ rows[r] · exp(2πj·(r − zero_row)·turns), less the spline's taper.

    `rows` is (rows, 2, samples), as real and imaginary parts. `turns` has the shape of `out`.
    """
    count = out.shape[1]
    re, im, cos, sin = np.empty(count, F), np.empty(count, F), np.empty(count, F), np.empty(count, F)
    for m in range(len(out)):
        step = turns[m]
        for k in range(count):
            re[k], im[k], cos[k], sin[k] = 0, 0, _sin_turns(step[k] + F(0.25)), _sin_turns(step[k])
        for r in range(len(rows) - 1, -1, -1):
            x, y = rows[r, 0], rows[r, 1]
            for k in range(count):
                re[k], im[k] = re[k] * cos[k] - im[k] * sin[k] + x[k], re[k] * sin[k] + im[k] * cos[k] + y[k]
        for k in range(count):
            taper = _sinc_squared(step[k])
            real, imag = _rotated(re[k], im[k], -F(zero_row) * step[k])
            out[m, k] = complex(real / (taper * taper), imag / (taper * taper))


@kernel
def rotate_profiles(
    out: np.ndarray, start: int, grid: np.ndarray, rows: np.ndarray, motion: np.ndarray, rates: np.ndarray
) -> None:
    """Fill range profiles `out` (n, 2, size), from column `start`, with `rows` (n) of `grid` (time, range).

    Each sample is rotated by motion (n, 4) @ rates (4, range) turns.
    """
    columns, flat = grid.shape[1], grid.view(F)
    r0, r1, r2, r3 = rates[0], rates[1], rates[2], rates[3]
    for m, row in enumerate(rows):
        out[m, :, :start] = out[m, :, start + columns :] = 0
        cells, x, y = flat[row], out[m, 0, start:], out[m, 1, start:]
        m0, m1, m2, m3 = motion[m]
        for i in range(columns):
            turns = m0 * r0[i] + m1 * r1[i] + m2 * r2[i] + m3 * r3[i]
            x[i], y[i] = _rotated(cells[2 * i], cells[2 * i + 1], turns)


@kernel
def fft_rows(profiles: np.ndarray, plan: EchoFftPlan) -> None:
    """Turn each of (n, 2, size) into its spectrum."""
    for profile in profiles:
        fft.forward(profile, plan)


@kernel
def add_shifted(
    out: np.ndarray,
    spectra: np.ndarray,
    shift: np.ndarray,
    weight: np.ndarray,
    band: np.ndarray,
    cycles: np.ndarray,
    equaliser: np.ndarray,
) -> None:
    """Add the `band` of oversampled `spectra` to `out`, each row weighted and delayed by `shift` samples.

    `cycles` is each of the band's frequencies, per sample.
    """
    re, im = np.empty(len(band), F), np.empty(len(band), F)
    for m in range(len(out)):
        x, y, delay, scale = spectra[m, 0], spectra[m, 1], F(-shift[m]), weight[m]
        for i in range(len(band)):
            re[i], im[i] = x[band[i]], y[band[i]]
        for i in range(len(band)):
            re[i], im[i] = _rotated(re[i], im[i], delay * cycles[i])
        for target, source in ((out[m, 0], re), (out[m, 1], im)):
            for i in range(len(band)):
                target[i] += scale * equaliser[i] * source[i]


@helper
def _add_points(
    profile: np.ndarray, antenna: np.ndarray, points: np.ndarray, taps: np.ndarray, scales: np.ndarray
) -> None:
    """Add discrete points to one pulse's circular range profile (2, size), from their float64 ranges."""
    turns_per_m, bins_per_m, reach, az_scale, el_scale, bell = scales
    t, start_m, px, py, pz, ax, ay, az, bx, by, bz = antenna
    count, size = points.shape[1], profile.shape[1]
    at, re, im = np.empty(count), np.empty(count, F), np.empty(count, F)
    x0, y0, z0, vx, vy, vz = points[0], points[1], points[2], points[3], points[4], points[5]
    amplitude = points[6]
    for k in range(count):
        x, y, z = x0[k] + vx[k] * t - px, y0[k] + vy[k] * t - py, z0[k] + vz[k] * t - pz
        square = x * x + y * y + z * z
        range_m = np.sqrt(square)
        along, ahead = x * ax + y * ay + z * az, x * bx + y * by + z * bz
        aside = square - along * along
        off_boresight = np.sqrt(max(F(0), F(aside - ahead * ahead) / F(aside)))
        nulls = F(az_scale * along) / F(range_m)
        gain = _bell(nulls, F(bell)) if bell else _sinc_squared(nulls)
        gain *= _sinc_squared(F(el_scale) * off_boresight)
        turns = -range_m * turns_per_m
        level, phase = F(amplitude[k]) / F(square) * gain, F(turns - np.floor(turns))
        re[k], im[k] = level * _sin_turns(phase + F(0.25)), level * _sin_turns(phase)
        at[k] = (range_m - start_m) * bins_per_m if ahead > 0 else -1.0
    for k in range(count):
        if 0 <= at[k] < reach:
            phase_index = int((at[k] - int(at[k])) * (len(taps) - 1) + 0.5)
            first = int(at[k]) - POINT_TAPS // 2 + 1
            if 0 <= first <= size - POINT_TAPS:
                target, scale_re, scale_im = pointer(profile), re[k], im[k]
                for i in range(0, POINT_TAPS, LANES):
                    tap, cell = load(pointer(taps), phase_index * POINT_TAPS + i), first + i
                    store(target, cell, fma(tap, scale_re, load(target, cell)))
                    store(target, size + cell, fma(tap, scale_im, load(target, size + cell)))
            else:
                for i in range(POINT_TAPS):
                    profile[0, (first + i) % size] += re[k] * taps[phase_index, i]
                    profile[1, (first + i) % size] += im[k] * taps[phase_index, i]


class EchoSources(NamedTuple):
    """The scatterers of one update interval, and each pulse's geometry and code."""

    points: np.ndarray  # (7, n): position at time 0 (3), velocity (3), amplitude
    clutter: np.ndarray  # (slow samples, 2, size)
    antenna: np.ndarray  # (pulses, 11): time, the range of bin 0, position, long axis, boresight
    first: np.ndarray  # (pulses): the first of the slow samples to interpolate
    weights: np.ndarray  # (pulses, SLOW_TAPS)
    carrier: np.ndarray  # (pulses) complex64: the clutter's centroid
    code: np.ndarray  # (pulses): indices into `codes`
    codes: np.ndarray  # (n, 2, size)


class EchoWorkspace(NamedTuple):
    """Tables and working memory that last a flight. Points may go on a finer profile than the pulse's."""

    plan: EchoFftPlan
    work: np.ndarray
    fine_plan: EchoFftPlan
    fine_work: np.ndarray
    band: np.ndarray  # where each of the pulse's bins lies in the fine spectrum
    taps: np.ndarray  # (phases, POINT_TAPS)
    scales: np.ndarray  # turns and bins per metre, bins in reach, nulls per sine on each axis, the bell


@kernel
def make_echoes(
    out: np.ndarray, lead: int, first: int, sources: EchoSources, workspace: EchoWorkspace
) -> None:
    """Fill (pulses, samples) from pulse `first` on. A spectrum is (points + carrier · clutter) · code."""
    spectrum, band = workspace.work, workspace.band
    profile = spectrum if workspace.fine_work.shape == spectrum.shape else workspace.fine_work
    re, im, x, y = spectrum[0], spectrum[1], profile[0], profile[1]
    for p in range(first, first + len(out)):
        for i in range(len(x)):
            x[i] = y[i] = 0
        if sources.points.size:
            _add_points(profile, sources.antenna[p], sources.points, workspace.taps, workspace.scales)
            fft.forward(profile, workspace.fine_plan)
        if len(x) != len(re):
            for i in range(len(re)):
                re[i], im[i] = x[band[i]], y[band[i]]
        slow, code = sources.clutter[sources.first[p] :], sources.codes[sources.code[p]]
        _compose(spectrum, slow, sources.weights[p], sources.carrier[p], code)
        fft.inverse(spectrum, workspace.plan)
        row, i_part, q_part = out[p - first], re[lead:], im[lead:]
        for i in range(len(row)):
            row[i] = complex(i_part[i], q_part[i])


@in_order
def _compose(out: np.ndarray, slow: np.ndarray, weights: np.ndarray, carrier: Any, code: np.ndarray) -> None:
    """Add the clutter, interpolated between slow samples, to the points' spectrum, and apply the code."""
    size, target, source, codes = out.shape[1], pointer(out), pointer(slow), pointer(code)
    for line in range(0, size, LINE):  # whole lines, since all the spectra compete for one set of the cache
        real = _interpolated_line(source, line, 2 * size, weights)
        imag = _interpolated_line(source, size + line, 2 * size, weights)
        for half in range(2):
            at = line + half * LANES
            x, y = _times((real[half], imag[half]), (carrier.real, carrier.imag))
            total = x + load(target, at), y + load(target, size + at)
            x, y = _times(total, (load(codes, at), load(codes, size + at)))
            store(target, at, x)
            store(target, size + at, y)


@inline
def _times(z: Any, w: Any) -> Any:
    """The product of two (real, imaginary) pairs of vectors."""
    return fma(z[0], w[0], negative(z[1] * w[1])), fma(z[0], w[1], z[1] * w[0])


@inline
def _interpolated_line(slow: Any, at: int, stride: int, weights: np.ndarray) -> Any:
    """The two halves of a cache line of Σ weights[k] · slow[at + k · stride]."""
    low, high = load(slow, at) * weights[0], load(slow, at + LANES) * weights[0]
    for k in range(1, SLOW_TAPS):
        low += load(slow, at + k * stride) * weights[k]
        high += load(slow, at + k * stride + LANES) * weights[k]
    return low, high


@inline
def _mix(x: Any) -> Any:
    u = np.uint32
    x = u(u(x ^ u(x >> u(16))) * u(0x7FEB352D))
    x = u(u(x ^ u(x >> u(15))) * u(0x846CA68B))
    return u(x ^ u(x >> u(16)))


@inline
def _minus_log(uniform: Any) -> Any:
    """−ln of a number in (0, 1], to 2e-5."""
    bits = F(uniform).view(np.int32)
    exponent = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))
    mantissa = np.int32(bits - np.int32(exponent << np.int32(23))).view(F)
    s = (mantissa - F(1)) / (mantissa + F(1))
    return max(F(-0.69314718) * F(exponent) - s * (F(2) + s * s * (F(2 / 3) + s * s * F(0.4))), F(0))


@kernel
def add_noise(echoes: np.ndarray, keys: np.ndarray, rms: float) -> None:
    """Add complex Gaussian noise to each row: Box–Muller on a hash of two keys and the sample."""
    level, count = F(rms), echoes.shape[1]
    radii, turns = np.empty(count, F), np.empty(count, F)
    for p in range(len(echoes)):
        row, a, b = echoes[p], keys[p, 0], keys[p, 1]
        # Three short loops, because the processor cannot hide the latency of one long one.
        for i in range(count):
            one = _mix(np.uint32(np.uint32(np.uint32(a + np.uint32(i)) * np.uint32(0x9E3779B1)) ^ b))
            two = _mix(np.uint32(one + a))
            radii[i] = (F(np.int32(one >> np.uint32(1))) + F(1)) * F(2.0**-31)
            turns[i] = F(np.int32(two >> np.uint32(8))) * F(2.0**-24)
        for i in range(count):
            radii[i] = level * np.sqrt(_minus_log(radii[i]))
        for i in range(count):
            radius, turn = radii[i], turns[i]
            row[i] += np.complex64(complex(radius * _sin_turns(turn + F(0.25)), radius * _sin_turns(turn)))


@kernel
def quantise(out: np.ndarray, echoes: np.ndarray, gain: np.ndarray, full_scale: int) -> None:
    """Round and clip each row to `out`, (pulses, 2 · samples) of int16."""
    flat = echoes.view(F)
    low, high = F(-full_scale - 1), F(full_scale)
    for p in range(len(out)):
        source, target, scale = flat[p], out[p], gain[p]
        for i in range(len(target)):
            target[i] = np.int32(min(max(np.rint(source[i] * scale), low), high))
