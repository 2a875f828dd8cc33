"""`onboard refocus` with the 2d method, from files to files."""

import json
import shutil

import numpy as np
import pytest
import rasterio
import scipy.io
from pyproj import Transformer

import simulator
from onboard import _cli
from onboard._errors import OnboardError
from onboard._io.recording import Recorder
from onboard._offline.spotlight import gotcha
from onboard._settings import Settings
from onboard.measure import contrast, impulse_response
from tests.offline.spotlight import histories
from tests.offline.spotlight.flights import SMALL


def refocus(source, out, *flags):
    arguments = ["refocus", str(source), "--out", str(out), "--quiet", *flags]
    _cli.application(arguments)(arguments, standalone_mode=False)
    return json.loads((out / "report.json").read_text())


def record(scenario, path):
    flight, recorder = simulator.Flight(simulator.load(scenario)), Recorder(path, "raw", Settings())
    recorder.lossless = True
    for message in flight:
        recorder.write_frames(message.frames())
    recorder.close()
    return flight.truth()


def measure(path, point, search_m=1.0):
    """A point's distance from its true place, its widths along and across the track, and its peak."""
    with rasterio.open(path) as file:
        x, y = Transformer.from_crs(4326, file.crs, always_xy=True).transform(
            point["lon_deg"], point["lat_deg"]
        )
        near, pixel_m = (
            np.linalg.solve(np.reshape(file.transform, (3, 3)), [x, y, 1])[1::-1] - 0.5,
            file.res[0],
        )
        found = impulse_response(file.read(1), near, spacing=pixel_m, search_pixels=search_m / pixel_m)
    return (
        np.linalg.norm(found.position - near) * pixel_m,
        [cut.width for cut in found.cuts],
        found.peak_power,
    )


@pytest.fixture(scope="module")
def spot(tmp_path_factory):
    """A flight with perfect navigation that looks left, and loses some pulses."""
    path = tmp_path_factory.mktemp("spot") / "flight.mcap"
    changes = {
        "radar": SMALL["radar"] | {"look": "left"},
        "flight": {"height_m": 625, "heading_deg": 130},
        "navigation": {"perfect": True},
        "faults": [{"kind": "lose", "at_s": 0.6, "duration_s": 0.04}],
    }
    return path, record(SMALL | changes, path)


def test_a_focused_flight_is_mapped_truly_and_left_alone(spot, tmp_path):
    path, truth = spot
    report = refocus(path, tmp_path, "--no-weighting")
    assert (report["method"], report["found"]) == ("2d", False)
    assert (tmp_path / "after.tif").read_bytes() == (tmp_path / "before.tif").read_bytes()
    assert (tmp_path / "after.png").stat().st_size > 10_000
    for point in truth["reflectors"]:
        off_m, widths_m, _ = measure(tmp_path / "after.tif", point)
        assert off_m < 0.02
        assert widths_m == pytest.approx([0.061, 0.131], rel=0.06)


def test_a_region_holds_only_its_square_and_weighting_widens_the_response(spot, tmp_path):
    path, truth = spot
    point = truth["reflectors"][0]
    refocus(path, tmp_path, "--region", f"{point['lat_deg']},{point['lon_deg']},4")
    with rasterio.open(tmp_path / "after.tif") as file:
        assert np.multiply(file.shape, file.res) == pytest.approx(4, abs=0.15)
    off_m, widths_m, _ = measure(tmp_path / "after.tif", point)
    assert off_m < 0.02
    assert widths_m == pytest.approx([0.081, 0.18], rel=0.08)


def test_a_region_outside_the_scene_is_refused(spot, tmp_path):
    with pytest.raises(OnboardError, match="outside the scene"):
        refocus(spot[0], tmp_path, "--region", "49.9,36.3,10")


def test_a_region_of_a_strip_refocuses_a_mover(tmp_path):
    scenario = {
        "duration_s": 3,
        "radar": {"gates": 128, "near_range_m": 2900, "prf_hz": 1000, "waveform": {"chips": 63}},
        "scene": {"points_per_m2": 0.25},
        "navigation": {"perfect": True},
        "movers": [{"at_s": 1.5, "swath": 0.5, "along_mps": 8, "rcs_m2": 100}],
    }
    mover = record(scenario, tmp_path / "strip.mcap")["movers"][0]
    region = f"{mover['lat_deg']},{mover['lon_deg']},50"
    assert refocus(tmp_path / "strip.mcap", tmp_path / "out", "--region", region, "--no-weighting")["found"]
    before, after = (measure(tmp_path / "out" / f"{name}.tif", mover, 8) for name in ("before", "after"))
    assert after[0] < 2
    assert after[1][0] < 0.75  # a fixed point's is 0.6 m
    assert after[2] > 8 * before[2]
    with pytest.raises(OnboardError, match="give --region"):
        refocus(tmp_path / "strip.mcap", tmp_path / "whole", "--method", "2d")
    with pytest.raises(OnboardError, match="no echo comes from --region"):
        refocus(tmp_path / "strip.mcap", tmp_path / "elsewhere", "--region", "50,36,50")


def write_gotcha(path, history, frequencies_hz):
    x, y, z = history.antenna_m.T
    fields = {"fp": history.samples.T, "freq": frequencies_hz, "x": x, "y": y, "z": z}
    scipy.io.savemat(path, {"data": fields | {"r0": np.linalg.norm(history.antenna_m, axis=1)}})
    return path


def test_a_made_up_gotcha_file_is_imaged_unless_its_frequencies_are_uneven(tmp_path):
    history = histories.echoes([(6, -9)], histories.track(pulses=256))
    frequencies_hz = history.wavenumbers * 299_792_458 / (4 * np.pi)
    assert not refocus(write_gotcha(tmp_path / "even.mat", history, frequencies_hz), tmp_path / "out")[
        "found"
    ]
    with rasterio.open(tmp_path / "out" / "after.tif") as file:
        brightest = np.unravel_index(np.nanargmax(file.read(1)), file.shape)
        assert file.xy(*brightest) == pytest.approx((6, -9), abs=0.08)
    frequencies_hz[100:] += 50e6
    with pytest.raises(OnboardError, match="evenly rising"):
        gotcha.read([write_gotcha(tmp_path / "uneven.mat", history, frequencies_hz)])


def test_gotcha_files_give_the_reference_image(shared_data, tmp_path):
    assert not refocus(shared_data / "gotcha", tmp_path, "--no-weighting", "--pixel", "0.2")["found"]
    with rasterio.open(tmp_path / "after.tif") as file:
        power, (top, left) = file.read(1), file.index(-50, 50)
        assert file.xy(*np.unravel_index(np.nanargmax(power), power.shape)) == pytest.approx((-15.6, 21.6))
    assert contrast(power[top : top + 501, left : left + 501]) == pytest.approx(33.18, rel=0.01)


def test_damaged_and_mismatched_gotcha_files_are_named(shared_data, tmp_path):
    first, second, _ = gotcha.find(shared_data / "gotcha")
    (tmp_path / "cut.mat").write_bytes(first.read_bytes()[:200_000])
    with pytest.raises(OnboardError, match=r"cut\.mat is not a whole Gotcha file"):
        gotcha.read([tmp_path / "cut.mat"])
    content = scipy.io.loadmat(second)
    content["data"][0, 0]["freq"] += 1e7
    scipy.io.savemat(tmp_path / "other.mat", {"data": content["data"]})
    with pytest.raises(OnboardError, match=r"other\.mat has other frequencies"):
        gotcha.read([first, tmp_path / "other.mat"])


def test_gotcha_files_with_one_missing_between_them_are_refused(shared_data, tmp_path):
    for file in gotcha.find(shared_data / "gotcha")[::2]:
        shutil.copy(file, tmp_path)
    with pytest.raises(OnboardError, match="does not follow"):
        gotcha.read(gotcha.find(tmp_path))
