"""The example compressor beside the chain, through `onboard.device.Device`."""

import ast
import json
import signal
from pathlib import Path

import pytest
import zmq
import zmq.utils.monitor

import onboard
import onboard.device
from onboard import wire
from tests.io.flights import SETTINGS, free_endpoint, lines, run, wait_for


def stage(send, receive, more=""):
    return f"onboard.device:Device,send={send},receive={receive}{more}"


def fly_beside(flight, text, meanwhile=lambda figures: None):
    """`meanwhile` gets a function for the stage's figures, after each second's messages."""
    products, second = [], None
    with onboard.Processor(SETTINGS, stages=[text]) as processor:
        for message in flight:
            products += processor.feed(message)
            if isinstance(message, wire.Pulses) and second != (second := message.t_ns // 10**9):
                meanwhile(lambda: processor.summary["stages"]["device"])
    return products, processor.summary["stages"]["device"]


def catch_up(figures):
    wait_for(lambda: figures()["answered"] == figures()["sent"])


def connected(mock_compressor, send, receive, *flags):
    """Starts the mock, and waits until it has bound, which its start on a busy machine may delay."""
    child = mock_compressor(send, receive, *flags)
    with zmq.Context() as context, context.socket(zmq.SUB) as probe, probe.get_monitor_socket() as monitor:
        probe.connect(receive)
        while zmq.utils.monitor.recv_monitor_message(monitor)["event"] != zmq.EVENT_HANDSHAKE_SUCCEEDED:
            pass
        probe.disable_monitor()
    return child


@pytest.mark.parametrize("drop", [0, 8])
def test_the_error_and_the_latency_are_measured(flight, products, mock_compressor, drop):
    send, receive = free_endpoint(), free_endpoint()
    connected(mock_compressor, send, receive, "--drop", drop)
    made, figures = fly_beside(flight, stage(send, receive, ",timeout_s=100"), catch_up)
    assert lines(made) == lines(products)
    assert figures["answering"] and 0 < figures["device_latency_s"] <= figures["worst_device_latency_s"]
    assert figures["compared"] == figures["answered"] > 0.7 * figures["in"]
    assert figures["total_error_db"] > -20 if drop else -100 < figures["total_error_db"] < -65
    assert figures["worst_error_db"] >= figures["total_error_db"] and 0 <= figures["worst_gate"] < 96
    assert any("differs from compress" in note for note in figures["notes"]) == bool(drop)


@pytest.mark.parametrize("fate", ["SIGSTOP", "SIGKILL"])
def test_a_device_that_stalls_or_dies_is_named_and_holds_nothing_back(
    flight, products, mock_compressor, fate
):
    send, receive = free_endpoint(), free_endpoint()
    child = connected(mock_compressor, send, receive)

    def stop_it(figures):
        if figures()["sent"] and not stopped:
            catch_up(figures)
            child.send_signal(getattr(signal, fate))
            stopped.append(figures()["answered"])

    stopped = []
    made, figures = fly_beside(flight, stage(send, receive, ",timeout_s=0.3"), stop_it)
    assert lines(made) == lines(products)
    assert not figures["answering"] and 0 < figures["answered"] < figures["sent"] / 2
    assert any(f"the device at {receive} does not answer" in note for note in figures["notes"])


def test_in_a_worker_an_absent_device_is_named_in_the_summary(recording, tmp_path):
    text = stage(free_endpoint(), receive := free_endpoint(), ",timeout_s=0.2")
    said = run("replay", recording, "--out", tmp_path, "--stage", text)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert f"the device at {receive} does not answer" in said
    assert summary["lines"] > 50 and summary["stages"]["device"]["error_db"] is None


def test_an_open_port_needs_the_users_word():
    with pytest.raises(onboard.OnboardError, match="insecure=true"):
        onboard.device.Device(send="tcp://*:5601", receive="tcp://127.0.0.1:5602")


def test_it_uses_only_the_public_api():
    for path in Path(onboard.device.__file__).parent.glob("*.py"):
        modules = [
            node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
        ]
        assert not [name for name in modules if "._" in name and not name.startswith("onboard.device.")]
