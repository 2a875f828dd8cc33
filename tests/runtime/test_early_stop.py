"""A signal before the start leaves nothing behind, so that the same command works again."""

import os
import signal
from pathlib import Path

import pytest

from tests.runtime import radar
from tests.runtime.harness import FrontEnd, Program, Run, alive, wait_for


def stop(program, number):
    family = program.family()
    os.killpg(program.process.pid, number)
    program.wait(128 + number)
    assert not any(map(alive, family))


def test_ctrl_c_while_the_kernels_compile(tmp_path, own):
    front_end = own(FrontEnd())
    arguments = tmp_path, front_end.endpoint, "--record", tmp_path / "flight.mcap", "--group", "all"
    run = own(Run(*arguments, prefix=["env", f"NUMBA_CACHE_DIR={tmp_path / 'cache'}"]))
    wait_for(lambda: len(run.family()) > 2)
    stop(run, signal.SIGINT)
    front_end.play(radar.flight(1))
    assert own(Run(*arguments)).finish()["pulses_received"] == 2000


@pytest.mark.parametrize("command", ["demo", "replay"])
def test_a_signal_while_the_runs_own_front_end_has_sent_nothing(tmp_path, own, command):
    recording = Path(__file__).parents[1] / "released/0.1.0/raw.mcap"
    flags = "--out", tmp_path / "out", "--record", tmp_path / "flight.mcap", "--no-display", "--group", "all"
    program = own(Program(tmp_path, command, *[recording] * (command == "replay"), *flags))
    parent = program.family()[0]
    front_end = wait_for(
        lambda: next((each for each in parent.children() if "ipc://" in " ".join(each.cmdline())), None)
    )
    front_end.suspend()  # as if it were compiling
    program.await_log("ready for")
    stop(program, signal.SIGTERM if command == "replay" else signal.SIGINT)
    assert not [*tmp_path.glob("out/*")]
