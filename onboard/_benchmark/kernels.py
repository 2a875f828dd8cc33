"""Each kernel's speed on one thread, at the Ku radar's sizes, beside its error against float64."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from onboard._benchmark.figures import PartResult, figure
from onboard._benchmark.workloads import BenchmarkSetup
from onboard._kernels import Backend
from onboard._kernels.centroid.reference import correlated
from onboard._kernels.compress.reference import corrected, filtered
from onboard._kernels.decimate import DECIMATION_TAPS
from onboard._kernels.decimate.reference import decimated_sums
from onboard._kernels.focus import UPSAMPLE, UPSAMPLE_TAPS, BackprojectionParameters
from onboard._kernels.focus.reference import looks, upsampled
from onboard._kernels.focus.selfcheck import level_tiles, straight_flight
from onboard._kernels.selfcheck import noise
from onboard._kernels.spectra.reference import searched

_BLOCK = 500  # pulses in 25 ms
_SAMPLES_BEYOND_GATES = 512


class _Timed(NamedTuple):
    """`work` does `amount` of `unit`, and waits for the device."""

    work: Callable[[], Any]
    amount: float
    unit: str
    error_db: float


def kernels(setup: BenchmarkSetup) -> PartResult:
    """Each kernel alone: its speed, and its error against float64."""
    figures = []
    for name, make in _CASES.items():
        case = make(setup.backend, np.random.default_rng(0), setup.size(1024, 128))
        calls_s = [_call_s(case.work, setup.size(0.1, 0.0)) for _ in range(setup.size(5, 1))]
        times_ns = [1e9 * each / case.amount for each in calls_s]
        figures.append(figure(f"{name}: time", f"ns {case.unit}", times_ns, "lower"))
        figures.append(figure(f"{name}: error", "dB", case.error_db, "lower"))
    return PartResult(figures)


def _call_s(work: Callable[[], Any], least_s: float) -> float:
    """The mean wall time of calls that together last at least `least_s`."""
    began_s, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - began_s < least_s:
        work()
        calls += 1
    return (time.perf_counter() - began_s) / calls


def error_db(found: np.ndarray, wanted: np.ndarray) -> float:
    """The RMS difference over the RMS of what is wanted."""
    return 20 * math.log10(np.linalg.norm(found - wanted) / np.linalg.norm(wanted) + 1e-15)


def _compression(backend: Backend, rng: np.random.Generator, gates: int) -> _Timed:
    memory, length = backend.memory, gates + _SAMPLES_BEYOND_GATES
    spectra, iq = noise(rng, 255, length), rng.integers(-500, 500, (_BLOCK, length, 2), np.int16)
    balance, tones = np.array([2.0, -3.0, 0.0, 1.0]), np.zeros((0, length), np.complex64)
    filters, delays = rng.integers(255, size=_BLOCK, dtype=np.int32), np.zeros(_BLOCK, np.float32)
    compressor = backend.compress.Compressor(spectra, length, None, 2047.0)
    correction, out = (
        compressor.correction(balance, tones, tones),
        memory.empty((_BLOCK, gates), np.complex64),
    )
    tables = np.arange(_BLOCK, dtype=np.int32), filters, delays, np.ones(_BLOCK, np.complex64)

    def work() -> None:
        compressor.run([iq], correction, *tables, (0, gates), out, 1).result()

    work()
    wanted = filtered(corrected(iq, balance, tones, tones), spectra[filters], delays)[:, :gates]
    return _Timed(work, _BLOCK, "a pulse", error_db(memory.to_host(out), wanted))


def _centroid(backend: Backend, rng: np.random.Generator, gates: int) -> _Timed:
    rows, count = noise(rng, _BLOCK, gates), 32
    data, correlate = backend.memory.to_device(rows), backend.centroid.correlate
    starts = np.linspace(0, _BLOCK - 41, count).astype(np.int32)
    pairs = starts[:, None] + np.array([[[20, 20]], [[20, 21]], [[0, 40]]], np.int32)
    weights = noise(rng, 3, count)

    def work() -> np.ndarray:
        return correlate(data[:0], data, pairs, weights).result()

    return _Timed(work, 3 * count, "a pair of pulses", error_db(work(), correlated(rows, pairs, weights)))


def _spectra(backend: Backend, rng: np.random.Generator, gates: int) -> _Timed:
    points = 1024
    rows, centres = noise(rng, points, gates), rng.integers(points, size=gates, dtype=np.int32)
    data, spectra = backend.memory.to_device(rows), backend.spectra.Spectra(points, gates)
    arguments = np.blackman(points).astype(np.complex64), centres, (0, gates)
    limits: dict[str, Any] = {"stride": 1, "threshold": 10.0, "leakage": 1e-6}

    def work() -> Any:
        return spectra.search([data], *arguments, **limits).result()

    found, wanted = work(), searched(rows, *arguments, **limits)
    worst_db = max(error_db(found.floor, wanted.floor), error_db(found.clutter, wanted.clutter))
    return _Timed(work, points, "a pulse", worst_db)


def _decimation(backend: Backend, rng: np.random.Generator, gates: int) -> _Timed:
    memory, slots, rows = backend.memory, 23, noise(rng, _BLOCK, gates)
    turns, hz = rng.random(gates, np.float32), rng.uniform(-500, 500, gates).astype(np.float32)
    dt_s = np.linspace(0, 0.025, _BLOCK, dtype=np.float32)
    slot, share = np.divmod(np.arange(_BLOCK, dtype=np.int32), 62)
    # Smooth taps, as in flight: the kernel has a quicker way for those.
    offsets = np.arange(DECIMATION_TAPS) + 1 - DECIMATION_TAPS // 2 - share[:, None] / 62
    taps = (np.sinc(offsets) * np.sinc(2 * offsets / DECIMATION_TAPS)).astype(np.float32)
    tables, made = (turns, hz, dt_s, slot, taps), int(slot[-1]) + DECIMATION_TAPS
    sums, data = backend.decimate.FilterAccumulator(slots, gates), memory.to_device(rows)
    out, unturned = memory.empty((made, gates), np.complex64), np.zeros((made, gates), np.float32)

    def work() -> np.ndarray:
        sums.add(data, *tables)
        sums.take(np.arange(made, dtype=np.int32), unturned, out)
        return memory.to_host(out)

    return _Timed(work, _BLOCK, "a pulse", error_db(work(), decimated_sums(rows, *tables, slots)[:made]))


def _upsampling(backend: Backend, rng: np.random.Generator, gates: int) -> _Timed:
    memory, count = backend.memory, 16
    rows, taps = noise(rng, count, gates), rng.standard_normal((UPSAMPLE_TAPS, UPSAMPLE))
    samples, data = backend.focus.EchoRing(count, gates, taps), memory.to_device(rows)

    def work() -> None:
        samples.put(data, 0)
        memory.to_host(data[:1])  # waits for a device

    work()
    return _Timed(work, count, "a row", error_db(samples.samples(), upsampled(rows, taps)))


def _looks(backend: Backend, rng: np.random.Generator, gates: int) -> _Timed:
    """A flight along x at 2000 m, and a row of tiles from 2000 m aside. The error is that of the power."""
    count, step_m, ready, lines, pixels, subaperture_m = 80, 0.6, 3, 4, 16, 7.3
    pulses, focus = straight_flight(np.full(count, step_m), 2000, gates), backend.focus
    tiles = level_tiles(21.6, 2000 + 1.5 * pixels * np.arange(gates // 32), 6.6, subaperture_m, ready)
    parameters = BackprojectionParameters(
        2795.0, UPSAMPLE / 1.5, 92.0, 0.54, 0.46, 0.0, 0.0, 0.4, 0.0, 1e4, 1.3, 1e9
    )
    pattern = (np.sinc(np.arange(400) / 197) ** 4).astype(np.float32)
    data, taps = noise(rng, count, gates), rng.standard_normal((UPSAMPLE_TAPS, UPSAMPLE))
    samples, pool = (
        focus.EchoRing(count, gates, taps),
        focus.TilePool(lines, pixels, parameters, pattern),
    )
    samples.put(backend.memory.to_device(data), 0)
    pool.reserve(len(tiles))

    def work() -> np.ndarray:
        pool.focus(samples, pulses, tiles)
        return pool.read(tiles["slot"]).result().power()

    fine = upsampled(data, taps)
    wanted = np.abs([looks(fine, pulses, tile, lines, pixels, parameters, pattern) for tile in tiles]) ** 2
    sums = len(tiles) * lines * pixels * (ready + 1) * subaperture_m / step_m
    return _Timed(work, sums, "a node and row", error_db(work(), wanted.mean(1)))


_CASES: dict[str, Callable[[Backend, np.random.Generator, int], _Timed]] = {
    "compression": _compression,
    "centroid": _centroid,
    "Doppler spectra and their search": _spectra,
    "pre-filter": _decimation,
    "upsampling": _upsampling,
    "looks": _looks,
}
