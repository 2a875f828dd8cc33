"""The reading of the sources, without the workers."""

from types import SimpleNamespace

import zmq

from onboard import Settings, wire
from onboard._runtime.plan import ControlFlags, SourceSpec
from onboard._runtime.worker.source_reader import SourceReader
from onboard._runtime.worker.subscription import SourceSubscription
from tests.runtime.harness import FrontEnd, wait_for


def test_a_fast_receiver_does_not_put_off_the_idle_timeout(own, monkeypatch):
    radar, receiver = own(FrontEnd()), own(FrontEnd())
    context = zmq.Context()
    subscriptions = [
        SourceSubscription(context, SourceSpec(endpoint=radar.endpoint, name="radar"), None),
        SourceSubscription(
            context, SourceSpec(endpoint=receiver.endpoint, name="receiver", receiver=True), None
        ),
    ]
    plan = SimpleNamespace(level="raw", settings=Settings(), max_backlog_s=1, idle_timeout_s=1000)
    reader = SourceReader(subscriptions, plan, ControlFlags(start=True))
    poll, fix = zmq.Poller.poll, wire.encode(wire.Gps(t_ns=1, lat_deg=0, lon_deg=0, height_m=0))

    def never_in_vain(poller, timeout=None):
        if poller is not reader._poller:
            return poll(poller, timeout)
        receiver.socket.send_multipart(fix)
        return poll(poller, 60_000)

    try:
        reader.lossless = True  # so that no thread reads beside this one
        reader.take()
        wait_for(lambda: receiver.socket.poll(0))
        monkeypatch.setattr(zmq.Poller, "poll", never_in_vain)
        assert any(reader.take() for _ in range(10)) and not reader.ended_by
        subscriptions[0].heard_s -= 2000
        assert any(reader.take() is None and reader.ended_by == "idle_timeout" for _ in range(10))
    finally:
        reader.ended_by = "stop"
        context.destroy(0)
