"""Plain back-projection on the CPU."""

import math
from typing import Any

import numpy as np
from numba import complex64, float32, float64, int64

from onboard._kernels.cpu import projection
from onboard._kernels.cpu.jit import given, in_parts, inline, kernel, written
from onboard._kernels.cpu.projection import CHUNK, dot, project, set_los
from onboard._kernels.cpu.simd import WIDE, add_to, load_wide, pointer
from onboard._kernels.memory import cpu as memory

_SIDE = 16  # of a patch, in pixels
_SIZE = _SIDE**2
_BATCH = 8 * CHUNK  # pulses for which a patch's pixels are put in order of range once
_REAL, _IMAG = 3 * _SIZE, 4 * _SIZE  # in the working space, after the pixels' x, y and z


def backproject(
    profiles: np.ndarray,
    antenna_m: np.ndarray,
    near_m: np.ndarray | float,
    sample_m: float,
    wavelength_m: float,
    pixels_m: np.ndarray,
    threads: int = 1,
) -> np.ndarray:
    if profiles.shape[1] <= WIDE:
        profiles = np.pad(profiles, [(0, 0), (0, WIDE)], "edge")
    (pulses, samples), pixels_m = profiles.shape, np.ascontiguousarray(pixels_m, float)
    planes = memory.empty((pulses, 2, projection.staggered(samples)), np.float32)
    path = np.ascontiguousarray(np.transpose(antenna_m), float), np.full(pulses, near_m, float)
    image = np.zeros(pixels_m.shape[:2], np.complex64)

    def split(start: int, stop: int) -> None:
        some = profiles[start:stop]
        planes[start:stop, 0, :samples], planes[start:stop, 1, :samples] = some.real, some.imag

    def work(start: int, stop: int) -> None:
        space = memory.empty((5 * _SIZE,), np.float32), np.empty((3, _SIZE), np.int64), *projection.scratch()
        _sum(planes, samples, *path, 1 / sample_m, 2 / wavelength_m, pixels_m, image, start, stop, *space)

    in_parts(split, pulses, threads)
    in_parts(work, math.ceil(len(image) / _SIDE) * math.ceil(pixels_m.shape[1] / _SIDE), threads)
    return image


@inline
def _pixel(pixels_m: Any, corner: Any, number: int) -> Any:
    """A patch's pixel. One beyond the image's edge is that on the edge."""
    line = min(corner[0] + number // _SIDE, pixels_m.shape[0] - 1)
    pixel = min(corner[1] + number % _SIDE, pixels_m.shape[1] - 1)
    return pixels_m[line, pixel, 0], pixels_m[line, pixel, 1], pixels_m[line, pixel, 2]


@inline
def _lay_out(pixels_m: Any, corner: Any, centre: Any, los: Any, space: Any, sorting: Any) -> None:
    """Put a patch's offsets from its centre in `space`, sorted along `los` by counting.

    `sorting[0]` gets each pixel's place there.
    """
    least, most = np.inf, -np.inf
    for number in range(_SIZE):
        x, y, z = _pixel(pixels_m, corner, number)
        space[_REAL + number] = depth = dot((x - centre[0], y - centre[1], z - centre[2]), los)
        least, most, sorting[2, number] = min(least, depth), max(most, depth), 0
    scale = (_SIZE - 2) / (most - least + 1e-9)
    for number in range(_SIZE):
        sorting[1, number] = rank = min(max(int((space[_REAL + number] - least) * scale), 0), _SIZE - 2)
        sorting[0, number] = sorting[2, rank + 1]
        sorting[2, rank + 1] += 1
    for rank in range(1, _SIZE):
        sorting[2, rank] += sorting[2, rank - 1]
    for number in range(_SIZE):
        sorting[0, number] = place = sorting[0, number] + sorting[2, sorting[1, number]]
        x, y, z = _pixel(pixels_m, corner, number)
        space[place], space[_SIZE + place], space[2 * _SIZE + place] = (
            x - centre[0],
            y - centre[1],
            z - centre[2],
        )
        space[_REAL + number] = space[_IMAG + number] = 0


@kernel(
    *(given(float32, 3), int64, given(float64, 2), given(float64), float64, float64),
    *(given(float64, 3), written(complex64, 2), int64, int64),
    *(written(float32), written(int64, 2), *projection.SCRATCH_TYPES),
)
def _sum(
    planes: np.ndarray,
    samples: int,
    antenna_m: np.ndarray,
    near_m: np.ndarray,
    per_m: float,
    turns_per_m: float,
    pixels_m: np.ndarray,
    image: np.ndarray,
    start: int,
    stop: int,
    working: np.ndarray,
    sorting: np.ndarray,
    table: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
) -> None:
    (pulses, _, plane), (lines, pixels), space = planes.shape, image.shape, pointer(working)
    source, scales = (pointer(planes), plane, samples), (per_m, turns_per_m)
    scratch, down = (pointer(table), pointer(offsets), pointer(starts)), -(-lines // _SIDE)
    path, near = pointer(antenna_m), pointer(near_m)
    for batch in range(0, pulses, _BATCH):  # outermost, so that these pulses stay in the cache
        end = min(batch + _BATCH, pulses)
        middle = (batch + end) // 2
        for patch in range(start, stop):
            corner = patch % down * _SIDE, patch // down * _SIDE
            centre = x, y, z = _pixel(pixels_m, corner, (_SIZE + _SIDE) // 2)
            los = x - path[middle], y - path[pulses + middle], z - path[2 * pulses + middle]
            _lay_out(pixels_m, corner, centre, los, space, sorting)
            for first in range(batch, end, CHUNK):
                count = min(CHUNK, end - first)
                for n in range(count):
                    at = first + n
                    los = x - path[at], y - path[pulses + at], z - path[2 * pulses + at]
                    set_los(scratch[0], n, los, near[at], 0.0, scales)
                    scratch[1][n] = 2 * at * plane
                for at in range(0, _SIZE, WIDE):
                    some = (
                        load_wide(space, at),
                        load_wide(space, _SIZE + at),
                        load_wide(space, 2 * _SIZE + at),
                    )
                    sums = project(source, scratch, count, some, scales, False)
                    add_to(space, _REAL + at, sums[0])
                    add_to(space, _IMAG + at, sums[1])
            for line in range(min(_SIDE, lines - corner[0])):
                for pixel in range(min(_SIDE, pixels - corner[1])):
                    at = sorting[0, line * _SIDE + pixel]
                    image[corner[0] + line, corner[1] + pixel] += complex(
                        space[_REAL + at], space[_IMAG + at]
                    )
