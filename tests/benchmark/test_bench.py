"""The benchmark in miniature. Nothing here asserts a speed."""

import json
import math
from itertools import pairwise

import msgspec
import numpy as np
import pytest

from onboard import OnboardError, Processor, wire
from onboard._benchmark import (
    backprojection,
    baseline,
    costs,
    ending,
    growth,
    harness,
    live,
    playback,
    report,
    strip,
    throughput,
)
from onboard._benchmark.figures import PartResult, change, figure
from onboard._benchmark.workloads import FAST_KU, BenchmarkSetup
from onboard._cli import invoke
from onboard._kernels import Backend


@pytest.fixture(scope="module")
def setup(tmp_path_factory):
    return BenchmarkSetup(tmp_path_factory.mktemp("echoes"), Backend("cpu"), quick=True)


def values(findings):
    return {each.name: each.value for each in findings.figures}


def test_the_command_measures_prints_writes_and_compares(setup, tmp_path, capsys):
    common = ["bench", "--quick", "--backend", "cpu", "--echoes", str(setup.echoes)]
    assert (
        invoke([*common, "--part", "chain,latency", "--part", "kernels", "--out", str(tmp_path / "a")]) == 0
    )
    printed, record = capsys.readouterr().out, report.read(tmp_path / "a")
    assert (record.backend, list(record.parts)) == ("cpu", ["chain", "latency", "kernels"])
    assert {"onboard", "numba", "scipy"} <= record.versions.keys()
    chain, latency, kernels = map(values, record.parts.values())
    assert all(0 <= value < math.inf for value in chain.values())
    stages_us = [
        chain[f"{stage}: CPU time"] for stage in ("compress", "attitude", "mti", "prefilter", "synthesis")
    ]
    assert 0 < min(stages_us) < sum(stages_us) < chain["CPU time, all processes"]
    assert "attitude: p99" in latency
    assert all(value < -30 for name, value in kernels.items() if name.endswith("error"))
    assert "synthesis: waiting for input" in printed
    assert report.part_table("chain", record.parts["chain"]) in (tmp_path / "a" / "bench.md").read_text(
        "utf-8"
    )
    assert (tmp_path / "a" / "latency.png").read_bytes().startswith(b"\x89PNG")

    doctored = json.loads((tmp_path / "a" / "bench.json").read_text("utf-8"))
    doctored["parts"]["kernels"]["figures"][1]["samples"] = [-300]
    doctored["machine"]["cores"] = "999"
    (tmp_path / "old.json").write_text(json.dumps(doctored))
    again = [*common, "--part", "kernels", "--compare", str(tmp_path / "old.json"), "--out"]
    assert invoke([*again, str(tmp_path / "b")]) == 0
    compared = capsys.readouterr().out.partition("Since ")[2]
    assert "differ in cores: 999" in compared
    assert [line for line in compared.splitlines() if "error" in line and "worse" in line]
    assert compared.count(": error") == 1
    assert invoke([*again, str(tmp_path / "b")]) == 1


def test_the_costs_of_a_log_a_refusal_and_an_ending_are_measured(setup):
    ballast = np.ones(50_000_000)  # 400 MB, which must not be counted as a child's
    figures = values(costs.costs(setup)) | values(ending.ending(setup))
    assert len(figures) == 7 and all(map(math.isfinite, figures.values()))
    assert 20 < figures["either refusal's peak memory"] < ballast.nbytes / 1e6


def test_a_looped_flight_goes_on_unbroken_and_is_imaged(setup):
    messages = list(playback.looped(setup.messages(FAST_KU), 4.5))
    assert all(a.due_s <= b.due_s for a, b in pairwise(messages))
    times_ns = [t for each in messages if each.topic == b"pulses" for t in each.header["pulse_t_ns"]]
    assert np.diff(times_ns) == pytest.approx(50_000, abs=20)
    with Processor() as processor:
        products = [product for each in messages for product in processor.feed(each.frames())]
    summary = processor.summary
    assert (summary["pulses_received"], summary["pulses_lost"], summary["messages_refused"]) == (
        len(times_ns),
        0,
        0,
    )
    assert summary["lines"] == pytest.approx(4.5 * 100 / 1.5, rel=0.1)
    flown_mps = next(each.header["vel_enu_mps"][1] for each in messages if each.topic == b"gps")
    speeds_mps = [
        each.platform.speed_mps for each in products if isinstance(each, wire.Attitude) and each.platform
    ]
    assert speeds_mps == pytest.approx([flown_mps] * len(speeds_mps), abs=0.001)


def made_up_run(
    messages=(), flags=(), real_time_factor=None, sample_memory=False, *, capacity=3.0, looks=None, program=()
):
    """Stands for a processor that keeps up with `capacity` times real time, and leaks memory."""
    flown_s = max(each.due_s for each in messages if each.topic == b"pulses")
    run = harness.ObservedRun(
        batches=[(k * 10**7, k / 100 / (real_time_factor or 1)) for k in range(round(100 * flown_s))]
    )
    for t_ns, sent_s in run.batches:
        seen_s = max(sent_s, t_ns / 1e9 / capacity) + 0.01
        run.products.append(harness.ReceivedProduct(seen_s, b"image", {"t_ns": t_ns, "lines": 1}))
    run.memory = [(flown_s * k / 100, 100.0 + k) for k in range(100)]
    given = dict(pairwise(flags))
    synthesis = {
        "cpu_s": 1,
        "looks": looks or int(given.get("--looks", 3)),
        "resolution_m": float(given.get("--resolution", 3)),
    }
    times = {"data_s": flown_s, "wall_s": flown_s / capacity, "cpu_s": flown_s}
    run.wall_s = times["wall_s"]
    run.summary = times | {
        "pulses_lost": 0,
        "pulses_received": 1000,
        "lines": 9,
        "stages": {"synthesis": synthesis},
    }
    return run


@pytest.fixture
def made_up(setup, monkeypatch):
    messages = setup.messages(FAST_KU)
    monkeypatch.setattr(BenchmarkSetup, "messages", lambda *_: messages)
    monkeypatch.setattr(harness, "fly", made_up_run)
    return BenchmarkSetup(setup.echoes, setup.backend)


def test_the_search_finds_the_rate_at_which_a_backlog_starts(made_up):
    assert live.rate(made_up).figures[0].value == pytest.approx(3 * 20, rel=0.06)


@pytest.mark.parametrize("limit", [0.3, 1.0, 1.1, 3.0])
def test_the_search_reports_only_what_held(limit):
    assert limit / 1.1 < live.highest(lambda value: value <= limit, 1.0, 8) <= limit
    assert math.isnan(live.highest(lambda _: False, 1.0, 8))


def test_growth_and_a_leak_are_seen(made_up):
    quick = BenchmarkSetup(made_up.echoes, made_up.backend, quick=True)
    assert values(growth.growth(quick))["10 × the length: CPU time"] == pytest.approx(10, rel=0.01)
    assert growth.soak(quick).figures[0].met is False


def test_fewer_looks_than_were_asked_miss_the_target(made_up, monkeypatch):
    quick = BenchmarkSetup(made_up.echoes, made_up.backend, quick=True)
    assert throughput.x_band(quick).figures[0].met
    monkeypatch.setattr(harness, "fly", lambda *arguments, **_: made_up_run(*arguments, looks=30))
    found = throughput.horn(quick)
    assert found.figures[0].met is False
    assert "30 looks" in found.problem


def test_latency_counts_from_the_message_that_held_the_pulse():
    run = harness.ObservedRun(batches=[(100, 10.0), (200, 11.0), (300, 19.0)])
    targets = [{"t_ns": 100, "radial_mps": -5.9}, {"t_ns": 101, "radial_mps": -6.1}]
    run.products = [
        harness.ReceivedProduct(11.5, b"image", {"t_ns": 150, "beam_t_ns": 50, "lines": 2}),
        harness.ReceivedProduct(11.25, b"attitude", {"t_ns": 200}),
        harness.ReceivedProduct(13.0, b"detections", {"t_ns": 300, "targets": targets}),
        harness.ReceivedProduct(19.5, b"attitude", {"t_ns": 300}),
    ]
    assert {name: delays_s.tolist() for name, (_, delays_s) in live.latencies(run).items()} == {
        "lines": [0.5, 0.5],
        "lines, from the beam's centre": [1.5, 1.5],
        "attitude": [0.25],
        "detections": [2.0],
        "detections below 6 m/s": [3.0],
    }


def test_our_side_of_the_contests_is_accurate_without_fastsar(setup, monkeypatch):
    monkeypatch.setattr(baseline, "installed", lambda: False)
    plain, looks = backprojection.backprojection(setup), strip.strip(setup)
    assert plain.problem == looks.problem == baseline.ABSENT
    assert values(plain)["onboard, linear at 8×: error"] < -55
    assert values(looks)["onboard: their width along track"] == pytest.approx(3, rel=0.1)


def test_fastsar_is_given_the_same_work(setup, monkeypatch):
    if not baseline.installed():
        pytest.skip("fastsar is not installed")
    for name in ("OMP_NUM_THREADS", "JAX_PLATFORMS"):  # which the comparison sets
        monkeypatch.setenv(name, "1")
    monkeypatch.setattr(strip, "_ALGORITHMS", {"exact": strip._ALGORITHMS["exact"]})
    found = values(strip.strip(setup))
    assert found["fastsar exact: their width along track"] == pytest.approx(3, rel=0.1)
    assert found["fastsar exact: reflectors' error of place, RMS"] < 0.3


@pytest.mark.parametrize(
    ("old", "new", "better", "verdict"),
    [
        ([10, 10.1], [10.4, 10.5], "lower", None),
        ([10, 10.1], [11, 11.1], "lower", "worse"),
        ([10, 10.1], [11, 11.1], "higher", "better"),
        ([9, 10, 12], [11, 11.1], "lower", None),
        ([10], [11], "lower", None),
        ([10], [5], None, "changed"),
        ([10], [math.nan], "lower", "changed"),
    ],
)
def test_only_a_change_beyond_the_noise_counts(old, new, better, verdict):
    assert change(figure("a", "s", old, better), figure("a", "s", new, better)) == verdict


def test_the_table_of_targets_says_what_was_missed():
    record = report.begin("cpu", None, 0, quick=False)
    figures = [figure("pace", "×", [3, 5, 3.5], "higher", 4), figure("delay", "ms", 9, "lower", 9)]
    record.parts["a"] = PartResult([*figures, figure("absent", "ms", [], "lower", 1), figure("other", "", 1)])
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in report.target_table(record).splitlines()[2:]
    ]
    assert rows == [
        ["pace", "≥ 4 ×", "3.5 ×", "missed"],
        ["delay", "≤ 9 ms", "9 ms", "met"],
        ["absent", "≤ 1 ms", "nothing", "missed"],
    ]
    assert not report.target_table(msgspec.structs.replace(record, quick=True))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "not a bench.json"),
        (b"[1]", "not a bench.json"),
        (b"{}", "missing"),
        (b"\xff\xfe{", "not a bench"),
        (b'{"format_version": 2}', "upgrade"),
        (None, "cannot read"),
    ],
)
def test_a_wrong_file_to_compare_with_is_named_before_any_work(content, words, tmp_path):
    if content is not None:
        (tmp_path / "old.json").write_bytes(content)
    with pytest.raises(OnboardError, match=words):
        report.read(tmp_path / "old.json")
    assert invoke(["bench", "--compare", str(tmp_path / "old.json"), "--out", str(tmp_path / "out")]) == 1
    assert not (tmp_path / "out").exists()


def test_a_wrong_part_damaged_echoes_and_a_failing_processor_are_named(setup, tmp_path):
    assert invoke(["bench", "--part", "chian", "--out", str(tmp_path / "out")]) == 1
    (tmp_path / "cut").write_bytes(setup.file(FAST_KU).read_bytes()[:1_000_000])
    with pytest.raises(OnboardError, match="damaged"):
        playback.read(tmp_path / "cut")
    with pytest.raises(OnboardError, match="--looks"):
        harness.fly([], ["--looks", "0"])
