"""Each fault that a run must survive or report, with real processes."""

import re
import signal
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import msgpack
import numpy as np
import psutil
import pytest

from tests.runtime import radar
from tests.runtime.harness import (
    APART,
    Consumer,
    FrontEnd,
    Run,
    alive,
    line_of,
    overlapped,
    owning,
    stage_flags,
    wait_for,
)


def start(own, folder, messages, *flags, live=False, **more):
    front_end = own(FrontEnd())
    front_end.play(messages, live)
    run = own(Run(folder, front_end.endpoint, *flags, **more))
    return front_end, run, own(Consumer(run.publish))


def faulty(folder):
    return stage_flags(f"Faulty,folder={folder}")


def start_live(own, folder, *flags, full_scale=None, **more):
    """A live flight that lasts until it is told to land, once it is making lines."""
    messages = radar.flight(240, batch=100, lossless=False)
    messages = radar.changed(messages, "radar", lambda each: each.but(full_scale_counts=full_scale))
    front_end, run, consumer = start(own, folder, messages, *flags, live=True, **more)
    wait_for(lambda: consumer.of("image"))
    return front_end, run, consumer


def await_fresh_lines(front_end, consumer):
    """Wait until there are lines from pulses that are yet to be sent."""
    now_ns = radar.stamp(front_end.time_s + 0.5)
    wait_for(lambda: consumer.of("image")[-1]["t_ns"] > now_ns)


def memory_mb(run):
    """The PSS without the libraries', whose share changes as other runs come and go."""
    rollups = "".join(Path(f"/proc/{process.pid}/smaps_rollup").read_text() for process in run.family())
    sizes_kb = re.findall(r"Pss_(?:Anon|Shmem): +(\d+)", rollups)
    assert sizes_kb
    return sum(map(int, sizes_kb)) / 1e3


def test_lost_repeated_and_late_messages_are_accounted_for_exactly(tmp_path, own):
    random, messages, lost, repeated, late = np.random.default_rng(4), [], 0, 0, 0
    for each in radar.flight(10):
        fate = random.choice(["lost", "repeated", "late", "sent"], p=[0.03, 0.03, 0.03, 0.91])
        if each.pulses and (3.6 < each.due_s < 4.2 or each.due_s > 9.9):  # a long gap, and the tail
            fate = "lost"
        elif each.topic in ("radar", "end") or each.due_s > 9:
            fate = "sent"
        lost += each.pulses * (fate in ("lost", "late"))
        repeated, late = repeated + (fate == "repeated"), late + (fate == "late")
        delays_s = {"lost": [], "repeated": [0, 0.001], "late": [0.65], "sent": [0]}[fate]
        messages += [replace(each, due_s=each.due_s + delay_s) for delay_s in delays_s]
    messages.sort(key=lambda each: each.due_s)
    _, run, consumer = start(own, tmp_path, messages, "--wait-consumers", 1)
    summary = run.finish()
    assert summary["pulses_received"] + summary["pulses_lost"] == 20_000
    assert summary["lost_by_cause"] == {"missing": lost}
    assert summary["dropped_by_cause"] == {"repeated": repeated, "overtaken": late}
    wait_for(lambda: consumer.of("end"))
    assert any("gap" in lines["flags"] for lines in consumer.of("image"))
    assert max(radar.miss_m(run.out, abeam_s) for abeam_s in (1, 3, 5, 7, 9)) < 1.5


def test_nobody_notices_a_stalled_consumer(tmp_path, own):
    front_end = own(FrontEnd())
    run = own(Run(tmp_path, front_end.endpoint, "--pixel", 1, "--looks", 1, "--complex"))
    stalled = own(Consumer(run.publish, reading=False, rcvhwm=1, rcvbuf=4096))
    keen = own(Consumer(run.publish, rcvhwm=0))
    wait_for(lambda: keen.of("health") and stalled.socket.poll(0))
    front_end.play(radar.flight(15, batch=200))
    summary = run.finish()
    wait_for(lambda: keen.of("end"))
    assert summary["pulses_lost"] == 0
    assert sum(lines["lines"] for lines in keen.of("image")) == summary["lines"]
    assert len(keen.messages) > 600  # more than may wait for the stalled one


def test_a_restart_a_new_waveform_and_a_clock_step_each_start_a_strip(tmp_path, own):
    hour_ns = 3600 * 10**9
    second = radar.flight(12, from_s=4.4, lead_s=0)
    third = radar.flight(12, from_s=4.4, lead_s=0, slope="down")
    third = radar.changed(third, "radar", lambda each: each.but(t_ns=max(each.keys["t_ns"], radar.stamp(8))))
    change = radar.changed(third, "radar", lambda each: replace(each, due_s=max(each.due_s, 8)))
    change = sorted((each for each in change if each.due_s >= 8), key=lambda each: each.due_s)
    stepped = [each.later(-hour_ns).but(run=2) for each in radar.flight(16.4, 12.4, lead_s=0, slope="down")]
    messages = radar.flight(4)[:-1] + [each for each in second if each.due_s < 8] + change[:-1] + stepped
    _, run, consumer = start(own, tmp_path, messages, "--wait-consumers", 1)
    summary = run.finish()
    wait_for(lambda: consumer.of("end"))
    assert (summary["pulses_received"], summary["pulses_lost"]) == (sum(m.pulses for m in messages), 0)
    assert summary["data_s"] == pytest.approx(15.6, abs=0.01)
    began_ns = {lines["strip"]: lines["t_ns"] for lines in reversed(consumer.of("image"))}
    assert sorted(began_ns) == [0, 1, 2, 3]
    for strip, event_ns in enumerate([*map(radar.stamp, (0, 4.4, 8)), radar.stamp(12.4) - hour_ns]):
        assert 0 < began_ns[strip] - event_ns < 2e9
    assert max(radar.miss_m(run.out, abeam_s) for abeam_s in (3, 7, 11, 15)) < 2


_KILLED = ["synthesis", "prefilter", "mti", "attitude", "compress"]


@pytest.fixture(scope="module")
def restarted(tmp_path_factory):
    """A live flight that clips. Each worker is killed, one is stopped, and a user's spins and fails twice."""
    folder = tmp_path_factory.mktemp("restarted")
    with owning() as own:
        front_end, run, consumer = start_live(
            own, folder, "--max-backlog", 100, *faulty(folder), *APART, full_scale=200
        )

        def await_restart(name, times=1):
            wait_for(lambda: run.log.count(f"the worker {name} is restarted; the gap is") == times)
            await_fresh_lines(front_end, consumer)

        for name in _KILLED:
            psutil.Process(consumer.stages[name]["pid"]).kill()
            await_restart(name)
        psutil.Process(consumer.stages["attitude"]["pid"]).send_signal(signal.SIGSTOP)
        await_restart("attitude", 2)
        for times, fault in enumerate(("spin", "crash_once", "crash_once"), 1):
            (folder / fault).touch()
            await_restart("faulty", times)
        front_end.land()
        summary = run.finish()
        wait_for(lambda: consumer.of("end"))
    return SimpleNamespace(run=run, summary=summary, consumer=consumer, sent=front_end.sent)


def test_every_worker_that_dies_hangs_or_fails_is_named_and_restarted(restarted):
    failure = f"failed with ZeroDivisionError: as the test asked ({line_of('raise ZeroDivisionError')})"
    wanted = [(name, "was killed by SIGKILL") for name in _KILLED]
    wanted += [("attitude", "hung: it did nothing"), ("faulty", "hung: one step took over")]
    wanted += [("faulty", failure)] * 2
    restarts, log = restarted.summary["restarts"], restarted.run.log
    for (name, cause), restart in zip(wanted, restarts, strict=True):
        assert restart["worker"] == name and restart["cause"].startswith(cause)
        assert log.count(f"the worker {name} {cause}") == wanted.count((name, cause))
        assert restart["gap_to_ns"] > restart["gap_from_ns"] >= radar.START_NS
    text = f"worker faulty {failure}; restarting it"
    assert [each["count"] for each in restarted.summary["alerts"] if failure in each["cause"]] == [2]
    assert f"the {text}" in restarted.summary["notes"]
    assert max(each["alerts"].count(f"The {text}.") for each in restarted.consumer.of("health")) == 1


def test_restarts_lose_no_count_and_repeat_no_strip(restarted):
    summary = restarted.summary
    assert summary["pulses_received"] + summary["pulses_lost"] == restarted.sent
    assert list(summary["lost_by_cause"]) in (["restart"], ["undescribed", "restart"])
    strips = [lines["strip"] for lines in restarted.consumer.of("image")]
    assert strips == sorted(strips) and strips[-1] > 0
    assert radar.miss_m(restarted.run.out, 1) < 2 or summary["restarts"][0]["gap_from_ns"] < radar.stamp(2)


@pytest.mark.parametrize(("stage", "counter"), [("compress", "clipped_pulses"), ("faulty", "blocks")])
def test_a_counter_carries_on_across_a_restart(restarted, stage, counter):
    rows = [each["stages"][stage] for each in restarted.consumer.of("health")]
    counts = [row.get(counter, 0) for row in rows]
    assert counts == sorted(counts)
    assert counts[-1] > max(row.get(counter, 0) for row in rows if not row["restarts"]) > 0


def test_a_stages_alert_is_not_repeated_by_its_successor(restarted):
    assert restarted.run.log.count("reach full scale") == 1
    assert sum("reach full scale" in note for note in restarted.summary["notes"]) == 1


def test_a_worker_that_keeps_failing_ends_the_run(tmp_path, own):
    _, run, _ = start_live(own, tmp_path, *faulty(tmp_path), "--group", "faulty+attitude")
    (tmp_path / "crash").touch()
    assert run.finish(1)["ended_by"] == "failure"
    assert "the worker faulty+attitude failed with ZeroDivisionError" in run.log.splitlines()[-1]


def test_a_lossless_run_fails_with_its_worker_and_keeps_what_was_made(tmp_path, own):
    _, run, consumer = start(own, tmp_path, radar.flight()[:-1], "--wait-consumers", 1, *APART)
    wait_for(lambda: consumer.stages["synthesis"]["out"] > 80)
    family = run.family()
    psutil.Process(consumer.stages["prefilter"]["pid"]).kill()
    assert run.finish(1)["ended_by"] == "failure"
    assert run.log.splitlines()[-1].startswith("error: the worker prefilter was killed by SIGKILL")
    assert not any(map(alive, family))
    assert radar.miss_m(run.out, 1) < 1.5


def test_a_killed_supervisor_leaves_nothing_behind(tmp_path_factory, own):
    folder = tmp_path_factory.mktemp("killed")  # short enough for a socket's path
    socket_file = folder / "products"
    _, run, _ = start_live(own, folder, "--display-address", 0, *APART, publish=f"ipc://{socket_file}")
    family = run.family()
    assert len(family) == 8
    sockets = [each.laddr for process in family for each in process.net_connections("unix")]
    files = {Path(path) for path in sockets if path.startswith("/")}
    shared = [each.path for process in family for each in process.memory_maps() if "/shm/" in each.path]
    assert (files, shared) == ({socket_file}, [])
    run.process.kill()
    wait_for(lambda: not any(map(alive, family)), 60)
    assert not socket_file.exists()


def _garbage(good):
    topic, packed, array = good.frames()
    floats = good.array.astype("<f4")
    floats[3, 5] = np.nan
    yield "MessagePack|Expected", [topic, b"\xc1\xff garbage", array]
    yield "missing", [topic]
    yield "frames", [topic, packed, array, b"", b"", b""]
    yield "version 2", good.but(v=2).without("seq").frames()
    yield "NaN", replace(good.but(format="cf32"), array=floats).frames()
    yield "lat_deg", radar.fix(0).but(v=1, seq=0, lat_deg=float("nan")).frames()
    yield "samples", good.but(samples=2**40).frames()
    yield "truncated", [topic, b"\x81\xaapulse_t_ns\xdd\xff\xff\xff\xff", array]
    yield "nested", [topic, b"\x81\xa1x" + b"\x91" * 500_000 + b"\xc0", array]
    yield "map is over", [topic, msgpack.packb(good.keys | {"note": bytes(1 << 20)}), array]
    yield "array is over", [topic, packed, bytes((16 << 20) + 4)]
    yield "implausible", good.later(10**15).frames()
    yield "implausible", good.but(first=10**12).frames()


def test_garbage_is_refused_with_its_cause_and_changes_nothing(tmp_path, own):
    messages, causes = radar.flight(), []
    for number, (cause, frames) in enumerate(_garbage(next(each for each in messages if each.due_s > 0.02))):
        messages.insert(40 + 10 * number, frames)
        causes.append(cause)
    front_end, run, consumer = start(own, tmp_path, [*messages[:-1], [b"pulses", bytes(65 << 20)]])
    run.await_log("is over 64 MiB; reconnected")
    wait_for(lambda: front_end.play([messages[-1]]) or consumer.of("end") or run.process.poll() is not None)
    summary = run.finish()
    assert (summary["pulses_received"], summary["pulses_lost"]) == (8000, 0)
    assert summary["messages_refused"] == len(causes) + 1
    refusals = [line for line in run.log.splitlines() if "refused a message" in line]
    for cause, line in zip(causes, refusals, strict=False):
        assert any(word in line for word in cause.split("|")), line
    assert max(radar.miss_m(run.out, 1), radar.miss_m(run.out, 3)) < 1.5


@overlapped
def test_twice_the_load_for_a_minute_is_shed_reported_and_recovered_from(folder, own):
    front_end, run, consumer = start_live(own, folder, "--max-backlog", 0.5, *faulty(folder))
    (folder / "slow").touch()
    wait_for(lambda: consumer.stages["intake"]["lost"])
    before_mb, until_s = memory_mb(run), front_end.time_s + 60
    wait_for(lambda: front_end.time_s > until_s)
    assert memory_mb(run) < before_mb + 30
    # A queue that kept everything would now be half a minute behind.
    assert consumer.of("attitude")[-1]["t_ns"] > radar.stamp(until_s - 10)
    assert "dropped in an overload" in run.log
    assert any("overload" in alert for alert in consumer.of("health")[-1]["alerts"])
    (folder / "slow").unlink()
    await_fresh_lines(front_end, consumer)
    count = len(consumer.of("image"))
    wait_for(lambda: any(not lines["flags"] for lines in consumer.of("image")[count:]))
    front_end.land()
    summary = run.finish()
    assert summary["lost_by_cause"] == {"overload": front_end.sent - summary["pulses_received"]}
    assert summary["restarts"] == []
    assert any("overload" in note for note in summary["notes"])
