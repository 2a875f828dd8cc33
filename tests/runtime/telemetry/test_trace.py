"""`--trace`, and the latency and memory in the summary."""

import errno
import json
from collections import defaultdict

import pytest

from onboard import OnboardError, Settings
from onboard._io import disk
from onboard._runtime.options import Options
from onboard._runtime.plan import StageSpan
from onboard._runtime.supervisor.prepare import make_plan
from onboard._runtime.telemetry.latency import StageLatencies
from onboard._runtime.telemetry.trace import TraceWriter
from onboard.pipeline import build_graph
from tests.io.flights import run, wait_for

STAGES = ["intake", "compress", "attitude", "mti", "prefilter", "synthesis", "slow"]
SLOW = """
import time
from onboard import pipeline

class Slow(pipeline.Stage):
    beside = "compress"

    def process(self, block):
        time.sleep(0.01)
"""


@pytest.fixture(scope="module")
def traced(recording, tmp_path_factory):
    folder = tmp_path_factory.mktemp("traced")
    (folder / "slow.py").write_text(SLOW)
    flags = ["--trace", folder / "trace.json", "--stage", f"{folder / 'slow.py'}:Slow"]
    run("replay", recording, "--out", folder, *flags)
    return folder


def test_every_block_is_followed_through_each_stage_and_queue(traced):
    events = json.loads((traced / "trace.json").read_text())["traceEvents"]
    summary, slices = json.loads((traced / "summary.json").read_text()), defaultdict(dict)
    for event in (each for each in events if each["ph"] == "X"):
        slices[event["name"]][event["args"]["t_ns"]] = event
    for stage in STAGES:
        assert sum(each["args"]["rows"] for each in slices[stage].values()) == summary["stages"][stage]["in"]
    for block, event in slices["mti"].items():
        assert slices["intake"][block]["ts"] < slices["compress"][block]["ts"] < event["ts"]
    assert min(each["dur"] for each in slices["slow"].values()) >= 10_000
    waits = {phase: {each["id"]: each for each in events if each["ph"] == phase} for phase in "besf"}
    assert waits["b"].keys() == waits["e"].keys() and waits["s"].keys() == waits["f"].keys()
    assert sum(each["name"] == "queue of slow" for each in waits["b"].values()) == len(slices["slow"])
    assert {each["pid"] for each in events} == {each["pid"] for each in events if each["ph"] == "M"}


def test_the_summary_and_the_report_say_where_the_latency_goes(traced):
    summary = json.loads((traced / "summary.json").read_text())
    assert sorted(summary["stage_latency_s"]) == sorted(STAGES)
    for each in (*summary["stage_latency_s"].values(), summary["latency_s"]["image"]):
        assert 0 < each["p50"] <= each["p90"] <= each["p99"] <= each["max"]
    assert summary["stage_latency_s"]["slow"]["work"] >= 0.01 <= summary["stages"]["slow"]["latency_s"]
    assert 100 < summary["peak_memory_mb"] < 5000
    assert (traced / "report.html").read_text().count("<i style") == 3 * len(STAGES)


def span(number=0):
    """It is queued 100 ms after its pulse was sent, waits for 20 ms, and takes 3 ms of its own."""
    return StageSpan("mti", number, "HH", 50, *(ms * 10**6 for ms in (1000, 1100, 1120, 1130, 3)))


def test_the_parts_of_a_latency_add_up():
    latencies = StageLatencies()
    latencies.add([span(), span()])
    wanted = {"earlier": 0.1, "queue": 0.02, "work": 0.003} | dict.fromkeys(
        ("p50", "p90", "p99", "max"), 0.123
    )
    assert latencies.figures_s(STAGES) == {"mti": pytest.approx(wanted, rel=0.01)}


def writer(path):
    return TraceWriter(
        path, make_plan([], Settings(), Options(groups=("mti",)), "raw", build_graph(), None, "cpu")
    )


def test_a_full_disk_leaves_a_gap_in_a_valid_trace(tmp_path, monkeypatch):
    def write_some(descriptor, content, offset):
        write_at(descriptor, content[:20], offset)
        if len(content) > 20:
            raise OSError(errno.ENOSPC, "")

    trace, write_at = writer(path := tmp_path / "trace.json"), disk.write_at
    with monkeypatch.context() as patch:
        patch.setattr(disk, "write_at", write_some)
        trace.add("mti", [span(1)])
        assert "the disk is full" in wait_for(lambda: trace.fault)[0]
    trace.add("mti", [span(2)])
    trace.close()
    events = json.loads(path.read_text())["traceEvents"]
    assert [each["args"]["t_ns"] for each in events if each["ph"] == "X"] == ["2"] and not trace.fault


def test_only_a_trace_is_overwritten(tmp_path):
    for _ in range(2):
        writer(tmp_path / "trace.json").close()
    (tmp_path / "flight.mcap").write_bytes(b"precious")
    with pytest.raises(OnboardError, match="is not a trace"):
        writer(tmp_path / "flight.mcap")
    assert (tmp_path / "flight.mcap").read_bytes() == b"precious"
