"""`onboard run` as a process, between a front-end's socket and a consumer's."""

import json
import random
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import msgpack
import psutil
import zmq
from prometheus_client.parser import text_string_to_metric_families

import onboard
from tests.runtime.radar import Message

PATIENCE_S = 300  # the first run compiles the kernels
APART = "--group", "mti"  # with any group, each stage that it leaves out has a process of its own
_PROGRAMS = set()
_STAGES = Path(__file__).resolve().with_name("stages.py")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def free_ports(count):
    """The first of some in a row. They lie below the range that `free_port` is given from."""
    while True:
        first = random.randrange(20_000, 30_000)
        with suppress(OSError):
            for port in range(first, first + count):
                socket.create_server(("127.0.0.1", port)).close()
            return first


@contextmanager
def owning():
    """Gives a function that takes a process or a socket, to close it at the end."""
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


def overlapped(body):
    """Makes a test of `body(folder, own)`, which mostly waits, and so runs while its file's others do."""

    def test(overlapping):
        overlapping[body].result()

    test.body = body
    return test


def stage_flags(*texts):
    """The flags for some classes of stages.py, each with its options."""
    return [word for text in texts for word in ("--stage", f"{_STAGES}:{text}")]


def line_of(text):
    """Where some text stands in stages.py, as an error names the place."""
    return f"{_STAGES}, line {len(_STAGES.read_text().partition(text)[0].splitlines())}"


def in_process(messages, out, stages=()):
    with onboard.Processor(onboard.Settings(backend="cpu"), out, stages) as processor:
        for message in messages:
            processor.feed(message.frames())


def assert_same_files(one, other):
    for name in ("image.tif", "attitude.csv", "detections.geojson"):
        assert (one / name).read_bytes() == (other / name).read_bytes(), name


def scrape(port):
    """The metrics, by name and labels."""
    with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as page:
        families = list(text_string_to_metric_families(page.read().decode()))
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def wait_for(condition, timeout_s=PATIENCE_S):
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        programs = list(_PROGRAMS)
        if all(program.process.poll() is not None for program in programs):  # little more can happen
            deadline_s = min(deadline_s, time.monotonic() + 30)
        assert time.monotonic() < deadline_s, f"waited in vain: {[program.log for program in programs]}"
        time.sleep(0.02)
    return value


def alive(process):
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Thread:
    """Works on a socket in the background until it is closed."""

    def __init__(self):
        self._closed, self._thread = False, None

    def _start(self, work, *arguments):
        self._thread = threading.Thread(target=work, args=arguments, daemon=True)
        self._thread.start()

    def join(self):
        if self._thread:
            self._thread.join(PATIENCE_S)

    def close(self):
        self._closed = True
        self.join()
        self.socket.close(0)


class FrontEnd(Thread):
    """`sent` counts the pulses so far, and `time_s` is the flight's clock."""

    def __init__(self, endpoint=None, **options):
        super().__init__()
        self.socket = zmq.Context.instance().socket(zmq.XPUB)
        for name, value in ({"sndtimeo": 50, "sndhwm": 2000} | options).items():
            setattr(self.socket, name, value)
        self.socket.bind(endpoint or "tcp://127.0.0.1:*")
        self.endpoint, self.sent, self.time_s = self.socket.last_endpoint.decode(), 0, 0.0
        self._landing = False

    def play(self, messages, live=False):
        """Send messages, or lists of frames: at the flight's pace if `live`, and else without loss."""
        self.join()
        self._start(self._play, messages, live)

    def land(self):
        """Skip to `end`."""
        self._landing = True

    def _play(self, messages, live):
        self.socket.setsockopt(zmq.XPUB_NODROP, not live)
        while not (self._closed or self.socket.poll(50)):
            pass
        zero_s = time.monotonic()
        for message in messages:
            if isinstance(message, Message):
                if self._closed or (self._landing and message.topic != "end"):
                    continue
                if live and not self._landing:
                    time.sleep(max(zero_s + message.due_s - time.monotonic(), 0))
                if self._landing:
                    message = message.but(pulses_sent=self.sent)
                self.sent, self.time_s = self.sent + message.pulses, message.due_s
                message = message.but(sent_ns=time.time_ns()).frames()
            self._send(message)

    def _send(self, frames):
        while not self._closed:
            with suppress(zmq.Again):
                return self.socket.send_multipart(frames, copy=False)


class Consumer(Thread):
    """`messages` holds (topic, map, array's bytes or None)."""

    def __init__(self, endpoint, topics=(b"",), reading=True, **options):
        super().__init__()
        self.socket, self.messages = zmq.Context.instance().socket(zmq.SUB), []
        for name, value in options.items():
            setattr(self.socket, name, value)
        for topic in topics:
            self.socket.subscribe(topic)
        self.socket.connect(endpoint)
        if reading:
            self.read()

    def read(self, pause_s=0):
        self._start(self._read, pause_s)

    def _read(self, pause_s):
        while not self._closed:
            time.sleep(pause_s)
            if self.socket.poll(50):
                topic, packed, *array = self.socket.recv_multipart()
                self.messages.append((topic.decode(), msgpack.unpackb(packed), array[0] if array else None))

    def of(self, topic):
        return [keys for name, keys, _ in self.messages[:] if name == topic]

    @property
    def stages(self):
        """Those of the last `health`."""
        return wait_for(lambda: self.of("health"))[-1]["stages"]


class Program:
    """A command of `onboard`, in a process group of its own, as a shell would start it."""

    def __init__(self, folder, *arguments, prefix=()):
        folder.mkdir(exist_ok=True)
        self.folder, self._log = folder, folder / "log"
        command = [*prefix, sys.executable, "-m", "onboard", *map(str, arguments)]
        with self._log.open("w") as log, (folder / "printed").open("w") as printed:
            self.process = subprocess.Popen(command, stdout=printed, stderr=log, process_group=0)
        _PROGRAMS.add(self)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def printed(self):
        return (self.folder / "printed").read_text()

    def await_log(self, text):
        wait_for(lambda: self.process.poll() is not None or text in self.log)
        assert text in self.log

    def family(self):
        parent = psutil.Process(self.process.pid)
        return [parent, *parent.children(recursive=True)]

    def wait(self, status=0):
        assert self.process.wait(PATIENCE_S) == status, self.log
        assert "Traceback" not in self.log

    def close(self):
        _PROGRAMS.discard(self)
        self.process.kill()
        self.process.wait()


class Run(Program):
    def __init__(self, folder, source, *flags, publish=None, **more):
        self.out, self.publish = folder / "out", publish or f"tcp://127.0.0.1:{free_port()}"
        fixed = "--source", source, "--out", self.out, "--publish", self.publish, "--backend", "cpu"
        super().__init__(folder, "run", *fixed, *flags, **more)

    def finish(self, status=0):
        """Wait for the end, and return the summary."""
        self.wait(status)
        return json.loads((self.out / "summary.json").read_text())
