"""The search for peaks and the correlations in float64, written from the CPU kernels' docstrings."""

import numpy as np

from onboard._kernels.peaks import CLIP, REACH, SEGMENT


def correlations(rows, pairs, weights):
    rows = rows.astype(complex)
    return np.einsum("ki,kig->kg", weights, rows[pairs[..., 0]].conj() * rows[pairs[..., 1]])


def search(rows, taper, centres, span, stride, threshold, leakage):
    """The hits in order of gate and bin, the floors and the clutter."""
    power = np.abs(np.fft.fft(rows.astype(complex) * taper[:, None], axis=0).T) ** 2
    means = power.reshape(len(power), -1, SEGMENT).mean(2)
    floor = means.min(1)
    for _ in range(3):
        floor = np.mean(means, 1, where=means < CLIP * floor[:, None])
    least, hits = np.maximum(floor, leakage * power.max(1)), []
    for gate, k in np.argwhere(power > threshold * least[:, None]):
        if not span[0] < gate < span[1] - 1:
            continue
        around = power[gate - 1 : gate + 2].take([k - 1, k, k + 1], axis=1, mode="wrap")
        others = [g for j in range(-REACH, REACH + 1) if j and span[0] <= (g := gate + j * stride) < span[1]]
        median = np.sort(power[others, k])[len(others) // 2] if others else 0.0
        background = max(least[gate], median / np.log(2))
        if around.argmax() == 4 and power[gate, k] > threshold * background:
            (out, gain), (up, more) = _vertex(around[:, 1]), _vertex(around[1])
            hits.append([gate + out, k + up, power[gate, k] * gain * more, background])
    return np.reshape(hits, (-1, 4)), floor, power[np.arange(len(power)), centres]


def _vertex(powers):
    parabola = np.polyfit([-1, 0, 1], np.log(np.maximum(powers / powers[1], 1e-2)), 2)
    place = -parabola[1] / (2 * parabola[0])
    return place, np.exp(np.polyval(parabola, place))
