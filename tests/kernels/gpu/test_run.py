"""`onboard run` on the GPU, with its real processes.

The stand-in fails if CUDA starts before a fork, or if a device array reaches a link or a recording.
"""

import json
import subprocess
import sys
from contextlib import contextmanager

import pytest
import zmq

import simulator
from onboard import Processor, Settings
from onboard._cli import invoke
from tests.kernels.gpu.flights import FLIGHTS
from tests.runtime.harness import free_ports

SCENARIO = FLIGHTS["narrow"][0] | {"duration_s": 3}


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    """The messages, and the folder of the CPU's products."""
    out, frames = (
        tmp_path_factory.mktemp("cpu"),
        [m.frames() for m in simulator.Flight(simulator.load(SCENARIO))],
    )
    with Processor(Settings(backend="cpu"), out) as processor:
        for message in frames:
            processor.feed(message)
    return frames, out


@contextmanager
def onboard(environment, *arguments):
    """Gives the process, which must then end well on the GPU."""
    command = [sys.executable, "-m", "onboard", *map(str, arguments)]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
            log = process.communicate(timeout=380)[1]
        finally:
            process.kill()
    assert process.returncode == 0, log
    assert "passed the self-check" in log


def test_a_run_and_the_replay_of_its_recording_give_the_cpus_files(environment, flight, tmp_path):
    (frames, expected), recording = flight, tmp_path / "flight.mcap"
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.sndhwm = socket.linger = 0
        source = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        flags = "--out", tmp_path / "run", "--record", recording, "--record-level", "compressed"
        with onboard(environment, "run", "--source", source, *flags) as process:
            while process.poll() is None and not socket.poll(100):
                pass
            for message in frames:
                socket.send_multipart(message)
    # Here blocks start on the host, and cross a link between two processes that use the device.
    flags = "--backend", "gpu", "--group", "attitude+mti+prefilter"
    with onboard(environment, "replay", recording, "--out", tmp_path / "replay", *flags):
        pass
    for name in ("run", "replay"):
        assert json.loads((tmp_path / name / "summary.json").read_text())["backend"] == "gpu"
        assert invoke(["compare", str(expected), str(tmp_path / name)]) == 0


def test_each_host_of_a_placement_opens_its_gpu_in_one_process(environment, flight, tmp_path):
    (frames, expected), placement = flight, tmp_path / "placement.toml"
    placement.write_text(f"""
        main = "nose"
        port = {free_ports(9)}
        hosts.nose = {{ address = "127.0.0.1" }}
        hosts.rack = {{ address = "127.0.0.1", stages = ["prefilter", "synthesis"] }}
    """)
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.sndhwm = socket.linger = 0
        source = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        flags = "--source", source, "--out", tmp_path / "run", "--placement", placement
        with (
            onboard(environment, "join", "--placement", placement, "--host", "rack"),
            onboard(environment, "run", *flags) as process,
        ):
            while process.poll() is None and not socket.poll(100):
                pass
            for message in frames:
                socket.send_multipart(message)
    stages = json.loads((tmp_path / "run/summary.json").read_text())["stages"]
    assert {each["worker"] for each in stages.values()} == {"compress+attitude+mti", "prefilter+synthesis"}
    assert invoke(["compare", str(expected), str(tmp_path / "run")]) == 0
