"""Strips from a platform that is low or slow, hovers, or wanders."""

import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from scipy.interpolate import PchipInterpolator

from tests.stages.outings import Outing

POINTS = [(22, 0), (28, 3.03), (18, -3)]
_STOP_AND_GO = PchipInterpolator([-3, 2, 3, 4, 5, 6, 7, 8, 14], [-21, -2, 0, -0.3, -0.1, -0.25, 0, 2, 26])
_SETTING_OFF = PchipInterpolator([-3, 0, 1, 2, 3, 14], [-12, -12, -12, -11, -8, 36])
# Each with its highest sidelobe. The three pulses lost at a hover are 4% of these short apertures' weight.
OUTINGS = {
    "backward": (Outing(lambda t_s: (0, 9 - 4 * t_s, 20), 4.5, POINTS), -40),
    "a hover": (Outing(lambda t_s: (0.1 * np.sin(t_s), _STOP_AND_GO(t_s), 20), 10, POINTS), -26),
    "setting off": (Outing(lambda t_s: (0, _SETTING_OFF(t_s), 20), 8, POINTS), -40),
    "8 pulses a second": (Outing(lambda t_s: (0, 0.4 * t_s - 10, 20), 50, POINTS, prf_hz=8), -40),
    "1.5 m up": (
        Outing(
            lambda t_s: (0, t_s - 10, 1.5), 20, POINTS, prf_hz=30, near_m=10, radar={"el_boresight_deg": 80.0}
        ),
        -40,
    ),
    "rocking": (
        Outing(
            *(lambda t_s: (0, 4 * t_s - 12, 20), 6, POINTS),
            roll_deg=lambda t_s: 3 * np.sin(12 * t_s),
            radar={"el_boresight_deg": 35.0, "el_beamwidth_deg": 50.0},
        ),
        -38,
    ),
}


@pytest.mark.parametrize("name", OUTINGS)
def test_one_whole_strip_has_the_points_in_focus(name):
    outing, highest_db = OUTINGS[name]
    made = outing.process()
    assert made.strips == {0} and not any(each.flags for each in made.lines)
    assert not [each for each in made.summary["alerts"] if each["source"] == "synthesis"]
    for point in POINTS:
        width_m, sidelobe_db = made.cut(point)
        assert made.miss_m(point) < 0.03 and abs(made.rcs_db(point)) < (0.2 if name == "a hover" else 0.1)
        assert width_m == pytest.approx(0.4, rel=0.04) and sidelobe_db < highest_db


def test_a_wandering_path_leaves_no_seams_or_wedges(tmp_path):
    """The track swings by 20° and the nose by 6°, which sweeps the far range backward."""

    def wandering(t_s):
        return np.sin(1.5 * t_s), 4 * t_s - 20 + 0.7 * np.sin(2 * t_s), 20 + 0.3 * np.sin(t_s)

    made = Outing(wandering, 12, POINTS, lambda t_s: 6 * np.sin(2 * t_s)).process(tmp_path, pixel_m=0.2)
    assert len(made.strips) <= 2 and not any(each.flags for each in made.lines)
    assert not [each for each in made.summary["alerts"] if each["source"] == "synthesis"]
    with rasterio.open(tmp_path / "image.tif") as image:
        seen = np.isfinite(image.read(1))
        north_m, east_m = np.mgrid[-14:20:0.2, 10:34:0.2]
        x, y = Transformer.from_crs(3395, image.crs).transform(east_m, north_m)
        assert seen[rasterio.transform.rowcol(image.transform, x.ravel(), y.ravel())].all()


def test_a_hover_that_drifts_aside_spoils_no_long_aperture():
    """It goes on from half a metre to the side, in the middle of apertures of a thousand pulses."""
    north_m = PchipInterpolator([-3, 2, 4, 6, 8, 10, 20], [-36, -6, 0, -0.5, 0, 6, 66])

    def place(t_s):
        return 0.5 * np.clip((t_s - 4) / 4, 0, 1) ** 2, north_m(t_s), 100

    radar, point = {"carrier_hz": 5.8e9}, (70, 0)
    made = Outing(place, 12, [point], prf_hz=500, near_m=110, gates=40, gate_m=0.5, radar=radar).process(
        resolution_m=0.3
    )
    assert made.strips == {0} and abs(made.rcs_db(point)) < 0.1
    made.power[np.abs(made.north_m) > 6] = 0  # where the flight's ends cut apertures short
    assert made.cut(point)[1] < -32
