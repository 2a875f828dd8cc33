"""The range-Doppler processor, on echoes with perfect navigation."""

import numpy as np
import pytest
from msgspec.structs import replace

from onboard import Settings
from onboard._offline.refocus.spool import read_blocks, store_legs
from onboard._offline.stripmap import frames
from onboard._offline.stripmap.frames import UnsuitableFlightError, lay_out
from onboard._qualification.echoes import refocuser

SETTINGS = Settings(resolution_m=2, looks=25, pixel_m=0.8)


@pytest.fixture(scope="module")
def stored(plain):
    with refocuser(plain.echoes.blocks) as made:
        yield made


@pytest.fixture(scope="module")
def picture(stored):
    picture, figures = stored.image("map-drift", SETTINGS)
    assert (figures["imaged_by"], figures["looks"]) == ("range-Doppler", 25)
    return picture


def test_points_are_sharp_and_in_place(plain, picture):
    points = plain.echoes.points(picture, plain.echoes.truth.first_crossings(), reach_m=12)
    assert len(points) == 4
    for point in points:
        assert np.all(np.abs(point.offset_m) < [0.05, 0.3])  # a tenth of a cell across, in a squint
        assert point.along.width == pytest.approx(2, rel=0.05)
        assert point.slant_width_m == pytest.approx(1.9, rel=0.08)
        assert point.along.pslr_db < -28


def test_half_a_metre_survives_the_turbulence(plain, stored):
    settings = Settings(resolution_m=0.5, looks=7, pixel_m=0.2)
    reflector = plain.truth.facts["reflectors"][0]
    picture, _ = stored.image("map-drift", settings, None, (reflector["lat_deg"], reflector["lon_deg"], 40))
    (point,) = plain.echoes.points(picture, plain.echoes.within(picture), reach_m=4)
    assert point.along.width == pytest.approx(0.5, rel=0.05)
    assert max(picture.power.shape) < 210


def test_uniform_ground_has_its_sigma0_everywhere(picture):
    with np.errstate(invalid="ignore"):
        ground = np.where((picture.power > 0.004) & (picture.power < 0.2), picture.power, np.nan)
    for lines in (ground[100:-100], ground[100:-100].T):
        lines = lines[np.isfinite(lines).mean(axis=1) > 0.5][8:-8]
        levels_db = 10 * np.log10([np.nanmean(part) for part in np.array_split(lines, 12)])
        assert levels_db == pytest.approx(-15, abs=0.4)


def test_frames_join_without_a_seam(stored, picture, monkeypatch):
    cut = lay_out(stored.legs[0], SETTINGS, None, print).frames
    assert len(cut) > 1 and cut[1].span_s[0] < cut[0].span_s[1]
    monkeypatch.setattr(frames, "_FEWEST_LINES", 10_000)
    whole, _ = stored.image("map-drift", SETTINGS)
    join = cut[1].lines.start
    change_db = 10 * np.log10(picture.power[join - 2 : join + 2] / whole.power[join - 2 : join + 2])
    assert np.isfinite(change_db).mean() > 0.8
    assert np.abs(np.nanmedian(change_db, axis=1)).max() < 0.1
    assert np.nanstd(change_db) < 0.6  # the speckle itself carries on


def test_a_swinging_beam_and_terrain_are_left_to_back_projection(narrow, stored):
    with refocuser(narrow.echoes.blocks) as swinging, pytest.raises(UnsuitableFlightError, match="swings"):
        lay_out(swinging.legs[0], SETTINGS, None, print)
    with pytest.raises(UnsuitableFlightError, match="not level"):
        lay_out(stored.legs[0], replace(SETTINGS, dem="hills.tif"), None, print)


def test_an_uncalibrated_receiver_that_opens_before_its_pulse_is_focused(wide):
    sensor = wide.echoes.blocks[0].sensor
    more = int(sensor.near_m / sensor.gate_m) + 3
    early = replace(sensor, gain=None, near_m=sensor.near_m - more * sensor.gate_m, gates=sensor.gates + more)
    blocks = (
        replace(
            block,
            sensor=early,
            whole_gates=(0, early.gates),
            data=np.pad(block.data, ((0, 0), (0, 0), (more, 0))),
        )
        for block in wide.echoes.blocks[:160]
    )
    with refocuser(blocks) as made:
        correction = made.estimate("map-drift").correction
        picture, figures = made.image("map-drift", Settings(), correction)
    assert correction and figures["imaged_by"] == "range-Doppler" and np.nanmax(picture.power) > 0


def test_stored_legs_give_back_their_blocks_and_break_at_a_long_gap(narrow, tmp_path):
    blocks = narrow.echoes.blocks[:100] + narrow.echoes.blocks[200:]
    first, second = store_legs(blocks, tmp_path)
    again = list(read_blocks(first.paths + second.paths))
    assert len(list(read_blocks(first.paths))) == 100
    for block, copy in zip(blocks, again, strict=True):
        assert np.array_equal(block.data, copy.data) and np.array_equal(block.position_m, copy.position_m)
    assert len(first.files(1.2, 1.4)) == 1
