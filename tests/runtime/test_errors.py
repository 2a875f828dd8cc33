"""A wrong use gets one line that says what to do, and leaves the folder free for the next try."""

import logging
import os
import re
import socket
import subprocess
import sys

import psutil
import pytest

from onboard._cli import application, invoke
from tests.runtime.harness import Run, free_port


@pytest.fixture
def refusal(tmp_path, capsys, monkeypatch):
    """Runs `onboard run` with more flags, and returns its one line."""
    log = logging.getLogger("onboard")
    monkeypatch.setattr(log, "handlers", [])
    monkeypatch.chdir(tmp_path)

    def run(*flags, status=1):
        children = set(psutil.Process().children())
        source = f"tcp://127.0.0.1:{free_port()}"
        assert invoke(["run", "--source", source, "--out", "out", *map(str, flags)]) == status
        assert set(psutil.Process().children()) <= children
        [line] = capsys.readouterr().err.splitlines()
        return line

    yield run
    log.setLevel(logging.NOTSET)


@pytest.mark.parametrize(
    ("flags", "status", "advice"),
    [
        ("--look 3", 2, "--looks"),
        ("--looks many", 2, "See `onboard run --help`"),
        ("--resolution -1", 2, "--resolution"),
        ("--pixel nan", 2, "--pixel"),
        ("--source 5555", 1, "give tcp://HOST:PORT"),
        ("--source tcp://*:5555", 1, "in place of *"),
        ("--wait-consumers 1", 1, "needs --publish"),
        ("--idle-timeout 0", 1, "above 0"),
        ("--dem nowhere.tif", 1, "give a GeoTIFF"),
        ("--group mti+synthesis", 1, "add prefilter"),
        ("--group radar", 1, "choose from compress"),
        ("--metrics http://x/", 1, "give PORT or HOST:PORT"),
        ("--record caf\udce9.mcap", 1, "is not text in this locale's encoding"),
        ("--keys nowhere", 1, "`onboard keys`"),
        ("--placement nowhere.toml", 1, "cannot read nowhere.toml"),
    ],
)
def test_a_wrong_flag(refusal, tmp_path, flags, status, advice):
    assert advice in refusal(*flags.split(), status=status)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("flag", "form"), [("--publish", "tcp://127.0.0.1:{}"), ("--metrics", "{}")])
def test_a_busy_port(refusal, flag, form):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        line = refusal(flag, form.format(holder.getsockname()[1]))
    assert "in use" in line and "choose another" in line


def test_a_busy_socket_file_is_not_stolen(refusal):
    with socket.socket(socket.AF_UNIX) as holder:
        holder.bind("products")
        holder.listen()
        assert "is in use" in refusal("--publish", "ipc://products")


def test_a_folder_with_an_earlier_run_is_left_alone(refusal, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/image.tif").write_text("precious")
    assert "give a new folder as --out" in refusal()
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["precious"]


def test_a_stage_whose_file_fails_as_it_is_imported(refusal, tmp_path):
    (tmp_path / "broken.py").write_text("import numpy\nimport no_such_library\n")
    line = refusal("--stage", "broken.py:Notch")
    assert f"No module named 'no_such_library' ({tmp_path / 'broken.py'}, line 2)" in line
    assert not (tmp_path / "out").exists()


def test_a_fault_that_only_a_worker_can_see(tmp_path, own):
    (dem := tmp_path / "hills.tif").write_text("no picture")
    run = own(Run(tmp_path, f"tcp://127.0.0.1:{free_port()}", "--dem", dem, "--quiet"))
    run.wait(1)
    [line] = run.log.splitlines()
    assert "hills.tif" in line
    assert not any(run.out.iterdir())


def test_no_help_shows_a_type_beside_a_switch(capsys):
    for command in ([], *([each.name] for each in application().registered_commands)):
        assert application(command)([*command, "--help"], "onboard", standalone_mode=False) == 0
        assert not re.search("<bool|BOOL", capsys.readouterr().out), command


def test_a_terminal_that_has_only_ascii():
    command, environment = [sys.executable, "-m", "onboard", "run", "--help"], {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    assert b"?3 dB" in done.stdout


def test_control_characters_in_an_error_are_spelled_out(refusal, tmp_path):
    (tmp_path / "a\x1b[2J.toml").write_text('"\\u001b]0;title\\u0007" = 1')
    line = refusal("--placement", "a\x1b[2J.toml")
    assert r"a\x1b[2J.toml" in line and r"\x1b]0;title\x07" in line and line.isprintable()


@pytest.mark.parametrize("nested", ["[" * 5000 + "]" * 5000, "{a=" * 5000 + "1" + "}" * 5000], ids=["[", "{"])
def test_a_placement_that_is_nested_without_end(refusal, tmp_path, nested):
    (tmp_path / "deep.toml").write_text(f"main = {nested}")
    assert "deep.toml is no placement file" in refusal("--placement", "deep.toml")
