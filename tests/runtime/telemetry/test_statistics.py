"""What `health` and summary.json say, without the workers."""

import json
from types import SimpleNamespace

import pytest

from onboard import Settings, wire
from onboard._runtime import Options
from onboard._runtime.plan import WorkerStatus
from onboard._runtime.supervisor.file_writer import FileWriter
from onboard._runtime.supervisor.prepare import make_plan
from onboard._runtime.telemetry.alerts import RunAlerts
from onboard._runtime.telemetry.statistics import RunStatistics
from onboard.pipeline import build_graph
from onboard.pipeline._alerts import Alert
from onboard.pipeline._statistics import StageStatistics


@pytest.fixture
def alerts():
    return RunAlerts()


@pytest.fixture
def statistics(alerts):
    return RunStatistics(make_plan([], Settings(), Options(), "raw", build_graph(), None, "cpu"), alerts)


@pytest.fixture
def clock(monkeypatch):
    """The monotonic clock of the alerts, which only the test moves."""
    clock = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s)
    monkeypatch.setattr("onboard._runtime.telemetry.alerts.time", clock)
    return clock


def status(generation=0, raised=0, lost=None, **more):
    intake = StageStatistics(
        counters={"in": 9, "out": 9, "lost": 0, "lost_by_cause": lost or {}},
        gauges={"latency_s": 0, "worker": "compress"},
        alerts=[Alert(source="intake", cause="it is cold", cure="heat it", count=raised)] if raised else [],
    )
    fixed = {"worker": "compress", "clock_s": 0, "cpu_s": 0, "began": True, "data_ns": 0}
    return WorkerStatus(generation=generation, stages={"intake": intake}, **fixed, **more)


def test_a_stages_alert_is_logged_once_and_stands_for_ten_seconds(statistics, alerts, clock, caplog):
    for clock.now_s, generation, raised, stands in (
        (0, 0, 1, True),
        (9, 0, 1, True),
        (11, 0, 1, False),
        (12, 0, 2, True),
        (30, 1, 0, False),
        (31, 1, 1, True),
    ):
        statistics.update(status(generation, raised))
        assert alerts.sentences() == ["It is cold; heat it."] * stands
    assert caplog.messages == ["it is cold; heat it"]
    assert [alert.count for alert in statistics.by_stage["intake"].alerts] == [3] and alerts.own == []


def test_a_loss_of_pulses_is_logged_each_time_that_it_begins(statistics, alerts, clock, caplog):
    for clock.now_s, pulses, lines, standing in ((0, 5, 1, 1), (5, 9, 1, 1), (20, 9, 1, 0), (21, 12, 2, 1)):
        statistics.update(status(lost={"overload": pulses}))
        assert (len(caplog.messages), len(alerts.sentences())) == (lines, standing)
    assert [(alert.text, alert.count) for alert in alerts.own] == [(caplog.messages[0], 3)]


def test_an_event_that_recurs_is_logged_again_but_shown_once(alerts, caplog):
    for alerts.now_ns in (5, 8):
        alerts.event("workers", "the worker mti hung")
    assert (len(caplog.messages), alerts.sentences()) == (2, ["The worker mti hung."])
    assert [(alert.from_ns, alert.to_ns, alert.count) for alert in alerts.own] == [(5, 8, 2)]


def test_a_restart_after_the_end_does_not_change_what_ended_the_run(statistics):
    statistics.update(status(ended_by="end"))
    statistics.update(status(generation=1, ended_by="stop"))
    assert statistics.ended_by == "end"


def test_the_summary_says_why_the_files_are_incomplete(tmp_path):
    writer = FileWriter(tmp_path)
    writer.write(wire.Grid(t_ns=0, strip=0, crs="nowhere", ground_height_m=0, transform=(1,) * 6, pixels=1))
    writer.close({})
    writer.stop()
    assert writer.problem and json.loads((tmp_path / "summary.json").read_text())["failure"] == writer.problem


def test_health_gives_each_alerts_whole_span(alerts):
    for alerts.now_ns in (5, 8):
        alerts.condition("files", "the disk is full", "free some space")
    assert alerts.sentences() == ["The disk is full; free some space."]
    assert [(each["from_ns"], each["to_ns"], each["cure"]) for each in alerts.spans()] == [
        (5, 8, "free some space")
    ]


@pytest.mark.parametrize(
    ("failure", "words"), [("the worker mti hung", "The run failed: the worker mti hung."), (None, "Nothing")]
)
def test_the_last_health_tells_of_a_failure_or_an_empty_run(statistics, alerts, failure, words):
    statistics.update(status())
    statistics.conclude(failure)
    (sentence,) = alerts.sentences()
    assert sentence.startswith(words)
