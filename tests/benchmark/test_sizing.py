"""`onboard bench FILE`. Nothing here asserts a speed."""

import json
from pathlib import Path

import pytest

from onboard import Settings, wire
from onboard._benchmark import excerpt, harness, report, sizing
from onboard._benchmark.playback import ScheduledMessage
from onboard._benchmark.processor import ProcessorJob
from onboard._benchmark.workloads import BenchmarkSetup
from onboard._cli import invoke
from onboard._io.sources import open_source
from onboard._kernels import Backend
from tests.runtime import radar
from tests.simulator.test_design import SMALL

RECORDINGS = Path(__file__).parents[1] / "released" / "0.1.0"


def test_a_scenario_is_measured_with_the_users_flags_and_held_to_their_limits(tmp_path, capsys):
    (tmp_path / "mine.json").write_text(json.dumps(SMALL))
    flags = ["--resolution", "1", "--looks", "1", "--max-memory", "1", "--max-cores", "1000"]
    assert invoke(["bench", str(tmp_path / "mine.json"), *flags, "--out", str(tmp_path / "out")]) == 1
    assert capsys.readouterr().err.strip().endswith("misses its limits: peak memory")
    found = report.read(tmp_path / "out").parts["flight"]
    values = {each.name: each.value for each in found.figures}
    assert values["flight measured"] == pytest.approx(1.5, abs=0.1)
    # Half of a tapered aperture of 1 m at the far edge, which is about 1.3·λ·R/2 long.
    assert values["latency forced by the aperture: median"] == pytest.approx(330, rel=0.3)
    assert 60 < values["latency forced by the fixes: median"] < 200  # they are sent 100 ms late
    assert values["cores needed"] > values[f"{found.facts['limiting stage']}: cores"] > 0
    assert "real time" in found.facts["verdict"]


def test_processed_pulses_reach_the_processor_whole(tmp_path):
    source = open_source(RECORDINGS / "prefiltered.mcap")
    messages = excerpt.held(excerpt.started(iter(source)), None, tmp_path / "held")
    job = ProcessorJob(source.recorded_settings(), source.level)
    summary = harness.fly(messages, [], program=job.program).summary
    assert (summary["messages_refused"], summary["lines"] > 0) == (0, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("capacity", "dropped", "verdict"),
    [(0.5, 0, "not real time: it runs at 0.50"), (4, 0, "real time: it runs at 4.00"), (4, 9, "dropped 9")],
)
def test_the_verdict_and_the_parts_of_the_latency(capacity, dropped, verdict, tmp_path, monkeypatch):
    def fly(messages, flags, real_time_factor=None, *_, **__):
        batches = [(each.last_pulse_ns, each.due_s) for each in messages if each.last_pulse_ns]
        run = harness.ObservedRun(batches=batches, flown_s=batches[-1][1], memory=[(0, 200.0)])
        for t_ns, sent_s in batches:
            header = {"t_ns": t_ns, "beam_t_ns": t_ns - 300_000_000}
            run.products.append(harness.ReceivedProduct(sent_s + 0.25, b"image", header))
        stages = {"compress": {"cpu_s": run.flown_s / 2}, "synthesis": {"cpu_s": run.flown_s}}
        run.summary = {"wall_s": run.flown_s / capacity, "cpu_s": 2 * run.flown_s, "stages": stages}
        run.summary |= {"lines": 9, "notes": [], "lost_by_cause": {"overload": dropped}}
        return run

    monkeypatch.setattr(harness, "fly", fly)
    entries = excerpt.started(wire.decode(each.frames()) for each in radar.flight(2))
    limits = sizing.SizingLimits(real_time_factor=1, latency_s=0.3)
    found = sizing.sizing(
        BenchmarkSetup(tmp_path, Backend("cpu")), entries, None, ProcessorJob(Settings()), limits
    )
    values = {each.name: each.value for each in found.figures}
    assert verdict in found.facts["verdict"]
    assert (found.facts["limiting stage"], values["cores needed"]) == ("synthesis", 2)
    assert values["latency forced by the aperture: median"] == pytest.approx(300)
    assert all(each.met is not False for each in found.figures) == (capacity > 1 and not dropped)
    if capacity > 1:
        assert values["latency from the beam's centre: median"] == pytest.approx(550)
        parts = (
            values["latency forced by the fixes: median"] + values["latency added by the processor: median"]
        )
        assert parts == pytest.approx(250, abs=15)


def test_a_pulse_waits_for_the_first_fix_that_is_no_older_on_its_own_clock():
    def fix(due_s, t_s):
        return ScheduledMessage(due_s, b"gps", {"t_ns": round((t_s + 18) * 1e9)})

    pulses = [ScheduledMessage(k, b"pulses", {"pulse_t_ns": [k * 10**9]}) for k in (1, 2)]
    messages = [*pulses, fix(1.1, 0.9), fix(1.7, 1.5), fix(1.9, 2.0)]
    assert sizing.fix_waits_s(messages, [10**9, 2 * 10**9], 18) == pytest.approx([0.7, 0])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--looks", "4"], "--looks needs a FILE"),
        (["ku", "--part", "chain"], "--part is for the shipped radars"),
        (["ku", "--max-cores", "0"], "--max-cores cannot be 0"),
        (["ku", "--from", "1"], "is simulated"),
        (["kv"], "no such scenario or file"),
        (["absent.mcap"], "does not exist"),
    ],
)
def test_a_wrong_use_is_refused_before_any_work(arguments, words, tmp_path, capsys):
    assert invoke(["bench", *arguments, "--out", str(tmp_path / "out")]) == 1
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
