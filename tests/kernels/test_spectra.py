import numpy as np
import pytest

from onboard._benchmark.kernels import error_db, noise
from onboard._kernels.centroid import cpu as centroid
from onboard._kernels.centroid.reference import correlated
from onboard._kernels.spectra import cpu as spectra
from onboard._kernels.spectra.reference import searched


def scene(points, gates):
    """Noise, a ridge of clutter, and points: in the first and last bins, and beside a vector's edge."""
    rng = np.random.default_rng(points + gates)
    rows = noise(rng, points, gates) + 30 * noise(rng, 1, gates)
    for gate, frequency in ((7, 0.25), (8, -0.1), (gates // 2, -1 / points), (gates - 2, 0.403), (1, 0.31)):
        if 0 < gate < gates - 1:
            wave = np.exp(2j * np.pi * frequency * np.arange(points))
            rows[:, gate - 1 : gate + 2] += np.outer(wave, [2, 4, 3]) * (100 if abs(frequency) < 0.02 else 1)
    taper = (np.blackman(points) * np.exp(0.01j * np.arange(points))).astype(np.complex64)
    return rows, taper, rng.integers(points, size=gates, dtype=np.int32)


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
def test_the_search_matches_its_definition(points, gates, span, stride):
    rows, taper, centres = scene(points, gates)
    limits = {"stride": stride, "threshold": 8.0, "leakage": 1e-7}
    found = spectra.Spectra(points, gates).search([rows[:37], rows[37:]], taper, centres, span, **limits)
    wanted = searched(rows, taper, centres, span, **limits)
    assert error_db(found.floor, wanted.floor) < -80
    assert error_db(found.clutter, wanted.clutter) < -80
    assert len(wanted.hits) >= 3 or gates == 3
    np.testing.assert_allclose(in_order(found.hits), in_order(wanted.hits), rtol=2e-3, atol=2e-3)


def test_a_steady_point_is_found_where_it_is_and_as_strong():
    points, gates, place, turns = 256, 40, 17.3, 50.4
    rows = noise(np.random.default_rng(0), points, gates)
    wave, profile = (
        np.exp(2j * np.pi * turns / points * np.arange(points)),
        np.exp(-((np.arange(gates) - place) ** 2) / 3),
    )
    rows += 100 * np.outer(wave, profile)
    taper = (np.blackman(points) / np.blackman(points).sum()).astype(np.complex64)
    arguments = [rows], taper, np.zeros(gates, np.int32), (0, gates)
    hits, floor, _ = spectra.Spectra(points, gates).search(*arguments, stride=1, threshold=25.0, leakage=1e-5)
    assert hits[:, :2].tolist() == [pytest.approx([place, turns], abs=0.02)]
    assert hits[0, 2] == pytest.approx(1e4, rel=0.02)
    assert np.median(floor) == pytest.approx(2 * np.sum(np.abs(taper) ** 2), rel=0.1)


def test_threads_do_not_show_in_the_search():
    rows, taper, centres = scene(256, 203)
    one, many = (
        spectra.Spectra(256, 203, threads).search(
            [rows], taper, centres, (0, 203), stride=1, threshold=8.0, leakage=1e-7
        )
        for threads in (1, 5)
    )
    for a, b in zip(one, many, strict=True):
        np.testing.assert_array_equal(a, b)


def test_too_many_hits_give_none_and_silence_gives_no_hit():
    points, gates = 1024, 512
    rows, search = noise(np.random.default_rng(0), points, gates), spectra.Spectra(points, gates).search
    rest = np.ones(points, np.complex64), np.zeros(gates, np.int32), (0, gates)
    assert search([rows], *rest, stride=1, threshold=0.1, leakage=0.0).hits is None
    assert search([0 * rows], *rest, stride=1, threshold=8.0, leakage=0.0).hits.shape == (0, 4)


@pytest.mark.parametrize(
    "spoil", [lambda x: x[:-1], lambda x: x[:, :-1].copy(), lambda x: x.astype(complex), np.asfortranarray]
)
def test_rows_of_the_wrong_form_are_refused(spoil):
    rows, taper, centres = scene(64, 16)
    with pytest.raises(ValueError, match="pulses"):
        spectra.Spectra(64, 16).search(
            [spoil(rows)], taper, centres, (0, 16), stride=1, threshold=8.0, leakage=0.0
        )


@pytest.mark.parametrize(("held", "rows", "gates", "count"), [(0, 2, 1, 1), (5, 9, 33, 7), (40, 41, 131, 64)])
def test_correlations_match_their_definition(held, rows, gates, count):
    rng = np.random.default_rng(gates)
    data, weights = noise(rng, held + rows, gates), noise(rng, 3, count)
    pairs = rng.integers(held + rows, size=(3, count, 2), dtype=np.int32)
    found = centroid.correlate(data[:held], data[held:], pairs, weights)
    assert error_db(found, correlated(data, pairs, weights)) < -120
