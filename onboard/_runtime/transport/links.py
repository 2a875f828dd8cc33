"""A link carries one stage's blocks, in order, to another worker, and then the end of the stream.

A message is a descriptor, the block without its samples and, unless they lie in shared memory, the
samples. A link never drops: its sender waits, and a live source's pulses are shed where they enter.
"""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np
import zmq
from msgspec import Struct

from onboard._runtime.transport.pool import BlockPool
from onboard._runtime.worker.control_block import WorkerState
from onboard.pipeline._blocks import AnyBlock
from onboard.pipeline._serialization import unpack

LONGEST_WAIT_MS = 50  # the longest that a worker waits without showing that it is alive
LOCAL_DEPTH, REMOTE_DEPTH = 64, 4  # messages in ZeroMQ's queues, at each end
_UNREAD_BLOCKS, _UNREAD_BYTES = 32, 16 << 20
_RETRY_S = 0.002


class BlockDescriptor(Struct, array_like=True):
    generation: int  # the sender's
    rows_before: int  # how many that generation has sent on this link
    arrived_ns: int = 0  # when the input that released this block arrived, by the wall clock
    size_bytes: int = 0
    stamp: int = 0  # the sender's monotonic clock
    slot: int | None = None
    ended_by: str | None = None
    queued_ns: int = 0  # when it was offered to this link, by the wall clock


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(BlockDescriptor).decode
_MORE = int(zmq.SNDMORE)


def send(socket: zmq.Socket, frames: list[Any], heartbeat: Callable[[], None]) -> None:
    """Send a message on a socket with a time-out, calling `heartbeat` for as long as its queue is full.

    `send_multipart` takes twice as long, which counts when single pulses are recorded.
    """
    while True:
        try:
            socket.send(frames[0], _MORE if len(frames) > 1 else 0)
            break
        except zmq.Again:
            heartbeat()
    for index, frame in enumerate(frames[1:], 2):
        socket.send(frame, _MORE if index < len(frames) else 0, copy=False)


def as_bytes(data: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(data).reshape(-1).view(np.uint8)


class LinkSender:
    """The sending end. `reader` is the reader's number, its state and the pool, if it is on this host."""

    def __init__(
        self,
        socket: zmq.Socket,
        generation: int,
        heartbeat: Callable[[], None],
        reader: tuple[int, WorkerState, BlockPool] | None,
    ) -> None:
        socket.sndtimeo = LONGEST_WAIT_MS
        self._socket, self._generation, self._heartbeat, self._reader = socket, generation, heartbeat, reader
        self.local = reader is not None
        self._rows = self._unread_bytes = 0
        self._unread: deque[tuple[int, int]] = deque()

    def send(self, header: bytes, rows: int, data: np.ndarray, slot: int | None, arrived_ns: int) -> None:
        """Send a block whose samples, `data`, may lie in a `slot` of the pool."""
        descriptor = BlockDescriptor(
            self._generation, self._rows, arrived_ns, data.nbytes, queued_ns=time.time_ns()
        )
        if self._reader:
            number, state, pool = self._reader
            self._await_room(state)
            descriptor.stamp = time.monotonic_ns()
            if slot is not None and pool.lend(slot, number, descriptor.stamp):
                descriptor.slot = slot
            self._unread.append((descriptor.stamp, data.nbytes))
            self._unread_bytes += data.nbytes
        samples = [as_bytes(data)] if descriptor.slot is None else []
        send(self._socket, [_encode(descriptor), header, *samples], self._heartbeat)
        self._rows += rows

    def end(self, ended_by: str) -> None:
        """Offer the end of the stream. Call it again and again, in case the reader is restarted."""
        descriptor = BlockDescriptor(self._generation, self._rows, ended_by=ended_by)
        with suppress(zmq.Again):
            self._socket.send(_encode(descriptor), zmq.NOBLOCK)

    def _await_room(self, state: WorkerState) -> None:
        while True:
            while self._unread and self._unread[0][0] <= state.read_stamp:
                self._unread_bytes -= self._unread.popleft()[1]
            if len(self._unread) < _UNREAD_BLOCKS and self._unread_bytes < _UNREAD_BYTES:
                return
            self._heartbeat()
            time.sleep(_RETRY_S)


class LinkReceiver:
    """The receiving end.

    Attributes:
        arrived_ns, queued_ns: Those of the last block.
        missed: Rows that were sent but never came, because a worker or a connection was lost.
        ended_by: Why the stream ended, once it has.
    """

    def __init__(self, socket: zmq.Socket, state: WorkerState, pool: BlockPool) -> None:
        socket.rcvtimeo = LONGEST_WAIT_MS
        self._socket, self._state, self._pool = socket, state, pool
        self._swept = False
        self.arrived_ns = self.queued_ns = self.missed = 0
        self.ended_by: str | None = None
        state.read_stamp = time.monotonic_ns()  # what a predecessor left unread is gone

    @property
    def has_more(self) -> bool:
        """Whether a block is waiting."""
        return bool(self._socket.poll(0))

    def take(self) -> AnyBlock | None:
        """The next block, or None after a short wait."""
        self._pool.release()
        try:
            descriptor = _decode(self._socket.recv())
        except zmq.Again:
            return None
        self._account(descriptor)
        if descriptor.ended_by:
            self.ended_by = descriptor.ended_by
            return None
        header = self._socket.recv()
        if descriptor.slot is None:
            item = unpack(header, self._socket.recv(copy=False).buffer)
        else:
            item = unpack(header, self._pool.take(descriptor.slot, descriptor.size_bytes))
        self._state.rows_seen += item.rows
        self.arrived_ns, self.queued_ns = descriptor.arrived_ns, descriptor.queued_ns
        return item

    def _account(self, descriptor: BlockDescriptor) -> None:
        state = self._state
        if descriptor.generation != state.upstream_generation:
            state.upstream_generation, state.rows_seen, self._swept = descriptor.generation, 0, False
        missed = max(descriptor.rows_before - state.rows_seen, 0)
        if missed or not self._swept:
            self._pool.sweep(descriptor.stamp)
        self._swept, self.missed, state.rows_seen = True, self.missed + missed, descriptor.rows_before
        state.read_stamp = max(state.read_stamp, descriptor.stamp)
