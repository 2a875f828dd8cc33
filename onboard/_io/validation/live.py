"""The report on a front-end that is sending."""

import statistics
import time
from collections import deque
from collections.abc import Callable

import zmq
from zmq.utils.monitor import recv_monitor_message

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.validation.findings import StreamReport
from onboard._io.validation.stream import StreamValidator
from onboard._settings import Settings
from onboard.wire._messages import MAX_ARRAY_BYTES, SECOND_NS


def listen(
    socket: zmq.Socket,
    connect: Callable[[], None],
    endpoint: str,
    duration_s: float,
    wait_s: float,
    settings: Settings,
) -> StreamReport:
    """Connect a SUB socket, and check what comes for `duration_s` after the first message, or until `end`."""
    # Twice the limit, so that a frame somewhat over it is read and named instead of cutting the link.
    socket.maxmsgsize = 2 * MAX_ARRAY_BYTES
    socket.subscribe(b"")
    with socket.get_monitor_socket() as monitor:
        connect()
        heard = socket.poll(int(wait_s * 1000))
        validator, clocks = StreamValidator(settings), _ClockOffsets()
        deadline_s = time.monotonic() + duration_s
        try:
            while heard and not validator.ended and (left_s := deadline_s - time.monotonic()) > 0:
                if socket.poll(int(left_s * 1000) + 1):
                    frames = [frame.buffer for frame in socket.recv_multipart(copy=False)]
                    clocks.take(time.time_ns(), validator.take_frames(frames))
        except KeyboardInterrupt:
            pass  # report on what has come
        events = set()
        while monitor.poll(0):
            events.add(recv_monitor_message(monitor)["event"])
        socket.disable_monitor()
    if not heard:
        raise OnboardError(f"nothing came from {endpoint} in {wait_s:g} s: {_why_silent(events)}")
    report = validator.report(live=True)
    clocks.add_to(report)
    closed = "the link closed with no end: the front-end stopped, or sent a frame over 16 MiB"
    faults = [closed] if zmq.EVENT_DISCONNECTED in events and not validator.ended else []
    report.checks["the link stays open"] = faults
    report.faults += faults
    return report


def _why_silent(events: set[int]) -> str:
    if zmq.EVENT_CONNECTED not in events:
        return "nothing listens there; start the front-end, which must bind, and check the address"
    if zmq.EVENT_HANDSHAKE_SUCCEEDED not in events:
        return "something listens there, but it is not a ZeroMQ PUB or XPUB socket, or it wants other keys"
    if zmq.EVENT_DISCONNECTED in events:
        return "the front-end closed the link, is not PUB or XPUB, or began with a frame over 16 MiB"
    return "a front-end is connected but sends nothing; give it longer with --wait"


class _ClockOffsets:
    """The front-end's clocks against this machine's."""

    def __init__(self) -> None:
        self._lossless: bool | None = None
        self._data_s: deque[float] = deque(maxlen=2000)
        self._sent_s: deque[float] = deque(maxlen=2000)
        self._ends: list[tuple[int, int]] = []  # when the first and the last batch came, and their times

    def take(self, now_ns: int, message: wire.Message | None) -> None:
        if isinstance(message, wire.Radar):
            self._lossless = message.lossless
        if isinstance(message, wire.Pulses):
            self._data_s.append((message.pulse_t_ns[-1] - now_ns) / SECOND_NS)
            self._ends = [*self._ends[:1], (now_ns, message.pulse_t_ns[-1])]
        if message and message.sent_ns is not None:
            self._sent_s.append((message.sent_ns - now_ns) / SECOND_NS)

    def add_to(self, report: StreamReport) -> None:
        for name, key, offsets_s in (
            ("pulse clock", "pulse_clock_offset_s", self._data_s),
            ("sent_ns clock", "sent_clock_offset_s", self._sent_s),
        ):
            if offsets_s:
                report.figures[key] = offset_s = statistics.median(offsets_s)
                side = "ahead of" if offset_s > 0 else "behind"
                report.facts[name] = f"{abs(offset_s):,.4f} s {side} this machine's, transit included"
        if self._sent_s and not -1 < max(self._sent_s) < 0.01:
            report.warnings.append("sent_ns is off this machine's clock, so measured latencies will be too")
        if len(self._ends) == 2 and (wall_ns := self._ends[1][0] - self._ends[0][0]) > 0:
            report.figures["pace"] = pace = (self._ends[1][1] - self._ends[0][1]) / wall_ns
            mode = "waits for its reader (lossless)" if self._lossless else "never waits"
            report.facts["pace"] = f"{pace:.3g} times real time; it says that it {mode}"
            if pace > 1.5 and wall_ns > SECOND_NS and self._lossless is False:
                report.warnings.append(
                    "it sends faster than real time but is not lossless, so may lose pulses"
                )
