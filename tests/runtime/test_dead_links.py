"""Hosts that lose power, and so close no connection, in network namespaces."""

import itertools
import os
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from onboard._runtime.transport.liveness import PATIENCE_S
from tests.runtime import radar
from tests.runtime.harness import Consumer, FrontEnd, Run, overlapped, wait_for

ROOT = Path(__file__).parents[2]
HERE, THERE = "192.0.2.1", "192.0.2.2"
_NUMBERS = itertools.count()

# It sends the flight between two times, and stays. Only a second run has an `end`.
FRONT_END = f"""
import sys, time
from tests.runtime import harness, radar
lossless, from_s, until_s, run = sys.argv[1] == "True", *map(int, sys.argv[2:])
front_end = harness.FrontEnd("tcp://{THERE}:5555")
messages = [each.but(run=run) for each in radar.flight(until_s, from_s, lossless=lossless)]
front_end.play(messages if run else messages[:-1])
time.sleep(600)
"""
# It prints the topics that come, unless it is told not to read.
CONSUMER = """
import sys, time, zmq
from onboard._runtime.transport import sockets
socket = sockets.open_socket(zmq.Context(), zmq.SUB, 1)
socket.rcvbuf = 4096
socket.subscribe(b"")
sockets.connect(socket, sys.argv[1])
while True:
    print(socket.recv_multipart()[0].decode(), flush=True)
    time.sleep(float(sys.argv[2]))
"""
PUBLISHER = f"""
import sys, time, zmq
socket = zmq.Context().socket(zmq.PUB)
socket.bind("tcp://{THERE}:5556")
while True:
    socket.send_string(sys.argv[1])
    time.sleep(0.1)
"""


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


class Network:
    """Two hosts on a switch, so that one's link stays up when the other's goes down."""

    def __init__(self, folder):
        self._folder, self._name = folder, f"onboard-{os.getpid()}-{next(_NUMBERS)}"
        self._spaces, self._programs, self._hosts = [], [], {}
        self._switch = self._add_space()
        ip(f"-n {self._switch} link add switch up type bridge")
        for address in (HERE, THERE):
            self.power_on(address)

    def _add_space(self):
        self._spaces.append(f"{self._name}-{len(self._spaces)}")
        ip(f"netns add {self._spaces[-1]}")
        return self._spaces[-1]

    def power_on(self, address):
        """The host has its old addresses, and knows nothing of its old connections."""
        space = self._hosts[address] = self._add_space()
        card = f"wire address 02:00:00:00:00:0{address[-1]}"
        ip(f"-n {space} link add {card} type veth peer name port{address[-1]} netns {self._switch}")
        ip(f"-n {self._switch} link set port{address[-1]} master switch up")
        ip(f"-n {space} address add {address}/24 dev wire")
        for device in ("wire", "lo"):
            ip(f"-n {space} link set {device} up")

    def power_off(self, address):
        ip(f"-n {self._switch} link delete port{address[-1]}")

    def plug(self, address, plugged):
        ip(f"-n {self._switch} link set port{address[-1]} {'master switch' if plugged else 'nomaster'}")

    def prefix(self, address):
        return ["ip", "netns", "exec", self._hosts[address]]

    def start(self, address, program, *arguments):
        """Returns a function that gives what the program has printed."""
        path = self._folder / f"printed-{len(self._programs)}"
        command = [*self.prefix(address), sys.executable, "-c", program, *map(str, arguments)]
        with path.open("w") as printed:
            self._programs.append(subprocess.Popen(command, stdout=printed, cwd=ROOT))
        return path.read_text

    def close(self):
        for program in self._programs:
            program.kill()
            program.wait()
        for space in self._spaces:
            ip(f"netns delete {space}")


def network_for(folder, own):
    trial = f"onboard-{os.getpid()}-{next(_NUMBERS)}"
    try:
        ip(f"netns add {trial}")
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("cannot make a network namespace")
    ip(f"netns delete {trial}")
    return own(Network(folder))


def flying(folder, own, lossless):
    """A run that has had a second of pulses from the other host."""
    network = network_for(folder, own)
    network.start(THERE, FRONT_END, lossless, 0, 1, 0)
    more = {"publish": f"ipc://{folder}/products", "prefix": network.prefix(HERE)}
    run = own(Run(folder, f"tcp://{THERE}:5555", "--group", "all", "--max-backlog", 100, **more))
    consumer = own(Consumer(run.publish))
    wait_for(lambda: consumer.stages["intake"]["in"] == 2000)
    return network, run


@overlapped
def test_a_live_front_end_that_loses_power_is_reconnected(folder, own):
    network, run = flying(folder, own, lossless=False)
    network.power_off(THERE)
    run.await_log("its host has stopped answering, so check its power and the network")
    time.sleep(4)  # until the connection is given up
    network.power_on(THERE)
    network.start(THERE, FRONT_END, False, 20, 21, 1)
    summary = run.finish()
    assert summary["ended_by"] == "end" and summary["pulses_received"] == 4000
    assert "is connected" not in run.log and summary["messages_refused"] == 0


@overlapped
def test_a_lossless_front_end_that_starts_again_at_once_is_reconnected(folder, own):
    network, run = flying(folder, own, lossless=True)
    network.power_off(THERE)
    network.power_on(THERE)
    network.start(THERE, FRONT_END, True, 20, 21, 1)
    assert run.finish()["pulses_received"] == 4000


@overlapped
def test_a_lossless_source_loses_nothing_to_a_stalled_consumer_or_a_loose_cable(folder, own):
    network = network_for(folder, own)
    network.start(THERE, FRONT_END, True, 0, 8, 1)
    flags = "--group", "all", "--wait-consumers", 1, "--insecure"
    run = own(
        Run(
            folder,
            f"tcp://{THERE}:5555",
            *flags,
            publish=f"ipc://{folder}/out.socket",
            prefix=network.prefix(HERE),
        )
    )
    with closing(Consumer(run.publish, reading=False, rcvhwm=1)) as consumer:
        wait_for(lambda: any(run.out.glob("strips/*.tif")))
        network.plug(THERE, False)
        time.sleep(PATIENCE_S + 2)
        assert not (run.out / "summary.json").exists()
        network.plug(THERE, True)
        consumer.read()
        summary = run.finish()
    assert (summary["pulses_received"], summary["pulses_lost"]) == (16_000, 0)


@overlapped
def test_an_awaited_consumer_is_given_up_when_its_host_vanishes_and_not_when_it_stalls(folder, own):
    network = network_for(folder, own)
    small_buffers = "echo 4096 4096 4096 > /proc/sys/net/ipv4/tcp_wmem"  # of that namespace alone
    subprocess.run([*network.prefix(HERE), "sh", "-c", small_buffers], check=True)
    front_end = own(FrontEnd(f"ipc://{folder}/radar"))
    front_end.play(radar.flight(8))
    flags = "--group", "all", "--wait-consumers", 1, "--insecure"
    run = own(
        Run(folder, front_end.endpoint, *flags, publish=f"tcp://{HERE}:5556", prefix=network.prefix(HERE))
    )
    printed = network.start(THERE, CONSUMER, run.publish, 600)
    wait_for(printed)
    time.sleep(PATIENCE_S + 2)
    assert "stopped answering" not in run.log and not (run.out / "summary.json").exists()
    network.power_off(THERE)
    summary = run.finish()
    assert (summary["pulses_received"], summary["pulses_lost"]) == (16_000, 0)
    assert run.log.count("a consumer's host has stopped answering") == 1


@overlapped
def test_a_subscriber_such_as_the_display_finds_a_host_that_has_started_again(folder, own):
    network = network_for(folder, own)
    network.start(THERE, PUBLISHER, "before")
    printed = network.start(HERE, CONSUMER, f"tcp://{THERE}:5556", 0)
    wait_for(lambda: "before" in printed())
    network.power_off(THERE)
    network.power_on(THERE)
    network.start(THERE, PUBLISHER, "after")
    wait_for(lambda: "after" in printed())
