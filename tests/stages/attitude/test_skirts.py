"""The centroid from the spectrum's skirts, on tones and on clutter of a known spectrum."""

import numpy as np
import pytest
from msgspec.structs import replace

from onboard._kernels import Backend
from onboard._kernels.pending import completed
from onboard._stages.attitude import bins, skirt_filters, skirts
from onboard._stages.attitude.swath import bin_edges
from onboard.pipeline import CompressedBlock
from tests.stages.flights import SENSOR

PRF_HZ, ROWS, SPREAD_HZ = 2000, 50, 24.0


def blocks_of(data, weight=None):
    t_ns, gates = np.arange(len(data)) * 10**9 // PRF_HZ, data.shape[1]
    weight = np.ones(len(data), np.float32) if weight is None else weight
    data = (data * weight[:, None]).astype(np.complex64)
    for first in range(0, len(data), ROWS):
        rows = slice(first, first + ROWS)
        yield CompressedBlock(
            channel="HH", primary=True, first=first, t_ns=t_ns[rows], sent_ns=t_ns[rows], weight=weight[rows],
            pose=None, position_m=None, sensor=replace(SENSOR, gates=gates), whole_gates=(0, gates),
            data=data[None, rows],
        )  # fmt: skip


def powers_of(blocks, centroid_hz):
    filters, found = skirt_filters.SkirtFilterBank(Backend(), len(centroid_hz)), []
    for block in blocks:
        completed(filters.add(block, centroid_hz.astype("f4"), SPREAD_HZ))
        powers = filters.powers(centroid_hz.astype("f4"), np.full(len(centroid_hz), SPREAD_HZ, "f4"))
        found.append(None if powers is None else powers.copy())
    return found


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


@pytest.mark.parametrize(
    ("band", "side"), [(skirt_filters.UPPER, 1), (skirt_filters.LOWER, -1), (skirt_filters.CENTRE, 0)]
)
def test_a_tone_falls_in_its_own_band_about_an_aliased_centroid(band, side):
    centroid_hz, offset_hz = np.linspace(-3000, 3000, 21), side * skirt_filters._OFFSET * SPREAD_HZ
    tones = 2 * np.exp(2j * np.pi * np.outer(np.arange(4 * ROWS) / PRF_HZ, centroid_hz + offset_hz))
    powers = powers_of(blocks_of(tones), centroid_hz)[-1]
    droop = np.sinc(offset_hz * 0.025 / 6) ** 2  # of a sum over a sixth of a block
    assert powers[band] == pytest.approx(4 * droop, rel=0.02)
    assert np.delete(powers[:3], band, axis=0).max() < 4 * (10**-2.7 if side else 10**-3.5)


def test_each_band_holds_its_stated_share_of_white_noise():
    found = powers_of(blocks_of(noise(np.random.default_rng(0), 20 * ROWS, 500)), np.zeros(500))
    *powers, gain = np.mean(found[3:], axis=(0, 2))
    assert powers == pytest.approx([gain] * 3, rel=0.06)


def test_no_window_spans_lost_pulses_or_a_break():
    weight = np.ones(14 * ROWS, np.float32)
    weight[4 * ROWS + 10 : 4 * ROWS + 20] = 0
    blocks = list(blocks_of(np.ones((len(weight), 8)), weight))
    del blocks[9]
    given = "".join("-" if each is None else "y" for each in powers_of(blocks, np.zeros(8)))
    assert given == "--yy--yyy--yy"


def centroids_hz(data, travel, pause=()):
    """What the skirts alone make of each block's bins, when the centroid is expected at zero."""
    edges = bin_edges(data.shape[1])
    count, found = len(edges) - 1, []
    finder = skirts.SkirtCentroidEstimator(Backend(), edges)
    for number, block in enumerate(blocks_of(data)):
        if number in pause:
            continue
        table, t_ns = np.zeros((bins.ROWS, count)), int(block.t_ns[ROWS // 2])
        table[bins.SPREAD], table[bins.VARIANCE] = SPREAD_HZ, 1e9
        gates = np.zeros(data.shape[1])
        completed(
            finder.refine(block, t_ns, gates, gates == 0, np.full(count, travel), table, np.zeros((2, count)))
        )
        finder.set_corrected(t_ns, np.zeros(count))
        found.append(table[bins.ERROR])
    return np.array(found)


PATTERNS = {
    "sinc": lambda x: np.sinc(0.886 * 0.3 * x) ** 4,
    "Gaussian": lambda x: np.exp(-(x**2) / 2),
    "narrower than stated": lambda x: np.sinc(0.886 * 0.3 * x / 0.8) ** 4,
    "wider than stated": lambda x: np.sinc(0.886 * 0.3 * x / 1.2) ** 4,
}


@pytest.fixture(scope="module")
def white_spectra():
    return noise(np.random.default_rng(1), 4 * PRF_HZ, 384).astype(np.complex64)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_skirts_find_the_centroid_of_any_even_pattern(pattern, white_spectra):
    hz = np.fft.fftfreq(4 * PRF_HZ, 1 / PRF_HZ)[:, None]
    amplitudes = (PATTERNS[pattern]((hz - [-2.0, 0, 2]) / SPREAD_HZ) ** 0.5).astype(np.float32)
    data = np.fft.ifft(white_spectra * amplitudes.repeat(128, axis=1), axis=0)
    found_hz = centroids_hz(data, travel=0.1)[80:].reshape(-1, 3, 16).mean(axis=(0, 2))
    assert found_hz == pytest.approx([-2, 0, 2], abs=0.5)


def test_a_shore_biases_them_a_third_as_much():
    """The ground brightens by 6 dB, which moves the spectrum's own mean by half its spread."""
    rng, travel_hz, t_s = np.random.default_rng(2), 4.0, np.arange(4 * PRF_HZ)[:, None] / PRF_HZ
    places = np.arange(-5, 21, 0.02)  # in spreads
    ahead = places - travel_hz * t_s
    history = PATTERNS["sinc"](ahead) ** 0.5 * np.exp(-1j * np.pi * SPREAD_HZ / travel_hz * ahead**2)
    scene = noise(rng, len(places), 1024) * np.where(places > 10, 2, 1)[:, None]
    data = history.astype(np.complex64) @ scene.astype(np.complex64)
    means_hz = np.angle((data[1:] * data[:-1].conj()).sum(axis=1)) * PRF_HZ / (2 * np.pi)
    assert means_hz.max() > 0.45 * SPREAD_HZ
    assert np.abs(centroids_hz(data, travel_hz * 0.025)[40:].mean(axis=1)).max() < means_hz.max() / 3


def test_after_a_pause_other_ground_is_not_taken_for_that_stored():
    rng, hz = np.random.default_rng(3), np.fft.fftfreq(3 * PRF_HZ, 1 / PRF_HZ)[:, None]
    data = np.fft.ifft(noise(rng, len(hz), 384) * PATTERNS["sinc"](hz / SPREAD_HZ) ** 0.5, axis=0)
    data[70 * ROWS :] *= 2
    assert abs(centroids_hz(data, travel=0.1, pause=range(60, 80))[63:75].mean()) < 0.4
