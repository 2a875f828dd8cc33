"""Small simulated flights, and the ways in which these tests run and record them."""

import socket
import subprocess
import sys
import time

import onboard
import simulator
from onboard import wire
from onboard._cli import invoke
from onboard._io.recording import Recorder
from onboard.pipeline import build_graph
from onboard.pipeline._builtin import Context
from onboard.pipeline._graph import LEVEL_STAGES
from onboard.pipeline._group import StageGroup

SETTINGS = onboard.Settings(resolution_m=6.0, backend="cpu")
FLAGS = ["--resolution", "6", "--backend", "cpu"]
START_NS = 1_780_308_000 * 10**9  # 2026-06-01T10:00:00Z
SMALL = {
    "radar": {
        "sample_rate_hz": 25e6,
        "gates": 96,
        "pulses_per_m": 50,
        "waveform": {"chips": 31, "chip_rate_hz": 12.5e6},
        "attenuation_db": 20,
    },
    "flight": {"height_m": 1000, "heading_deg": 70, "yaw_deg": 2, "turbulence": "light"},
    "scene": {"points_per_m2": 0.2, "clutter_nulls": 1},
}


def fly(duration_s, **changes):
    """A flight's messages. `changes` are the scenario's keys, with __ for a dot."""
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    flight = simulator.Flight(simulator.load(SMALL, {"duration_s": duration_s, **changes}))
    return [wire.decode(message.frames()) for message in flight]


def record(messages, path, level="raw", settings=SETTINGS, **keys):
    """Store what a run would, without its processes. Raw pulses are stored with no products."""
    recorder = Recorder(path, level, settings, **keys)
    recorder.lossless = True
    graph = build_graph(settings)
    stages = None if level == "raw" else StageGroup(graph, graph, Context(settings))

    def keep(outputs):
        for stage, output in outputs:
            if isinstance(output, wire.Message) or stage == LEVEL_STAGES[level]:
                recorder.write(output)

    for message in messages:
        recorder.write(message)
        keep(stages.process(message) if stages else ())
    keep(stages.finish() if stages else ())
    recorder.close()
    return path


def process(messages, out=None, settings=SETTINGS):
    """One process's products."""
    with onboard.Processor(settings, out) as processor:
        return [product for message in messages for product in processor.feed(message)]


def describe(folder, description):
    """Write a.toml, and the log.csv that it names: six fixes about `START_NS`, flying north at 11 m/s."""
    rows = [f"{START_NS + n * 10**9},45.{n + 2:04},7.5,1300,0,11" for n in range(-2, 4)]
    (folder / "log.csv").write_text("\n".join(["t_ns,lat,lon,height_m,ve_mps,vn_mps", *rows]))
    (folder / "a.toml").write_text(description)
    return folder / "a.toml"


def of(kind, messages):
    return [message for message in messages if isinstance(message, kind)]


def lines(products):
    """The image, in a form that compares bit for bit."""
    return [(each.strip, each.line, each.array.tobytes()) for each in of(wire.Image, products)]


def call(*arguments):
    """A command in this process. Returns its exit status."""
    return invoke([str(argument) for argument in arguments])


def command(*arguments):
    return [sys.executable, "-m", "onboard", *map(str, arguments)]


def run(*arguments):
    """A command in a process of its own, which must succeed. Returns what it logged."""
    done = subprocess.run(command(*arguments), capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stderr


def free_endpoint():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def wait_for(condition, timeout_s=200):
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "it never happened"
        time.sleep(0.02)
    return value
