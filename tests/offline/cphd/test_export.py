"""`onboard export --format cphd`, as sarkit, fastsar and `refocus` read it."""

import sys

import numpy as np
import pytest
import sarkit.cphd as skcphd
import sarkit.verification

import onboard
import simulator
from onboard import _cli
from onboard._errors import OnboardError
from onboard._io.recording import Recorder
from onboard._qualification.truth import Truth
from onboard.measure import impulse_response
from tests.offline.spotlight.flights import SMALL as SPOT
from tests.offline.spotlight.test_command import measure, record, refocus

C = 299_792_458.0
STRIP = {
    "duration_s": 3.5,
    "radar": {
        "gates": 160,
        "near_range_m": 2600,
        "prf_hz": 1500,
        "look": "left",
        "squint_deg": 2,
        "sample_rate_hz": 50e6,
        "waveform": {"kind": "lfm", "bandwidth_hz": 40e6, "duration_s": 2e-6},
    },
    "flight": {"lat_deg": -33, "lon_deg": -70, "heading_deg": 217, "yaw_deg": 2, "pitch_deg": 1},
    "scene": {"points_per_m2": 0.1},
    "navigation": {"perfect": True},
    "reflectors": [{"at_s": 1.8, "swath": [0.15, 0.85], "rcs_m2": 1e4, "clear_m": 20}],
}


def export(source, out, *flags):
    arguments = ["export", str(source), "--format", "cphd", "--out", str(out), *flags]
    _cli.application(arguments)(arguments, standalone_mode=False)
    path = out.with_name(f"{out.name}.cphd")
    with path.open("rb") as file:
        checker = sarkit.verification.CphdConsistency.from_file(file, thorough=True)
        checker.check()
    assert list(checker.failures()) == []
    return path


def read(path, channel="HH"):
    with path.open("rb") as file:
        reader = skcphd.Reader(file)
        return skcphd.ElementWrapper(reader.metadata.xmltree.getroot()), *reader.read_channel(channel)


def back_projected(path, point_m, half_m, channel="HH"):
    """By the standard's signal model: the peak's distance from a point, and its widths along and across."""
    cphd, signal, pvps = read(path, channel)
    plane, steps_m = cphd["SceneCoordinates"]["ReferenceSurface"]["Planar"], np.linspace(-1, 1, 33)
    x_m, y_m = np.meshgrid(steps_m * half_m[0], steps_m * half_m[1], indexing="ij")
    pixels_m = point_m + x_m[..., None] * plane["uIAX"] + y_m[..., None] * plane["uIAY"]
    image, count = np.zeros(x_m.shape, complex), signal.shape[1]
    for vector, pvp in zip(signal, pvps, strict=True):
        los_m = point_m - pvp["TxPos"]
        if abs(los_m @ pvp["TxACX"]) < 0.01 * np.linalg.norm(los_m):
            delay_s = sum(
                np.linalg.norm(pixels_m - pvp[key], axis=2) - np.linalg.norm(pvp["SRPPos"] - pvp[key])
                for key in ("TxPos", "RcvPos")
            ) * (-cphd["Global"]["SGN"] / C)
            profile = np.fft.ifft(vector, 32 * count)[np.rint(delay_s * pvp["SCSS"] * 32 * count).astype(int)]
            image += profile * np.exp(2j * np.pi * pvp["SC0"] * delay_s)
    spacing_m = np.divide(half_m, 16)
    found = impulse_response(np.abs(image) ** 2, spacing=spacing_m)
    return np.linalg.norm((np.array(found.position) - 16) * spacing_m), [cut.width for cut in found.cuts]


@pytest.fixture(scope="module")
def strip(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strip")
    truth = Truth(record(STRIP, folder / "raw.mcap"))
    return export(folder / "raw.mcap", folder / "out.v1"), truth


def test_a_strip_holds_the_true_path_and_focuses_by_the_standards_model(strip):
    path, truth = strip
    cphd, _, pvps = read(path)
    start_s = truth.seconds(round(cphd["Global"]["Timeline"]["CollectionStart"].timestamp()) * 10**9)
    for pvp in pvps[::50]:
        pose = truth.pose(start_s + pvp["TxTime"])
        assert pvp["TxPos"] == pytest.approx(pose.position_m, abs=0.01)
        assert pvp["TxVel"] == pytest.approx(pose.velocity_mps, abs=0.01)
    assert sorted(each.name for each in path.parent.iterdir()) == ["out.v1.cphd", "raw.mcap"]
    for reflector in truth.reflectors:
        off_m, (along_m, across_m) = back_projected(path, reflector.position_m, (2, 12))
        ground_share = np.sqrt(1 - (2000 / reflector.range_m) ** 2)
        assert off_m < 0.2
        assert along_m < 0.65
        assert across_m * ground_share == pytest.approx(0.886 * C / 80e6, rel=0.08)  # so it is not tapered
        place_m = skcphd.ecf_to_iac(cphd.elem.getroottree(), reflector.position_m)[:2]
        centre_s = np.polynomial.polynomial.polyval2d(*place_m, cphd["Dwell"]["CODTime"][0]["CODTimePoly"])
        assert start_s + centre_s == pytest.approx(reflector.t_s, abs=0.25)


@pytest.mark.filterwarnings("ignore:Call to deprecated class")
def test_fastsar_forms_the_reflectors_in_their_places(strip):
    fastsar = pytest.importorskip("fastsar")
    pytest.importorskip("sarpy")
    path, truth = strip
    formed = fastsar.form_cphd(str(path), backend="cpu", patch=128)
    spacing_m, power = np.array([formed["spx"], formed["spy"]]), np.abs(formed["image"]) ** 2
    for reflector in truth.reflectors:
        local_m = fastsar.io.ecf_to_local(reflector.position_m[None], formed["meta"])[0] - formed["origin"]
        near = np.array([formed["e1"], formed["e2"]]) @ local_m / spacing_m
        found = impulse_response(power, near, spacing=spacing_m)
        assert np.all(np.abs(found.position - near) * spacing_m < [0.2, spacing_m[1] / 2])
        assert found.cuts[0].width < 0.8
        power[tuple(slice(max(int(at) - 10, 0), int(at) + 11) for at in near)] = 0
    assert found.peak_power > 200 * power.max()  # so neither has a ghost


def test_refocus_reads_a_strip_back(strip, tmp_path):
    path, truth = strip
    report = refocus(path, tmp_path, "--resolution", "2", "--looks", "1")
    assert (report["method"], report["found"]) == ("contrast", False)
    for point in truth.facts["reflectors"]:
        off_m, widths_m, _ = measure(tmp_path / "after.tif", point, 8)
        assert off_m < 0.4
        assert widths_m[0] == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("level", ["compressed", "prefiltered"])
def test_a_part_of_a_processed_recording_is_exported(strip, tmp_path, level):
    recorder = Recorder(tmp_path / "in.mcap", level, onboard.Settings())
    recorder.lossless = True
    for block in onboard.outputs(strip[0].with_name("raw.mcap"), level.removesuffix("ed")):
        recorder.write(block)
    recorder.close()
    path = export(tmp_path / "in.mcap", tmp_path / "out", "--from", "0.6", "--to", "3")
    cphd, _, pvps = read(path)
    assert np.ptp(pvps["TxTime"]) == pytest.approx(2.4, abs=0.1)
    assert cphd["CollectionID"]["Parameter"] == (("range_weighting", "applied"),)
    off_m, widths_m = back_projected(path, strip[1].reflectors[0].position_m, (2, 16))
    assert off_m < 0.25
    assert widths_m[0] < 0.65


def test_a_spotlight_with_lost_pulses_has_a_fixed_srp_and_is_read_back(tmp_path):
    changes = {"navigation": {"perfect": True}, "faults": [{"kind": "lose", "at_s": 0.6, "duration_s": 0.04}]}
    truth = record(SPOT | changes, tmp_path / "in.mcap")
    cphd, _, pvps = read(path := export(tmp_path / "in.mcap", tmp_path / "out"))
    assert cphd["Channel"]["SRPFixedCPHD"]
    assert not pvps["SIGNAL"].all()
    assert refocus(path, tmp_path / "sharp", "--no-weighting")["method"] == "2d"
    for point in truth["reflectors"]:
        off_m, widths_m, _ = measure(tmp_path / "sharp" / "after.tif", point)
        assert off_m < 0.02
        assert widths_m == pytest.approx([0.061, 0.131], rel=0.06)


def test_two_polarisations_in_a_sharp_turn_are_two_channels_and_a_warning(tmp_path, caplog):
    changes = {"radar.channels": ["HH", "HV"], "radar.prf_hz": 1000, "radar.az_beamwidth_deg": 4}
    changes |= {"flight.speed_mps": 10, "flight.legs": [{"duration_s": 3.5, "turn_deg": 80}]}
    recorder = Recorder(tmp_path / "in.mcap", "raw", onboard.Settings())
    recorder.lossless = True
    for message in simulator.Flight(
        simulator.load(STRIP, changes | {"scene.kind": "empty", "reflectors": []})
    ):
        recorder.write_frames(message.frames())
    recorder.close()
    cphd, *_ = read(export(tmp_path / "in.mcap", tmp_path / "out"), "HV")
    assert [each["Polarization"]["RcvPol"] for each in cphd["Channel"]["Parameters"]] == ["H", "V"]
    assert "turns too far" in caplog.text


def test_a_long_swaying_path_is_cut_into_channels_that_each_pass_and_overlap(tmp_path):
    changes = {
        "duration_s": 12,
        "scene": {"kind": "empty"},
        "radar": STRIP["radar"] | {"prf_hz": 400, "squint_deg": 0},
    }
    changes["flight"] = {
        "turbulence": "calm",
        "legs": [{"duration_s": 3, "turn_deg": turn} for turn in (15, 0, 0, 15)],
    }
    changes["reflectors"] = [{"at_s": 6, "swath": 0.5, "rcs_m2": 1e4}]
    truth = Truth(record(STRIP | changes, tmp_path / "in.mcap"))
    cphd, *_ = read(path := export(tmp_path / "in.mcap", tmp_path / "out"))
    names = [each["Identifier"] for each in cphd["Channel"]["Parameters"]]
    assert names[:2] == ["HH", "HH-2"]
    spans_s = np.array([read(path, name)[2]["TxTime"][[0, -1]] for name in names])
    assert spans_s[-1, 1] - spans_s[0, 0] == pytest.approx(12, abs=0.1)
    assert (spans_s[:-1, 1] - spans_s[1:, 0] > 1.3).all()
    for name in names[len(names) // 2 - 1 :][:2]:  # the reflector lies where these meet
        assert back_projected(path, truth.reflectors[0].position_m, (2, 12), name)[0] < 0.2


def test_nothing_is_overwritten_or_left_behind(strip, tmp_path, monkeypatch, caplog):
    source = strip[0].with_name("raw.mcap")
    with pytest.raises(OnboardError, match="exists already"):
        export(source, strip[0])
    with pytest.raises(OnboardError, match="nothing to export"):
        export(source, tmp_path / "out", "--ground-height", "-1000", "--to", "0.5")
    assert "show no ground are left out" in caplog.text
    with pytest.raises(OnboardError, match="give it to `onboard refocus`"):
        export(strip[0], tmp_path / "out")
    monkeypatch.setitem(sys.modules, "sarkit.cphd", None)
    with pytest.raises(OnboardError, match=r"pip install '\.\[formats\]'"):
        export(source, tmp_path / "out")
    assert not list(tmp_path.iterdir())
