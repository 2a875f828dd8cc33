"""A slow float64 version of the kernel, for the benchmark and the tests."""

import numpy as np

from onboard._kernels import tables as t


def upsampled(data: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """(rows, gates × UPSAMPLE)."""
    half = t.UPSAMPLE_TAPS // 2
    padded = np.pad(data.astype(complex), [(0, 0), (half - 1, half)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, t.UPSAMPLE_TAPS, axis=1)
    return (windows @ taps).reshape(len(data), -1)


def _band_shares(
    rows: np.ndarray, tile: np.ndarray, optics: t.Optics, bands: int, samples: int
) -> np.ndarray:
    """(rows, bands): how much of each band a tile takes, if its Doppler stays among them."""
    sight = tile[:3] - rows[:, t.ROW_POSITION_M : t.ROW_POSITION_M + 3]
    range_m = np.linalg.norm(sight, axis=1)
    across = (range_m - optics.near_m) * optics.samples_per_m / (samples - t.UPSAMPLE)
    known = np.linspace(0, 1, t.CENTROIDS)
    centroid = [np.interp(at, known, row[t.ROW_CENTROID :]) for at, row in zip(across, rows, strict=True)]
    cosine = (sight * rows[:, t.ROW_HEADING : t.ROW_HEADING + 3]).sum(1) / range_m
    place = np.clip((cosine - centroid) / optics.band_step + (bands - 1) / 2, 0, bands - 1)
    fade = np.minimum(t.FADE_ROWS * rows[:, t.ROW_SPACING_M] / range_m / optics.band_step, 1)
    return np.clip(0.5 + (0.5 - np.abs(place[:, None] - np.arange(bands))) / fade[:, None], 0, 1)


def look_power(
    samples: np.ndarray,
    rows: np.ndarray,
    tile: np.ndarray,
    lines: int,
    pixels: int,
    optics: t.Optics,
    pattern: np.ndarray,
) -> np.ndarray:
    """(looks, nodes): each look's normalised power for one tile, with every factor taken at every node.

    `samples` is (slots, gates × UPSAMPLE), or (slots, bands, gates × UPSAMPLE) for a bank.
    """

    def vector(table: np.ndarray, at: int) -> np.ndarray:
        return table[..., at : at + 3]

    line, pixel = np.divmod(np.arange(lines * pixels), pixels)
    nodes = vector(tile, t.TILE_CENTRE_M) + np.outer(pixel - (pixels - 1) / 2, vector(tile, t.TILE_PIXEL_M))
    nodes += np.outer(line - (lines - 1) / 2, vector(tile, t.TILE_LINE_M))
    sight = nodes - vector(rows, t.ROW_POSITION_M)[:, None]
    range_m = np.linalg.norm(sight, axis=2)

    def along(axes: np.ndarray) -> np.ndarray:
        return np.einsum("rnk,rk->rn", sight, axes)

    places = (range_m - optics.near_m) * optics.samples_per_m
    lattice = np.arange(samples.shape[-1])
    profiles = samples[rows[:, t.ROW_SLOT].astype(int)]
    if optics.band_step:
        profiles = np.einsum("rb,rbs->rs", _band_shares(rows, tile, optics, *samples.shape[1:]), profiles)
    boost = 1 / np.maximum(rows[:, t.ROW_WEIGHT], t.FAINTEST_ROW)
    echo = np.array([np.interp(at, lattice, profile) for at, profile in zip(places, profiles, strict=True)])
    echo *= boost[:, None]
    echo *= np.exp(2j * np.pi * optics.turns_per_m * range_m)
    sine = np.abs(along(vector(rows, t.ROW_AXIS))) / range_m
    lit = np.interp(sine * optics.pattern_per_sine, np.arange(len(pattern)), pattern)
    off = np.arctan2(along(vector(rows, t.ROW_RISE)), along(vector(rows, t.ROW_BORESIGHT)))
    aside_m = np.abs(along(np.cross(vector(rows, t.ROW_HEADING), vector(tile, t.TILE_UP))))
    gain = optics.gain * lit * np.sinc(optics.elevation_scale * np.sin(off)) ** 4 / range_m**2 / aside_m
    powers = []
    for look in range(int(optics.looks)):
        share = (rows[:, t.ROW_ODOMETER_M] - tile[t.TILE_START_M]) / tile[t.TILE_SEGMENT_M] - look
        window = (optics.window_mean - optics.window_swing * np.cos(np.pi * share)) * (np.abs(share - 1) < 1)
        weight = window * rows[:, t.ROW_SPACING_M]
        powers.append(
            np.abs(weight @ echo) ** 2 / (weight * window * (boost * rows[:, t.ROW_WEIGHT]) ** 2 @ gain)
        )
    return np.array(powers)
