"""The command, the socket, the paces and the file of frames."""

import itertools
import json
import signal
import subprocess
import sys
import threading
import time

import msgpack
import pytest
import zmq
from typer.testing import CliRunner

import simulator
from simulator import SimulatorError
from simulator._cli import app
from simulator._transport.publisher import PacedPublisher
from tests.simulator.reference import SMALL, fly

FLAGS = [text for key, value in SMALL.items() for text in ("--set", f"{key}={value}")]


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def reader():
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger, socket.rcvtimeo = 0, 120_000
        socket.subscribe(b"")
        yield socket


def receive(reader, pause_s=0.0):
    messages = []
    while not messages or messages[-1][0] != "end":
        name, header, *array = reader.recv_multipart()
        messages.append((name.decode(), msgpack.unpackb(header), b"".join(array)))
        time.sleep(pause_s if len(messages) == 1 else 0)
    return messages


def send(reader, timed, pace, message_bytes=0, pause_s=0.0, elastic=False):
    said = []
    publisher = PacedPublisher("tcp://127.0.0.1:*", pace, said.append, elastic)
    reader.connect(publisher.bind(message_bytes))
    thread = threading.Thread(target=lambda: (publisher.send(timed), publisher.close()), daemon=True)
    thread.start()
    messages = receive(reader, pause_s)
    thread.join(60)
    return messages, publisher.report, said


def content(messages):
    """Without what the pace changes."""
    return [
        (name, header | {"sent_ns": 0, "lossless": 0}, bytes(b"" if array is None else array))
        for name, header, array in messages
    ]


@pytest.mark.parametrize("pace", [1.0, 4.0, None])
def test_every_pace_gives_the_same_stream_and_none_runs_ahead(reader, pace):
    flight = fly(SMALL | {"duration_s": 0.5})
    messages, report, _ = send(reader, flight._timed(), pace)
    assert content(messages) == content(flight)
    assert messages[0][1]["lossless"] == (pace is None)
    assert (report.complete, report.pulses) == (True, 500)
    if pace:
        first = messages[0][1]
        for _, header, _ in messages[1:-1]:
            assert header["sent_ns"] - first["sent_ns"] > (header["t_ns"] - first["t_ns"]) / pace - 5e8


def test_a_flight_that_is_cut_short_counts_each_pulse_once(reader):
    faults = [
        {"kind": "restart", "at_s": 0.1, "duration_s": 0.1},
        {"kind": "lose", "at_s": 0.3, "duration_s": 0.1},
        {"kind": "repeat", "at_s": 0.4, "duration_s": 0.2},
        {"kind": "late", "at_s": 0.9, "duration_s": 0.05, "delay_s": 0.5},
    ]
    *timed, _ = fly(SMALL | {"radar.batch": 10, "faults": faults})._timed()
    messages, report, _ = send(reader, timed, None)
    assert (report.complete, report.pulses, messages[-1][1]["pulses_sent"]) == (False, 900, 800)


def test_a_lossless_publisher_waits_for_a_slow_reader(reader):
    flight, reader.rcvhwm = fly(SMALL | {"radar.gates": 1024, "duration_s": 5}), 2
    messages, _, _ = send(reader, flight._timed(), None, message_bytes=2**24, pause_s=1)
    assert content(messages) == content(flight)


def test_over_ipc_the_end_of_a_flight_outlives_a_readers_full_queue(reader, tmp_path_factory):
    flight, reader.rcvhwm = fly(SMALL | {"duration_s": 0.2}), 1  # all of it fits in the kernel's buffer
    publisher = PacedPublisher(f"ipc://{tmp_path_factory.mktemp('s')}/a", None, print)
    reader.connect(publisher.bind(0))
    assert publisher.send(flight._timed()).complete
    closing = threading.Thread(target=publisher.close, daemon=True)
    closing.start()
    closing.join(0.5)
    reader.rcvtimeo = 20_000
    assert content(receive(reader)) == content(flight)
    reader.close()
    closing.join(30)
    assert not closing.is_alive()


def test_an_elastic_publisher_slows_down_evenly_and_says_so_once(reader):
    def slowly(timed):
        for due_s, message in timed:
            time.sleep(0.25 * (message.topic == "pulses" and message.header["seq"] % 2 == 0))
            yield due_s, message

    timed = list(fly(SMALL | {"duration_s": 2.5, "radar.batch": 50})._timed())
    messages, report, said = send(reader, slowly(timed), 1.0, elastic=True)
    assert content(messages) == content(message for _, message in timed)
    assert len(said) == 1 and "flown more slowly" in said[0] and not report.kept_pace
    # Batches are made in pairs. A publisher that is catching up sends each pair at once.
    sent_s = [header["sent_ns"] / 1e9 for name, header, _ in messages if name == "pulses"]
    assert sum(b - a < 0.01 for a, b in itertools.pairwise(sent_s[-26:])) < 8


def test_a_publisher_that_falls_behind_says_so(reader):
    def slowly():
        for due_s, message in fly(SMALL)._timed():
            time.sleep(0.6 if message.topic == "end" else 0)
            yield due_s, message

    _, report, said = send(reader, slowly(), 100.0)
    assert not report.kept_pace
    assert any("cannot keep the pace" in line for line in said)


def test_an_endless_flight_ends_cleanly_on_ctrl_c_and_writes_its_truth(reader, tmp_path):
    command = [sys.executable, "-m", "simulator", "fly", "ku", *FLAGS, "--duration=inf", "--pace=lossless"]
    command += ["--bind", "tcp://127.0.0.1:*", "--truth", tmp_path / "truth.json"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            reader.connect(process.stderr.readline().split()[3].rstrip(","))
            count = 0
            while count < 500:
                name, header, *_ = reader.recv_multipart()
                count += len(msgpack.unpackb(header)["pulse_t_ns"]) if name == b"pulses" else 0
            process.send_signal(signal.SIGINT)
            rest = receive(reader)
            assert process.wait(120) == 0
        finally:
            process.kill()
    count += sum(len(header["pulse_t_ns"]) for name, header, _ in rest if name == "pulses")
    assert rest[-1][1]["pulses_sent"] == count
    assert json.loads((tmp_path / "truth.json").read_text())["pulses"]["sent"] == count


def test_a_saved_flight_is_the_same_flight_and_is_not_overwritten(tmp_path):
    path = tmp_path / "flight.frames"
    run("fly", "ku", *FLAGS, "--seed", 5, "--out", path, "--truth", tmp_path / "truth.json")
    flight = fly(SMALL | {"seed": 5}, "ku")
    assert content(simulator.read(path)) == content(flight)
    assert json.loads((tmp_path / "truth.json").read_text()) == flight.truth()
    with pytest.raises(SimulatorError, match="pass --overwrite"):
        run("fly", "ku", "--out", path)
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(SimulatorError, match="cut short"):
        list(simulator.read(path))


def test_strict_sending_fails_when_the_pace_is_lost(tmp_path, monkeypatch):
    fly(SMALL).save(tmp_path / "flight.frames")
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    arguments = ["send", tmp_path / "flight.frames", "--bind=tcp://127.0.0.1:*", "--no-wait", "--pace=1000"]
    monkeypatch.setattr("simulator._transport.publisher._LAG_LIMIT_S", -1)
    assert (run(*arguments).exit_code, run(*arguments, "--strict").exit_code) == (0, 3)


def test_list_show_and_check(tmp_path):
    names = [line.split()[0] for line in run("list").output.splitlines()]
    assert names == ["drone", "ku", "ku-horn", "receivers", "spotlight", "x-band"]
    (tmp_path / "mine.toml").write_text(run("show", "ku").output)
    assert "PRF 16" in run("check", tmp_path / "mine.toml", "--set", "flight.speed_mps=82").output


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["ku", "--pace", "fast"], "give real, lossless"),
        (["ku", "--set", "seed"], "KEY=VALUE"),
        (["ku", "--set", "radar.channels.0.x=1"], "no such item"),
        (["kv"], "the shipped ones are"),
        (["ku", *FLAGS, "--bind", "nonsense"], "cannot bind nonsense"),
    ],
)
def test_bad_arguments_are_explained(arguments, cause):
    with pytest.raises(SimulatorError, match=cause):
        run("fly", *arguments)


def test_a_taken_endpoint_is_not_stolen(tmp_path_factory):
    endpoint = f"ipc://{tmp_path_factory.mktemp('s')}/a"
    first = PacedPublisher(endpoint, 1.0, print)
    first.bind(0)
    with pytest.raises(SimulatorError, match="stop what is using it"):
        PacedPublisher(endpoint, 1.0, print).bind(0)
    first.close()


def test_the_processor_accepts_every_message():
    from onboard import wire

    changes = {"radar.channels": ["HH", "VV"], "navigation.roll": True, "radar.spot": {"range_m": 3000}}
    changes |= {
        "radar.lever_arm_m": [1, 0, 1],
        "faults": [{"kind": "restart", "at_s": 0.3, "duration_s": 0.1}],
    }
    decoded = [wire.decode(message.frames()) for message in fly(SMALL | changes)]
    assert {each.topic for each in decoded} == {"radar", "pulses", "gps", "altimeter", "roll", "end"}
