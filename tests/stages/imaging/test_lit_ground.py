"""Only lit ground, on the side looked at, has a value."""

import math

import numpy as np
import pytest
import rasterio

from onboard import Settings, wire
from onboard._geometry.earth import to_geodetic
from onboard._offline.refocus.run import PrefilterChain
from onboard._offline.refocus.spool import read_blocks, store_legs
from onboard._offline.stripmap import geocode
from onboard._offline.stripmap.frames import lay_out
from tests.stages.imaging.flight import Flight, seen

LOW = {"height_m": 100, "speed_mps": 10, "near_m": 90, "samples": 100, "duration_s": 2}
STEEP = {"sample_rate_hz": 360e6, "waveform": wire.Compressed(300e6), "az_beamwidth_deg": 12.0}
STEEP |= {"el_beamwidth_deg": 60.0, "el_boresight_deg": 45.0}
# Where a beam of 30°, one way at −3 dB, leaves a hundredth of an echo's power.
_ANGLES_DEG = np.linspace(0, 35, 3501)
REACH_DEG = _ANGLES_DEG[np.sinc(0.886 * np.sin(np.radians(_ANGLES_DEG)) / math.radians(30)) ** 4 > 0.01].max()


@pytest.mark.parametrize(("look", "squint_deg"), [("right", 0.0), ("left", 0.0), ("right", 3.0)])
def test_a_window_that_opens_above_the_ground_shows_nothing_on_the_other_side(look, squint_deg):
    side = 1 if look == "right" else -1
    flight = Flight(**LOW, points=[(12, 15 * side)], radar=STEEP | {"look": look, "squint_deg": squint_deg})
    products, _, _ = flight.process(resolution_m=1, looks=2, keep_complex=True)
    for kind in (wire.Image, wire.ComplexImage):
        north_m, east_m, values = seen(products, kind)
        assert 10 <= (side * east_m).min() < 11
        assert math.hypot(north_m[values.argmax()] - 12, east_m[values.argmax()] - 15 * side) < 1


def test_the_side_holds_over_a_dem(tmp_path):
    path, transform = tmp_path / "slope.tif", rasterio.Affine(1e-4, 0, 6.995, 0, -1e-4, 45.005)
    with rasterio.open(path, "w", "GTiff", 100, 100, 1, "EPSG:4326", transform, "float32") as file:
        file.write(np.tile(50.0 - np.arange(100), (100, 1)), 1)
    east_m = seen(Flight(**LOW, radar=STEEP).process(resolution_m=1, looks=1, dem=str(path))[0])[1]
    assert 10 <= east_m.min() < 11


@pytest.mark.parametrize("look", ["right", "left"])
@pytest.mark.parametrize("roll_deg", [-22, 22])
def test_a_bank_leaves_empty_just_the_ground_outside_the_beam(look, roll_deg):
    """The gates span 28° to 63° from nadir, which takes in the pattern's first null and sidelobe."""
    flight = Flight(near_m=1130, samples=430, duration_s=0.6, roll_deg=roll_deg, radar={"look": look})
    products, _, (alert,) = flight.process(keep_complex=True)
    wanted = np.clip(50 + roll_deg + np.array([-REACH_DEG, REACH_DEG]), 27.8, 63)
    for kind in (wire.Image, wire.ComplexImage):
        angles_deg = np.degrees(np.arctan(np.abs(seen(products, kind)[1]) / 1000))
        assert [angles_deg.min(), angles_deg.max()] == pytest.approx(wanted, abs=0.2)
    assert "outside the elevation beam" in alert["cause"] and "level the wings" in alert["cure"]


def test_range_doppler_frames_withhold_the_same_ground_and_say_so(tmp_path):
    flight, notes = Flight(near_m=1130, samples=430, duration_s=1.5, roll_deg=22), []
    settings = Settings(ground_height_m=0.0, backend="cpu")
    (leg,) = store_legs(PrefilterChain(settings).blocks(flight.messages()), tmp_path)
    layout = lay_out(leg, settings, None, notes.append)
    image = geocode.image(layout.frames[0], [block for block in read_blocks(leg.paths) if block.rows])
    keys = {"t_ns": 0, "strip": 0, "line": 0, "lines": len(image), "pixels": image.shape[1], "channel": "HH"}
    east_m = seen([layout.grid(0), wire.Image(**keys, flags=[], array=image)])[1]
    assert 0 <= math.degrees(math.atan(east_m.min() / 1000)) - (72 - REACH_DEG) < 0.5
    assert len(notes) == 1 and "outside the elevation beam" in notes[0]


def test_a_steered_beam_lights_its_spot_whatever_the_mount_and_the_bank():
    level = Flight(points=[(25, 1020)])
    spot = {"spot": to_geodetic(level.ground_m(25, 1020)), "el_beamwidth_deg": 5.0, "el_boresight_deg": 45.6}
    peaks = []
    for roll_deg, radar in [(0, spot), (15, spot), (0, spot | {"el_boresight_deg": 70.0})]:
        products, _, alerts = Flight(points=level.points, roll_deg=roll_deg, radar=radar).process()
        peaks.append(seen(products)[2].max())
        assert not [alert for alert in alerts if alert["cause"].startswith("nothing")]
    assert peaks == pytest.approx([peaks[0]] * 3, rel=1e-3)
