"""A live GNSS receiver, on a serial port or over TCP, as a front-end that sends only `gps`."""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import serial

from onboard import wire
from onboard._errors import OnboardError

_BAUDS = (9600, 38400, 115200, 4800, 57600, 19200, 230400, 460800, 921600)
_SILENCE_S = 5.0
_BAUD_TRIAL_S = 2.5
# Any sentence, or UBX of the navigation class, shows that the speed is right.
_INTELLIGIBLE = re.compile(rb"\$[A-Z]{4,6},[ -~]{0,200}\*[0-9A-Fa-f]{2}|\xb5\x62\x01")


def check(receiver: str) -> None:
    """Refuse a `--gps` that cannot work. A TCP receiver may still come up later."""
    address, _ = _parse(receiver)
    if "://" in address or re.fullmatch(r"COM\d+", address, re.IGNORECASE):
        return
    if not Path(address).exists():
        raise OnboardError(
            f"--gps {receiver}: there is no such device; give DEVICE[:BAUD] or tcp://HOST:PORT"
        )
    if Path(address).is_file() or Path(address).is_dir():
        raise OnboardError(f"--gps {receiver} is not a device; a log goes with `onboard replay --navigation`")
    if not os.access(address, os.R_OK | os.W_OK):
        raise OnboardError(f"--gps {receiver}: permission denied; join the group that owns it, often dialout")


def command(receiver: str, endpoint: str, geoid_offset_m: float | None = None) -> list[str]:
    """The command line of a child of this process that publishes the receiver's fixes at `endpoint`."""
    geoid = [str(geoid_offset_m)] if geoid_offset_m else []
    return [sys.executable, "-m", "onboard._sources.gnss", str(os.getpid()), receiver, endpoint, *geoid]


def _parse(receiver: str) -> tuple[str, int | None]:
    """pyserial's name for it, and the speed if one is given."""
    if "://" in receiver:
        match = re.fullmatch(r"tcp://(.+):(\d{1,5})", receiver)
        if not match or not 0 < int(match[2]) < 65_536:
            raise OnboardError(f"--gps {receiver}: a receiver on the network is written tcp://HOST:PORT")
        return f"socket://{match[1]}:{match[2]}", _BAUDS[0]
    # Names under /dev/serial/by-path have colons of their own.
    if (match := re.fullmatch(r"(.+):([1-9]\d{2,6})", receiver)) and not os.path.lexists(receiver):
        return match[1], int(match[2])
    return receiver, None


def fixes(receiver: str, geoid_offset_m: float | None, say: Callable[[str], None]) -> Iterator[wire.Gps]:
    """Fixes for ever, through unplugging and reconnecting. `say` is told when they stop and start."""
    from onboard._sources.fixes import FixReader

    reader = FixReader(time.time_ns, geoid_offset_m, say, date_wait_s=2.5)
    fixed_s, state = time.monotonic(), ""
    for data in _bytes(receiver):
        was = state
        if isinstance(data, OSError):
            state = f"cannot be read ({data}); trying again"
        else:
            for fix in reader.feed(data):
                fixed_s, state = time.monotonic(), "has a fix"
                reader.skipped.clear()
                yield fix
            if time.monotonic() - fixed_s > _SILENCE_S and not state.startswith("gives no fix"):
                causes = [cause for cause, count in reader.skipped.most_common(1) if count]
                state = f"gives no fix: {causes[0] if causes else 'no GGA or NAV-PVT comes; check its speed'}"
        if state != was:
            say(f"the receiver {receiver} {state}")


def _bytes(receiver: str) -> Iterator[bytes | OSError]:
    address, baud = _parse(receiver)
    while True:
        try:
            with serial.serial_for_url(address, baud or _BAUDS[0], timeout=0.02) as port:
                yield from _read(port, hunt=baud is None)
        except (OSError, ValueError) as error:
            yield OSError(error)
        time.sleep(0.5)


def _read(port: Any, hunt: bool) -> Iterator[bytes]:
    """Without a given speed, try the usual ones until the bytes make sense."""
    heard_s = trial_s = time.monotonic()
    recent = b""
    while True:
        data = port.read(4096)
        yield data
        now_s = time.monotonic()
        heard_s = now_s if data else heard_s
        # A cable pulled out of a network receiver closes nothing.
        if now_s - heard_s > 2 * _SILENCE_S and port.port.startswith("socket"):
            return
        if hunt:
            recent = recent[-256:] + data
            hunt = not _INTELLIGIBLE.search(recent)
            if hunt and recent and now_s - trial_s > _BAUD_TRIAL_S:
                port.baudrate = _BAUDS[(_BAUDS.index(port.baudrate) + 1) % len(_BAUDS)]
                trial_s, recent = now_s, b""


def _publish(receiver: str, endpoint: str, geoid_offset_m: str | None = None) -> None:
    import zmq

    from onboard._sources.child import say

    socket = zmq.Context().socket(zmq.PUB)
    socket.linger = 0
    socket.bind(endpoint)
    for seq, fix in enumerate(fixes(receiver, float(geoid_offset_m) if geoid_offset_m else None, say)):
        fix.seq, fix.sent_ns = seq, time.time_ns()
        socket.send_multipart(wire.encode(fix))


if __name__ == "__main__":
    from onboard._sources.child import run_as_child

    run_as_child(lambda: _publish(*sys.argv[2:]), int(sys.argv[1]))
