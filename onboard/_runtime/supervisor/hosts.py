"""Workers on other hosts: the supervisor's side of the control socket, and `onboard join`.

A joined host sends a heartbeat several times a second, with any exits of its workers. The reply holds the
plan and the control flags or, at the end, neither, which the host acknowledges with an empty message. Either
side gives the other up after a few seconds of silence. Both name the run, since either may be restarted in
less time than that.

The plan names a terrain model and a user's stages by their paths on the main host, so they must lie at the
same paths on the others. A joined host runs those stages, and so must trust the main host.
"""

import secrets
import time
from contextlib import ExitStack
from pathlib import Path

import msgspec
import zmq
from msgspec import Struct
from msgspec.structs import replace

from onboard._errors import OnboardError
from onboard._runtime.plan import ControlFlags, RunPlan, WorkerExit, encode
from onboard._runtime.supervisor.placement import Placement, join_on_device
from onboard._runtime.supervisor.worker_group import WorkerGroup, choose_backend
from onboard._runtime.telemetry.logs import log
from onboard._runtime.transport.security import Keys
from onboard._runtime.transport.sockets import bind, connect, open_socket
from onboard._version import __version__

_HEARTBEAT_S, _HOST_SILENCE_S, _MAIN_SILENCE_S = 0.1, 5.0, 10.0
_SIGN_OFF_S = 3.0
_LARGEST_BYTES = 1 << 20


class HostHeartbeat(Struct):
    host: str
    version: str
    run: str | None  # the one that it serves
    exits: list[WorkerExit]
    backend: str | None = None  # once it has chosen


class HeartbeatReply(Struct):
    plan: RunPlan | None = None  # None when the run is over
    flags: ControlFlags = msgspec.field(default_factory=ControlFlags)
    failure: str | None = None
    run: str | None = None


class RemoteHosts:
    """The other hosts of a plan, as the supervisor sees them. A GPU there regroups the plan's `workers`."""

    def __init__(self, context: zmq.Context, placement: Placement, plan: RunPlan, keys: Keys | None) -> None:
        self._plan, self._reports = plan, placement.reports
        self._names = {worker.host for worker in plan.workers} - {plan.host}
        self._heard: dict[str, tuple[bytes, float]] = {}  # each host's connection, and when
        self._run = secrets.token_hex(8)
        self._serving: set[str] = set()
        self._leaving: set[bytes] = set()
        self.socket = open_socket(context, zmq.ROUTER, 100)
        self.socket.maxmsgsize = _LARGEST_BYTES
        if keys:
            keys.secure_server(self.socket)
        bind(self.socket, placement.control, "the other hosts")

    @property
    def absent(self) -> list[str]:
        return sorted(self._names - self._heard.keys())

    def exits(self, flags: ControlFlags) -> list[WorkerExit]:
        """Reply to the heartbeats that wait."""
        exits = []
        while self.socket.poll(0):
            peer, *frames = self.socket.recv_multipart()
            try:
                heartbeat = msgspec.msgpack.decode(frames[0], type=HostHeartbeat)
            except (msgspec.DecodeError, ValueError, RecursionError):
                continue
            if heartbeat.run is None and heartbeat.host in self._serving:  # it will await the next run
                cause = f"the host {heartbeat.host} was restarted, or has joined twice: see its log"
                exits.append(WorkerExit(heartbeat.host, cause, fatal=True))
                continue
            reply = self._reply(heartbeat, peer, flags)
            self.socket.send_multipart([peer, encode(reply)])
            exits += heartbeat.exits if reply.plan else []
        for host, (_, heard_s) in self._heard.items():
            if time.monotonic() - heard_s > _HOST_SILENCE_S:
                cause = f"the host {host} has been silent for {_HOST_SILENCE_S:g} s: check it and the network"
                exits.append(WorkerExit(host, cause, fatal=True))
        return exits

    def _reply(self, heartbeat: HostHeartbeat, peer: bytes, flags: ControlFlags) -> HeartbeatReply:
        host = heartbeat.host
        if heartbeat.version != __version__:
            return HeartbeatReply(failure=f"the main host runs version {__version__}: install the same here")
        if host not in self._names:
            return HeartbeatReply(failure=f"the main host has no stage for {host}: use the same placement")
        if heartbeat.run not in (None, self._run):
            return HeartbeatReply(failure="the main host was restarted, so this one stops: join it again")
        if heartbeat.run:
            self._serving.add(host)
        if heartbeat.backend == "gpu":
            self._plan.workers = join_on_device(self._plan.graph, self._plan.workers, host)
        self._heard[host] = peer, time.monotonic()
        plan = replace(self._plan, host=host, report_endpoint=self._reports, keys=None, socket_files=[])
        return HeartbeatReply(plan, flags, run=self._run)

    def request_stop(self, failure: str | None) -> None:
        """Tell the hosts that the run is over, without waiting for them."""
        last_reply = encode(HeartbeatReply(failure=failure and f"the run failed: {failure}"))
        for peer, _ in self._heard.values():
            self.socket.send_multipart([peer, last_reply])
            self._leaving.add(peer)
        self._heard.clear()

    def close(self, failure: str | None) -> None:
        """A host loses what it has not read when the connection closes, so wait for each one's reply."""
        self.request_stop(failure)
        deadline_s = time.monotonic() + _SIGN_OFF_S
        while self._leaving and time.monotonic() < deadline_s:
            if self.socket.poll(50) and (frames := self.socket.recv_multipart())[1:] == [b""]:
                self._leaving.discard(frames[0])
        self.socket.close()


def join(placement: Placement, host: str, keys_folder: Path | None) -> None:
    """Run one host's share of one run. It waits for the main host for as long as it takes."""
    if host not in placement.hosts or host == placement.main:
        others = ", ".join(name for name in placement.hosts if name != placement.main) or "none"
        raise OnboardError(f"--host {host} is not a host that can join; the placement has: {others}")
    with ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.destroy, 200)
        socket = open_socket(context, zmq.DEALER, 10)
        socket.immediate = True
        if keys_folder:
            keys = Keys(keys_folder, context)
            keys.secure_client(socket, keys.of_host(placement.main))
        connect(socket, placement.control)
        workers = WorkerGroup()
        stack.callback(workers.close)
        log.info("waiting for %s at %s", placement.main, placement.control)
        _follow_flags(socket, workers, host, keys_folder)


def _follow_flags(socket: zmq.Socket, workers: WorkerGroup, host: str, keys_folder: Path | None) -> None:
    flags: ControlFlags | None = None
    heartbeat = HostHeartbeat(host, __version__, None, [])
    heard_s, warned = time.monotonic(), False
    while True:
        heartbeat.exits = [*heartbeat.exits, *workers.exits()][:100]
        _send_heartbeat(socket, heartbeat)
        time.sleep(_HEARTBEAT_S)
        while socket.poll(0):
            reply, heard_s = _decode_reply(socket.recv()), time.monotonic()
            if reply.plan is None:
                if socket.poll(0, zmq.POLLOUT):
                    socket.send(b"")
                if reply.failure:
                    raise OnboardError(reply.failure)
                return
            if flags is None:
                heartbeat.run = reply.run
                # Trying a GPU may take a minute, so the heartbeats go on meanwhile.
                wanted = reply.plan.settings.backend
                heartbeat.backend, reason = choose_backend(wanted, lambda: _send_heartbeat(socket, heartbeat))
                _start_workers(workers, replace(reply.plan, backend=heartbeat.backend), keys_folder, reason)
                heard_s = time.monotonic()
            if reply.flags != flags:
                workers.send(flags := reply.flags)
        if time.monotonic() - heard_s > _MAIN_SILENCE_S:
            if flags is not None:
                raise OnboardError(
                    f"the main host has been silent for {_MAIN_SILENCE_S:g} s, so this one stops"
                )
            if not warned:
                log.warning("no answer yet: check that `onboard run` has this placement, and this host's key")
            warned = True


def _send_heartbeat(socket: zmq.Socket, heartbeat: HostHeartbeat) -> None:
    if socket.poll(0, zmq.POLLOUT):
        socket.send(encode(heartbeat))
        heartbeat.exits = []


def _decode_reply(frame: bytes) -> HeartbeatReply:
    try:
        return msgspec.msgpack.decode(frame, type=HeartbeatReply)
    except (msgspec.DecodeError, ValueError, RecursionError):
        raise OnboardError(
            "what answers is not this version of onboard: check the placement's port"
        ) from None


def _start_workers(workers: WorkerGroup, plan: RunPlan, keys_folder: Path | None, reason: str) -> None:
    if plan.backend == "gpu":
        plan.workers = join_on_device(plan.graph, plan.workers, plan.host)
    workers.send(replace(plan, keys=str(keys_folder.resolve()) if keys_folder else None))
    names = ", ".join(worker.name for worker in plan.workers if worker.host == plan.host)
    log.info("running %s on the %s back end (%s)", names, plan.backend, reason)
