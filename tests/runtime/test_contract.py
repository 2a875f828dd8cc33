"""The protocol and the command, as a front-end and a consumer in another program meet them."""

import csv
import json
import os
import signal
import time
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio

from tests.runtime import radar
from tests.runtime.harness import (
    Consumer,
    FrontEnd,
    Run,
    alive,
    assert_same_files,
    free_port,
    in_process,
    overlapped,
    owning,
    stage_flags,
    wait_for,
)

_PRODUCTS = ("grid", "image", "detections", "tracks", "attitude", "health")


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """The processor starts first, then two consumers, then a front-end that says more than is known."""
    source, folder = f"tcp://127.0.0.1:{free_port()}", tmp_path_factory.mktemp("flown")
    messages = [each.but(unknown={"key": [1, None]}) for each in radar.flight()]
    messages[30:30] = [[b"weather", b"not even msgpack"], [b"pulses2", b""], [b"image", b""]]
    with owning() as own:
        run = own(Run(folder, source, "--wait-consumers", 2))
        first = own(Consumer(run.publish, [t.encode() for t in (*_PRODUCTS, "end")]))
        run.await_log("1 more")
        early = "ready" in run.log
        second = own(Consumer(run.publish))
        run.await_log("ready")
        own(FrontEnd(source)).play([*messages, messages[-1]])
        summary = run.finish()
        wait_for(lambda: first.of("end") and second.of("end"))
    return SimpleNamespace(out=run.out, summary=summary, consumers=[first, second], early=early)


def test_the_summary_counts_every_pulse_and_no_unknown_key_or_topic(flown):
    wanted = {"pulses_received": 8000, "pulses_lost": 0, "lost_by_cause": {}, "messages_refused": 0}
    wanted |= {"ended_by": "end", "backend": "cpu"}
    assert {key: flown.summary[key] for key in wanted} == wanted
    assert flown.summary["data_s"] == pytest.approx(4, abs=0.001)
    assert flown.summary["lines"] == sum(each["lines"] for each in flown.consumers[0].of("image"))
    assert flown.summary["wall_s"] > 0
    assert flown.summary["cpu_s"] > sum(stage["cpu_s"] for stage in flown.summary["stages"].values()) > 0


def test_awaited_consumers_get_everything_that_end_counts(flown):
    assert not flown.early
    for consumer in flown.consumers:
        *products, (topic, end, _) = consumer.messages
        assert topic == "end"
        assert Counter(name for name, _, _ in products) == end["counts"]
    assert flown.consumers[0].messages == flown.consumers[1].messages


@pytest.mark.parametrize("topic", _PRODUCTS)
def test_each_topic_is_numbered_stamped_and_in_time_order(flown, topic):
    messages = flown.consumers[0].of(topic)
    assert [(each["v"], each["seq"]) for each in messages] == [(1, seq) for seq in range(len(messages))]
    times = [each["t_ns"] for each in messages]
    assert times == sorted(times)
    assert radar.stamp(1) < times[-1] <= radar.stamp(4)
    assert all(each["source_sent_ns"] < each["sent_ns"] for each in messages if each["t_ns"])


def test_health_has_every_stage_and_its_process(flown):
    stages = flown.consumers[0].stages
    assert list(stages) == ["intake", "compress", "attitude", "mti", "prefilter", "synthesis"]
    assert all({"in", "out", "lost", "load", "latency_s"} <= stage.keys() for stage in stages.values())
    assert (
        len({stage["pid"] for stage in stages.values()})
        == len({stage["worker"] for stage in stages.values()})
        >= 3
    )
    assert [stages[name]["in"] for name in ("compress", "attitude", "mti", "prefilter")] == [8000] * 4


def test_the_published_lines_are_those_of_the_file(flown):
    topics = [topic for topic, _, _ in flown.consumers[0].messages]
    assert topics.index("grid") < topics.index("image")
    grids = flown.consumers[0].of("grid")
    assert len(grids) >= 4
    blocks = [(keys, array) for topic, keys, array in flown.consumers[0].messages if topic == "image"]
    lines = np.concatenate(
        [np.frombuffer(array, "<f4").reshape(-1, keys["pixels"]) for keys, array in blocks]
    )
    with rasterio.open(flown.out / "image.tif") as file:
        np.testing.assert_array_equal(file.read(1), lines)
        a, b, c, d, e, f = grids[0]["transform"]
        line = blocks[0][0]["line"]
        assert tuple(file.transform)[:6] == pytest.approx((a, b, c + b * line, d, e, f + e * line), abs=1e-3)
        assert file.crs == rasterio.CRS.from_user_input(grids[0]["crs"])
    assert grids[0]["ground_height_m"] == pytest.approx(radar.GROUND, abs=0.1)
    assert max(radar.miss_m(flown.out, 1), radar.miss_m(flown.out, 3)) < 1.5


def test_the_other_files(flown):
    rows = list(csv.DictReader((flown.out / "attitude.csv").read_text().splitlines()))
    published = flown.consumers[0].of("attitude")
    assert [(int(row["t_ns"]), int(row["valid"])) for row in rows] == [
        (a["t_ns"], a["valid"]) for a in published
    ]
    assert 78 <= len(rows) <= 80
    assert all((each["pitch_deg"] is None) != each["valid"] for each in published)
    features = json.loads((flown.out / "detections.geojson").read_text())["features"]
    targets = [target for each in flown.consumers[0].of("detections") for target in each["targets"]]
    assert [each["properties"]["t_ns"] for each in features] == [each["t_ns"] for each in targets] != []
    assert {"track", "t_ns", "lat_deg", "lon_deg", "range_m", "radial_mps", "snr_db"} <= targets[0].keys()
    assert (flown.out / "image.png").read_bytes().startswith(b"\x89PNG")


def test_the_python_api_gives_the_same_files(flown, tmp_path):
    in_process(radar.flight(), tmp_path)
    assert_same_files(flown.out, tmp_path)


def test_batches_of_one_with_a_users_stages_in_one_process_give_the_same_files(flown, tmp_path, own):
    front_end = own(FrontEnd())
    front_end.play(radar.flight(batch=1))
    run = own(Run(tmp_path, front_end.endpoint, *stage_flags("Copy", "Meter"), "--group", "all"))
    assert len({stage["pid"] for stage in run.finish()["stages"].values()}) == 1
    assert_same_files(flown.out, run.out)


def test_sensors_on_a_second_source_with_a_clock_of_their_own(flown, tmp_path, own):
    """The pulse clock is 18 s behind, and the last fixes come after the radar's `end`."""
    pulses, sensors, messages = own(FrontEnd()), own(FrontEnd()), radar.flight()
    fixes = [each for each in messages if each.topic in ("gps", "altimeter")]
    pulses.play([each.later(-18 * 10**9) for each in messages if each.topic not in ("gps", "altimeter")])
    sensors.play(fixes)
    run = own(Run(tmp_path, pulses.endpoint, "--source", sensors.endpoint, "--time-offset", 18))
    assert run.finish()["pulses_received"] == 8000
    assert_same_files(flown.out, run.out)


def test_a_late_joiner_starts_and_accounts_for_what_it_missed(tmp_path, own):
    front_end = own(FrontEnd())
    run = own(Run(tmp_path, front_end.endpoint, "--max-backlog", 100))
    front_end.play([each for each in radar.flight(8, lossless=False) if each.due_s > 2.5])
    summary = run.finish()
    assert summary["lost_by_cause"] == {"before_joining": 5000, "undescribed": 1000}
    assert summary["pulses_received"] == 10_000
    assert radar.miss_m(run.out, 5) < 1.5


@pytest.mark.parametrize(("number", "cause"), [(signal.SIGINT, "interrupt"), (signal.SIGTERM, "terminate")])
def test_a_signal_to_the_whole_group_finishes_as_end_does(flown, tmp_path, own, number, cause):
    front_end = own(FrontEnd())
    front_end.play(radar.flight()[:-1])
    run = own(Run(tmp_path, front_end.endpoint))
    consumer = own(Consumer(run.publish))
    wait_for(lambda: consumer.stages["intake"]["in"] == 8000)
    family = run.family()
    os.killpg(run.process.pid, number)
    assert run.finish()["ended_by"] == cause
    assert not any(map(alive, family))
    wait_for(lambda: consumer.of("end"))
    assert_same_files(flown.out, run.out)


def test_idle_timeout_finishes_as_end_does(flown, tmp_path, own):
    front_end = own(FrontEnd())
    front_end.play(radar.flight()[:-1])
    run = own(Run(tmp_path, front_end.endpoint, "--idle-timeout", 3))
    assert run.finish()["ended_by"] == "idle_timeout"
    assert "it is connected but sends nothing" in run.log
    assert_same_files(flown.out, run.out)


@overlapped
def test_a_silent_source_is_named_and_health_goes_on(folder, own):
    run = own(Run(folder, source := f"tcp://127.0.0.1:{free_port()}"))
    consumer = own(Consumer(run.publish))
    run.await_log(f"nothing is coming from {source}; check that the front-end is running")
    wait_for(lambda: f"Nothing is coming from {source}" in " ".join(consumer.of("health")[-1]["alerts"]))
    assert len(consumer.of("health")) >= 3
    run.process.terminate()
    summary = run.finish()
    assert summary["pulses_received"] == 0
    assert [run.log.count(note) for note in summary["notes"] if "nothing is coming" in note] == [1]
    assert "no image was made" in run.log


@overlapped
def test_a_slow_awaited_consumer_holds_a_lossless_run_back_and_loses_nothing(folder, own):
    front_end = own(FrontEnd())
    front_end.play(radar.flight(7))
    run = own(Run(folder, front_end.endpoint, "--wait-consumers", 1, publish=f"ipc://{folder}/products"))
    consumer = own(Consumer(run.publish, reading=False, rcvhwm=1))
    run.await_log("ready")
    time.sleep(4)  # longer than the watchdog lets a worker do nothing
    assert not (run.out / "summary.json").exists()
    consumer.read(pause_s=0.015)  # so that it is still behind when the processor is done
    assert run.finish()["pulses_lost"] == 0
    counts = wait_for(lambda: consumer.of("end"))[0]["counts"]
    assert Counter(topic for topic, _, _ in consumer.messages[:-1]) == counts


def test_a_lossless_source_with_slow_fixes_and_a_minutes_outage(tmp_path, own):
    messages = radar.flight(68, batch=200, gps_hz=1)
    front_end = own(FrontEnd(sndhwm=2))
    front_end.play(radar.changed(messages, "gps", lambda fix: None if 3.5 < fix.due_s < 63.5 else fix))
    run = own(Run(tmp_path, front_end.endpoint, "--wait-consumers", 1, "--group", "all", "--looks", 1))
    consumer = own(Consumer(run.publish))
    summary = run.finish()
    assert summary["pulses_received"] == 68 * radar.PRF
    assert run.log.count("GPS is lost") == sum("GPS is lost" in note for note in summary["notes"]) == 1
    wait_for(lambda: consumer.of("end"))
    for lines in consumer.of("image"):
        time_s = (lines["t_ns"] - radar.START_NS) / 1e9
        if not (3 < time_s < 5 or 63 < time_s < 66):
            assert ("coasting" in lines["flags"]) == (5 <= time_s <= 63), time_s
    assert max(radar.miss_m(run.out, abeam_s) for abeam_s in (1, 33, 67)) < 2
