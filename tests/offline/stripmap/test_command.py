"""`onboard refocus` on recordings of strip-map flights."""

import json

import numpy as np
import pytest
import rasterio

from onboard._cli import invoke
from onboard._offline.stripmap import method as stripmap
from onboard._qualification.echoes import median
from onboard._qualification.output import Picture

FILES = {f"{name}.{kind}" for name in ("before", "after") for kind in ("tif", "png")}
FILES |= {"error.csv", "error.png", "report.json", "report.html"}
LOOKS = ["--resolution", 2, "--looks", 25]


def refocus(recording, out, *flags):
    assert invoke([str(each) for each in ("refocus", recording, "--out", out, *flags)]) == 0
    assert {path.name for path in out.iterdir()} == FILES
    return json.loads((out / "report.json").read_text(encoding="utf-8"))


def widths_m(flown, out):
    pictures = (Picture(out / f"{name}.tif") for name in ("before", "after"))
    points = (flown.echoes.points(each, flown.echoes.within(each), reach_m=18) for each in pictures)
    return [median(each, lambda point: point.along.width) for each in points]


@pytest.fixture(scope="module")
def recording(wide, tmp_path_factory):
    return wide.record(tmp_path_factory.mktemp("wide") / "flight.mcap")


def in_short_frames(recording, out, *flags):
    """So short that several must be joined."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stripmap, "_FRAME_HOPS", 88)
        patch.setattr(stripmap, "_OVERLAP_HOPS", 48)
        refocus(recording, out, *LOOKS, *flags)
    return out


@pytest.fixture(scope="module")
def alone(recording):
    """The folder of a run in one process."""
    return in_short_frames(recording, recording.with_name("alone"))


def test_a_wide_beam_gets_map_drift_and_comes_into_focus(wide, alone):
    report = json.loads((alone / "report.json").read_text(encoding="utf-8"))
    assert (report["method"], report["imaged_by"], report["found"]) == ("map-drift", "range-Doppler", True)
    assert report["frames"] > 1 and report["contrast_after"] > report["contrast_before"]
    before_m, after_m = widths_m(wide, alone)
    assert before_m > 2.4 and after_m == pytest.approx(2, rel=0.06)


def test_the_table_holds_the_true_error(wide, alone):
    table = np.genfromtxt(alone / "error.csv", delimiter=",", names=True)[8:-8]
    navigated_m = np.concatenate([block.position_m for block in wide.echoes.blocks])
    error_m = (wide.echoes.true_path(wide.echoes.times_s) - navigated_m) @ wide.truth.pose(5).axes.T
    # Over half a second: slower errors on the three axes can stand in for each other.
    for axis, name in ((1, "across_m"), (2, "up_m")):
        true_m = np.interp(table["t_s"], wide.echoes.times_s, error_m[:, axis])
        truly, ours = (each_m[12:] - 2 * each_m[6:-6] + each_m[:-12] for each_m in (true_m, table[name]))
        assert np.std(ours - truly) < 0.5 * np.std(truly)


def test_workers_give_the_same_bytes(recording, alone, tmp_path):
    pytest.importorskip("distributed")
    in_short_frames(recording, tmp_path, "--jobs", 2)
    for name in ("before.tif", "after.tif", "error.csv"):
        assert (tmp_path / name).read_bytes() == (alone / name).read_bytes()


def test_a_region_is_imaged_by_itself(wide, recording, tmp_path):
    reflector = wide.truth.facts["reflectors"][0]
    region = f"{reflector['lat_deg']},{reflector['lon_deg']},60"
    refocus(recording, tmp_path, *LOOKS, "--method", "map-drift", "--region", region, "--to", 7)
    assert max(Picture(tmp_path / "after.tif").power.shape) <= 62
    assert widths_m(wide, tmp_path)[1] == pytest.approx(2, rel=0.1)


def test_a_narrow_beam_gets_contrast_and_shows_its_progress(narrow, tmp_path, capsys):
    report = refocus(narrow.record(tmp_path / "f.mcap"), tmp_path / "out", "--resolution", 1, "--looks", 1)
    assert (report["method"], report["imaged_by"], report["found"]) == ("contrast", "back-projection", True)
    before_m, after_m = widths_m(narrow, tmp_path / "out")
    assert after_m < min(before_m, 1.1)
    said = capsys.readouterr()
    assert "imaging after: 100%" in said.err and "Found an error" in said.out


def test_on_water_it_says_that_it_found_nothing(lake, tmp_path, capsys):
    report = refocus(lake.record(tmp_path / "f.mcap"), out := tmp_path / "out", "--method", "map-drift")
    assert not report["found"] and "Found nothing" in capsys.readouterr().out
    assert any("pulses are missing" in note for note in report["notes"])
    assert (out / "after.tif").read_bytes() == (out / "before.tif").read_bytes()
    with rasterio.open(out / "after.tif") as image:
        assert image.descriptions == ("HH", "VV")


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        (["--method", "pga"], 2, "pga"),
        (["--region", "49.9,36.3"], 2, "--region"),
        (["--region", "99,36.3,50"], 2, "--region"),
        (["--region", "nan,36.3,50"], 2, "--region"),
        (["--method", "contrast", "--region", "10,10,50", "--to", "1"], 1, "never lit"),
        (["--jobs", "0"], 1, "--jobs"),
        (["--from", "99"], 1, "--from"),
        (["--to", "0.3", "--resolution", "0.5", "--looks", "7"], 1, "long enough to image"),
    ],
)
def test_a_wrong_request_is_explained_and_leaves_nothing(recording, tmp_path, capsys, flags, status, words):
    assert invoke(["refocus", str(recording), "--out", str(tmp_path), *flags]) == status
    assert words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_an_earlier_run_is_kept(recording, alone, capsys):
    assert invoke(["refocus", str(recording), "--out", str(alone)]) == 1
    assert "earlier run" in capsys.readouterr().err
