"""`--area` from many paths, against points of one square metre in closed form."""

from functools import cache

import numpy as np
import pytest
import rasterio
from scipy.interpolate import PchipInterpolator

from onboard import OnboardError, Processor, Settings, wire
from onboard._settings import area_grid
from tests.stages.outings import Outing

POINTS, AREA_M = [(22, 0), (28, 3.03), (18, -3)], (12, -8, 32, 8)
_STOP_AND_GO = PchipInterpolator([-3, 2, 3, 4, 5, 6, 7, 8, 14], [-21, -2, 0, -0.3, -0.1, -0.25, 0, 2, 26])


def straight(t_s):
    return 0, 4 * t_s - 12, 20


OUTINGS = {
    "a line": Outing(straight, 6, POINTS),
    "no orientation": Outing(straight, 6, POINTS, heading_deg=None),
    "backward": Outing(lambda t_s: (0, 12 - 4 * t_s, 20), 6, POINTS),
    "looking left": Outing(
        straight, 6, POINTS, heading_deg=lambda t_s: 180 + 0 * t_s, radar={"look": "left"}
    ),
    "a hover": Outing(lambda t_s: (0.1 * np.sin(t_s), _STOP_AND_GO(t_s), 20), 11, POINTS),
    "there and back": Outing(lambda t_s: (0, -12 * np.cos(0.4 * t_s), 20), 15.7, POINTS),
    "a wander": Outing(
        lambda t_s: (0.6 * np.sin(1.5 * t_s), 4 * t_s - 12 + np.sin(2 * t_s), 20 + 0.5 * np.sin(t_s)),
        *(6, POINTS, lambda t_s: 8 * np.sin(t_s)),
    ),
}


@cache
def picture(name, **settings):
    return OUTINGS[name].process(area_m=AREA_M, **settings)


@pytest.mark.parametrize("name", OUTINGS)
def test_points_have_their_place_width_and_rcs(name):
    made = picture(name)
    assert np.isfinite(made.power).all()
    for point in POINTS:
        width_m, sidelobe_db = made.cut(point)
        assert made.miss_m(point) < 0.02 and abs(made.rcs_db(point)) < 0.1
        assert width_m == pytest.approx(0.4, rel=0.03) and sidelobe_db < -30


@pytest.mark.parametrize(
    ("name", "looks", "made"), [("a line", 1, 1), ("a line", 3, 3), ("there and back", 1, 2)]
)
def test_each_pass_gives_the_looks_that_were_asked_for(name, looks, made):
    assert {run[1] for each in picture(name, looks=looks).lines for run in each.quality} == {made}


def test_passes_are_averaged_in_power():
    """The way back is a quarter of a wavelength aside, and the points are half as strong in amplitude."""
    out = Outing(lambda t_s: (0.025 * (t_s > 7.85), -12 * np.cos(0.4 * t_s), 20), 15.7, POINTS)
    messages = out.messages()
    for message in messages:
        if isinstance(message, wire.Pulses) and message.first > 7.85 * out.prf_hz:
            message.array *= 0.5
    out.messages = lambda: messages
    assert out.process(area_m=AREA_M).rcs_db(POINTS[0]) == pytest.approx(10 * np.log10(1.25 / 2), abs=0.1)


def test_a_circle_sees_its_middle_from_all_around():
    def circling(t_s):
        return 22 - 24 * np.cos(t_s / 3), 24 * np.sin(t_s / 3), 20

    made = Outing(circling, 18.8, POINTS, lambda t_s: np.degrees(t_s / 3), prf_hz=300).process(area_m=AREA_M)
    assert all(made.miss_m(point) < 0.02 and abs(made.rcs_db(point)) < 0.6 for point in POINTS)
    peak = made.power * made.near(POINTS[0]) > made.power[made.near(POINTS[0])].max() / 2
    assert peak.any(axis=0).sum() == pytest.approx(peak.any(axis=1).sum(), abs=1)


def test_a_rail_on_the_ground_gives_what_its_length_allows():
    radar = {"el_boresight_deg": 90.0, "carrier_hz": 10e9}
    rail = Outing(lambda t_s: (0, 0.05 * t_s - 1, 0), 40, POINTS, prf_hz=3, near_m=10, radar=radar)
    made = rail.process(area_m=(15, -6, 31, 6), resolution_m=0.1, pixel_m=0.04)
    assert "no pass is long enough for 0.1 m" in made.said
    for point in POINTS:
        assert made.miss_m(point) < 0.02 and abs(made.rcs_db(point)) < 0.1
        assert made.cut(point)[0] == pytest.approx(1.303 * 0.03 * np.hypot(*point) / 4, rel=0.07)


def test_a_hover_alone_makes_no_image_and_says_why():
    made = Outing(lambda t_s: (0.02 * np.sin(t_s), 0.05 * np.sin(2 * t_s), 20), 5, POINTS).process(
        area_m=AREA_M
    )
    assert not made.lines and "has not travelled past the area" in made.summary["no_image"]


def test_an_area_out_of_range_is_named():
    made = Outing(straight, 1, POINTS).process(area_m=(1000, 0, 1010, 10))
    assert (
        not made.lines and "out of the radar's range; its middle is 1,005 m away" in made.summary["no_image"]
    )


def test_a_log_in_local_metres_with_an_area_in_degrees_is_sent_to_the_other_flag():
    made = Outing(straight, 1, POINTS).process(area_m=None, area_deg=(1, 1, 1.0001, 1.0001))
    assert not made.lines and "local metres, so give --area-m" in made.summary["no_image"]


def test_a_point_has_no_twin_across_the_nadir():
    radar = {"el_boresight_deg": 20.0, "el_beamwidth_deg": 90.0}
    made = Outing(straight, 6, [(9, 0)], near_m=15, radar=radar).process(area_m=(-12, -2, 12, 2))
    assert made.miss_m((9, 0)) < 0.1
    assert np.isnan(made.power[made.east_m < 1.9]).all() and np.isfinite(made.power[made.east_m > 2.1]).all()


def test_lost_pulses_are_marked():
    made = Outing(straight, 6, POINTS, lost_s=(2.9, 3.1)).process(area_m=AREA_M)
    assert made.lines[0].flags == ["gap"] and not picture("a line").lines[0].flags
    assert made.miss_m(POINTS[0]) < 0.02


def test_a_dem_places_points_on_a_slope(tmp_path):
    def slope_m(east_m, north_m):
        return 0.2 * (east_m - 20) - 0.1 * north_m

    north_m, east_m = np.mgrid[39.5:-40:-1, -19.5:60]
    shape = {"width": 80, "height": 80, "count": 1, "dtype": "float32", "crs": 3395}
    with rasterio.open(
        tmp_path / "dem.tif", "w", transform=rasterio.Affine(1, 0, -20, 0, -1, 40), **shape
    ) as dem:
        dem.write(slope_m(east_m, north_m).astype(np.float32), 1)
    made = Outing(straight, 6, POINTS, ground_m=slope_m).process(area_m=AREA_M, dem=str(tmp_path / "dem.tif"))
    assert all(made.miss_m(point) < 0.03 for point in POINTS)


def test_previews_fill_in_and_lines_come_once_at_the_end():
    made = picture("a line")
    previews = [each for each in made.products if isinstance(each, wire.Preview)]
    seen = [np.isfinite(each.array).mean() for each in previews]
    assert 0 < seen[0] < 0.5 and seen == sorted(seen)
    assert previews[-1].array == pytest.approx(made.power)
    assert made.products[-len(made.lines) :] == made.lines and len(made.power) == made.grid.lines


def test_degrees_give_a_north_up_file_on_a_grid_that_no_flight_changes(tmp_path):
    area_deg = (0.00011, -0.00007, 0.00029, 0.00007)
    files = []
    for name in ("a line", "backward"):
        made = OUTINGS[name].process(tmp_path / name, area_deg=area_deg)
        assert made.miss_m(POINTS[1]) < 0.02
        with rasterio.open(tmp_path / name / "image.tif") as image:
            assert (image.read(1) == made.power).all()
            files.append((image.crs, image.transform, image.shape))
    assert files[0] == files[1] and files[0][1][:5] == (0.1, 0, pytest.approx(166033.6), 0, -0.1)


def test_an_area_may_cross_the_antimeridian():
    grid = area_grid(Settings(area_deg=(179.999, -17, -179.999, -16.999), pixel_m=1))
    assert grid.pixels == pytest.approx(213, abs=4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"area_deg": (24, 60, 25, 61), "pixel_m": 0.1}, "GiB, but"),
        ({"area_deg": (25, 60, 24, 61)}, "west below east"),
        ({"area_deg": (-30, 0, 30, 35)}, "give --area-m"),
        ({"area_deg": (0, 100, 1, 101)}, "give --area-m"),
        ({"area_m": (0, 0, 1, float("nan"))}, "area_m cannot be"),
        ({"area_m": (0, 0, 1, 1), "keep_complex": True}, "cannot go with --complex"),
        ({"area_m": (0, 0, 1, 1), "area_deg": (0, 0, 1, 1)}, "cannot go with --area"),
    ],
)
def test_a_wrong_area_is_refused_at_once(settings, words):
    with pytest.raises(OnboardError, match=words):
        Processor(Settings(**settings))


def test_a_rail_may_stand_still_for_its_pulses():
    """It steps by 2 cm in each 0.2 s, and sends a pulse while it stands."""

    def stepping(t_s):
        step, within = np.divmod(t_s / 0.2, 1)
        moved = np.clip(2 * within - 0.5, 0, 1)
        return 0, 0.02 * (step + moved**2 * (3 - 2 * moved)) - 1, 0

    rail = Outing(
        stepping, 20, POINTS[:1], prf_hz=5, near_m=10, radar={"el_boresight_deg": 90.0, "carrier_hz": 10e9}
    )
    made = rail.process(area_m=(20, -2, 24, 2), resolution_m=0.25, pixel_m=0.05)
    assert made.miss_m(POINTS[0]) < 0.02 and made.cut(POINTS[0])[0] == pytest.approx(0.25, rel=0.05)
