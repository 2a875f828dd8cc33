"""Encryption, several hosts, metrics, logs and the files in deploy/."""

import json
import os
import re
import shlex
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import zmq
import zmq.auth

from onboard import OnboardError
from onboard._runtime.transport.security import create_keys
from tests.runtime import radar
from tests.runtime.harness import (
    Consumer,
    FrontEnd,
    Program,
    Run,
    alive,
    assert_same_files,
    free_port,
    in_process,
    scrape,
    wait_for,
)

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def curve(folder, server=None):
    """A socket's options, for the secret key in a folder."""
    public, secret = zmq.auth.load_certificate(next(folder.glob("*.key_secret")))
    role = {"curve_serverkey": zmq.auth.load_certificate(server)[0]} if server else {"curve_server": True}
    return {"curve_publickey": public, "curve_secretkey": secret} | role


def test_keys_are_private_and_never_overwritten(tmp_path, own):
    own(Program(tmp_path, "keys", tmp_path / "keys", "--name", "nose")).wait()
    assert stat.S_IMODE((tmp_path / "keys/nose.key_secret").stat().st_mode) == 0o600
    assert zmq.auth.load_certificate(tmp_path / "keys/nose.key")[1] is None
    with pytest.raises(OnboardError, match="exists"):
        create_keys(tmp_path / "keys", "nose")


def test_an_admitted_consumer_gets_products_and_a_stranger_nothing(tmp_path, own):
    public = {name: create_keys(tmp_path / name, name)[0] for name in ("main", "radar", "friend", "stranger")}
    shutil.copy(public["friend"], tmp_path / "main")
    front_end = own(FrontEnd(**curve(tmp_path / "radar")))
    run = own(Run(tmp_path, front_end.endpoint, "--keys", tmp_path / "main", "--source-key", public["radar"]))
    friend, stranger = (
        own(Consumer(run.publish, **curve(tmp_path / name, public["main"])))
        for name in ("friend", "stranger")
    )
    keyless = own(Consumer(run.publish))
    run.await_log(f"refused a peer whose key, {curve(tmp_path / 'stranger')['curve_publickey'].decode()},")
    wait_for(lambda: friend.of("health"))
    front_end.play(radar.flight(2))
    assert run.finish()["pulses_received"] == 4000
    wait_for(lambda: friend.of("end"))
    assert friend.of("image")
    assert stranger.messages == keyless.messages == []


def test_metrics_json_logs_alerts_and_nothing_bound_beyond_loopback(tmp_path, own):
    front_end, port = own(FrontEnd()), free_port()
    *messages, end = radar.changed(radar.flight(), "pulses", lambda m: None if m.keys["first"] == 500 else m)
    front_end.play([[b"gps", b"garbage"], *messages])
    flags = "--metrics", port, "--log-format", "json", "--display-address", 0
    run = own(Run(tmp_path, front_end.endpoint, *flags))
    run.await_log("ready")

    wait_for(lambda: (seen := scrape(port))["onboard_pulses_received_total",] == 7950 and seen)
    wait_for(lambda: scrape(port)["onboard_stage_out_total", "synthesis"] > 50)
    values = scrape(port)
    assert values["onboard_pulses_lost_total", "missing"] == 50
    assert values["onboard_messages_refused_total", "malformed"] == 1
    assert values["onboard_product_latency_seconds_bucket", "+Inf", "image"] > 10
    assert values["onboard_product_latency_seconds_sum", "attitude"] > 0
    connections = [each for process in run.family() for each in process.net_connections("inet")]
    assert [each.laddr.ip for each in connections if each.status == psutil.CONN_LISTEN] == ["127.0.0.1"] * 3
    next(process for process in run.family() if "display" in process.cmdline()).kill()
    run.await_log("the display was killed")
    front_end.play([end])
    notes = run.finish()["notes"]
    for words in ("the display was killed", "pulses are missing from"):
        assert run.log.count(words) == sum(words in note for note in notes) == 1
    records = [json.loads(line) for line in run.log.splitlines()]
    assert all({"time", "level", "message"} <= record.keys() for record in records)
    assert any((each["level"], each.get("worker")) == ("warning", "compress") for each in records)


def test_what_talks_to_sockets_imports_nothing_that_unpickles():
    for folder in ("_runtime", "wire", "_stages"):
        for path in (ROOT / "onboard" / folder).rglob("*.py"):
            assert not re.search(r"import pickle|from pickle|pyobj|multiprocessing", path.read_text()), path


@pytest.fixture
def hosts(require_program, tmp_path):
    """The prefix of a command for each host of deploy/placement.toml, in its own network namespace."""
    ip, spaces = require_program("ip"), {name: f"onboard-{os.getpid()}-{name}" for name in ("nose", "rack")}

    def do(words):
        return subprocess.run([ip, *words.split()], capture_output=True, text=True)

    try:
        for space in spaces.values():
            if (made := do(f"netns add {space}")).returncode:
                pytest.skip(f"cannot make a network namespace: {made.stderr.strip()}")
        steps = [f"-n {spaces['nose']} link add wire type veth peer name wire netns {spaces['rack']}"]
        for number, space in enumerate(spaces.values(), 1):
            steps.append(f"-n {space} address add 192.0.2.{number}/24 dev wire")
            steps += [f"-n {space} link set {device} up" for device in ("wire", "lo")]
        for step in steps:
            assert not do(step).stderr
        public = {name: create_keys(tmp_path / f"{name}-keys", name)[0] for name in spaces}
        shutil.copy(public["nose"], tmp_path / "rack-keys")
        shutil.copy(public["rack"], tmp_path / "nose-keys")
        yield {name: [ip, "netns", "exec", space] for name, space in spaces.items()}
    finally:
        for space in spaces.values():
            do(f"netns delete {space}")


@pytest.fixture
def placed(hosts, tmp_path, tmp_path_factory, own):
    """Starts a run on the main host, with some stages for the other. Returns it, its front-end and `join`."""

    def start(stages):
        placement = tmp_path / "placement.toml"
        placement.write_text((DEPLOY / "placement.toml").read_text().replace('["synthesis"]', stages))
        front_end = own(FrontEnd(f"ipc://{tmp_path_factory.mktemp('radar')}/socket"))
        flags = "--placement", placement, "--keys"
        run = own(Run(tmp_path, front_end.endpoint, *flags, tmp_path / "nose-keys", prefix=hosts["nose"]))

        def join(keys):
            arguments = "join", "--host", "rack", *flags, tmp_path / f"{keys}-keys"
            return own(Program(tmp_path / keys, *arguments, prefix=hosts["rack"]))

        return run, front_end, join

    return start


def test_stages_on_two_hosts_give_the_same_files_and_a_stranger_cannot_join(placed, hosts, tmp_path):
    run, front_end, join = placed('["attitude+mti", "synthesis"]')
    create_keys(tmp_path / "stranger-keys", "rack")
    shutil.copy(tmp_path / "nose-keys/nose.key", tmp_path / "stranger-keys")
    stranger = join("stranger")
    run.await_log("refused a peer")
    assert "ready" not in run.log and "running" not in stranger.log
    rack = join("rack")
    run.await_log("ready")
    workers = {each.pid for each in rack.family()}
    front_end.play(radar.flight())
    stages = run.finish()["stages"]
    rack.wait()
    assert [name for name in stages if stages[name]["pid"] in workers] == ["attitude", "mti", "synthesis"]
    in_process(radar.flight(), tmp_path / "alone")
    assert_same_files(run.out, tmp_path / "alone")


def test_a_cut_cable_ends_both_hosts_with_its_name(placed, hosts):
    run, front_end, join = placed('["synthesis"]')
    rack = join("rack")
    front_end.play(radar.flight()[:-1])
    wait_for(lambda: any(run.out.glob("strips/*.tif")))
    family = run.family() + rack.family()
    subprocess.run([*hosts["rack"], hosts["rack"][0], "link", "set", "wire", "down"], check=True)
    assert run.finish(1)["ended_by"] == "failure" and (run.out / "image.tif").exists()
    assert "the host rack has been silent" in run.log
    rack.wait(1)
    assert "the main host has been silent" in rack.log
    wait_for(lambda: not any(map(alive, family)))


def test_beyond_loopback_needs_keys_or_the_users_word(hosts, tmp_path, own):
    source, more = "tcp://127.0.0.1:5555", {"prefix": hosts["nose"]}
    for run in (
        own(Run(tmp_path / "published", source, publish="tcp://192.0.2.1:5556", **more)),
        own(Run(tmp_path / "placed", source, "--placement", DEPLOY / "placement.toml", **more)),
    ):
        run.wait(1)
        assert "give --keys DIR (see `onboard keys`)" in run.log


def test_a_display_beyond_loopback_warns_in_the_runs_log(hosts, tmp_path, own):
    run = own(Run(tmp_path, "tcp://127.0.0.1:5555", "--display-address", "192.0.2.1:0", prefix=hosts["nose"]))
    run.await_log("warning: the display has no password")


def test_systemd_accepts_the_units(require_program):
    units = sorted(DEPLOY.glob("*.service"))
    result = subprocess.run([require_program("systemd-analyze"), "verify", *units], capture_output=True)
    assert (len(units), result.returncode) == (2, 0)
    assert b"onboard" not in result.stdout + result.stderr


def test_the_units_command_runs_a_flight_into_a_new_folder(tmp_path, own):
    line = re.search(r"^ExecStart=(.*)", (DEPLOY / "onboard.service").read_text(), re.MULTILINE)[1]
    flags = re.search(r'^ONBOARD_RUN="(.*)"', (DEPLOY / "onboard.env").read_text(), re.MULTILINE)[1]
    front_end = own(FrontEnd())
    front_end.play(radar.flight(1))
    flags = re.sub("5556|9464", lambda _: str(free_port()), flags)
    environment = os.environ | {
        "ONBOARD_RUN": flags.replace("tcp://127.0.0.1:5555", front_end.endpoint),
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    command = shlex.split(line.replace("$$", "$").replace("%%", "%"))
    subprocess.run(command, env=environment, cwd=tmp_path, check=True, timeout=300)
    assert len(list(tmp_path.glob("2*T*Z/image.tif"))) == 1
