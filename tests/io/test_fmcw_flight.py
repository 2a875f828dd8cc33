"""A simulated FMCW flight with real samples, through the chain and every way of storing it."""

from functools import cache

import numpy as np
import pytest
from msgspec.structs import replace

import onboard
import simulator
from onboard import wire
from onboard._io.sources import open_source
from onboard._qualification.truth import Truth
from tests.io.flights import call, lines, of, process, record

SETTINGS = onboard.Settings(resolution_m=2.0, backend="cpu")
SCENARIO = {
    "duration_s": 9,
    "radar": {"carrier_hz": 24e9, "az_beamwidth_deg": 8, "prf_hz": 2000, "sample_rate_hz": 2.4e5},
    "radar.waveform": {"bandwidth_hz": 30e6, "duration_s": 4.9e-4, "delay_s": 1e-5},
    "scene": {"kind": "uniform", "points_per_m2": 0.1},
    "navigation.perfect": True,
    "reflectors": [],
    "movers": [{"at_s": 4, "range_m": 150, "radial_mps": 3, "rcs_m2": 10}],
}


@cache
def flight():
    return [wire.decode(each.frames()) for each in simulator.Flight(simulator.load("drone", SCENARIO))]


@cache
def products():
    return process(flight(), settings=SETTINGS)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return record(flight(), tmp_path_factory.mktemp("fmcw") / "flight.mcap", settings=SETTINGS)


def test_the_image_is_sigma_nought_and_the_mover_is_found():
    power = np.concatenate([each.array.ravel() for each in of(wire.Image, products())])
    assert np.isfinite(power).sum() > 5000
    assert 10 * np.log10(np.nanmean(power)) == pytest.approx(-15, abs=0.5)
    ((target,),) = [each.targets for each in of(wire.Detections, products()) if each.targets]
    truth = Truth(simulator.Flight(simulator.load("drone", SCENARIO)).truth())
    mover, t_s = truth.movers[0], float(truth.seconds(target.t_ns))
    sight_m = mover.position_m + mover.velocity_mps * (t_s - mover.t_s) - truth.pose(t_s).position_m
    assert target.range_m == pytest.approx(np.linalg.norm(sight_m), abs=1.5)
    assert target.radial_mps == pytest.approx(mover.velocity_mps @ sight_m / target.range_m, abs=0.1)


def test_a_recording_and_its_export_give_the_same_image(recording, tmp_path):
    assert call("export", recording, "--out", tmp_path / "copy") == 0
    assert '"ri16_le"' in (tmp_path / "copy.sigmf-meta").read_text()
    for path in (recording, tmp_path / "copy.sigmf-meta"):
        assert lines(process(open_source(path), settings=SETTINGS)) == lines(products())


def test_the_compressed_sweeps_are_exported_as_vectors(recording, tmp_path):
    flags = ["--stage", "compress", "--to", "0.1", "--ranges", "100,200", "--format", "npz"]
    assert call("export", recording, "--out", tmp_path / "v", *flags) == 0
    given, made = (np.load(tmp_path / f"v.{role}.npz") for role in ("input", "output"))
    assert given["t_ns"].tolist() == made["t_ns"].tolist()
    assert 100 <= made["range_m"][0] < 105 and 195 < made["range_m"][-1] <= 200


def test_inspect_finds_nothing_wrong_with_the_sweeps(recording, capsys):
    assert call("inspect", recording) == 0
    said = capsys.readouterr().out
    assert "fmcw" in said and "ri16" in said and "orientation" in said
    assert "bandwidth_hz" not in said and "complex" not in said and "unsigned" not in said


@pytest.mark.parametrize(
    ("duration_s", "cause"),
    [
        (3e-4, "the samples do not lie within the sweep"),
        (6e-4, "each sweep starts before the last has ended"),
    ],
)
def test_a_sweep_that_cannot_be_is_refused_with_the_cause(tmp_path, capsys, caplog, duration_s, cause):
    waveform = wire.Fmcw(30e6, duration_s, "up")
    messages = [replace(m, waveform=waveform) if isinstance(m, wire.Radar) else m for m in flight()[:700]]
    path = record(messages, tmp_path / "wrong.mcap")
    for command in (["inspect", path, "--strict"], ["replay", path, "--out", tmp_path / "out"]):
        assert call(*command) == 1
    assert cause in capsys.readouterr().out and cause in caplog.text
    assert not (tmp_path / "out").exists()
