"""`onboard refocus` at its edges, on the tiny flight of the released recordings."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest
import rasterio
from msgspec.structs import replace

from onboard import Settings
from onboard._cli import invoke
from onboard._geometry.earth import to_geodetic
from onboard._io.sources import open_source
from onboard._offline.refocus import report
from onboard._offline.refocus.job import RefocusJob, RefocusResult
from onboard._offline.refocus.run import PrefilterChain
from onboard._offline.refocus.spool import store_legs
from onboard._offline.spotlight.aperture import gather
from onboard._offline.stripmap import method as stripmap
from onboard._offline.stripmap.frames import lay_out
from onboard._stages.autofocus.looks import is_usable

FOLDER = Path(__file__).parents[2] / "io" / "recording" / "released"
REFLECTOR_DEG = 49.90027, 36.308


def refocus(level, out, *flags):
    """The report, and the table's times."""
    assert invoke([str(each) for each in ("refocus", FOLDER / f"{level}.mcap", "--out", out, *flags)]) == 0
    times_s = np.genfromtxt(out / "error.csv", delimiter=",", names=True)["t_s"]
    return json.loads((out / "report.json").read_text(encoding="utf-8")), times_s


@pytest.fixture(scope="module")
def blocks():
    return list(filter(is_usable, PrefilterChain(Settings()).blocks(open_source(FOLDER / "raw.mcap"))))


@pytest.mark.parametrize("level", ["raw", "compressed", "prefiltered"])
def test_each_level_is_read_and_times_count_from_the_first_pulse(level, tmp_path, capsys):
    _, times_s = refocus(level, tmp_path, "--from", 0.4, "--to", 1.3)
    assert times_s[[0, -1]] == pytest.approx([0.4, 1.3], abs=2 * np.diff(times_s).max())
    assert "back end " in capsys.readouterr().err


def test_a_patch_has_the_flights_times_and_says_when_it_cannot_be_filled(tmp_path):
    content, times_s = refocus("raw", tmp_path, "--region", "{},{},200".format(*REFLECTOR_DEG))
    assert times_s.mean() == pytest.approx(0.75, abs=0.1)
    assert any("not filled" in note for note in content["notes"])


def test_a_patch_has_the_ground_and_the_gates_of_the_time_when_it_is_lit(blocks):
    first, region = blocks[0], (*REFLECTOR_DEG, 20)
    other = replace(
        first,
        sensor=replace(first.sensor, gate_m=first.sensor.gate_m / 2),
        pose=replace(first.pose, ground_height_m=first.pose.ground_height_m + 80),
    )
    expected, found = gather(blocks, region), gather([other, *blocks[1:]], region)
    assert np.array_equal(found.centre_m, expected.centre_m)
    assert np.array_equal(found.history.samples, expected.history.samples)


def test_a_patch_lies_on_the_dem(blocks, tmp_path, monkeypatch):
    height_m, apertures = blocks[0].pose.ground_height_m + 30, []
    corner = rasterio.Affine(0.01, 0, 36.2, 0, -0.01, 50)
    with rasterio.open(tmp_path / "dem.tif", "w", "GTiff", 20, 20, 1, "EPSG:4326", corner, "float32") as file:
        file.write(np.full((1, 20, 20), height_m, "f4"))

    def watched(*arguments):
        apertures.append(gather(*arguments))
        return apertures[0]

    monkeypatch.setattr("onboard._offline.refocus.run.gather", watched)
    region = "{},{},20".format(*REFLECTOR_DEG)
    refocus("prefiltered", tmp_path / "out", "--region", region, "--dem", tmp_path / "dem.tif")
    assert to_geodetic(apertures[0].centre_m)[2] == pytest.approx(height_m, abs=0.01)


def test_a_huge_region_is_no_larger_than_the_flight(blocks, tmp_path):
    (leg,) = store_legs(blocks, tmp_path)
    whole, huge = (lay_out(leg, Settings(), each, print) for each in (None, (*REFLECTOR_DEG, 20_000)))
    assert [(each.lines, each.pixels) for each in huge.frames] == [(f.lines, f.pixels) for f in whole.frames]


def test_a_signal_to_end_leaves_no_stored_echoes(tmp_path, monkeypatch):
    monkeypatch.setattr(
        stripmap, "estimate", lambda *_: signal.getsignal(signal.SIGTERM)(signal.SIGTERM, None)
    )
    handler = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        with pytest.raises(SystemExit, match="143"):
            refocus("prefiltered", tmp_path)
    finally:
        assert signal.signal(signal.SIGTERM, handler) == signal.SIG_DFL
    assert not list(tmp_path.iterdir())


def test_an_alert_of_both_images_is_told_once(blocks, tmp_path, caplog):
    job = RefocusJob(tmp_path, Settings(resolution_m=0.2))
    imager = stripmap.StripmapImager(store_legs(blocks, tmp_path), "contrast", job)
    for name in ("before", "after"):
        imager.write(tmp_path / name, [None])
    assert caplog.messages == [alert.text for alert in job.alerts] != []


def test_the_users_own_files_in_the_folder_are_left_alone(tmp_path):
    (tmp_path / "beforehand").mkdir()
    assert not refocus("prefiltered", tmp_path)[0]["found"]
    assert sorted(path.name for path in tmp_path.glob("after*")) == ["after.png", "after.tif"]


@pytest.mark.parametrize(("after", "warned"), [(2.1, False), (1.9, True)])
def test_the_verdict_warns_of_a_fall_in_contrast(after, warned):
    verdict = report.verdict(RefocusResult(True, {}, {"contrast_before": 2.0, "contrast_after": after}))
    assert ("compare the two images" in verdict) == warned
