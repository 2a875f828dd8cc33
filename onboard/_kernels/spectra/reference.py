"""A slow float64 version of the kernel, for the benchmark and the tests."""

import math

import numpy as np

from onboard._kernels.spectra import CLIP, REACH, SEGMENT, CfarResult


def searched(
    pulses: np.ndarray,
    taper: np.ndarray,
    centres: np.ndarray,
    span: tuple[int, int],
    *,
    stride: int,
    threshold: float,
    leakage: float,
) -> CfarResult:
    """What `Spectra.search` gives, with the hits in order of gate and bin."""
    power = np.abs(np.fft.fft(pulses.astype(complex) * taper[:, None], axis=0).T) ** 2
    gates, bins = power.shape
    means = power.reshape(gates, -1, SEGMENT).mean(axis=2)
    floor = means.min(axis=1)
    for _ in range(3):
        kept = means < CLIP * floor[:, None]
        floor = (means * kept).sum(axis=1) / np.maximum(kept.sum(axis=1), 1)
    least = np.maximum(floor, leakage * power.max(axis=1))
    first, last, hits = max(span[0], 0), min(span[1], gates), []
    for gate, k in np.argwhere(power > threshold * least[:, None]).tolist():
        if not first < gate < last - 1:
            continue
        around = power[gate - 1 : gate + 2].take([k - 1, k, k + 1], axis=1, mode="wrap")
        others = [
            gate + j * stride for j in range(-REACH, REACH + 1) if j and first <= gate + j * stride < last
        ]
        median = np.sort(power[others, k])[len(others) // 2] if others else 0.0
        cell, background = power[gate, k], max(least[gate], median / math.log(2))
        if (around >= cell).sum() == 1 and cell > threshold * background:
            (out, gain), (up, more) = _vertex(around[:, 1]), _vertex(around[1])
            hits.append([gate + out, k + up, cell * gain * more, background])
    return CfarResult(np.reshape(hits, (-1, 4)), floor, power[np.arange(gates), centres % bins])


def sampled(pulses: np.ndarray, taper: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """What `Spectra.sample` gives."""
    spectra = np.fft.fft(pulses.astype(complex) * taper[:, None], axis=0).T
    return np.take_along_axis(spectra, bins % len(pulses), axis=1)


def _vertex(powers: np.ndarray) -> tuple[float, float]:
    """Where the parabola through three logarithms peaks, and by what factor over the middle power."""
    parabola = np.polyfit([-1, 0, 1], np.log(np.maximum(powers / powers[1], 0.01)), 2)
    offset = -parabola[1] / (2 * parabola[0])
    return offset, math.exp(np.polyval(parabola, offset))
