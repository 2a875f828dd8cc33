"""Each fault of a receiver is taken out, and a scene that resembles it is left alone."""

import numpy as np
import pytest

from onboard._stages.compress import filters
from tests.stages.compress.echoes import (
    CHIRP,
    FLYING,
    KU,
    RATE_HZ,
    SAMPLES,
    block,
    decibels,
    ground,
    noise,
    points,
    stage,
)

PULSES, N = 32, np.arange(SAMPLES)


@pytest.fixture
def rng():
    return np.random.default_rng(8)


def scene(waveform, rng):
    """Pulses of about 22 counts RMS, 17 dB above the noise, and their shifts."""
    shifts = rng.integers(255, size=PULSES)
    return ground(waveform, rng, shifts) + 3 * noise(rng, PULSES, SAMPLES), shifts


def filtered(waveform, z, shifts, shift=None):
    """The filter alone."""
    range_filter = filters.design(waveform, RATE_HZ, SAMPLES, shift, True, False)
    spectra = range_filter.spectra[shifts % len(range_filter.spectra)]
    return np.fft.ifft(np.fft.fft(z, spectra.shape[1]) * spectra)[:, : range_filter.gates]


def error_db(waveform, rng, spoil, updates=1, mirror=False):
    """What is left of a fault in the last of some blocks, against the clean echoes."""
    compressor = stage()
    for number in range(updates):
        z, shifts = scene(waveform, rng)
        sent, radar = spoil(z.conj() if mirror else z.copy()), {"conjugate": mirror}
        raw = block(waveform, sent, shifts=shifts, number=4 * number, pose=FLYING, radar=radar)
        (echoes,) = compressor.process(raw)
    clean = filtered(waveform, z, shifts)
    assert echoes.weight.all()
    return decibels(echoes.data[0] - clean, clean), compressor.statistics().entry()


@pytest.mark.parametrize("waveform", [KU, CHIRP])
def test_clean_ground_is_untouched(waveform, rng):
    assert error_db(waveform, rng, lambda z: z, updates=20)[0] < -100


@pytest.mark.parametrize("pose", [None, FLYING])
@pytest.mark.parametrize(
    ("waveform", "gates"),
    [(KU, [300]), (CHIRP, [0]), (CHIRP, [200, 203]), (CHIRP, range(100, 1000, 100)), (KU, range(0, 1000, 7))],
)
def test_fixed_points_are_untouched(waveform, gates, pose, rng):
    z, compressor = points(waveform, list(gates), 100, [0] * 4), stage()
    for number in range(12):
        sent = z + noise(rng, 4, SAMPLES)
        (echoes,) = compressor.process(block(waveform, sent, number=4 * number, pose=pose))
        clean = filtered(waveform, sent, np.zeros(4, int), 0)
        assert decibels(echoes.data[0] - clean, clean) < -100
    assert not compressor.statistics().entry()["notes"]


@pytest.mark.parametrize("mirror", [False, True])
def test_an_offset_is_removed(mirror, rng):
    error, figures = error_db(CHIRP, rng, lambda z: z + 3 - 2j, updates=16, mirror=mirror)
    assert error < -35  # it was −16 dB
    assert figures["dc_offset_counts"] == pytest.approx([3, -2], abs=0.4)


@pytest.mark.parametrize("mirror", [False, True])
def test_imbalance_is_removed(mirror, rng):
    def spoil(z):
        return z.real + 1.15j * (z.imag * np.cos(0.1) + z.real * np.sin(0.1)) + 20

    error, figures = error_db(CHIRP, rng, spoil, updates=30, mirror=mirror)
    assert error < -35
    assert figures["iq_image_db"] == pytest.approx(20 * np.log10(np.hypot(0.07, 0.05)), abs=1)


@pytest.mark.parametrize("waveform", [KU, CHIRP])
@pytest.mark.parametrize("mirror", [False, True])
def test_tones_far_above_the_ground_are_removed(waveform, mirror, rng):
    def spoil(z):
        for counts, hz in ((700, 11.03e6), (100, -4.444e6)):
            z += counts * np.exp(2j * np.pi * (hz / RATE_HZ * N + rng.random((PULSES, 1))))
        return z

    error, figures = error_db(waveform, rng, spoil, mirror=mirror)
    assert error < -17  # from +30 dB; what remains is the ground's share of the notches
    assert figures["interference_hz"] == pytest.approx([11.03e6, -4.444e6], abs=5e3)


def test_a_modulated_carrier_is_removed(rng):
    def spoil(z):
        wander = 2 * np.sin(2 * np.pi * (50e3 / RATE_HZ * N + rng.random((PULSES, 1))))
        return z + 200 * np.exp(1j * (0.4 * N + wander))

    assert error_db(CHIRP, rng, spoil)[0] < -12  # from +20 dB


@pytest.mark.parametrize("waveform", [KU, CHIRP])
def test_bursts_are_blanked(waveform, rng):
    def spoil(z):
        for pulse in (0, 5, 6, 20, 31):
            z[pulse, 40 * pulse + 200 :][:50] += 1500 * noise(rng, 50)
        return z

    error, figures = error_db(waveform, rng, spoil)
    assert error < -20  # from +14 dB
    assert figures["interfered_pulses"] == 5


def weights(z, shifts, compressor=None, **fields):
    (echoes,) = (compressor or stage()).process(block(KU, z, shifts=shifts, **fields))
    assert not echoes.data[0][echoes.weight == 0].any()
    assert np.isfinite(echoes.data[0]).all()
    return np.flatnonzero(echoes.weight == 0).tolist()


@pytest.mark.filterwarnings("error")
def test_empty_broken_and_jammed_pulses_carry_no_weight(rng):
    z, shifts = scene(KU, rng)
    z += 30
    z[2], z[3], z[8, 5], z[10, 7], z[12] = 0, 5 + 5j, np.nan, 1e30, 500 * noise(rng, SAMPLES)
    assert weights(z, shifts) == [2, 3, 8, 10, 12]
    assert weights(0 * z.real[:2], shifts[:2], pose=FLYING) == [0, 1]


def test_the_transmitter_going_off_and_on_is_followed(rng):
    compressor = stage()
    for number, off in enumerate([range(0), range(20, 32), range(32), range(32), range(25), range(4, 5)]):
        z, shifts = scene(KU, rng)
        z[off] = 3 * noise(rng, len(off), SAMPLES)
        assert weights(z, shifts, compressor, number=number, pose=FLYING) == list(off)
    assert compressor.statistics().entry()["blank_pulses"] == 102


def test_suddenly_darker_ground_and_gain_steps_keep_their_weight(rng):
    compressor = stage()
    for number, (scale, attenuation_db) in enumerate([(1, 0), (0.1, 20), (0.1, 0), (1, 0)]):
        z, shifts = scene(KU, rng)
        assert not weights(
            z * scale, shifts, compressor, attenuation_db=attenuation_db, number=number, pose=FLYING
        )


def test_clipped_samples_are_counted(rng):
    z, shifts = scene(KU, rng)
    z[1, :3], z[4, 9] = 2047, -2048j
    compressor = stage()
    weights(z, shifts, compressor, counts=True, radar={"full_scale_counts": 2048})
    figures = compressor.statistics().entry()
    assert (figures["clipped_samples"], figures["clipped_pulses"]) == (4, 2)
    assert "reach full scale" in compressor.statistics().entry()["notes"][0]
