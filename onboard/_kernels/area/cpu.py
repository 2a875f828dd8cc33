"""Single looks on the CPU."""

from typing import Any

import numpy as np
from numba import float32, float64, int32, int64

from onboard._kernels.area import LookBatch
from onboard._kernels.cpu.jit import given, in_parts, kernel, written
from onboard._kernels.cpu.projection import CHUNK, SCRATCH_TYPES, project, scratch, set_los, weigh_los
from onboard._kernels.cpu.simd import WIDE, add_to, load_wide, pointer
from onboard._kernels.focus import UPSAMPLE


def sum_looks(
    echoes: Any,
    slot: int,
    antenna_m: np.ndarray,
    near_m: float,
    sample_m: float,
    wavelength_m: float,
    looks: LookBatch,
    threads: int = 1,
) -> np.ndarray:
    sums = np.zeros((len(looks.first), 2, looks.offset_m.shape[2]), np.float32)
    source = echoes.floats, echoes.gates * UPSAMPLE, slot, antenna_m, near_m, 1 / sample_m, 2 / wavelength_m

    def work(start: int, stop: int) -> None:
        _sum(*source, *looks, start, stop, sums, *scratch())

    in_parts(work, len(sums), threads)
    return sums[:, 0] + 1j * sums[:, 1]


@kernel(
    *(given(float32, 2), int64, int64, given(float64, 2), float64, float64, float64),
    *(given(float64, 2), given(float32, 3), given(int32), given(int32), given(float32)),
    *(int64, int64, written(float32, 3), *SCRATCH_TYPES),
)
def _sum(
    ring: np.ndarray,
    samples: int,
    slot: int,
    antenna_m: np.ndarray,
    near_m: float,
    per_m: float,
    turns_per_m: float,
    centre_m: np.ndarray,
    offset_m: np.ndarray,
    first: np.ndarray,
    bounds: np.ndarray,
    weights: np.ndarray,
    start: int,
    stop: int,
    sums: np.ndarray,
    los_table: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
) -> None:
    (slots, stride), size = ring.shape, offset_m.shape[2]
    source = pointer(ring), stride // 2, samples
    pointers = pointer(los_table), pointer(offsets), pointer(starts)
    steps, out, scales = pointer(offset_m), pointer(sums), (per_m, turns_per_m)
    for look in range(start, stop):
        x, y, z = centre_m[look, 0], centre_m[look, 1], centre_m[look, 2]
        for begun in range(bounds[look], bounds[look + 1], CHUNK):
            count, pulse = min(CHUNK, bounds[look + 1] - begun), first[look] + begun - bounds[look]
            row = (slot + pulse) % slots
            for n in range(count):
                at = pulse + n
                los = x - antenna_m[at, 0], y - antenna_m[at, 1], z - antenna_m[at, 2]
                set_los(pointers[0], n, los, near_m, 0.0, scales)
                weigh_los(pointers[0], n, weights[begun + n], 0.0)
                offsets[n], row = row * stride, row + 1 if row + 1 < slots else 0
            for pixel in range(0, size, WIDE):
                at = 3 * look * size + pixel
                some = load_wide(steps, at), load_wide(steps, at + size), load_wide(steps, at + 2 * size)
                real, imag, _, _ = project(source, pointers, count, some, scales, True)
                add_to(out, 2 * look * size + pixel, real)
                add_to(out, (2 * look + 1) * size + pixel, imag)
