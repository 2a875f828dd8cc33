"""What browsers are sent, kept once for all of them."""

import struct
from collections import deque
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from onboard import wire
from onboard._json import to_json

_ENTRY_BYTES = 100  # what keeping a frame costs, beyond its content


def frame(kind: str, fields: dict[str, Any], power: np.ndarray | None = None) -> bytes:
    """A WebSocket message: the length of a JSON map, the map, then any power as 16-bit decibels.

    Those count hundredths from −300 dB, and 0 is no data.
    """
    header = to_json({"kind": kind, **fields})
    header += b" " * (len(header) % 2)
    content = struct.pack("<I", len(header)) + header
    if power is None:
        return content
    with np.errstate(divide="ignore", invalid="ignore"):
        hundredths = np.clip(1000 * np.log10(power) + 30_000.5, 1, 65_535)
    return content + np.fmax(hundredths, 0).astype("<u2").tobytes()


def unframe(content: bytes) -> tuple[dict[str, Any], np.ndarray]:
    """A frame's map, and its codes."""
    (size,) = struct.unpack_from("<I", content)
    return msgspec.json.decode(content[4 : 4 + size]), np.frombuffer(content, "<u2", offset=4 + size)


def to_power(codes: np.ndarray) -> np.ndarray:
    return np.where(codes, 10 ** (codes / 1000 - 30), np.nan)


class FrameQueue:
    """The latest frames of one kind, up to a size; always at least the last.

    A reader is only a position in it, so a slow one costs no memory: it misses what has gone.
    """

    def __init__(self, limit_bytes: int = 0) -> None:
        self._frames: deque[bytes] = deque()
        self._limit_bytes, self._end = limit_bytes, 0
        self.size_bytes = 0

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._frames)

    def add(self, content: bytes) -> None:
        self._frames.append(content)
        self._end += 1
        self.size_bytes += len(content) + _ENTRY_BYTES
        while self.size_bytes > self._limit_bytes and len(self._frames) > 1:
            self.size_bytes -= len(self._frames.popleft()) + _ENTRY_BYTES

    def clear(self) -> None:
        self._frames.clear()
        self.size_bytes = 0

    def read(self, position: int, most: int) -> tuple[list[bytes], int]:
        """Some frames from a position on, and the position after them."""
        start = max(position, self._end - len(self._frames))
        stop = min(start + most, self._end)
        return [self._frames[index - self._end] for index in range(start, stop)], stop


def attitude_fields(attitude: wire.Attitude) -> dict[str, Any]:
    names = ("pitch_deg", "yaw_deg", "squint_deg", "valid", "reason", "platform")
    return {"t_s": attitude.t_ns / 1e9, **{name: getattr(attitude, name) for name in names}}


def target_fields(target: wire.Target, shift_s: float) -> dict[str, Any]:
    """`shift_s` takes UTC to the time line."""
    return {**msgspec.structs.asdict(target), "t_s": target.t_ns / 1e9, "at_s": target.t_ns / 1e9 + shift_s}


def tap_frame(tap: wire.Tap) -> bytes:
    fields = {"view": tap.view, "t_s": tap.t_ns / 1e9, "shape": tap.shape, "labels": tap.labels}
    if tap.view in ("range_doppler", "real_beam"):
        return frame("tap", fields, tap.array)
    return frame("tap", {**fields, "values": tap.array})
