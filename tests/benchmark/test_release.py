"""The ratios over another release, and over the cores. Nothing here asserts a speed."""

import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from onboard._benchmark import live, playback, release, scaling
from onboard._benchmark.figures import PartResult, figure
from onboard._benchmark.workloads import BenchmarkSetup
from onboard._cli import invoke
from onboard._kernels import Backend


@pytest.fixture
def setup(tmp_path, monkeypatch):
    monkeypatch.setattr(BenchmarkSetup, "messages", lambda *_: [])
    monkeypatch.setattr(playback, "looped", lambda *_: [])
    return BenchmarkSetup(tmp_path, Backend("cpu"), against=Path("old"))


def test_each_figure_is_this_releases_over_the_others(setup, monkeypatch):
    def speed(setup):
        return 1.0 if setup.program == ("old",) else 2.0

    def fly(setup, *_):
        return SimpleNamespace(real_time_factor=speed(setup), ready_s=10 / speed(setup))

    monkeypatch.setattr(BenchmarkSetup, "fly", fly)
    monkeypatch.setattr(live, "rate", lambda setup: PartResult([figure("", "", 60 * speed(setup))]))
    monkeypatch.setattr(
        live, "prompt_p99_ms", lambda setup, rate_khz: {"lines": rate_khz / speed(setup), "attitude": 9}
    )
    figures = release.release(setup).figures
    ratios = [(each.value, each.met) for each in figures if each.target]
    assert ratios == [(2, True), (2, False), (0.5, True), (1, False), (0.5, True)]
    assert [each.value for each in figures if each.unit == "kHz"] == [30]


def test_each_run_has_the_cores_that_its_figure_names(setup, monkeypatch):
    def fly(*_):
        summary = {"cpu_s": 5, "stages": {"mti": {"cpu_s": 1}, "compress": {"cpu_s": 2}}}
        return SimpleNamespace(real_time_factor=len(os.sched_getaffinity(0)), summary=summary)

    monkeypatch.setattr(BenchmarkSetup, "fly", fly)
    before, found = os.sched_getaffinity(0), scaling.scaling(setup)
    *speeds, share = found.figures
    assert [each.name for each in speeds] == [f"on {each.value:g} of {len(before)} cores" for each in speeds]
    assert (speeds[0].value, speeds[-1].value, share.value) == (1, len(before), 40)
    assert os.sched_getaffinity(0) == before


def test_a_release_that_is_no_program_is_refused(tmp_path, capsys):
    assert invoke(["bench", "--against", str(tmp_path), "--out", str(tmp_path / "out")]) == 1
    assert "is no program" in capsys.readouterr().err
