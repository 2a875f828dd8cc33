"""Tells a TCP peer whose host has gone from one that is only quiet or slow.

A host that loses power closes nothing. So the kernel probes an idle connection every second. The peer's
kernel answers whatever its program does, and a host that has started again resets the connection. ZeroMQ's
own heartbeats cannot serve: they queue behind the data, and so cut off a sender that is held back.
"""

import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import zmq

PATIENCE_S = 7
LOSSLESS_PATIENCE_S = 120  # what is on its way is lost with the connection, so that outlasts a loose cable
_CONNECT_MS = 3000  # or the kernel's tries would come up to a minute apart
_UNANSWERED_TRIES = 3
_TCP_RTO_MAX_MS = 44  # since Linux 6.15
_TCP_INFO = struct.Struct("2xBB52xI")  # tcpi_retransmits, tcpi_probes and tcpi_last_ack_recv


def keep_alive(link: zmq.Socket, patience_s: int) -> None:
    """Before it binds or connects, make a socket give up an idle peer that does not answer for so long."""
    link.tcp_keepalive, link.tcp_keepalive_idle, link.tcp_keepalive_intvl = 1, 1, 1
    link.tcp_keepalive_cnt, link.connect_timeout = patience_s - 1, _CONNECT_MS
    if link.type == zmq.SUB:  # on a sender, this would also end a connection that is only held back
        link.tcp_maxrt = patience_s * 1000


def unanswered_s(descriptor: int) -> float:
    """For how long a connection's peer has ignored the kernel's tries. It is 0 where that is not known."""
    with suppress(OSError), _borrowed(descriptor) as connection:
        if sys.platform == "linux":
            found = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            retransmits, probes, since_answer_ms = _TCP_INFO.unpack(found)
            return since_answer_ms / 1000 if retransmits + probes >= _UNANSWERED_TRIES else 0.0
    return 0.0


def cut_if_vanished(descriptor: int, port: int) -> bool:
    """End a connection that was accepted on `port`, if its peer no longer answers. Returns whether it did.

    A sender with data on the way gets no keep-alive, and would go on trying for a quarter of an hour.
    """
    with suppress(OSError), _accepted(descriptor, port) as connection:
        if unanswered_s(descriptor) >= PATIENCE_S:
            connection.shutdown(socket.SHUT_RDWR)
            return True
    return False


def set_probing(descriptor: int, port: int, often: bool) -> None:
    """Keep the probes of a peer that has stopped reading from growing minutes apart, if the kernel can.

    Undo it before closing, or the kernel will also give up sooner on delivering what is left.
    """
    with suppress(OSError), _accepted(descriptor, port) as connection:
        if sys.platform == "linux":
            connection.setsockopt(socket.IPPROTO_TCP, _TCP_RTO_MAX_MS, 2000 if often else 120_000)


def _borrowed(descriptor: int) -> socket.socket:
    return socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM)


@contextmanager
def _accepted(descriptor: int, port: int) -> Iterator[socket.socket]:
    with _borrowed(descriptor) as connection:
        if connection.getsockname()[1:2] != (port,):
            raise OSError("ZeroMQ has closed it, and the number is another's")
        yield connection
