"""The command and its reports, on rows whose outcome is known."""

import dataclasses
import json
import math
import re
from xml.etree import ElementTree

import pytest

from onboard._cli import invoke
from onboard._qualification import run
from onboard._qualification.row import NotRun, RowFigure, RowOutcome, row
from onboard._qualification.rows import all_rows


def outcome(*figures):
    return RowOutcome(list(figures), lambda canvas: canvas.subplots().plot([0, 1]))


@row("good", "A row that <holds>", paper="3 m", order=1)
def good(trials):
    """Its method."""
    return outcome(RowFigure("width", 9 if trials.realistic else trials.options.seed / 10, "m", at_most=3))


@row("wide", "Over its limit", order=2, quick=False)
def wide(trials):
    return outcome(RowFigure("width", 3.01, "m", at_most=3))


@row("blank", "Not a number", order=3, quick=False)
def blank(trials):
    return outcome(RowFigure("width", math.nan, "m", at_most=3))


@row("crash", "Cannot be measured", order=4, quick=False)
def crash(trials):
    raise ZeroDivisionError("no pixels")


@row("absent", "Lacks its input", order=5, simulated=False)
def absent(trials):
    raise NotRun("it needs a file")


@pytest.fixture
def qualify(monkeypatch, tmp_path):
    monkeypatch.setattr(run, "all_rows", lambda: {r.key: r for r in (good, wide, blank, crash, absent)})

    def call(*flags):
        status = invoke(["qualify", "--out", str(tmp_path), *flags])
        path = tmp_path / "qualification.json"
        return status, json.loads(path.read_text()) if path.exists() else None

    return call


def test_a_row_that_misses_or_cannot_be_measured_fails_the_run(qualify, tmp_path):
    status, record = qualify("--seed", "7")
    assert (status, record["failed"]) == (1, ["wide", "blank", "crash"])
    first, *_, last = record["rows"]
    assert (first["perfect"]["verdict"], first["perfect"]["figures"][0]["value"]) == ("holds", 0.7)
    assert first["realistic"]["figures"][0]["value"] == 9
    assert (last["perfect"]["verdict"], last["realistic"]) == ("not run", None)
    page = (tmp_path / "qualification.html").read_text()
    assert all(text in page for text in ("1 of 5 rows hold", "&lt;holds&gt;", "Its method.", "no pixels"))
    assert set(re.findall(r'(?:src|href)="(#|data:|.)', page)) == {"#", "data:"}


def test_the_realistic_column_decides_only_when_it_is_the_judge(qualify, tmp_path):
    status, record = qualify("--quick", "--judge", "realistic", "--junit", str(tmp_path / "junit.xml"))
    assert (status, record["judge"], record["failed"], record["unfinished"]) == (1, "realistic", ["good"], [])
    assert [record["rows"][0][column]["verdict"] for column in ("perfect", "realistic")] == ["holds", "fails"]
    assert "--judge realistic" in record["command"]
    assert "width is 9 m" in ElementTree.parse(tmp_path / "junit.xml").find(".//failure").get("message")


def test_a_row_with_one_column_counts_under_either_judge(qualify, monkeypatch):
    monkeypatch.setattr(run, "all_rows", lambda: {"wide": dataclasses.replace(wide, simulated=False)})
    status, record = qualify("--judge", "realistic")
    assert (status, record["failed"]) == (1, ["wide"])


def test_flights_that_are_left_out_cannot_judge(qualify):
    assert qualify("--judge", "realistic", "--no-realistic") == (2, None)


def test_junit_has_a_case_for_each_row(qualify, tmp_path):
    assert qualify("--junit", str(tmp_path / "junit.xml"))[0] == 1
    cases = {case.get("name"): case for case in ElementTree.parse(tmp_path / "junit.xml").iter("testcase")}
    outcomes = {name: [each.tag for each in case if each.tag != "system-out"] for name, case in cases.items()}
    assert outcomes == {"good": [], "absent": ["skipped"]} | {
        key: ["failure"] for key in ("wide", "blank", "crash")
    }
    assert "width is 3.01 m" in cases["wide"].find("failure").get("message")


def test_the_quick_run_passes_and_is_not_overwritten(qualify):
    status, record = qualify("--quick")
    assert (status, [each["key"] for each in record["rows"]]) == (0, ["good", "absent"])
    assert qualify("--row", "wide") == (1, record)


def test_each_seed_has_its_own_report_and_any_can_fail(qualify, tmp_path):
    assert qualify("--row", "good", "--seed", "30", "--seeds", "2") == (1, None)
    records = [json.loads((tmp_path / f"seed-{k}" / "qualification.json").read_text()) for k in (30, 31)]
    assert [(each["seed"], each["failed"]) for each in records] == [(30, []), (31, ["good"])]


def test_seeds_on_workers_give_what_one_process_does(tmp_path):
    def figures(folder):
        return json.loads((tmp_path / folder / "qualification.json").read_text())["rows"][0]["perfect"][
            "figures"
        ]

    common = ["qualify", "--quick", "--row", "slant-resolution", "--out"]
    assert invoke([*common, str(tmp_path), "--seeds", "2", "--jobs", "2"]) == 0
    assert invoke([*common, str(tmp_path / "alone"), "--seed", "2"]) == 0
    assert figures("seed-2") == figures("alone") != figures("seed-1")


def test_an_unknown_row_is_refused_before_anything_is_written(qualify):
    assert qualify("--row", "good,god") == (1, None)


def test_every_real_row_states_its_method():
    assert [key for key, each in all_rows().items() if len(each.method) < 50] == []
