"""A slow float64 version of the kernel, for the benchmark and the tests."""

import numpy as np

from onboard._kernels import focus as f
from onboard._kernels.focus import BackprojectionParameters


def upsampled(data: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """(pulses, gates × UPSAMPLE)."""
    half = f.UPSAMPLE_TAPS // 2
    padded = np.pad(data.astype(complex), [(0, 0), (half - 1, half)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, f.UPSAMPLE_TAPS, axis=1)
    return (windows @ taps).reshape(len(data), -1)


def looks(
    samples: np.ndarray,
    pulses: np.ndarray,
    tile: np.void,
    lines: int,
    pixels: int,
    parameters: BackprojectionParameters,
    pattern: np.ndarray,
    heights_m: np.ndarray | float = 0.0,
) -> np.ndarray:
    """(looks, lines × pixels): a tile's `ready` looks in √σ⁰, with each factor at each pixel and pulse.

    They are NaN where the ground is not lit. `samples` is (slots, gates × UPSAMPLE).
    """
    line, pixel = np.divmod(np.arange(lines * pixels), pixels)
    pixels_m = tile["centre_m"] + np.outer(pixel - (pixels - 1) / 2, tile["pixel_step_m"])
    pixels_m += np.outer(line - (lines - 1) / 2, tile["line_step_m"]) + np.outer(heights_m, tile["up"])
    los_m = pixels_m - pulses["position_m"][:, None]
    range_m = np.linalg.norm(los_m, axis=2)

    def along(axes: np.ndarray) -> np.ndarray:
        return np.einsum("rnk,rk->rn", los_m, axes)

    indices = (range_m - parameters.near_m) * parameters.samples_per_m
    lattice, profiles = np.arange(samples.shape[-1]), samples[pulses["slot"]]
    boost = 1 / np.maximum(pulses["weight"], f.FAINTEST_PULSE)
    echo = np.array([np.interp(at, lattice, profile) for at, profile in zip(indices, profiles, strict=True)])
    echo *= boost[:, None] * np.exp(2j * np.pi * parameters.turns_per_m * range_m)
    sine = np.abs(along(pulses["antenna_axis"])) / range_m
    azimuth = np.interp(sine * parameters.pattern_per_sine, np.arange(len(pattern)), pattern)
    off_rad = np.arctan2(along(pulses["elevation_axis"]), along(pulses["boresight"]))
    elevation = np.sinc(parameters.elevation_scale * np.sin(off_rad)) ** 4
    right = np.cross(pulses["heading"], tile["up"])
    outward = right * np.sign(right @ tile["pixel_step_m"])[:, None]
    cross_track_m = along(outward)
    lit = np.abs(parameters.elevation_scale * np.sin(off_rad)) < f.FURTHEST_OFF_BORESIGHT
    lit &= (np.cos(off_rad) > 0) & (cross_track_m > f.STEEPEST * np.abs(los_m @ tile["up"]))
    lit &= (pulses["boresight"] * outward).sum(1, keepdims=True) > f.LEAST_OUTWARD
    gain = parameters.gain * azimuth * elevation / range_m**2 / cross_track_m
    made = []
    for look in range(tile["ready"]):
        share = (pulses["along_track_m"] - tile["start_m"]) / tile["subaperture_m"] - look
        window = parameters.window_mean - parameters.window_swing * np.cos(np.pi * share)
        weight = window * (np.abs(share - 1) < 1) * pulses["spacing_m"]
        present_m = weight * window * (boost * pulses["weight"]) ** 2
        is_seen = present_m @ lit > f.LEAST_PRESENT * present_m.sum()
        made.append(np.where(is_seen, weight @ echo / np.sqrt(np.abs(present_m @ gain)), np.nan))
    return np.array(made)
