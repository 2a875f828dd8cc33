"""A display on a thread, with a socket that stands in for the processor."""

import asyncio
import itertools
import json
import struct
import threading
import time
from collections import defaultdict
from contextlib import contextmanager

import numpy as np
import zmq

from onboard import wire
from onboard._display import server
from onboard._display.finished import FinishedServer
from onboard._display.stored_run import StoredRun

PATIENCE_S = 60


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return result


def unframe(content):
    """A WebSocket message's map, and its decibels."""
    (size,) = struct.unpack_from("<I", content)
    codes = np.frombuffer(content, "<u2", offset=4 + size)
    return json.loads(content[4 : 4 + size]), np.where(codes, codes / 100 - 300, np.nan)


@contextmanager
def finished_display(path, scratch):
    finished, stopping = FinishedServer(StoredRun(path, scratch)), threading.Event()
    with server.listen("127.0.0.1", 0) as listener:
        url = server.address(listener)
        thread = threading.Thread(target=lambda: asyncio.run(finished.serve(listener, stopping.is_set)))
        thread.start()
        yield url
        stopping.set()
        thread.join()


class DisplayHarness:
    def __init__(self):
        self.context = zmq.Context()
        self.socket = self.context.socket(zmq.XPUB)
        self.socket.sndhwm = 0
        self.endpoint = f"tcp://127.0.0.1:{self.socket.bind_to_random_port('tcp://127.0.0.1')}"
        self.port, self.thread, self.subscribed = 0, None, set()
        self.restart_counters()
        self.start()

    def restart_counters(self):
        self.counters = defaultdict(itertools.count)

    def start(self):
        until(lambda: not self.topics())
        listener, products = server.listen("127.0.0.1", self.port), self.context.socket(zmq.SUB)
        products.connect(self.endpoint)
        self.port, self.url = listener.getsockname()[1], server.address(listener)
        self.server, self.stopping = server.DisplayServer(products), threading.Event()

        def serve():
            with listener, products:
                asyncio.run(self.server.serve(listener, self.stopping.is_set))

        self.thread = threading.Thread(target=serve)
        self.thread.start()
        until(lambda: len(self.topics()) >= 8)

    def stop(self):
        self.stopping.set()
        self.thread.join()

    def close(self):
        self.stop()
        self.context.destroy(linger=0)

    def topics(self):
        while self.socket.poll(0):
            event = self.socket.recv()
            (self.subscribed.add if event[0] else self.subscribed.discard)(event[1:].decode())
        return self.subscribed

    def send(self, *messages):
        for message in messages:
            message.seq = next(self.counters[message.topic])
            self.socket.send_multipart(wire.encode(message))
