"""Endpoints: checking them, making private ones, and binding with errors that a user can act on."""

import ipaddress
import re
import secrets
import socket as plain
import sys
from contextlib import suppress
from pathlib import Path

import zmq

from onboard._errors import OnboardError
from onboard._runtime.transport.liveness import PATIENCE_S, keep_alive

_TCP = re.compile(r"tcp://(\[[0-9a-fA-F:.]+\]|[\w.*-]+):(\d{1,5})")
_LONGEST_IPC_PATH = 103  # macOS's limit; Linux allows 107


def private_endpoint() -> str:
    """An endpoint on this host that leaves no file behind. Any user of the host can reach it."""
    if sys.platform == "linux":
        return f"ipc://@onboard-{secrets.token_hex(8)}"
    with plain.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def check_endpoint(flag: str, endpoint: str, *, connecting: bool) -> None:
    if endpoint.startswith("ipc://") and 0 < len(endpoint[6:].encode()) <= _LONGEST_IPC_PATH:
        return
    match = _TCP.fullmatch(endpoint)
    if not match or not 0 < int(match[2]) < 65536:
        raise OnboardError(
            f"{flag} {endpoint} is no endpoint: give tcp://HOST:PORT, as in tcp://127.0.0.1:5555,"
            f" or ipc://PATH with at most {_LONGEST_IPC_PATH} characters"
        )
    if connecting and "*" in match[1]:
        raise OnboardError(f"{flag} {endpoint} names no host: give the front-end's address in place of *")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("localhost", "lo", "lo0")


def is_local(endpoint: str) -> bool:
    """Whether only this host can reach the endpoint."""
    match = _TCP.fullmatch(endpoint)
    return match is None or is_loopback(match[1])


def http_address(flag: str, text: str) -> tuple[str, int]:
    """The host and the port in "[HOST:]PORT". The host is loopback unless it is given."""
    host, _, port = text.rpartition(":")
    if not (port.isdecimal() and int(port) < 65536) or "/" in host:
        raise OnboardError(f"{flag} {text} is no address: give PORT or HOST:PORT")
    return host.strip("[]") or "127.0.0.1", int(port)


def host_and_port(host: str, port: int) -> str:
    """As a URL or an endpoint writes them, with an IPv6 address in brackets."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def open_socket(context: zmq.Context, kind: int, depth: int, patience_s: int = PATIENCE_S) -> zmq.Socket:
    """A socket that queues at most `depth` messages for each peer, and never delays an exit.

    It gives up an idle peer whose host has not answered for `patience_s`, and connects again.
    """
    socket = context.socket(kind)
    socket.linger, socket.hwm, socket.reconnect_ivl = 0, depth, 20
    socket.reconnect_ivl_max = 200
    keep_alive(socket, patience_s)
    return socket


def connect(socket: zmq.Socket, endpoint: str) -> None:
    socket.ipv6 = "[" in endpoint
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise OnboardError(f"cannot connect to {endpoint}: {error.strerror}; check the address") from None


def bind(socket: zmq.Socket, endpoint: str, purpose: str) -> None:
    busy = f"{endpoint}, for {purpose}, is in use: stop the program that holds it, or choose another"
    if (path := ipc_file(endpoint)) and path.exists():  # ZeroMQ would silently replace it
        if not path.is_socket():
            raise OnboardError(f"{path}, for {purpose}, is a file already: choose another path")
        with plain.socket(plain.AF_UNIX) as probe, suppress(OSError):
            probe.connect(str(path))
            raise OnboardError(busy)
    socket.ipv6 = "[" in endpoint
    try:
        socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
    except zmq.ZMQError as error:
        if error.errno == zmq.EADDRINUSE:
            raise OnboardError(busy) from None
        raise OnboardError(
            f"cannot bind {endpoint} for {purpose} ({zmq.strerror(error.errno or 0)}):"
            " give an address of this machine, or a path in a folder that exists"
        ) from None


def ipc_file(endpoint: str) -> Path | None:
    return Path(endpoint[6:]) if endpoint.startswith("ipc://") and endpoint[6:7] != "@" else None


def receive(socket: zmq.Socket) -> list[memoryview]:
    """The next message's frames, uncopied, in half the time that `recv_multipart` takes."""
    frames = [socket.recv(copy=False)]
    while frames[-1].more:
        frames.append(socket.recv(copy=False))
    return [frame.buffer for frame in frames]
