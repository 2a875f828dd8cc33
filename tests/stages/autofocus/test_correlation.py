"""The correlation of two looks, its peaks, and what counts as texture."""

from types import SimpleNamespace

import numpy as np
import pytest

from onboard._stages.autofocus.consensus import locate
from onboard._stages.autofocus.correlation import Curves, correlate
from onboard._stages.autofocus.evidence import is_textured


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def bump(place):
    return np.exp(-((np.arange(21) - 10 - place) ** 2) / 4)


@pytest.mark.parametrize("columns", [11, 57, 163, 445])
def test_a_row_of_patches_adds_up_to_the_plain_correlation(rng, columns):
    a, b, weight = rng.normal(size=(3, 21, columns)).astype(np.float32)
    curves, middles = correlate(a, b, weight, height=10)
    later = np.pad(b * weight, ((0, 0), (10, 10))).astype(float)
    rows = np.array([np.correlate(y, x) for x, y in zip(a * weight, later, strict=True)])
    sums = curves.reshape(2, -1, 5, 21).sum(axis=1)
    assert sums == pytest.approx(rows[:20].reshape(2, 5, 2, 21).sum(axis=2), abs=1e-3)
    assert middles.mean(axis=0) == pytest.approx([10, (columns - 1) / 2])


def shifts(curves, earlier_bins):
    """Of each pair's patches (pairs, patches, groups, steps), and NaN where none is found."""
    patches = np.arange(curves.shape[1])
    pairs = [
        SimpleNamespace(curves=Curves(each, True), rows=patches, range_blocks=patches) for each in curves
    ]
    expected = locate(pairs, earlier_bins, last_bins=1.0)[1]
    found = [pair.curves.peaks(expected=each) for pair, each in zip(pairs, expected, strict=True)]
    return np.array([np.where(np.isfinite(sigma), shift, np.nan) for shift, sigma in found])


def test_faint_peaks_are_found_together_and_one_vehicle_brings_none(rng):
    noise, earlier_bins = rng.normal(size=(40, 8, 6, 16, 21)), rng.uniform(-3, 3, 8)
    ground = np.array([bump(2.2 - each) for each in earlier_bins])[:, None, None]
    assert np.isfinite(Curves(noise[0, 0] + 0.6 * ground[0]).peaks()[1]).sum() <= 1
    found = np.array([shifts(each + 0.6 * ground, earlier_bins) for each in noise])
    assert np.isfinite(found).mean() > 0.5
    assert np.nanmedian(found, axis=(0, 2)) == pytest.approx(2.2 - earlier_bins, abs=0.25)
    noise[:, :, :1] += 100 * ground
    found = np.array([shifts(each, earlier_bins) for each in noise])
    assert np.isfinite(found[..., 0]).all() and np.isfinite(found[..., 1:]).mean() < 0.02


def test_a_peak_is_found_between_steps_and_noise_is_not(rng):
    noise = rng.normal(size=(200, 16, 21))
    place, sigma = Curves(noise + 10 * bump(2.3)).peaks()
    assert np.median(place) == pytest.approx(2.3, abs=0.05)
    assert 0.5 < np.std(place) / np.median(sigma) < 2
    assert np.isfinite(Curves(noise).peaks()[1]).mean() < 0.02


@pytest.mark.parametrize(
    ("counts", "textured"),
    [
        ({24: 55, 25: 15, 30: 95, 31: 40, 36: 133, 37: 20}, False),  # three points, each across a border
        ({24: 55, 27: 3, 30: 95, 33: 4, 36: 133}, False),  # three points, and chance over a long frame
        ({24: 20, 27: 20, 30: 20, 33: 20, 36: 20}, True),
        (dict.fromkeys(range(24, 30), 20), True),
    ],
)
def test_a_few_lone_points_are_no_texture(counts, textured):
    drifts = [
        SimpleNamespace(
            range_blocks=[range_block for range_block, count in counts.items() if k < count],
            blocks_searched=16,
            pairs=1,
        )
        for k in range(160)
    ]
    assert is_textured(drifts) == textured
