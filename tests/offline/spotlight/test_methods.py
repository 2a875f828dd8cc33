"""The polar format and the 2-D autofocus, on histories in closed form."""

from dataclasses import replace

import numpy as np
import pytest

from onboard._errors import OnboardError
from onboard._offline.cluster import Workers
from onboard._offline.spotlight import autofocus
from onboard._offline.spotlight import polar as polar_module
from onboard._offline.spotlight.polar import PhaseHistory, PolarFormat
from tests.offline.spotlight.histories import band, echoes, response, track

CELLS_M = np.array([0.03 / (2 * 0.11), 299_792_458 / (2 * 650e6) / 0.8])
GRID_M = [(x + y / 7, y + x / 5) for x in (-15, 0, 15) for y in (-16, 0, 16)]


def worst(focused, points_m, image=None):
    """The largest width over the closed form's, and the largest error of place."""
    found = [response(focused.polar, focused.after if image is None else image, p) for p in points_m]
    widths = max((each[1] / (0.886 * CELLS_M)).max() for each in found)
    return widths, max(np.linalg.norm(each[0] - p) for each, p in zip(found, points_m, strict=True))


def wavy(pulses, cycles=1.5):
    """Even about the middle, so with no linear part; 1 from peak to peak."""
    wave = np.cos(2 * np.pi * cycles * np.linspace(-0.5, 0.5, pulses)) / 2
    return wave - wave.mean()


@pytest.mark.parametrize("mirror", [(1, 1, 1), (-1, 1, 1), (1, -1, 1)])
def test_points_have_their_places_and_the_widths_of_the_closed_form(mirror):
    width, off_m = worst(autofocus.unfocused(echoes(GRID_M, track() * mirror)), GRID_M)
    assert width == pytest.approx(1, abs=0.03)
    assert off_m < 0.005


def test_curvature_is_corrected_far_from_the_centre(monkeypatch):
    corners_m = [(-19, -15), (19, 15), (0, 20)]
    history = echoes(corners_m, track(range_m=150, pulses=768, turn_rad=0.22))
    corrected = autofocus.unfocused(history)
    monkeypatch.setattr(polar_module, "_HARMLESS_RAD", np.inf)
    plain = autofocus.unfocused(history)
    assert worst(corrected, corners_m)[1] < 0.01
    gains = [
        response(plain.polar, corrected.after, p)[2] / response(plain.polar, plain.after, p)[2]
        for p in corners_m
    ]
    assert max(gains) > 2
    assert min(gains) > 0.98


def test_a_narrowed_history_gives_the_same_image():
    whole = echoes([(3, 5)], track(pulses=1024))
    narrow = autofocus.unfocused(replace(whole, width_m=30.0))
    assert len(narrow.places) < 300
    width, off_m = worst(narrow, [(3, 5)])
    assert width == pytest.approx(1, abs=0.02)
    assert off_m < 0.005


def test_migration_across_cells_needs_both_dimensions():
    error_m = 0.7 * wavy(768, 1.2)
    history = echoes(GRID_M, track(pulses=768), noise=3).without(-error_m)
    focused = autofocus.autofocus(history)
    assert focused.found
    assert np.std(focused.error_m - error_m) < 1e-3
    width, off_m = worst(focused, GRID_M)
    assert width < 1.05
    assert off_m < 0.1
    assert np.abs(autofocus.autofocus_1d(history)).max() < 0.6 * np.abs(focused.after).max()


def test_sub_scenes_remove_an_error_that_varies_over_the_scene_on_any_number_of_workers():
    believed_m = track(range_m=500, pulses=512)
    points_m = [(x, y + x / 9) for x in (-20, 20) for y in (-48, -44, 0, 44, 48)]
    # Square to the line of sight of the centre, so that the centre is sharp and the ends are not.
    true_m = believed_m + np.outer(0.08 * wavy(512), [0, 0.6, 0.8])
    history = echoes(points_m, believed_m, true_m, band(640), noise=1)
    alone = autofocus.autofocus(history)
    peaks = np.array([response(alone.polar, alone.after, p)[2] for p in points_m])
    blurred = np.array([response(alone.polar, alone.before, p)[2] for p in points_m])
    assert alone.subscenes >= 4
    assert blurred.min() < 0.6 * peaks.max() < 0.85 * peaks.max() < peaks.min()
    pytest.importorskip("distributed")
    with Workers(jobs=2) as workers:
        np.testing.assert_array_equal(autofocus.autofocus(history, workers).after, alone.after)


def test_a_patch_refocuses_a_mover_among_stationary_points():
    believed_m, mover_m = track(), (8.0, -9.0)
    fixed = echoes(GRID_M, believed_m, noise=1)
    mover = echoes([mover_m], believed_m, believed_m * [0.99, 1, 1])  # it drives along the track
    whole = autofocus.autofocus(replace(fixed, samples=fixed.samples + mover.samples))
    patch = autofocus.autofocus_patch(whole, np.array(mover_m), 6)
    assert worst(whole, GRID_M)[0] < 1.03
    assert patch.found
    assert worst(patch, [mover_m])[0] < 1.05
    assert response(patch.polar, patch.after, mover_m)[2] > 4 * response(whole.polar, whole.after, mover_m)[2]


@pytest.mark.parametrize("points_m", [GRID_M, []], ids=["focused", "speckle"])
def test_nothing_is_found_where_nothing_is_wrong(points_m):
    focused = autofocus.autofocus(echoes(points_m, track(), noise=3))
    patch = autofocus.autofocus_patch(focused, np.zeros(2), 5)
    assert not patch.found
    assert not patch.error_m.any()
    np.testing.assert_array_equal(patch.after, patch.before)


@pytest.mark.parametrize(
    ("antenna_m", "cause"),
    [(track(pulses=20), "32 pulses"), (track(turn_rad=2), "60°"), (track(turn_rad=0), "turns one way")],
)
def test_an_unusable_aperture_is_refused(antenna_m, cause):
    with pytest.raises(OnboardError, match=cause):
        PolarFormat(PhaseHistory(np.ones((len(antenna_m), 192), np.complex64), band(), antenna_m))
