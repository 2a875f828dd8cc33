"""One `onboard run`, seen from outside: by a front-end, by a consumer and by the operating system."""

import json
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import psutil
import zmq

from onboard import OnboardError
from onboard._benchmark.playback import ScheduledMessage
from onboard._qualification.trial import last_line
from onboard._runtime.processes import python
from onboard._runtime.telemetry.memory import pss_mb

_POLL_MS = 100
_QUEUED_MESSAGES = 160  # half a second at 20 kHz
_MEMORY_INTERVAL_S = 0.25
_SILENCE_S, _STOPPING_S = 120, 20
_CONSUMED = (b"image", b"attitude", b"detections")


class ReceivedProduct(NamedTuple):
    seen_s: float
    topic: bytes
    header: dict[str, Any]


@dataclass
class ObservedRun:
    """What was seen. Times in seconds are on this process's performance counter.

    Attributes:
        ready_s: From starting the command to its subscribing. Any compiling of kernels is in it.
        batches: For each message of pulses, its last pulse's time and when it was sent.
        wall_s: From sending the first pulse to the processor's exit, with its files written.
        late_s: How far the sender was behind its schedule at the last pulse.
        memory: Pairs of the seconds of flight sent and the megabytes that all the processes held.
    """

    ready_s: float = 0.0
    batches: list[tuple[int, float]] = field(default_factory=list)
    flown_s: float = 0.0
    wall_s: float = 0.0
    late_s: float = 0.0
    products: list[ReceivedProduct] = field(default_factory=list)
    memory: list[tuple[float, float]] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)

    @property
    def real_time_factor(self) -> float:
        return self.summary["data_s"] / self.wall_s

    @property
    def peak_mb(self) -> float:
        return max(megabytes for _, megabytes in self.memory)

    @property
    def cpu_per_pulse_us(self) -> float:
        """Of all the processor's processes, from the first pulse to the last product."""
        return self.per_pulse_us(self.summary["cpu_s"])

    def per_pulse_us(self, seconds: float) -> float:
        return 1e6 * seconds / self.summary["pulses_received"]

    def sent_s(self, t_ns: Sequence[int]) -> np.ndarray:
        """When the pulses at some times were sent."""
        last_ns, sent_s = map(np.array, zip(*self.batches, strict=True))
        return sent_s[np.minimum(np.searchsorted(last_ns, t_ns), len(sent_s) - 1)]


def fly(
    messages: Iterable[ScheduledMessage],
    flags: Sequence[str],
    real_time_factor: float | None = None,
    sample_memory: bool = False,
    *,
    consume: bool = False,
    program: Sequence[str] = tuple(python("onboard", "run")),
) -> ObservedRun:
    """Send a flight to a new processor, over TCP on the loopback.

    Args:
        real_time_factor: Send live, so many times faster than it was flown, and consume the products.
            None is lossless, as fast as the processor takes them.
        sample_memory: Also sample the memory, which takes some CPU time.
        consume: Consume the products of a lossless run too.
        program: The command, without its flags.
    """
    run = ObservedRun()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="onboard-")))
        context = stack.enter_context(zmq.Context())
        source = stack.enter_context(context.socket(zmq.XPUB))
        source.linger, source.sndtimeo = 0, _POLL_MS
        # Live, only the processor drops, and counts it. A full queue here would lose fixes or the `end`.
        source.sndhwm = _QUEUED_MESSAGES if real_time_factor is None else 0
        source.setsockopt(zmq.XPUB_NODROP, real_time_factor is None)
        port = source.bind_to_random_port("tcp://127.0.0.1")
        # The idle timeout ends a processor whose benchmark has been killed.
        flags = [*flags, "--source", f"tcp://127.0.0.1:{port}", "--idle-timeout", str(_SILENCE_S)]
        if consume or real_time_factor is not None:
            flags += ["--publish", f"ipc://{folder}/products"]
            consumer = stack.enter_context(context.socket(zmq.SUB))
            consumer.linger, consumer.reconnect_ivl = 0, 10
            for topic in _CONSUMED:
                consumer.subscribe(topic)
            consumer.connect(flags[-1])
            stack.enter_context(_repeating(lambda: _consume(consumer, run)))
        began_s = time.perf_counter()
        processor = stack.enter_context(_processor([*program, *flags], folder))
        while not source.poll(_POLL_MS):
            _check(processor, folder)
        run.ready_s = time.perf_counter() - began_s
        with ExitStack() as flight:
            if sample_memory:
                flight.enter_context(_repeating(lambda: _sample_memory(processor.pid, run)))
            _send(source, messages, real_time_factor, run, lambda: _check(processor, folder))
            processor.wait()
            run.wall_s = time.perf_counter() - run.batches[0][1]
        if processor.returncode:
            _check(processor, folder)
        run.summary = json.loads((folder / "out" / "summary.json").read_text(encoding="utf-8"))
    return run


@contextmanager
def _processor(arguments: Sequence[str], folder: Path) -> Iterator[subprocess.Popen[bytes]]:
    command = [*arguments, "--out", str(folder / "out"), "--quiet"]
    with (folder / "log").open("wb") as log, subprocess.Popen(command, stdout=log, stderr=log) as processor:
        try:
            yield processor
        finally:
            processor.terminate()
            with suppress(subprocess.TimeoutExpired):
                processor.wait(_STOPPING_S)
            processor.kill()


def _check(processor: subprocess.Popen[bytes], folder: Path) -> None:
    if (status := processor.poll()) is not None:
        log = (folder / "log").read_text(encoding="utf-8", errors="replace")
        raise OnboardError(f"`onboard run` failed: {last_line(log, status)}")


def _send(
    source: zmq.Socket,
    messages: Iterable[ScheduledMessage],
    real_time_factor: float | None,
    run: ObservedRun,
    check: Callable[[], None],
) -> None:
    zero_s = None
    for message in messages:
        if real_time_factor is not None:
            zero_s = zero_s or time.perf_counter() - message.due_s / real_time_factor
            if (early_s := zero_s + message.due_s / real_time_factor - time.perf_counter()) > 0:
                time.sleep(early_s)
            if message.last_pulse_ns:
                run.late_s = max(-early_s, 0.0)
        more = {"lossless": real_time_factor is None} if message.topic == b"radar" else {}
        sent_s, frames = time.perf_counter(), message.frames(**more, sent_ns=time.time_ns())
        while True:
            with suppress(zmq.Again):
                source.send_multipart(frames, copy=False)
                break
            check()
        if message.last_pulse_ns:
            run.batches.append((message.last_pulse_ns, sent_s))
            run.flown_s = message.due_s
        elif message.topic == b"radar":
            check()


@contextmanager
def _repeating(step: Callable[[], None]) -> Iterator[None]:
    """Call `step` again and again in a thread."""
    over = threading.Event()

    def repeat() -> None:
        while not over.is_set():
            step()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


def _consume(consumer: zmq.Socket, run: ObservedRun) -> None:
    if consumer.poll(_POLL_MS):
        topic, header, *_ = consumer.recv_multipart()
        run.products.append(ReceivedProduct(time.perf_counter(), topic, msgspec.msgpack.decode(header)))


def _sample_memory(pid: int, run: ObservedRun) -> None:
    """By proportional set size, which counts a shared page once."""
    with suppress(psutil.NoSuchProcess):
        main = psutil.Process(pid)
        size_mb = pss_mb([main, *main.children(recursive=True)])
        run.memory.append((run.flown_s, size_mb))
    time.sleep(_MEMORY_INTERVAL_S)
