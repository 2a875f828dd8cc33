"""Plain back-projection on the CPU."""

import numpy as np
from numba import complex64, float32, float64, int64

from onboard._kernels.cpu import projection
from onboard._kernels.cpu.jit import given, in_parts, kernel, written
from onboard._kernels.cpu.projection import CHUNK, SCRATCH_TYPES, project, scratch, set_los, weigh_los
from onboard._kernels.cpu.simd import LANES, add_to, load, pointer

_SIDE = 16  # of a patch, in pixels


def backproject(
    profiles: np.ndarray,
    antenna_m: np.ndarray,
    near_m: np.ndarray | float,
    sample_m: float,
    wavelength_m: float,
    pixels_m: np.ndarray,
    threads: int = 1,
) -> np.ndarray:
    lines, pixels, _ = pixels_m.shape
    padded_m = np.pad(
        np.asarray(pixels_m, float), [(0, -lines % _SIDE), (0, -pixels % _SIDE), (0, 0)], "edge"
    )
    down, across = padded_m.shape[0] // _SIDE, padded_m.shape[1] // _SIDE
    patches_m = (
        padded_m.reshape(down, _SIDE, across, _SIDE, 3).transpose(0, 2, 4, 1, 3).reshape(-1, 3, _SIDE**2)
    )
    centres_m = patches_m.mean(2)
    steps_m = (patches_m - centres_m[..., None]).astype(np.float32, order="C")
    sums = np.zeros((len(centres_m), 2, _SIDE**2), np.float32)
    pulses, samples = profiles.shape
    stored = np.empty((pulses, projection.staggered(samples)), np.complex64)
    stored[:, :samples], stored[:, samples:] = profiles, 0
    path = np.ascontiguousarray(antenna_m, float), np.full(pulses, near_m, float)
    arguments = stored, samples, *path, 1 / sample_m, 2 / wavelength_m

    def work(start: int, stop: int) -> None:
        _sum(*arguments, centres_m[start:stop], steps_m[start:stop], sums[start:stop], *scratch())

    in_parts(work, len(sums), threads)
    image = (sums[:, 0] + 1j * sums[:, 1]).reshape(down, across, _SIDE, _SIDE).transpose(0, 2, 1, 3)
    return image.reshape(down * _SIDE, across * _SIDE)[:lines, :pixels]


@kernel(
    *(given(complex64, 2), int64, given(float64, 2), given(float64), float64, float64),
    *(given(float64, 2), given(float32, 3), written(float32, 3), *SCRATCH_TYPES),
)
def _sum(
    profiles: np.ndarray,
    samples: int,
    antenna_m: np.ndarray,
    near_m: np.ndarray,
    per_m: float,
    turns_per_m: float,
    centres_m: np.ndarray,
    steps_m: np.ndarray,
    sums: np.ndarray,
    los_table: np.ndarray,
    offsets: np.ndarray,
    between: np.ndarray,
    indices: np.ndarray,
) -> None:
    (pulses, stride), size = profiles.shape, steps_m.shape[2]
    pointers = pointer(los_table), pointer(offsets), pointer(between), pointer(indices)
    steps, out, last = pointer(steps_m), pointer(sums), (samples - 1) * (1 - 2e-7)
    for first in range(0, pulses, CHUNK):  # outermost, so that these pulses stay in the cache
        count = min(CHUNK, pulses - first)
        for patch in range(len(centres_m)):
            for n in range(count):
                x = centres_m[patch, 0] - antenna_m[first + n, 0]
                y = centres_m[patch, 1] - antenna_m[first + n, 1]
                z = centres_m[patch, 2] - antenna_m[first + n, 2]
                set_los(pointers[0], n, (x, y, z), near_m[first + n], per_m, turns_per_m)
                weigh_los(pointers[0], n, 1.0, 0.0)
                offsets[n] = 2 * (first + n) * stride
            for pixel in range(0, size, LANES):
                at = 3 * patch * size + pixel
                dx, dy, dz = load(steps, at), load(steps, at + size), load(steps, at + 2 * size)
                real, imag, _, _ = project(
                    pointer(profiles), pointers, count, dx, dy, dz, per_m, turns_per_m, last
                )
                at = 2 * patch * size + pixel
                add_to(out, at, real)
                add_to(out, at + size, imag)
