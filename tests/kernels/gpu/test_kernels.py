"""Each kernel against its float64 reference. The `gpu` fixture uses a real device if there is one."""

import numpy as np
import pytest

from onboard._kernels import OPERATIONS, Backend, selfcheck
from onboard._kernels.centroid.reference import correlated
from onboard._kernels.spectra import MAX_HITS
from onboard._kernels.spectra.reference import searched
from tests.kernels import compress_reference as compression
from tests.stages.compress.echoes import noise


def test_each_module_agrees_with_the_cpu(gpu):
    for result in selfcheck.self_check():
        assert result.fault is None, result
        assert result.error_db < selfcheck.LIMIT_DB - 6, result  # which leaves room for a device's rounding


def test_the_order_of_threads_and_of_streams_changes_no_bit(pretend):
    def results(backwards):
        pretend(backwards=backwards)
        return [each for module in OPERATIONS for each in selfcheck.trial(module, Backend("gpu"))]

    np.testing.assert_equal(results(False), results(True))


@pytest.mark.parametrize(("counts", "plain"), [(True, True), (True, False), (False, False)])
def test_compression(gpu, counts, plain):
    for size in compression.SIZES:
        compression.check(gpu.compress, gpu.memory, *size, counts=counts, plain=plain)


def test_compression_of_a_block_in_several_parts(gpu, monkeypatch):
    monkeypatch.setattr(gpu.compress, "_PART_SAMPLES", 256 * 20)
    compression.check(gpu.compress, gpu.memory, 256, 187, 100, counts=True, plain=False, pulses=43)


@pytest.mark.parametrize(("held", "rows", "gates", "count"), [(0, 2, 1, 1), (5, 9, 33, 7), (40, 41, 131, 64)])
def test_correlations(gpu, held, rows, gates, count):
    rng, memory = np.random.default_rng(gates), gpu.memory
    data, weights = noise(rng, held + rows, gates).astype("c8"), noise(rng, 3, count).astype("c8")
    pairs = rng.integers(held + rows, size=(3, count, 2), dtype=np.int32)
    found = gpu.centroid.correlate(
        memory.to_device(data[:held]), memory.to_device(data[held:]), pairs, weights
    )
    np.testing.assert_allclose(found, correlated(data, pairs, weights), atol=1e-4)


@pytest.mark.parametrize(
    ("points", "gates", "span", "stride", "threshold", "fewest"),
    [
        (64, 3, (0, 3), 1, 3.0, 1),
        (128, 45, (3, 41), 2, 4.0, 5),
        (256, 67, (0, 67), 1, 2.0, 600),
        (4096, 5, (0, 5), 3, 6.0, 3),
    ],
)
def test_the_search_for_peaks(gpu, points, gates, span, stride, threshold, fewest):
    rng, memory = np.random.default_rng(points), gpu.memory
    rows, time = noise(rng, points, gates).astype("c8"), np.arange(points)
    rows += 3 * np.exp(0.9j * time[:, None]) * rng.uniform(0.7, 1, gates)  # clutter, in every gate
    rows[:, gates // 2] += 2 * np.exp(-0.3j * np.pi * time / points)  # a mover, where the bins wrap
    taper = (np.hanning(points) * np.exp(0.3j)).astype("c8")
    centres = rng.integers(points, size=gates, dtype=np.int32)
    pieces = [memory.to_device(piece) for piece in np.split(rows, [1, 34])]
    spectra, rule = (
        gpu.spectra.Spectra(points, gates),
        {"stride": stride, "threshold": threshold, "leakage": 1e-4},
    )
    hits, floor, clutter = searched(rows, taper, centres, span, **rule)
    assert len(hits) >= fewest
    for _ in range(2):
        found = spectra.search(pieces, taper, centres, span, **rule)
        ordered = found.hits[np.lexsort(np.rint(found.hits[:, 1::-1]).T)]
        np.testing.assert_allclose(ordered, hits, rtol=2e-4, atol=1e-3)
        np.testing.assert_allclose(found.floor, floor, rtol=1e-4)
        np.testing.assert_allclose(found.clutter, clutter, rtol=1e-3, atol=1e-4 * floor.min())


def test_too_many_peaks_are_reported_as_none(gpu):
    points, gates = 512, 2 * MAX_HITS // 256 + 5
    spectrum = np.ones((points, gates))
    spectrum[::2, ::2] = 10
    rows = np.ascontiguousarray(np.fft.ifft(spectrum, axis=0), "c8")
    spectra, tables = (
        gpu.spectra.Spectra(points, gates),
        (np.ones(points, "c8"), np.zeros(gates, "i4")),
    )
    assert spectra.search([rows], *tables, (0, gates), stride=gates, threshold=1.5, leakage=0.0).hits is None
    assert len(spectra.search([rows], *tables, (1, 4), stride=gates, threshold=1.5, leakage=0.0).hits) == 256
