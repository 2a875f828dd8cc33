"""Runs every kernel on a small input of awkward size, on the GPU and on the CPU, and compares them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from onboard._kernels import Backend
from onboard._kernels import tables as t
from onboard._kernels.choice import first_line

LIMIT_DB = -55.0  # the CPU's polynomial sine and float32 ranges alone differ by about −70 dB
_GATES = 77


class Result(NamedTuple):
    module: str
    error_db: float  # the largest difference, over the result's RMS; NaN if it did not run
    fault: str | None


def self_check() -> Iterator[Result]:
    return map(check, MODULES)


def check(module: str) -> Result:
    try:
        pairs = zip(trial(module, Backend("gpu")), trial(module, Backend("cpu")), strict=True)
        error_db = max(_difference_db(*pair) for pair in pairs)
    except Exception as error:
        return Result(module, np.nan, first_line(error))
    return Result(
        module, error_db, None if error_db < LIMIT_DB else f"{error_db:.0f} dB from the CPU's result"
    )


def trial(module: str, backend: Backend) -> list[np.ndarray]:
    """The results of one module's kernels on its fixed input."""
    return _TRIALS[module](backend.load(module), backend.memory, np.random.default_rng(0))


def _difference_db(found: np.ndarray, expected: np.ndarray) -> float:
    if found.shape != expected.shape or (np.isfinite(found) != np.isfinite(expected)).any():
        return np.inf
    known = np.isfinite(expected)
    worst = np.abs(found[known].astype(complex) - expected[known]).max()
    return float(20 * np.log10(worst / np.sqrt(np.mean(np.abs(expected[known]) ** 2)) + 1e-10))


def _noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def _memory(memory: Any, _: Any, rng: np.random.Generator) -> list[np.ndarray]:
    """What stages do to a block themselves."""
    block = memory.zeros((6, _GATES), np.complex64)
    block[1:5] = memory.to_device(_noise(rng, 4, _GATES))
    block[2:3] = 0
    return [memory.to_host(block), memory.to_host(block[np.array([4, 1])])]


def _compress(kernels: Any, memory: Any, rng: np.random.Generator) -> list[np.ndarray]:
    pulses, samples, results = 7, 301, []
    compressor = kernels.Compressor(_noise(rng, 3, 768), samples, _noise(rng, samples), 2000.0)
    tones = np.linalg.qr(_noise(rng, samples, 2))[0].T
    correction = compressor.correction(np.array([3, -5, 0.1, 0.9]), tones)
    for kind in (np.int16, np.float32):
        iq = rng.integers(-2048, 2048, (pulses, samples, 2)).astype(kind)
        rows, delays = rng.permutation(pulses).astype(np.int32), rng.uniform(-3, 3, pulses).astype(np.float32)
        out = memory.empty((pulses, _GATES), np.complex64)
        tables = rows, rows % 3, delays, _noise(rng, pulses)
        results += list(compressor.run([iq[:2], iq[2:]], correction, *tables, (3, _GATES - 2), out, 1))
        results.append(memory.to_host(out))
    return results


def _centroid(kernels: Any, memory: Any, rng: np.random.Generator) -> list[np.ndarray]:
    before, data = (memory.to_device(_noise(rng, rows, _GATES)) for rows in (5, 9))
    pairs = rng.integers(14, size=(3, 21, 2), dtype=np.int32)
    return [kernels.correlate(before, data, pairs, _noise(rng, 3, 21))]


def _spectra(kernels: Any, memory: Any, rng: np.random.Generator) -> list[np.ndarray]:
    points = 256
    rows = _noise(rng, points, _GATES)
    for gate, frequency in ((9, 0.1), (40, -0.333), (70, 0.001)):
        rows[:, gate - 1 : gate + 2] += np.outer(
            np.exp(2j * np.pi * frequency * np.arange(points)), [1, 2, 1.4]
        )
    pieces = [memory.to_device(piece) for piece in (rows[:37], rows[37:])]
    taper = np.hanning(points).astype(np.complex64)
    centres = rng.integers(points, size=_GATES, dtype=np.int32)
    hits, floor, clutter = kernels.Spectra(points, _GATES).search(
        pieces, taper, centres, (2, _GATES), stride=2, threshold=30.0, leakage=1e-5
    )
    return [*hits[np.argsort(hits[:, 0])].T, floor, clutter]


def _decimate(kernels: Any, memory: Any, rng: np.random.Generator) -> list[np.ndarray]:
    def uniform(*shape: int) -> np.ndarray:
        return rng.random(shape, np.float32)

    sums, out = kernels.Sums(3, 16, _GATES), memory.empty((3 * 4, _GATES), np.complex64)
    data, slot = memory.to_device(_noise(rng, 19, _GATES)), np.arange(19, dtype=np.int32) // 7 + 12
    results = []
    for _ in range(2):
        sums.add(data, uniform(_GATES), uniform(_GATES), uniform(19), uniform(3, 19), slot, uniform(19, 6))
        sums.take(np.array([14, 15, 0, 1], np.int32), uniform(4, _GATES), uniform(3, 4), out)
        results.append(np.array(memory.to_host(out)))
    return results


def _focus(kernels: Any, memory: Any, rng: np.random.Generator) -> list[np.ndarray]:
    """A flight along x at 1000 m, looking at ground 1000 m aside, through a bank of three bands."""
    count, lean = 270, np.sqrt(0.5)
    optics = t.Optics(1360.0, t.UPSAMPLE / 1.5, 2 / 0.03, 0.54, 0.46, 2.0, 0.0061, 1000.0, 1.3, 1e9)
    rows = np.zeros((count, t.ROW_COLUMNS))
    rows[:, t.ROW_ODOMETER_M] = rows[:, t.ROW_POSITION_M] = 0.1 * np.arange(count)
    rows[:, t.ROW_SLOT] = (np.arange(count) + 50) % count
    rows[:, [t.ROW_SPACING_M, t.ROW_WEIGHT, t.ROW_FURTHEST]] = 0.1, 1, t.UPSAMPLE * (_GATES - 1)
    rows[::7, t.ROW_WEIGHT] = rng.choice([0, 0.1, 0.7], len(rows[::7]))
    rows[:, [t.ROW_POSITION_M + 2, t.ROW_HEADING, t.ROW_AXIS]] = 1000, 1, 1
    rows[:, t.ROW_BORESIGHT : t.ROW_RISE + 3] = 0, lean, -lean, 0, lean, lean
    tiles = np.zeros((3, t.TILE_COLUMNS))
    tiles[:, : t.TILE_UP + 3] = 13, 1000, 0, 0, 1.5, 0, 1.5, 0, 0, 0, 0, 1
    tiles[:, [t.TILE_START_M, t.TILE_SEGMENT_M, t.TILE_READY]] = 1.1, 7.7, 2
    tiles[1, [t.TILE_CENTRE_M + 1, t.TILE_SLOT]] = 1080, 2  # at the far edge, where some nodes see nothing
    tiles[2, [t.TILE_START_M, t.TILE_SLOT]] = 12.55, 1  # its aperture ends after the last row
    samples = kernels.Samples(count, 3, _GATES, rng.normal(size=(t.UPSAMPLE_TAPS, t.UPSAMPLE)))
    samples.put(memory.to_device(_noise(rng, 3 * count, _GATES)), 50)
    pool, slots = kernels.Tiles(3, 13, optics, np.linspace(1, 0, 64, dtype=np.float32)), np.array([2, 0, 1])
    pool.reserve(3)
    pool.raise_nodes(slots, rng.random((3, 39), np.float32))
    pool.focus(samples, rows, tiles)
    pool.reserve(5)
    tiles[:, [t.TILE_DONE, t.TILE_READY]] = 2, 3
    pool.focus(samples, rows, tiles)
    return [pool.power(slots), pool.middle_look(slots)]


def _backproject(kernels: Any, _: Any, rng: np.random.Generator) -> list[np.ndarray]:
    antenna_m = np.linspace([-20, -8000, 6000], [20, -8000, 6000], 270)
    nodes_m = np.stack([*np.mgrid[:19, :21] * 0.4, rng.random((19, 21))], axis=-1)
    return [kernels.backproject(_noise(rng, 270, _GATES), antenna_m, 9990.0, 0.3, 0.03, nodes_m)]


_TRIALS: dict[str, Callable[[Any, Any, np.random.Generator], list[np.ndarray]]] = {
    "memory": _memory,
    "compress": _compress,
    "centroid": _centroid,
    "spectra": _spectra,
    "decimate": _decimate,
    "focus": _focus,
    "backproject": _backproject,
}
MODULES = tuple(_TRIALS)
