"""The two example stages, in one process and in workers."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import onboard
from onboard import wire
from tests.io.flights import call, lines, of, record
from tests.pipeline.test_arrays import CPU, FLIGHT, MOVER_HZ, MOVER_M
from tests.runtime import radar

EXAMPLES = Path(__file__).parents[2] / "examples"
NOTCH = f"{EXAMPLES / 'own_stage.py'}:Notch,centre_hz=10e6,width_hz=4e6"
DETECTOR = f"{EXAMPLES / 'own_detector.py'}:PeakDetector"


@pytest.fixture(scope="module")
def in_one_process():
    with onboard.Processor(CPU, stages=[NOTCH, DETECTOR]) as processor:
        return [product for message in FLIGHT for product in processor.feed(message)]


def peaks(products):
    return [(each.t_ns, each.range_m, each.doppler_hz) for each in products if each.topic == "peak"]


def test_the_notch_takes_out_its_band_and_leaves_the_rest():
    before, after = (
        np.fft.fft(next(onboard.outputs(FLIGHT, stage, CPU, [NOTCH])).data) for stage in ("compress", "notch")
    )
    notched = np.abs(np.fft.fftfreq(before.shape[-1], 1 / radar.RATE) - 10e6) <= 2e6
    assert np.abs(after[..., notched]).max() < 1e-4 * np.abs(before[..., notched]).max()
    np.testing.assert_allclose(after[..., ~notched], before[..., ~notched], atol=0.01)


def test_the_detector_finds_the_mover(in_one_process):
    _, range_m, doppler_hz = min(peaks(in_one_process), key=lambda peak: abs(peak[0] - radar.stamp(1)))
    assert (range_m, doppler_hz) == (pytest.approx(MOVER_M, abs=2), pytest.approx(MOVER_HZ, abs=20))


def test_workers_give_the_same_and_record_the_topic_and_a_replay_loads_no_code(in_one_process, tmp_path):
    flight = record(map(wire.decode, FLIGHT), tmp_path / "flight.mcap", settings=CPU)
    flags = ["--stage", NOTCH, "--stage", DETECTOR, "--record", tmp_path / "again.mcap"]
    assert call("replay", flight, "--out", tmp_path / "own", "--backend", "cpu", *flags) == 0
    peak = runpy.run_path(str(EXAMPLES / "own_detector.py"))["Peak"]
    recorded = list(onboard.messages(tmp_path / "again.mcap", [peak, wire.Image, wire.Health]))
    assert lines(recorded) == lines(in_one_process)
    assert peaks(recorded) == peaks(in_one_process)
    stages = of(wire.Health, recorded)[-1].stages
    assert (stages["notch"]["worker"], stages["notch"]["notched_pulses"]) == ("notch", 4000)
    assert stages["peak_detector"]["out"] == len(peaks(recorded))

    assert call("replay", tmp_path / "again.mcap", "--out", tmp_path / "plain", "--backend", "cpu") == 0
    summary = json.loads((tmp_path / "plain" / "summary.json").read_text())
    assert not {"notch", "peak_detector"} & summary["stages"].keys()
