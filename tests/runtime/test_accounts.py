"""What `health` and summary.json say, without the workers."""

import json

import pytest

from onboard import Settings, wire
from onboard._runtime import Options
from onboard._runtime.plan import Status
from onboard._runtime.supervisor.file_thread import Writer
from onboard._runtime.supervisor.prepare import make_plan
from onboard._runtime.telemetry.statistics import Ledger


@pytest.fixture
def ledger():
    return Ledger(make_plan([], Settings(), Options(), "raw", None, "cpu"))


def status(life=0, gps="ok", **more):
    intake = {"in": 9, "out": 9, "lost": 0, "latency_s": 0, "notes": [], "gps": gps}
    fixed = {"worker": "compress", "clock_s": 0, "cpu_s": 0, "began": True, "data_ns": 0}
    return Status(life=life, states={"intake": intake}, **fixed, **more)


def test_the_alert_of_a_lost_fix_comes_and_goes(ledger):
    for gps, alerts in (
        ("none", ["There is no GPS fix."]),
        ("coasting", ["GPS is lost: coasting."]),
        ("ok", []),
    ):
        ledger.enter(status(gps=gps))
        assert ledger.alerts() == alerts


def test_a_restart_after_the_end_does_not_change_what_ended_the_run(ledger):
    ledger.enter(status(ended_by="end"))
    ledger.enter(status(life=1, ended_by="stop"))
    assert ledger.ended_by == "end"


def test_the_summary_says_why_the_files_are_incomplete(tmp_path):
    writer = Writer(tmp_path)
    writer.write(wire.Grid(t_ns=0, strip=0, crs="nowhere", ground_height_m=0, transform=(1,) * 6, pixels=1))
    writer.close({})
    writer.stop()
    assert writer.problem and json.loads((tmp_path / "summary.json").read_text())["failure"] == writer.problem
