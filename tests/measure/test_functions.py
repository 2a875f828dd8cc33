import math

import numpy as np
import pytest
from scipy.special import sici

from onboard import OnboardError
from onboard.measure import contrast, entropy, equivalent_looks, impulse_response

SINC_WIDTH, SINC_PSLR_DB = 0.88589, -13.261


def sinc_islr_db(reach):
    def energy(x):
        return sici(2 * np.pi * x)[0] - np.sin(np.pi * x) ** 2 / (np.pi * x)

    return 10 * np.log10(energy(reach) / energy(1) - 1)


def hamming(x):
    return np.sinc(x) + 0.23 / 0.54 * (np.sinc(x - 1) + np.sinc(x + 1))


def point(shape=np.sinc, cells=(4.0, 3.0), at=(70.3, 81.62), turn=0.0):
    row, column = np.mgrid[:150, :160] - np.array(at)[:, None, None]
    first = row * math.cos(turn) + column * math.sin(turn)
    second = column * math.cos(turn) - row * math.sin(turn)
    return shape(first / cells[0]) * shape(second / cells[1])


@pytest.mark.parametrize("kind", ["complex", "power"])
def test_a_sinc_has_its_known_width_sidelobes_and_place(kind):
    image = 9 * point() ** 2 if kind == "power" else 3j * point()
    response = impulse_response(image, spacing=(0.5, 2.0))
    assert response.position == pytest.approx((70.3, 81.62), abs=0.005)
    assert response.peak_power == pytest.approx(9, rel=0.003)
    for cut, cell in zip(response.cuts, (2.0, 6.0), strict=True):
        assert cut.width == pytest.approx(SINC_WIDTH * cell, rel=0.003)
        assert cut.pslr_db == pytest.approx(SINC_PSLR_DB, abs=0.1)
        assert cut.islr_db == pytest.approx(sinc_islr_db(10 * SINC_WIDTH), abs=0.05)


def test_a_barely_sampled_complex_image_on_a_carrier_is_interpolated_exactly():
    carrier = np.exp(2j * np.pi * np.add.outer(0.43 * np.arange(150), -0.2 * np.arange(160)))
    response = impulse_response((point(cells=(1.15, 1.2)) * carrier).astype(np.complex64))
    assert response.position == pytest.approx((70.3, 81.62), abs=0.01)
    assert [cut.width for cut in response.cuts] == pytest.approx(
        [1.15 * SINC_WIDTH, 1.2 * SINC_WIDTH], rel=0.01
    )


@pytest.mark.parametrize("kind", ["complex", "power"])
def test_hamming_sidelobes_are_resolved(kind):
    image = point(hamming, cells=(2.5, 2.5))
    for cut in impulse_response(image**2 if kind == "power" else image + 0j).cuts:
        assert cut.width == pytest.approx(1.303 * 2.5, rel=0.005)
        assert cut.pslr_db == pytest.approx(-42.67, abs=0.5)


def test_cuts_follow_given_directions():
    sin, cos = math.sin(0.5), math.cos(0.5)
    cuts = impulse_response(point(turn=0.5) ** 2, directions=[(cos, sin), (-2 * sin, 2 * cos)]).cuts
    assert [cut.width for cut in cuts] == pytest.approx([4 * SINC_WIDTH, 3 * SINC_WIDTH], rel=0.005)
    assert [cut.pslr_db for cut in cuts] == pytest.approx([SINC_PSLR_DB] * 2, abs=0.1)


def test_a_far_ghost_counts_only_within_the_reach():
    x = np.arange(2000.0)
    profile = hamming((x - 900.4) / 2) + 0.1j * hamming((x - 1500) / 2)
    assert impulse_response(profile).cuts[0].pslr_db < -42
    far = impulse_response(profile, reach=700).cuts[0]
    assert (far.pslr_db, far.islr_db) == pytest.approx((-20, -19.85), abs=0.15)


def test_near_picks_the_weaker_point_and_no_data_is_passed_over():
    image = point(hamming) ** 2 + 0.1 * point(hamming, at=(25.5, 30.0)) ** 2
    image[:3] = np.nan
    assert impulse_response(image, (27, 28)).position == pytest.approx((25.5, 30.0), abs=0.01)


@pytest.mark.parametrize("looks", [1, 4, 30])
def test_speckle_has_its_known_statistics(looks):
    power = np.random.default_rng(looks).gamma(looks, size=(400, 400))
    assert equivalent_looks(power) == pytest.approx(looks, rel=0.02)
    assert contrast(np.sqrt(power) * 1j) == pytest.approx(looks**-0.5, rel=0.01)
    if looks == 1:
        assert entropy(power) == pytest.approx(math.log(power.size) - (1 - np.euler_gamma), abs=0.005)


def test_flat_and_single_pixel_images_reach_the_limits():
    flat, single = np.ma.masked_equal([[2, 2, 2, -9], [2, 2, 2, 2]], -9), [0, 0, 5.0, 0, 0, np.nan]
    assert (contrast(flat), equivalent_looks(flat)) == (0, math.inf)
    assert entropy(flat) == pytest.approx(math.log(7))
    assert (contrast(single), entropy(single)) == pytest.approx((2, 0))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: contrast(np.full(4, np.nan)), "no pixel"),
        (lambda: entropy([-20.0, -3.0]), "decibels"),
        (lambda: contrast("image.tif"), "numbers"),
        (lambda: impulse_response(np.ones((9, 9))), "half its peak"),
        (lambda: impulse_response(np.ones((1, 9, 9))), "axes"),
        (lambda: impulse_response(point() ** 2, (900, 4)), "no power near"),
        (lambda: impulse_response(point() ** 2, spacing=0), "above zero"),
        (lambda: impulse_response(point() ** 2, directions=[(0, 0)]), "direction"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(OnboardError, match=words):
        call()
