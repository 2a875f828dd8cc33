import numpy as np
import pytest

from onboard._benchmark.kernels import error_db
from onboard._kernels.selfcheck import noise
from onboard._kernels.spectra import MAX_HITS
from onboard._kernels.spectra import cpu as spectra
from onboard._kernels.spectra.reference import sampled, searched


def scene(points, gates):
    """Noise, a ridge of clutter, and points: in the first and last bins, and beside a vector's edge."""
    rng = np.random.default_rng(points + gates)
    pulses = noise(rng, points, gates) + 30 * noise(rng, 1, gates)
    for gate, frequency in ((7, 0.25), (8, -0.1), (gates // 2, -1 / points), (gates - 2, 0.403), (1, 0.31)):
        if 0 < gate < gates - 1:
            wave = np.exp(2j * np.pi * frequency * np.arange(points))
            pulses[:, gate - 1 : gate + 2] += np.outer(wave, [2, 4, 3]) * (
                100 if abs(frequency) < 0.02 else 1
            )
    taper = (np.blackman(points) * np.exp(0.01j * np.arange(points))).astype(np.complex64)
    return pulses, taper, rng.integers(points, size=gates, dtype=np.int32)


def in_order(hits):
    return hits[np.lexsort(np.rint(hits[:, 1::-1]).T)]


@pytest.mark.parametrize(
    ("points", "gates", "span", "stride"),
    [
        (64, 3, (0, 3), 1),
        (128, 17, (-5, 99), 1),
        (256, 77, (3, 70), 2),
        (512, 64, (0, 64), 7),
        (1024, 131, (0, 131), 1),
    ],
)
def test_the_search_matches_its_definition(backend, points, gates, span, stride):
    pulses, taper, centres = scene(points, gates)
    limits = {"stride": stride, "threshold": 8.0, "leakage": 1e-7}
    found = (
        backend.spectra.Spectra(points, gates)
        .search([pulses[:37], pulses[37:]], taper, centres, span, **limits)
        .result()
    )
    wanted = searched(pulses, taper, centres, span, **limits)
    assert error_db(found.floor, wanted.floor) < -80
    assert error_db(found.clutter, wanted.clutter) < -80
    assert len(wanted.hits) >= 3 or gates == 3
    np.testing.assert_allclose(in_order(found.hits), in_order(wanted.hits), rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(("points", "gates", "count"), [(64, 3, 1), (256, 77, 131)])
def test_the_sampled_cells_match_their_definition(backend, points, gates, count):
    pulses, taper, _ = scene(points, gates)
    bins = np.random.default_rng(0).integers(-2 * points, 2 * points, (gates, count), np.int32)
    cells = backend.spectra.Spectra(points, gates, 2).sample([pulses[:37], pulses[37:]], taper, bins).result()
    assert error_db(cells, sampled(pulses, taper, bins)) < -100


def test_a_steady_point_is_found_where_it_is_and_as_strong():
    points, gates, place, turns = 256, 40, 17.3, 50.4
    pulses = noise(np.random.default_rng(0), points, gates)
    wave, profile = (
        np.exp(2j * np.pi * turns / points * np.arange(points)),
        np.exp(-((np.arange(gates) - place) ** 2) / 3),
    )
    pulses += 100 * np.outer(wave, profile)
    taper = (np.blackman(points) / np.blackman(points).sum()).astype(np.complex64)
    arguments = [pulses], taper, np.zeros(gates, np.int32), (0, gates)
    hits, floor, _ = (
        spectra.Spectra(points, gates).search(*arguments, stride=1, threshold=25.0, leakage=1e-5).result()
    )
    assert hits[:, :2].tolist() == [pytest.approx([place, turns], abs=0.02)]
    assert hits[0, 2] == pytest.approx(1e4, rel=0.02)
    assert np.median(floor) == pytest.approx(2 * np.sum(np.abs(taper) ** 2), rel=0.1)


def test_threads_do_not_show_in_the_search():
    pulses, taper, centres = scene(256, 203)
    one, many = (
        spectra.Spectra(256, 203, threads)
        .search([pulses], taper, centres, (0, 203), stride=1, threshold=8.0, leakage=1e-7)
        .result()
        for threads in (1, 5)
    )
    for a, b in zip(one, many, strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize(
    ("points", "gates", "span", "stride", "threshold", "fewest"),
    [
        (64, 3, (0, 3), 1, 3.0, 1),
        (128, 45, (3, 41), 2, 4.0, 5),
        (256, 67, (0, 67), 1, 2.0, 600),
        (4096, 5, (0, 5), 3, 6.0, 3),
    ],
)
def test_the_search_matches_its_definition_among_many_hits(
    backend, points, gates, span, stride, threshold, fewest
):
    rng, memory = np.random.default_rng(points), backend.memory
    pulses, time = noise(rng, points, gates), np.arange(points)
    pulses += 3 * np.exp(0.9j * time[:, None]) * rng.uniform(0.7, 1, gates)  # clutter, in every gate
    pulses[:, gates // 2] += 2 * np.exp(-0.3j * np.pi * time / points)  # a mover, where the bins wrap
    taper = (np.hanning(points) * np.exp(0.3j)).astype("c8")
    centres = rng.integers(points, size=gates, dtype=np.int32)
    pieces = [memory.to_device(piece) for piece in np.split(pulses, [1, 34])]
    spectra = backend.spectra.Spectra(points, gates)
    rule = {"stride": stride, "threshold": threshold, "leakage": 1e-4}
    hits, floor, clutter = searched(pulses, taper, centres, span, **rule)
    assert len(hits) >= fewest
    for _ in range(2):
        found = spectra.search(pieces, taper, centres, span, **rule).result()
        ordered = in_order(found.hits)
        np.testing.assert_allclose(ordered, hits, rtol=2e-4, atol=1e-3)
        np.testing.assert_allclose(found.floor, floor, rtol=1e-4)
        np.testing.assert_allclose(found.clutter, clutter, rtol=1e-3, atol=1e-4 * floor.min())


def test_too_many_hits_give_none_and_silence_gives_no_hit(backend):
    points, gates = 512, 2 * MAX_HITS // 256 + 5
    spectrum = np.ones((points, gates))
    spectrum[::2, ::2] = 10
    pulses = np.ascontiguousarray(np.fft.ifft(spectrum, axis=0), "c8")
    spectra, tables = backend.spectra.Spectra(points, gates), (np.ones(points, "c8"), np.zeros(gates, "i4"))

    def hits(pulses, span):
        return spectra.search([pulses], *tables, span, stride=gates, threshold=1.5, leakage=0.0).result().hits

    assert hits(pulses, (0, gates)) is None
    assert len(hits(pulses, (1, 4))) == 256
    assert hits(0 * pulses, (0, gates)).shape == (0, 4)


@pytest.mark.parametrize(
    "spoil", [lambda x: x[:-1], lambda x: x[:, :-1].copy(), lambda x: x.astype(complex), np.asfortranarray]
)
def test_a_cpi_of_the_wrong_form_is_refused(backend, spoil):
    pulses, taper, centres = scene(64, 16)
    with pytest.raises(ValueError, match="pulses"):
        backend.spectra.Spectra(64, 16).search(
            [spoil(pulses)], taper, centres, (0, 16), stride=1, threshold=8.0, leakage=0.0
        ).result()
