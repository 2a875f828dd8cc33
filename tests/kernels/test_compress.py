import numpy as np
import pytest

from onboard._kernels.compress import reference as exact
from onboard._kernels.selfcheck import noise
from tests.kernels.conftest import on_gpus

# (FFT length, samples, gates): every radix, padding, and tails that fill no vector
SIZES = [
    (64, 59, 21),
    (128, 128, 128),
    (192, 187, 3),
    (320, 257, 250),
    (1536, 1536, 1026),
    (2880, 2601, 2050),
]


def check(backend, length, samples, gates, *, counts, plain, pulses=5, threads=1):
    """Run the compressor and compare it with the definition."""
    rng = np.random.default_rng(length)
    spectra = noise(rng, 3, length)
    iq = rng.uniform(-2048, 2047, (2 * pulses, samples, 2)).astype(np.int16 if counts else np.float32)[::2]
    iq.flags.writeable = False
    mixer = None if plain else np.exp(0.7j * np.arange(samples))
    balance = np.array([0, 0, 0, 1] if plain else [30, -50, 0.1, -1.1])
    tones = np.linalg.qr(noise(rng, samples, 2).astype(complex))[0].T[: 0 if plain else 2]
    roots = np.linspace(0.5, 2, samples)
    tones, probes = tones / roots, tones * roots
    rows, filters = rng.permutation(pulses + 2)[:pulses], rng.integers(3, size=pulses)
    delays = np.zeros(pulses) if plain else rng.uniform(-9, 9, pulses) * (np.arange(pulses) > 0)
    scales, (low, high) = noise(rng, pulses), (0, gates) if plain else (1, gates - 1)

    compressor = backend.compress.Compressor(spectra, samples, mixer, 2000.0)
    out = backend.memory.to_device(np.full((pulses + 2, gates), 7, np.complex64))
    tables = rows.astype("i4"), filters.astype("i4"), delays.astype("f4"), scales.astype("c8")
    correction = compressor.correction(balance, tones, probes)
    levels = compressor.run([iq[:2], iq[2:]], correction, *tables, (low, high), out, threads).result()

    z = exact.corrected(iq, balance, tones, probes)
    power = np.abs(z) ** 2
    clipped = (np.abs(iq).max(axis=2) >= 2000).sum(axis=1)
    np.testing.assert_allclose(levels, [power.mean(axis=1), power.max(axis=1), clipped], rtol=1e-4)
    filtered = exact.filtered(z if plain else z * mixer, spectra[filters], delays)
    expected = np.full((pulses + 2, gates), 7, complex)
    expected[rows] = 0
    expected[rows, low:high] = filtered[:, low:high] * scales[:, None]
    np.testing.assert_allclose(
        backend.memory.to_host(out), expected, atol=(1e-5 if plain else 5e-4) * filtered.std()
    )


@pytest.mark.parametrize("counts", [True, False])
@pytest.mark.parametrize("plain", [True, False])
def test_compression_matches_its_definition(backend, counts, plain):
    for size in SIZES:
        check(backend, *size, counts=counts, plain=plain)


def test_threads_share_the_pulses(backend):
    check(backend, 192, 187, 100, counts=True, plain=False, pulses=53, threads=3)


@on_gpus
def test_a_block_crosses_the_bus_in_several_parts(backend, monkeypatch):
    monkeypatch.setattr(backend.compress.fft, "_PART_SAMPLES", 256 * 20)
    monkeypatch.setattr(backend.compress.fft, "_plans", backend.compress.fft._plans.__wrapped__)
    check(backend, 256, 187, 100, counts=True, plain=False, pulses=43)
