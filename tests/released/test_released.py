"""What release 0.1.0 (commit 5894bfb) offered and stored must work in every later release.

That commit made the files in 0.1.0/, of the flight in scenario.toml, and read radar.toml. Never make
them again: a later release gets a folder of its own.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import onboard
import simulator
from onboard import wire
from onboard._benchmark import report
from onboard._qualification.score import rms
from tests.io.flights import call, of, process
from tests.released import recorded_beam, surface

FOLDER = Path(__file__).with_name("0.1.0")
RELEASED = json.loads((FOLDER / "surface.json").read_text())
CPU = onboard.Settings(backend="cpu")


@pytest.fixture(scope="module")
def names():
    return surface.names()


def test_every_public_name_takes_the_arguments_that_it_took(names):
    assert RELEASED["names"].keys() <= names.keys()
    for name, before in RELEASED["names"].items():
        now = names[name]
        by_position = [each for each in before if each[1]]
        assert now[: len(by_position)] == by_position, name
        assert all([key, default] in [[k, d] for k, _, d in now] for key, _, default in before), name
        added = [each for each in now if each[0] not in {key for key, _, _ in before}]
        assert all(default is not None for _, _, default in added), name


def test_every_command_has_its_flags_and_their_defaults():
    flags = surface.flags()
    for command, before in RELEASED["flags"].items():
        assert before.items() <= flags[command].items(), command


def assert_as_recorded(products):
    """To within the rounding that differs from one kind of processor to another, given the same beam."""
    recorded = list(onboard.messages(FOLDER / "raw.mcap"))
    ours, theirs = (
        np.concatenate([each.array for each in of(wire.Image, run)]) for run in (products, recorded)
    )
    assert np.isfinite(theirs).sum() > 1000
    np.testing.assert_allclose(ours, theirs, rtol=0.01, atol=1e-3 * np.nanmedian(theirs))
    assert of(wire.Grid, products)[0].transform == pytest.approx(
        of(wire.Grid, recorded)[0].transform, abs=0.01
    )
    (ours,), (theirs,) = (of(wire.Detections, run) for run in (products, recorded))
    assert ours.targets[0].radial_mps == pytest.approx(theirs.targets[0].radial_mps, abs=1e-3)
    assert ours.targets[0].lat_deg == pytest.approx(theirs.targets[0].lat_deg, abs=1e-6)


def replayed(path, tmp_path, *flags):
    again = tmp_path / "again.mcap"
    flags += ("--record", again, "--record-level", "prefiltered", "--backend", "cpu", "--group", "all")
    if path.name != "prefiltered.mcap":
        flags += ("--stage", f"{recorded_beam.__file__}:RecordedBeam")
    assert call("replay", path, "--out", tmp_path / "out", *flags) == 0
    return list(onboard.messages(again))


@pytest.mark.parametrize("name", ["raw.mcap", "compressed.mcap", "prefiltered.mcap", "export.sigmf-meta"])
def test_a_stored_flight_replays_to_the_products_that_it_gave(name, tmp_path):
    assert call("inspect", FOLDER / name, "--strict") == 0
    assert_as_recorded(replayed(FOLDER / name, tmp_path))


def test_a_radar_description_does_too(tmp_path):
    samples = shutil.copy(FOLDER / "export.sigmf-data", tmp_path / "flight.iq")
    assert_as_recorded(replayed(samples, tmp_path, "--radar", FOLDER / "radar.toml"))


def test_a_saved_flight_does_too():
    with onboard.Processor(CPU, stages=[recorded_beam.RecordedBeam]) as processor:
        flight = simulator.read(FOLDER / "flight.frames")
        assert_as_recorded([product for each in flight for product in processor.feed(each.frames())])


def test_todays_beam_gives_that_flight_about_as_well():
    """Its true squint is 0. Sixteen gates with a reflector in them measure that only to about 0.2°."""
    products = process([each.frames() for each in simulator.read(FOLDER / "flight.frames")], None, CPU)
    runs = products, list(onboard.messages(FOLDER / "raw.mcap"))
    ours, theirs = ([(each.t_ns, each.valid) for each in of(wire.Attitude, run)] for run in runs)
    assert ours == theirs
    ours, theirs = (rms([each.squint_deg for each in of(wire.Attitude, run)]) for run in runs)
    assert ours < 1.2 * theirs
    ours, theirs = (
        np.nanmedian(np.concatenate([each.array for each in of(wire.Image, run)])) for run in runs
    )
    assert ours == pytest.approx(theirs, rel=0.2)
    (ours,), (theirs,) = (of(wire.Detections, run) for run in runs)
    assert ours.targets[0].radial_mps == pytest.approx(theirs.targets[0].radial_mps, abs=0.1)


def test_a_scenario_flies_the_echoes_that_it_flew():
    flights = (
        simulator.Flight(simulator.load(FOLDER / "scenario.toml")),
        simulator.read(FOLDER / "flight.frames"),
    )
    ours, theirs = (np.concatenate([each.array for each in run if each.topic == "pulses"]) for run in flights)
    assert np.abs(ours - theirs).max() <= 1  # a sample may round the other way


def test_a_benchmark_opens():
    stored = json.loads((FOLDER / "bench.json").read_text())["parts"]["kernels"]["figures"]
    figures = report.read(FOLDER / "bench.json").parts["kernels"].figures
    assert [(each.name, each.samples) for each in figures] == [
        (each["name"], each["samples"]) for each in stored
    ]
