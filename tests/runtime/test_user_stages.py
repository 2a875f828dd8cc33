"""A user's stages in worker processes. Their restarts are in test_faults.py."""

from collections import Counter
from types import SimpleNamespace

import pytest

import onboard
from tests.runtime import radar, stages
from tests.runtime.harness import (
    Consumer,
    FrontEnd,
    Program,
    Run,
    assert_same_files,
    free_port,
    free_ports,
    in_process,
    line_of,
    overlapped,
    owning,
    scrape,
    stage_flags,
    wait_for,
)

_VIEWS = {"raw", "centroid", "range_doppler", "real_beam"}
_ADDED = (
    "Copy,name=raw_copy,after=intake",
    "Pass",
    "Copy,name=beam_copy,after=attitude",
    "Copy,name=slow_copy,after=prefilter",
    "Meter",
    "Meter,name=spectra,beside=doppler",
)


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """A flight with a stage that changes nothing at every place, each in a worker of its own."""
    folder, port = tmp_path_factory.mktemp("stages"), free_port()
    *messages, end = radar.flight(2)
    with owning() as own:
        front_end = own(FrontEnd())
        front_end.play(messages)
        flags = "--wait-consumers", 1, "--metrics", port, "--record", folder / "flight.mcap"
        run = own(Run(folder, front_end.endpoint, *stage_flags(*_ADDED), *flags))
        consumer = own(Consumer(run.publish))
        run.await_log("ready")
        wait_for(lambda: consumer.stages["spectra"]["out"])
        metrics, printed = scrape(port), run.printed
        front_end.play([end])
        summary = run.finish()
        wait_for(lambda: consumer.of("end"))
    return SimpleNamespace(run=run, summary=summary, consumer=consumer, metrics=metrics, printed=printed)


def test_stages_that_change_nothing_change_no_file(flown, tmp_path):
    in_process(radar.flight(2), tmp_path)
    assert_same_files(flown.run.out, tmp_path)


def test_each_has_a_worker_and_a_row_in_health_and_in_the_metrics(flown):
    rows = flown.consumer.stages
    assert " ".join(rows) == (
        "intake raw_copy compress pass attitude beam_copy mti prefilter slow_copy synthesis"
        " doppler meter spectra"
    )
    assert len({row["pid"] for row in rows.values()}) == len(rows)
    for name in ("raw_copy", "pass", "beam_copy"):
        assert [rows[name][key] for key in ("in", "out", "lost", "restarts")] == [4000, 4000, 0, 0]
    assert rows["slow_copy"]["in"] == rows["synthesis"]["in"] > 0
    assert (rows["meter"]["in"], rows["meter"]["blocks"], rows["meter"]["looks"]) == (4000, 80, 3)
    assert all(("onboard_stage_load", name) in flown.metrics for name in rows)
    assert flown.metrics["onboard_stage_out_total", "spectra"] > 0
    assert flown.metrics["onboard_products_total", "level"] > 0


def test_an_own_topic_is_published_counted_and_recorded(flown):
    levels, rows = flown.consumer.of("level"), flown.summary["stages"]
    assert Counter(each["of"] for each in levels) == {"RawBlock": 80, "DopplerBlock": rows["spectra"]["out"]}
    assert [each["seq"] for each in levels] == list(range(flown.consumer.of("end")[0]["counts"]["level"]))
    recorded = list(onboard.messages(flown.run.folder / "flight.mcap", [stages.Level]))
    assert [each.t_ns for each in recorded] == [each["t_ns"] for each in levels]
    assert {len(each.array) for each in recorded if each.of == "RawBlock"} == {radar.SAMPLES}


def test_an_alert_is_logged_once_for_each_stage_and_shown_everywhere(flown):
    text = "the meter is not calibrated; ignore it"
    assert flown.run.log.count(f"warning: {text}") == flown.summary["notes"].count(text) == 2
    assert {each["source"] for each in flown.summary["alerts"]} >= {"meter", "spectra"}
    shown = [health["alerts"] for health in flown.consumer.of("health")]
    assert max(alerts.count("The meter is not calibrated; ignore it.") for alerts in shown) == 1
    assert "the meter is not calibrated" in (flown.run.out / "report.html").read_text()


def test_what_a_stage_prints_comes_at_once_and_stays_out_of_the_log(flown):
    assert sorted(flown.printed.splitlines()) == ["the meter has a DopplerBlock", "the meter has a RawBlock"]
    assert "the meter has" not in flown.run.log


def test_replaced_stages_in_groups_on_two_hosts_give_the_same_files_and_are_tapped(tmp_path, own):
    (placement := tmp_path / "hosts.toml").write_text(f"""
        main = "nose"
        port = {free_ports(11)}
        hosts.nose = {{ address = "127.0.0.1", stages = ["prefilter+synthesis"] }}
        hosts.rack = {{ address = "127.0.0.1", stages = ["copy", "attitude+pass+mti"] }}
    """)
    given = (
        "Copy,after=intake",
        "MatchedFilter",
        "LevelFlight",
        "Pass,after=attitude",
        "NoMovers",
        "NoPrefilter",
    )
    flags, front_end = stage_flags(*given), own(FrontEnd())
    front_end.play(radar.flight(2))
    run = own(Run(tmp_path, front_end.endpoint, *flags, "--placement", placement, "--wait-consumers", 1))
    rack = own(Program(tmp_path / "rack", "join", "--placement", placement, "--host", "rack"))
    consumer = own(Consumer(run.publish, [b"", b"tap"]))
    rows = run.finish()["stages"]
    rack.wait()
    wait_for(lambda: consumer.of("end"))
    assert "running intake, copy, attitude+pass+mti on" in rack.log
    assert rows["mti"]["out"] == len(consumer.of("detections")) == 80
    assert {tap["view"] for tap in consumer.of("tap")} == _VIEWS
    assert radar.miss_m(run.out, 1) < 1.5
    in_process(radar.flight(2), tmp_path / "alone", flags[1::2])
    assert (run.out / "image.tif").read_bytes() == (tmp_path / "alone/image.tif").read_bytes()


def test_an_exception_ends_a_lossless_run_with_its_line(tmp_path, own):
    (tmp_path / "crash_once").touch()  # at the first block, when the run has only just proved lossless
    front_end = own(FrontEnd())
    front_end.play(radar.flight(1))
    run = own(Run(tmp_path, front_end.endpoint, *stage_flags(f"Faulty,folder={tmp_path}"), "--group", "all"))
    assert run.finish(1)["ended_by"] == "failure"
    failure = f"failed with ZeroDivisionError: as the test asked ({line_of('raise ZeroDivisionError')})"
    assert f"{failure}; a lossless run cannot go on" in run.log.splitlines()[-1]


def test_an_exception_in_a_constructor_is_one_line(tmp_path, own):
    (tmp_path / "refuse").touch()
    flags = *stage_flags(f"Faulty,folder={tmp_path}"), "--quiet"
    run = own(Run(tmp_path, f"tcp://127.0.0.1:{free_port()}", *flags))
    run.wait(1)
    failure = f"failed with ValueError: no such filter ({line_of('raise ValueError')})"
    assert run.log == f"error: the worker faulty {failure} while starting\n"
    assert not any(run.out.iterdir())


@overlapped
def test_a_constructor_that_takes_ten_seconds_is_no_hang(folder, own):
    front_end = own(FrontEnd())
    front_end.play(radar.flight(0.5))
    run = own(Run(folder, front_end.endpoint, *stage_flags("Pass,starting_s=10"), "--group", "all"))
    summary = run.finish()
    assert (summary["stages"]["pass"]["out"], summary["restarts"]) == (1000, [])
