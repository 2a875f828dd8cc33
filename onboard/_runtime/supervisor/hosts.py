"""Workers on other hosts: the supervisor's side of the control socket, and `onboard join`.

A joined host greets the supervisor several times a second, with any deaths, and gets back the plan
and the orders, or a farewell, to which it replies with an empty message. Either side gives the other up
after a few seconds of silence. Both name the run, since either may be restarted in less time than that.
"""

import secrets
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from pathlib import Path

import msgspec
import zmq
from msgspec import Struct
from msgspec.structs import replace

from onboard._errors import OnboardError
from onboard._runtime.plan import Died, Orders, Plan, encode
from onboard._runtime.supervisor.placement import Placement
from onboard._runtime.supervisor.worker_group import Crew, choose_backend
from onboard._runtime.telemetry.logs import log
from onboard._runtime.transport.security import Keys
from onboard._runtime.transport.sockets import bind, connect, open_socket, waiting
from onboard._version import __version__

_GREETING_S, _HOST_SILENCE_S, _MAIN_SILENCE_S = 0.1, 5.0, 10.0
_FAREWELL_S = 3.0
_LARGEST_BYTES = 1 << 20


class Greeting(Struct):
    host: str
    version: str
    run: str | None  # the one that it serves
    deaths: list[Died]


class Answer(Struct):
    plan: Plan | None = None  # None is the farewell
    orders: Orders = msgspec.field(default_factory=Orders)
    failure: str | None = None
    run: str | None = None


class Hosts:
    """The other hosts of a plan, as the supervisor sees them."""

    def __init__(self, context: zmq.Context, placement: Placement, plan: Plan, keys: Keys | None) -> None:
        self._plan, self._hub = plan, placement.hub
        self._names = {post.host for post in plan.posts} - {plan.host}
        self._heard: dict[str, tuple[bytes, float]] = {}  # each host's connection, and when
        self._run = secrets.token_hex(8)
        self._serving: set[str] = set()
        self._leaving: set[bytes] = set()
        self.socket = open_socket(context, zmq.ROUTER, 100)
        self.socket.maxmsgsize = _LARGEST_BYTES
        if keys:
            keys.serve(self.socket)
        bind(self.socket, placement.control, "the other hosts")

    @property
    def absent(self) -> list[str]:
        return sorted(self._names - self._heard.keys())

    def deaths(self, orders: Orders) -> list[Died]:
        """Answer the greetings that wait."""
        deaths = []
        while waiting(self.socket):
            peer, *frames = self.socket.recv_multipart()
            try:
                greeting = msgspec.msgpack.decode(frames[0], type=Greeting)
            except (msgspec.DecodeError, ValueError, RecursionError):
                continue
            if greeting.run is None and greeting.host in self._serving:  # unanswered, it awaits the next run
                cause = f"the host {greeting.host} was restarted, or has joined twice: see its log"
                deaths.append(Died(greeting.host, cause, fatal=True))
                continue
            answer = self._answer(greeting, peer, orders)
            self.socket.send_multipart([peer, encode(answer)])
            deaths += greeting.deaths if answer.plan else []
        for host, (_, heard_s) in self._heard.items():
            if time.monotonic() - heard_s > _HOST_SILENCE_S:
                cause = f"the host {host} has been silent for {_HOST_SILENCE_S:g} s: check it and the network"
                deaths.append(Died(host, cause, fatal=True))
        return deaths

    def _answer(self, greeting: Greeting, peer: bytes, orders: Orders) -> Answer:
        if greeting.version != __version__:
            return Answer(failure=f"the main host runs version {__version__}: install the same here")
        if greeting.host not in self._names:
            return Answer(failure=f"the main host has no stage for {greeting.host}: use the same placement")
        if greeting.run not in (None, self._run):
            return Answer(failure="the main host was restarted, so this one stops: join it again")
        if greeting.run:
            self._serving.add(greeting.host)
        self._heard[greeting.host] = peer, time.monotonic()
        plan = replace(self._plan, host=greeting.host, hub=self._hub, keys=None, socket_files=[])
        return Answer(plan, orders, run=self._run)

    def dismiss(self, failure: str | None) -> None:
        """Say farewell, without waiting for the hosts to take it."""
        farewell = encode(Answer(failure=failure and f"the run failed: {failure}"))
        for peer, _ in self._heard.values():
            self.socket.send_multipart([peer, farewell])
            self._leaving.add(peer)
        self._heard.clear()

    def close(self, failure: str | None) -> None:
        """A host loses what it has not read when the connection closes, so wait for each one's reply."""
        self.dismiss(failure)
        deadline_s = time.monotonic() + _FAREWELL_S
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
            keys.call(socket, keys.of_host(placement.main))
        connect(socket, placement.control)
        crew = Crew()
        stack.callback(crew.close)
        log.info("waiting for %s at %s", placement.main, placement.control)
        _obey(socket, crew, host, keys_folder)


def _obey(socket: zmq.Socket, crew: Crew, host: str, keys_folder: Path | None) -> None:
    orders: Orders | None = None
    greeting = Greeting(host, __version__, None, [])
    heard_s, warned = time.monotonic(), False
    while True:
        greeting.deaths = [*greeting.deaths, *crew.deaths()][:100]
        _greet(socket, greeting)
        time.sleep(_GREETING_S)
        while waiting(socket):
            answer, heard_s = _decode_answer(socket.recv()), time.monotonic()
            if answer.plan is None:
                if socket.poll(0, zmq.POLLOUT):
                    socket.send(b"")
                if answer.failure:
                    raise OnboardError(answer.failure)
                return
            if orders is None:
                greeting.run = answer.run
                _begin(crew, answer.plan, keys_folder, lambda: _greet(socket, greeting))
                heard_s = time.monotonic()
            if answer.orders != orders:
                crew.tell(orders := answer.orders)
        if time.monotonic() - heard_s > _MAIN_SILENCE_S:
            if orders is not None:
                raise OnboardError(
                    f"the main host has been silent for {_MAIN_SILENCE_S:g} s, so this one stops"
                )
            if not warned:
                log.warning("no answer yet: check that `onboard run` has this placement, and this host's key")
            warned = True


def _greet(socket: zmq.Socket, greeting: Greeting) -> None:
    if socket.poll(0, zmq.POLLOUT):
        socket.send(encode(greeting))
        greeting.deaths = []


def _decode_answer(frame: bytes) -> Answer:
    try:
        return msgspec.msgpack.decode(frame, type=Answer)
    except (msgspec.DecodeError, ValueError, RecursionError):
        raise OnboardError(
            "what answers is not this version of onboard: check the placement's port"
        ) from None


def _begin(crew: Crew, plan: Plan, keys_folder: Path | None, greet: Callable[[], None]) -> None:
    """Trying a GPU may take a minute, so the greetings go on meanwhile."""
    with ThreadPoolExecutor(1) as pool:
        choice = pool.submit(choose_backend, plan.settings.backend)
        while not wait([choice], 1.0).done:
            greet()
    backend, reason = choice.result()
    crew.tell(replace(plan, backend=backend, keys=str(keys_folder.resolve()) if keys_folder else None))
    names = ", ".join(post.name for post in plan.posts if post.host == plan.host)
    log.info("running %s on the %s back end (%s)", names, backend, reason)
