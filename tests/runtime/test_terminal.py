"""A terminal that is paused, a pipe that is full or closed, and text that a terminal would obey."""

import json
import os
import pty
import subprocess
import sys
import termios

from onboard._text.escaping import printable
from tests.runtime import radar
from tests.runtime.harness import PATIENCE_S, FrontEnd, overlapped, stage_flags


def start(folder, own, *flags, shell="", **streams):
    """A run of two seconds, with a stage that prints 3 MB on each stream."""
    front_end = own(FrontEnd())
    front_end.play(radar.flight(2))
    command = [
        sys.executable,
        "-m",
        "onboard",
        "run",
        "--source",
        front_end.endpoint,
        "--out",
        folder / "out",
    ]
    command += ["--backend", "cpu", "--group", "all", *stage_flags("Chatty"), *flags]
    process = subprocess.Popen(["sh", "-c", f'exec "$@" {shell}', "sh", *command], **streams)
    process.close = process.kill
    return own(process)


def finish(folder, process):
    assert process.wait(PATIENCE_S) == 0
    summary = json.loads((folder / "out/summary.json").read_text())
    assert (summary["pulses_received"], summary["pulses_lost"], summary["restarts"]) == (4000, 0, [])
    assert (folder / "out/image.tif").exists()
    return summary


@overlapped
def test_a_paused_terminal_holds_nothing_back(folder, own):
    keyboard, terminal = pty.openpty()
    with os.fdopen(keyboard, "rb"), os.fdopen(terminal, "wb"):
        termios.tcflow(terminal, termios.TCOOFF)  # as Ctrl-S does
        process = start(folder, own, stdout=terminal, stderr=terminal)
        assert finish(folder, process)["log_lines_dropped"] > 0


@overlapped
def test_a_closed_pipe_and_a_closed_stream_end_nothing(folder, own):
    reading, writing = os.pipe()
    os.close(reading)
    process = start(folder, own, shell="<&- 2>&-", stdout=writing)
    os.close(writing)
    finish(folder, process)


RELAYED = """
import sys
from onboard._runtime.telemetry import logs, relay
logs.configure(json=True)
relay._LAST_WAIT_S = 300
relay.relay_output()
for number in range(30_000):
    logs.log.info("%d %s", number, "." * 50)
print("done", flush=True)
"""


def test_a_log_that_is_read_late_keeps_its_end_and_counts_what_it_dropped():
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", RELAYED], stdout=pipe, stderr=pipe, text=True) as process:
        assert process.stdout.readline() == "done\n"
        messages = [json.loads(line)["message"] for line in process.stderr]
    expected, dropped = 0, 0
    for message in messages:
        number = int(message.split()[0])
        if "lines were dropped here" in message:
            expected, dropped = expected + number, dropped + number
        else:
            assert number == expected
            expected += 1
    assert expected == 30_000 and dropped > 10_000


def test_control_characters_are_spelled_out_and_other_text_is_kept():
    assert printable("a\x1b[2J\r\n\x9b\u202e\udce9") == r"a\x1b[2J\r\n\x9b\u202e\udce9"
    assert printable("σ⁰ C:\\café نیم\u200cفاصله") == "σ⁰ C:\\café نیم\u200cفاصله"
