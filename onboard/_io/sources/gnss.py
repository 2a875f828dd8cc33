"""A live GNSS receiver or autopilot, on a serial port, over TCP or UDP or through gpsd, as a front-end.

A receiver gives `gps`, and an autopilot's MAVLink gives `orientation` too.
"""

import os
import re
import socket
import sys
import termios
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import serial
import zmq

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.navigation_logs import mavlink
from onboard._io.sources.child import run_as_child
from onboard._io.sources.source import numbered

_BAUDS = (9600, 38400, 115200, 4800, 57600, 19200, 230400, 460800, 921600)
_SILENCE_S, _CONNECT_TIMEOUT_S, _READ_TIMEOUT_S = 5.0, 2.0, 0.1
# gpsd greets a client, and then says nothing until it is asked to.
_GPSD_GREETING = re.compile(rb'\s*\{"class": ?"VERSION"')
_GPSD_WATCH = b'?WATCH={"enable":true,"json":true};\n'
_HAS_FIX = "has a fix"
_QUEUED_FIXES = 10_000
_BAUD_TRIAL_S = 2.5
# Any sentence, UBX of the navigation class or an autopilot's heartbeat shows that the speed is right.
_INTELLIGIBLE = re.compile(rb"\$[A-Z]{4,6},[ -~]{0,200}\*[0-9A-Fa-f]{2}|\xb5\x62\x01")
_NETWORK = re.compile(r"(tcp|udp)://(.+):(\d{1,5})")


def check(receiver: str) -> None:
    """Refuse a `--gps` that cannot work. A TCP receiver may still come up later."""
    if "://" in receiver:
        _host_and_port(receiver)
        return
    address, _ = _device_and_baud(receiver)
    if not Path(address).exists():
        raise OnboardError(
            f"--gps {receiver}: there is no such device; give DEVICE[:BAUD], tcp://HOST:PORT or "
            "udp://HOST:PORT"
        )
    if Path(address).is_file() or Path(address).is_dir():
        raise OnboardError(f"--gps {receiver} is not a device; a log goes with `onboard replay --navigation`")
    if not os.access(address, os.R_OK | os.W_OK):
        raise OnboardError(f"--gps {receiver}: permission denied; join the group that owns it, often dialout")


def command(receiver: str, endpoint: str, geoid_offset_m: float | None = None) -> list[str]:
    """The command line of a child of this process that publishes the receiver's fixes at `endpoint`."""
    geoid = [str(geoid_offset_m)] if geoid_offset_m else []
    return [sys.executable, "-m", "onboard._io.sources.gnss", str(os.getpid()), receiver, endpoint, *geoid]


def _host_and_port(receiver: str) -> tuple[str, int]:
    match = _NETWORK.fullmatch(receiver)
    if not match or not 0 < int(match[3]) < 65_536:
        raise OnboardError(
            f"--gps {receiver}: write tcp://HOST:PORT to connect, or udp://HOST:PORT to listen"
        )
    return match[2].strip("[]"), int(match[3])


def _device_and_baud(receiver: str) -> tuple[str, int | None]:
    # Names under /dev/serial/by-path have colons of their own.
    if (match := re.fullmatch(r"(.+):([1-9]\d{2,6})", receiver)) and not os.path.lexists(receiver):
        return match[1], int(match[2])
    return receiver, None


def fixes(
    receiver: str,
    geoid_offset_m: float | None,
    report: Callable[[str], None],
    warn: Callable[[str], None] | None = None,
) -> Iterator[mavlink.Reading]:
    """Fixes, and an autopilot's orientations, for ever, through unplugging and reconnecting.

    `report` is told when they start. `warn`, or else `report`, is told why they stop and of each assumption.
    """
    from onboard._io.navigation_logs.fixes import FixReader

    warn = warn or report
    reader = FixReader(time.time_ns, geoid_offset_m, warn, date_wait_s=2.5)
    autopilot = mavlink.MavlinkReader(time.time_ns, geoid_offset_m, warn) if mavlink.is_installed() else None
    fixed_s, state, heard, is_autopilot = time.monotonic(), "", b"", False
    for data in _bytes(receiver):
        was = state
        if isinstance(data, OSError):
            state = f"cannot be read ({data}); trying again"
        else:
            is_autopilot |= bool(
                mavlink.HEARTBEAT.search(heard[-32:] + data) or (autopilot and autopilot.heard)
            )
            heard = (heard + data)[-512:]
            readings = list(autopilot.feed(data)) if autopilot else []
            # MAVLink may carry a receiver's own bytes inside it.
            for reading in readings if autopilot and autopilot.heard else reader.feed(data):
                if isinstance(reading, wire.Gps):
                    fixed_s, state, heard = time.monotonic(), _HAS_FIX, b""
                    reader.skipped.clear()
                yield reading
            if time.monotonic() - fixed_s > _SILENCE_S and not state.startswith("gives no fix"):
                causes = [cause for cause, count in reader.skipped.most_common(1) if count]
                state = f"gives no fix: {causes[0] if causes else _advice(receiver, heard, is_autopilot)}"
        if state != was:
            (report if state == _HAS_FIX else warn)(f"the receiver {receiver} {state}")


def _advice(receiver: str, heard: bytes, is_autopilot: bool) -> str:
    """For a receiver that has sent no message of a fix. `heard` is the last that it did send."""
    if b'"class"' in heard:
        return "gpsd answers but reports no position; check that it has a device, as with gpspipe -w"
    if not heard:
        return "it sends nothing; check its power, its cable and that its output is on"
    if is_autopilot and not mavlink.is_installed():
        return f"it speaks MAVLink, which needs pymavlink: {mavlink.EXTRA}"
    if is_autopilot:
        return f"it speaks MAVLink but has no position; wait for its 3-D fix, and {mavlink.STREAMS}"
    if "://" in receiver or _INTELLIGIBLE.search(heard):
        return "no GGA or NAV-PVT comes; turn one of them on, and check that this is the receiver's port"
    return "no GGA or NAV-PVT comes; check its speed"


def _bytes(receiver: str) -> Iterator[bytes | OSError]:
    """What comes, as soon as it does; nothing, after a short wait; or why it cannot be read."""
    read = {"tcp": _from_connection, "udp": _from_datagrams}.get(receiver.partition("://")[0], _from_port)
    while True:
        try:
            yield from read(receiver)
        except (OSError, ValueError, termios.error) as error:  # pyserial lets the last through
            yield OSError(error)
        time.sleep(0.5)


def _from_datagrams(receiver: str) -> Iterator[bytes]:
    family, kind, *_, address = socket.getaddrinfo(*_host_and_port(receiver), type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, kind) as listener:
        listener.bind(address)
        listener.settimeout(_READ_TIMEOUT_S)
        while True:
            try:
                yield listener.recv(1 << 16)
            except TimeoutError:
                yield b""


def _from_connection(receiver: str) -> Iterator[bytes]:
    # pyserial's own socket:// throws away the first bytes of a connection, and the last.
    with socket.create_connection(_host_and_port(receiver), _CONNECT_TIMEOUT_S) as connection:
        connection.settimeout(_READ_TIMEOUT_S)
        heard_s, opening = time.monotonic(), b""
        # A network receiver that loses its cable or its power closes nothing.
        while time.monotonic() - heard_s < _SILENCE_S:
            try:
                data = connection.recv(4096)
            except TimeoutError:
                yield b""
                continue
            if not data:
                raise OSError("it closed the connection")
            if len(opening) < 64 and not _GPSD_GREETING.match(opening):
                opening += data
                if _GPSD_GREETING.match(opening):
                    connection.sendall(_GPSD_WATCH)
            yield data
            heard_s = time.monotonic()


def _from_port(receiver: str) -> Iterator[bytes]:
    """Without a given speed, try the usual ones until the bytes make sense."""
    device, baud = _device_and_baud(receiver)
    detecting, trial_s, recent = baud is None, time.monotonic(), b""
    with serial.Serial(device, baud or _BAUDS[0], timeout=_READ_TIMEOUT_S) as port:
        while True:
            data = port.read(port.in_waiting or 1)
            yield data
            if detecting:
                recent = recent[-256:] + data
                detecting = not (_INTELLIGIBLE.search(recent) or mavlink.HEARTBEAT.search(recent))
            if detecting and recent and time.monotonic() - trial_s > _BAUD_TRIAL_S:
                port.baudrate = _BAUDS[(_BAUDS.index(port.baudrate) + 1) % len(_BAUDS)]
                trial_s, recent = time.monotonic(), b""


def _publish(receiver: str, endpoint: str, geoid_offset_m: str | None = None) -> None:
    report = partial(print, flush=True)  # the parent logs each line
    warn = partial(report, file=sys.stderr)  # and raises each of these as an alert
    publisher = zmq.Context().socket(zmq.XPUB)
    publisher.linger, publisher.sndhwm = 0, _QUEUED_FIXES
    publisher.bind(endpoint)
    publisher.recv()  # the processor is ready, so no fix is read only to be lost
    typed_m = float(geoid_offset_m) if geoid_offset_m else None
    for message in numbered(fixes(receiver, typed_m, report, warn)):
        message.sent_ns = time.time_ns()
        publisher.send_multipart(wire.encode(message))


if __name__ == "__main__":
    run_as_child(lambda: _publish(*sys.argv[2:]), int(sys.argv[1]))
