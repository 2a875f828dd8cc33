"""`--sicd`, as sarkit reads, checks and projects it."""

import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import sarkit.sicd as sksicd
import sarkit.verification

from onboard import OnboardError, Processor, Settings
from onboard._display.recorded_taps import recorded_taps
from onboard._io.recording import Recorder
from onboard._io.sinks.files import Files
from onboard._io.sinks.sicd import sink
from onboard._io.sources import open_source
from onboard.measure import impulse_response
from tests.io.flights import call
from tests.stages.synthesis.scene import Scene, synthesise
from tests.stages.synthesis.test_flights import fly, reflectors

RELEASED = Path(__file__).parents[2] / "released" / "0.1.0"


def frames(out):
    """Each file's XML and pixels, once it has passed the checker."""
    found = []
    for path in sorted((out / "sicd").iterdir()):
        with path.open("rb") as file:
            checker = sarkit.verification.SicdConsistency.from_file(file)
            checker.check()
            assert list(checker.failures()) == []
            file.seek(0)
            reader = sksicd.NitfReader(file)
            found.append((reader.metadata.xmltree, reader.read_image().astype(np.complex64)))
    return found


def measured(found, point_m):
    """In the frame that holds an ECEF point best: its error in pixels, and its widths over those stated."""
    places = []
    for tree, pixels in found:
        place_m, _, converged = sksicd.scene_to_image(tree, point_m)
        place = sksicd.xrowycol_to_rowcol(tree, place_m)
        assert converged
        places.append((np.minimum(place, pixels.shape - place).min(), place, tree, pixels))
    _, place, tree, pixels = max(places, key=lambda each: each[0])
    grid = sksicd.ElementWrapper(tree.getroot())["Grid"]
    peak = impulse_response(pixels, place, spacing=[grid[axis]["SS"] for axis in ("Row", "Col")])
    stated_m = [grid[axis]["ImpRespWid"] for axis in ("Row", "Col")]
    return np.abs(peak.position - place).max(), np.divide([cut.width for cut in peak.cuts], stated_m)


def write(out, scene, points_m, **settings):
    products, _ = synthesise(scene.blocks(points_m, 10.0), sicd=True, **settings)
    files, summary = Files(out), {}
    for product in products:
        files.write(product)
    files.close(summary)
    return summary


@pytest.mark.parametrize(
    "scene",
    [Scene(), Scene(side=-1, yaw_deg=12, lat_deg=61, lon_deg=-179.99), Scene(swing_deg=1, heading_deg=40)],
    ids=["broadside", "left and squinted", "swinging"],
)
def test_points_project_to_their_peaks_and_have_the_stated_widths(tmp_path, scene):
    points_m = np.array([scene.lit_at(1.2, 20), scene.lit_at(1.8, 45)])
    assert write(tmp_path, scene, points_m, resolution_m=2).get("notes", []) == []
    found = frames(tmp_path)
    for point_m in scene.origin_m + points_m @ scene.axes:
        off_pixels, widths = measured(found, point_m)
        assert off_pixels < 0.1
        assert widths == pytest.approx(1, abs=0.1)


def test_a_long_strip_is_cut_into_frames_that_overlap(tmp_path, monkeypatch):
    monkeypatch.setattr(sink, "FRAME_LINES", 128)
    scene = Scene(duration_s=8)
    points_m = np.array([scene.lit_at(t_s, 30) for t_s in np.arange(1, 7.1, 0.5)])
    write(tmp_path, scene, points_m, resolution_m=2)
    assert len(found := frames(tmp_path)) > 2
    assert max(measured(found, point_m)[0] for point_m in scene.origin_m + points_m @ scene.axes) < 0.1


def test_a_beam_that_swings_beyond_the_polynomials_is_named_in_the_summary_and_the_file(tmp_path):
    scene = Scene(duration_s=4)
    scene.yaw_rad = lambda t_s: np.radians(0.25 * np.sin(9 * t_s))
    point_m = scene.lit_at(2, 30)
    (note,) = write(tmp_path, scene, point_m, resolution_m=2)["notes"]
    found = frames(tmp_path)
    assert note.startswith("the beam or the path swings faster than SICD's polynomials")
    assert note in [each.text for each in found[0][0].findall("{*}CollectionInfo/{*}Parameter")]
    assert measured(found, scene.origin_m + point_m @ scene.axes)[0] < 0.2


def test_the_jitter_of_a_measured_beam_does_not_reach_the_polynomials(tmp_path):
    scene = Scene(duration_s=4, beam_deg=2)
    scene.yaw_rad = lambda t_s: np.radians(0.12 * np.sin(9 * t_s))
    point_m = scene.lit_at(2, 30)
    assert write(tmp_path, scene, point_m, resolution_m=2).get("notes", []) == []
    off_pixels, widths = measured(frames(tmp_path), scene.origin_m + point_m @ scene.axes)
    assert off_pixels < 0.1
    assert widths == pytest.approx(1, abs=0.1)


def test_hills_are_named_and_their_points_still_project_to_their_peaks(tmp_path):
    path, (row, column) = tmp_path / "hills.tif", np.mgrid[:200, :200]
    transform = rasterio.Affine(3e-4, 0, 36.29, 0, -2e-4, 49.92)
    with rasterio.open(path, "w", "GTiff", 200, 200, 1, "EPSG:4326", transform, "float32") as file:
        file.write(200 + 30 * np.sin(row / 5) + 40 * np.cos(column / 9), 1)
    scenario = {"duration_s": 3, "scene.dem": str(path), "reflectors": reflectors(1.5)}
    ((flight, _),) = fly(tmp_path, scenario, Settings(dem=str(path), sicd=True))
    assert any("SICD's grid is a plane and cannot follow the DEM" in note for note in flight.summary["notes"])
    found = frames(tmp_path / "0")
    assert max(measured(found, each.position_m)[0] for each in flight.truth.reflectors) < 0.2


def test_the_missing_extra_is_asked_for_before_the_folder_is_made(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sarkit.sicd", None)
    with pytest.raises(OnboardError, match=r"^--sicd needs sarkit.*pip install '\.\[formats\]'$"):
        Processor(Settings(sicd=True), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_flight_that_was_recorded_with_it_needs_the_extra_only_to_write_it(tmp_path, monkeypatch, capsys):
    recorder = Recorder(path := tmp_path / "flight.mcap", "raw", Settings(sicd=True))
    for entry in open_source(RELEASED / "raw.mcap").read(0):
        recorder.write(entry)
    recorder.close()
    monkeypatch.setitem(sys.modules, "sarkit.sicd", None)
    assert call("replay", path, "--out", tmp_path / "out") == 1
    assert "--sicd needs sarkit" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert call("export", path, "--stage", "compress", "--to", 0.2, "--out", tmp_path / "vectors") == 0
    assert "raw" in {tap.view for tap in recorded_taps(path, open_source(path).start_ns / 1e9 + 0.5)}
