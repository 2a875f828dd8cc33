"""Doppler spectra and their CFAR search on the CPU, a vector of gates at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import complex64, float32, int32, int64

from onboard._kernels.cpu import fft
from onboard._kernels.cpu.jit import given, in_parts, inline, kernel, written
from onboard._kernels.cpu.phasors import times
from onboard._kernels.cpu.rows import row_addresses
from onboard._kernels.cpu.simd import (
    WIDE,
    WIDE_POINT,
    if_less,
    lanes_above,
    load_complex_wide,
    load_wide,
    maximum,
    minimum,
    pointer,
    pointer_at,
    prefetch_far,
    shuffler,
    splat_wide,
    store,
)
from onboard._kernels.memory import cpu as memory
from onboard._kernels.pending import Pending, Ready
from onboard._kernels.spectra import CLIP, MAX_HITS, REACH, SEGMENT, CfarResult, check_cpi

_TILE = 32 // WIDE  # groups of gates that are read together, to use whole runs of cache lines
_AHEAD = 24  # pulses to prefetch


class Spectra:
    def __init__(self, points: int, gates: int, threads: int = 1) -> None:
        self._plan, self._gates, self._threads = fft.plan(points), gates, threads
        self._places = np.argsort(self._plan.order) * WIDE_POINT
        groups = -(-gates // WIDE)
        # An empty group on each side gives every gate two neighbours; spare bins stagger the cache sets.
        self._power = memory.zeros((groups + 2, points + 2, WIDE), np.float32)
        self._crests = memory.zeros((groups, points // SEGMENT, WIDE), np.float32)
        self._floor, self._least, self._clutter = memory.zeros((3, groups * WIDE), np.float32)
        self._hits = np.empty((MAX_HITS, 4), np.float32)
        self._work: dict[int, np.ndarray] = {}

    def search(
        self,
        pieces: Sequence[np.ndarray],
        taper: np.ndarray,
        centres: np.ndarray,
        span: tuple[int, int],
        *,
        stride: int,
        threshold: float,
        leakage: float,
    ) -> Pending[CfarResult]:
        check_cpi(pieces, taper, centres, len(self._places), self._gates)
        addresses = row_addresses(pieces)

        def transform(start: int, stop: int) -> None:
            results = self._power, self._crests, self._floor, self._least
            _transform(addresses, taper, self._gates, start, stop, leakage, *self._tables(start), *results)

        in_parts(transform, len(self._crests), self._threads, _TILE)
        first, last = max(span[0], 0), min(span[1], self._gates)
        _pick(self._power, centres, self._clutter)
        count = _detect(self._power, self._crests, self._least, first, last, stride, threshold, self._hits)
        hits = self._hits[:count] if count <= MAX_HITS else None
        return Ready(CfarResult(hits, self._floor[: self._gates], self._clutter[: self._gates]))

    def sample(
        self, pieces: Sequence[np.ndarray], taper: np.ndarray, bins: np.ndarray
    ) -> Pending[np.ndarray]:
        check_cpi(pieces, taper, bins, len(self._places), self._gates)
        addresses, cells = row_addresses(pieces), np.empty(bins.shape, np.complex64)

        def transform(start: int, stop: int) -> None:
            _sample(addresses, taper, start, stop, *self._tables(start), bins, cells)

        in_parts(transform, len(self._crests), self._threads, _TILE)
        return Ready(cells)

    def _tables(self, start: int) -> tuple[np.ndarray, ...]:
        """The transform's, and the work space of the thread whose groups begin at `start`."""
        if start not in self._work:
            self._work[start] = memory.empty((_TILE, (len(self._places) + 3) * WIDE_POINT), np.float32)
        return self._plan.steps, self._plan.twiddles, self._places, self._work[start]


_nearer, _further = shuffler(*range(WIDE - 1, WIDE_POINT - 1)), shuffler(*range(1, WIDE + 1))


@inline
def _gather(addresses: np.ndarray, taper: np.ndarray, gate: int, count: int, work: np.ndarray) -> None:
    """Tapered columns of `count` gates, from `gate` on, each group into a row of `work`."""
    to, apart, whole = pointer(work), work.shape[1], count // WIDE
    for pulse in range(len(addresses)):
        coming = addresses[min(pulse + _AHEAD, len(addresses) - 1)] + 8 * gate
        for line in range(_TILE * WIDE // 8 + 1):
            prefetch_far(coming + 64 * line)
        source, factor = pointer_at(addresses[pulse] + 8 * gate, np.float32), taper[pulse]
        for group in range(whole):
            real, imag = load_complex_wide(source, group * WIDE_POINT)
            real, imag = times(real, imag, splat_wide(factor.real), splat_wide(factor.imag))
            store(to, group * apart + pulse * WIDE_POINT, real)
            store(to, group * apart + pulse * WIDE_POINT + WIDE, imag)
        if count > whole * WIDE:
            at = whole * apart + pulse * WIDE_POINT
            store(to, at, splat_wide(0.0))
            store(to, at + WIDE, splat_wide(0.0))
            for k in range(count - whole * WIDE):
                x, y = source[whole * WIDE_POINT + 2 * k], source[whole * WIDE_POINT + 2 * k + 1]
                to[at + k] = x * factor.real - y * factor.imag
                to[at + k + WIDE] = x * factor.imag + y * factor.real


@inline
def _square(spectrum: Any, places: np.ndarray, power: Any, crests: Any, means: Any) -> Any:
    """Write a group's power in the bins' own order. Returns its floor and its strongest bin."""
    segments, floor, peak = len(places) // SEGMENT, splat_wide(np.inf), splat_wide(0.0)
    for segment in range(segments):
        total, crest = splat_wide(0.0), splat_wide(0.0)
        for k in range(segment * SEGMENT, (segment + 1) * SEGMENT):
            at = places[np.uint64(k)]
            real, imag = load_wide(spectrum, at), load_wide(spectrum, at + WIDE)
            cell = real * real + imag * imag
            store(power, k * WIDE, cell)
            total, crest = total + cell, maximum(crest, cell)
        store(crests, segment * WIDE, crest)
        store(means, segment * WIDE, total / SEGMENT)
        floor, peak = minimum(floor, total / SEGMENT), maximum(peak, crest)
    for _ in range(3):
        total, count, limit = splat_wide(0.0), splat_wide(0.0), floor * CLIP
        for segment in range(segments):
            mean = load_wide(means, segment * WIDE)
            total, count = total + if_less(mean, limit, mean, 0.0), count + if_less(mean, limit, 1.0, 0.0)
        floor = total / maximum(count, 1.0)
    return floor, peak


@kernel(
    *(given(int64), given(complex64), int64, int64, int64, float32),
    *(given(int64, 2), given(complex64), given(int64), written(float32, 2)),
    *(written(float32, 3), written(float32, 3), written(float32), written(float32)),
)
def _transform(
    addresses: np.ndarray,
    taper: np.ndarray,
    gates: int,
    start: int,
    stop: int,
    leakage: float,
    steps: np.ndarray,
    twiddles: np.ndarray,
    places: np.ndarray,
    work: np.ndarray,
    power: np.ndarray,
    crests: np.ndarray,
    floors: np.ndarray,
    least: np.ndarray,
) -> None:
    """Groups `start` to `stop`. `addresses` are the pulses'; `least` gets each gate's lowest background."""
    means = np.empty(crests.shape[1] * WIDE, np.float32)
    for tile in range(start, stop, _TILE):
        end = min(tile + _TILE, stop)
        _gather(addresses, taper, tile * WIDE, min(end * WIDE, gates) - tile * WIDE, work)
        for group in range(tile, end):
            spectrum = pointer(work[group - tile])
            fft.forward(spectrum, steps, twiddles)
            outputs = pointer(power[group + 1]), pointer(crests[group]), pointer(means)
            floor, peak = _square(spectrum, places, *outputs)
            store(pointer(floors), group * WIDE, floor)
            store(pointer(least), group * WIDE, maximum(floor, peak * leakage))
            means[0] = 0  # keeps the array alive while its pointer is in use


@kernel(
    *(given(int64), given(complex64), int64, int64),
    *(given(int64, 2), given(complex64), given(int64), written(float32, 2)),
    *(given(int32, 2), written(complex64, 2)),
)
def _sample(
    addresses: np.ndarray,
    taper: np.ndarray,
    start: int,
    stop: int,
    steps: np.ndarray,
    twiddles: np.ndarray,
    places: np.ndarray,
    work: np.ndarray,
    bins: np.ndarray,
    cells: np.ndarray,
) -> None:
    for tile in range(start, stop, _TILE):
        first, last = tile * WIDE, min(min(tile + _TILE, stop) * WIDE, len(bins))
        _gather(addresses, taper, first, last - first, work)
        for gate in range(first, last):
            spectrum, lane = work[gate // WIDE - tile], gate % WIDE
            if not lane:
                fft.forward(pointer(spectrum), steps, twiddles)
            for k in range(bins.shape[1]):
                at = places[bins[gate, k] & (len(places) - 1)] + lane
                cells[gate, k] = complex(spectrum[at], spectrum[at + WIDE])


@inline
def _cell(power: np.ndarray, gate: int, k: int) -> float:
    group, lane = divmod(np.uint64(gate + WIDE), np.uint64(WIDE))
    return power[group, np.uint64(k & (power.shape[1] - 3)), lane]


@kernel(given(float32, 3), given(int32), written(float32))
def _pick(power: np.ndarray, centres: np.ndarray, clutter: np.ndarray) -> None:
    for gate in range(len(centres)):
        clutter[gate] = _cell(power, gate, centres[gate])


@inline
def vertex(before: float, cell: float, after: float) -> tuple[float, float]:
    """How far from the middle of three powers their peak lies, and by what factor it is higher."""
    a, b = np.log(max(before / cell, 1e-2)), np.log(max(after / cell, 1e-2))
    offset = 0.5 * (a - b) / min(a + b, -1e-12)
    return offset, np.exp(0.25 * (b - a) * offset)


@inline
def _median_below(power: Any, gate: int, k: int, span: Any, stride: int, limit: float, cells: Any) -> Any:
    """The median of a cell's references, or infinity as soon as that cannot be under `limit`."""
    near, far = min(REACH, (gate - span[0]) // stride), min(REACH, (span[1] - 1 - gate) // stride)
    count, over = 0, 0
    for j in range(-near, far + 1):
        cells[count] = _cell(power, gate + j * stride, k)
        over += (j != 0) & (cells[count] >= limit)
        count += j != 0
        if 2 * over >= near + far and over:
            return np.inf
    median = np.float32(0)
    for i in range(count):  # by rank, which has no branches
        lower = 0
        for j in range(count):
            lower += cells[j] < cells[i]
        median = max(median, cells[i] if lower <= count // 2 else np.float32(0))
    return median


@kernel(
    *(given(float32, 3), given(float32, 3), given(float32)),
    *(int64, int64, int64, float32, written(float32, 2)),
)
def _detect(
    power: np.ndarray,
    crests: np.ndarray,
    least: np.ndarray,
    first: int,
    last: int,
    stride: int,
    threshold: float,
    hits: np.ndarray,
) -> int:
    """Returns the number of hits, or one more than `hits` holds."""
    base, apart, wrap = pointer(power), power.shape[1] * WIDE, power.shape[1] - 3
    cells, count, ln2 = np.empty(2 * REACH + 1, np.float32), 0, np.float32(np.log(2))
    for group in range(first // WIDE, -(-last // WIDE)):
        bar, here = load_wide(pointer(least), group * WIDE) * threshold, (group + 1) * apart
        for segment in range(crests.shape[1]):
            if not lanes_above(load_wide(pointer(crests), (group * crests.shape[1] + segment) * WIDE), bar):
                continue
            for k in range(segment * SEGMENT, (segment + 1) * SEGMENT):
                at = here + k * WIDE
                row = load_wide(base, at)
                across = maximum(
                    _nearer(load_wide(base, at - apart), row), _further(row, load_wide(base, at + apart))
                )
                below, above = (here + ((k - 1) & wrap) * WIDE), (here + ((k + 1) & wrap) * WIDE)
                along = maximum(load_wide(base, below), load_wide(base, above))
                lanes = lanes_above(row, maximum(bar, maximum(across, along)))
                gate = group * WIDE - 1
                while lanes:
                    gate, chosen, lanes = gate + 1, lanes & 1, lanes >> 1
                    if not chosen or not first < gate < last - 1:
                        continue
                    cell = _cell(power, gate, k)
                    nearer = max(_cell(power, gate - 1, k - 1), _cell(power, gate - 1, k + 1))
                    if cell <= max(nearer, _cell(power, gate + 1, k - 1), _cell(power, gate + 1, k + 1)):
                        continue
                    limit = cell * ln2 / threshold
                    median = _median_below(power, gate, k, (first, last), stride, limit, cells)
                    if not median < limit < np.inf:
                        continue
                    if count == len(hits):
                        return count + 1
                    out, gain = vertex(_cell(power, gate - 1, k), cell, _cell(power, gate + 1, k))
                    up, more = vertex(_cell(power, gate, k - 1), cell, _cell(power, gate, k + 1))
                    hits[count, 0], hits[count, 1] = gate + out, k + up
                    hits[count, 2], hits[count, 3] = cell * gain * more, max(least[gate], median / ln2)
                    count += 1
    return count
