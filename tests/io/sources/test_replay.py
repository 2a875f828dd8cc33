"""Recording and replaying through the commands, with their real processes."""

import json
import shutil
import signal
import subprocess
import threading
import time

import pytest
import zmq
from msgspec.structs import replace

from onboard import wire
from onboard._io import disk
from onboard._io.recording import Recording
from onboard._io.recording.entries import decode_record
from onboard._io.sources import open_source, play
from tests.io.flights import FLAGS, call, command, free_endpoint, lines, of, wait_for

OUTPUTS = ("image.tif", "attitude.csv", "detections.geojson", "detections.4607")


def summary(out):
    return json.loads((out / "summary.json").read_text())


def assert_same_files(one, two):
    for name in OUTPUTS:
        assert (one / name).read_bytes() == (two / name).read_bytes(), name


@pytest.fixture(scope="module")
def live(recording, tmp_path_factory):
    """The folder of a run whose source never waited, with its recording in two parts."""
    out, endpoint = tmp_path_factory.mktemp("live"), free_endpoint()
    serving = command("replay", recording, "--serve", endpoint, "--lossy", "--speed", 2)
    with subprocess.Popen(serving) as server:
        try:
            flags = ["--record", out / "flight.mcap", "--record-roll", 0.004, "--max-backlog", 200]
            assert call("run", "--source", endpoint, "--out", out, *flags, *FLAGS) == 0
            assert server.wait(200) == 0
        finally:
            server.kill()
    assert (summary(out)["pulses_lost"], len(summary(out)["recording"]["files"])) == (0, 2)
    assert '"track"' in (out / "detections.geojson").read_text()
    return out


def test_a_recording_holds_the_products_and_the_summary(live, products):
    recording = Recording(live / "flight.mcap")
    stored = [decode_record(record) for record in recording.records()]
    assert lines(stored) == lines(products)
    assert len(of(wire.Attitude, stored)) == len(of(wire.Attitude, products))
    assert of(wire.Detections, stored)[0].targets == of(wire.Detections, products)[0].targets
    assert recording.closing.summary["pulses_received"] == summary(live)["pulses_received"]
    assert not recording.faults


def test_each_level_replays_to_the_live_run_bit_for_bit(live, tmp_path, capsys):
    """Each replay, at another speed, records the next level. None is given the settings."""
    played = live / "flight.mcap"
    for level, flags in [
        ("raw", ["--record-level", "compressed"]),
        ("compressed", ["--record-level", "prefiltered", "--speed", 3]),
        ("prefiltered", ["--record-level", "prefiltered"]),
    ]:
        out = tmp_path / level
        assert open_source(played).level == level
        assert (
            call("replay", played, "--out", out, "--record", out / "next.mcap", "--backend", "cpu", *flags)
            == 0
        )
        assert_same_files(live, out)
        assert call("compare", live, out, "--exact") == 0
        played = out / "next.mcap"
        assert call("inspect", played, "--strict") == 0
    assert set(summary(out)["stages"]) == {"intake", "synthesis"}
    kept = {record.topic for record in Recording(tmp_path / "compressed" / "next.mcap").records()}
    assert {"gps", "altimeter", "attitude", "detections", "block"} <= kept and "pulses" not in kept
    assert played.stat().st_size < (tmp_path / "raw" / "next.mcap").stat().st_size / 5

    for arguments in (
        ["--serve", free_endpoint()],
        ["--out", tmp_path / "no", "--record", tmp_path / "no.mcap"],
    ):
        capsys.readouterr()
        assert call("replay", played, *arguments) == 1
        assert "prefiltered" in capsys.readouterr().err.splitlines()[-1]


def test_a_full_disk_stops_the_recording_and_not_the_processing(live, tmp_path, monkeypatch, capsys):
    path, usage = tmp_path / "flight.mcap", shutil.disk_usage(tmp_path)
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: usage._replace(total=2e6, free=2e6 - path.stat().st_size)
    )
    monkeypatch.setattr(disk, "PATIENCE_S", 0.1)
    flags = ["--record", path, "--from", 0.5, "--to", 3.5, "--looks", 1]
    assert call("replay", live / "flight.mcap", "--out", tmp_path, *flags) == 0
    assert "the disk is full" in capsys.readouterr().err
    made = summary(tmp_path)
    assert made["data_s"] == pytest.approx(3, abs=0.001) and made["lines"] > 30 and not made["pulses_lost"]
    assert (made["settings"]["resolution_m"], made["settings"]["looks"]) == (6, 1)
    assert call("inspect", path) == 0
    assert "the disk is full" in capsys.readouterr().out


def test_a_killed_run_leaves_all_that_it_had_taken(flight, tmp_path, start):
    endpoint, path = free_endpoint(), tmp_path / "flight.mcap"
    sent = [replace(each, lossless=False) if isinstance(each, wire.Radar) else each for each in flight[:200]]
    flags = ["--record", path, "--max-backlog", 200, "--group", "all", *FLAGS]
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger = 0
        socket.bind(endpoint)
        run = start(command("run", "--source", endpoint, "--out", tmp_path, *flags))
        assert socket.poll(300_000)
        for message in sent:
            socket.send_multipart(wire.encode(message))
        # The source pauses, so nothing but the recorder's own flushing can bring these to the file.
        inputs = {message.topic for message in sent}
        wait_for(lambda: path.stat().st_size > 1e6)
        wait_for(lambda: sum(record.topic in inputs for record in Recording(path).records()) == len(sent))
        run.send_signal(signal.SIGKILL)
        run.wait()
    source = open_source(path)
    *played, end = source
    assert [each.t_ns for each in played] == [each.t_ns for each in sent]
    assert isinstance(end, wire.End) and "was not closed" in source.notes[0]


def test_serve_plays_a_span_whole_to_a_slow_reader(flight, recording):
    endpoint, status = free_endpoint(), []
    arguments = ["replay", recording, "--serve", endpoint, "--from", 1, "--to", 3]
    server = threading.Thread(target=lambda: status.append(call(*arguments)), daemon=True)
    server.start()
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvhwm, socket.rcvbuf, socket.rcvtimeo = 1, 1 << 17, 200_000  # less makes TCP crawl
        socket.connect(endpoint)
        socket.subscribe(b"")
        heard = [wire.decode(socket.recv_multipart())]
        time.sleep(0.5)
        while not isinstance(heard[-1], wire.End):
            heard.append(wire.decode(socket.recv_multipart()))
    server.join(200)
    start_ns = of(wire.Pulses, flight)[0].t_ns
    wanted = [t for each in of(wire.Pulses, flight) for t in each.pulse_t_ns if 1e9 <= t - start_ns < 3e9]
    assert [t_ns for each in of(wire.Pulses, heard) for t_ns in each.pulse_t_ns] == wanted
    assert all(radar.lossless for radar in of(wire.Radar, heard))
    assert status == [0]


def test_speed_sets_the_real_time_factor(flight, monkeypatch):
    now_s = [100.0]
    monkeypatch.setattr(time, "monotonic", lambda: now_s[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: now_s.__setitem__(0, now_s[0] + seconds))
    sent = [
        (now_s[0], each.pulse_t_ns[-1]) for each in play.paced(flight, 0.25) if isinstance(each, wire.Pulses)
    ]
    for wall_s, t_ns in sent:
        assert wall_s - 100 == pytest.approx((t_ns - sent[0][1]) / 1e9 / 0.25, abs=1e-6)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--speed", 0], "--speed cannot be 0"),
        (["--from", 3, "--to", 2], "must be later than --from"),
        (["--from", 60], "past the end"),
        (["--from", "nan"], "--from cannot be nan"),
        (["--lossy"], "--lossy needs --serve"),
        (["--serve", "tcp://127.0.0.1:1"], "either --out"),
        (["--jobs", 0], "--jobs cannot be 0"),
        (["--jobs", 2, "--speed", 1], "--speed needs the flight in order"),
        (["--navigation", "log.csv"], "leave out --navigation"),
    ],
)
def test_a_wrong_flag_gets_one_line(recording, tmp_path, capsys, flags, words):
    assert call("replay", recording, "--out", tmp_path / "out", *flags) == 1
    assert words in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()
