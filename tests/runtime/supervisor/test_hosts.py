"""The heartbeats between hosts, without the workers."""

import msgspec
import zmq

from onboard import __version__
from onboard._runtime import Options
from onboard._runtime.plan import ControlFlags, encode
from onboard._runtime.supervisor.hosts import HeartbeatReply, HostHeartbeat, RemoteHosts
from onboard._runtime.supervisor.placement import HostSpec, Placement
from onboard._runtime.supervisor.prepare import make_plan
from onboard._settings import Settings
from onboard.pipeline import build_graph
from tests.runtime.harness import free_port


def test_a_restart_of_either_host_is_not_taken_for_the_same_run():
    places = {"nose": HostSpec("127.0.0.1"), "rack": HostSpec("127.0.0.1", ["synthesis"])}
    placement = Placement(main="nose", hosts=places, port=free_port())
    plan = make_plan([], Settings(), Options(), "raw", build_graph(), placement, "cpu")
    context = zmq.Context()

    def send_heartbeat(run):
        rack.send(encode(HostHeartbeat("rack", __version__, run, [])))
        assert main.socket.poll(60_000)
        return main.exits(ControlFlags()) or msgspec.msgpack.decode(rack.recv(), type=HeartbeatReply)

    try:
        main, rack = RemoteHosts(context, placement, plan, None), context.socket(zmq.DEALER)
        rack.connect(placement.control)
        assert "main host was restarted" in send_heartbeat("an earlier run").failure
        assert main.absent == ["rack"]
        run = send_heartbeat(None).run
        assert send_heartbeat(None).run == send_heartbeat(run).run == run and main.absent == []
        [worker_exit] = send_heartbeat(None)
        assert worker_exit.fatal and "the host rack was restarted" in worker_exit.cause
    finally:
        context.destroy(0)
