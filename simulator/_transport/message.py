"""One message of the wire protocol."""

from typing import Any, NamedTuple

import msgpack
import numpy as np

WIRE_VERSION = 1


class Message(NamedTuple):
    """Only `pulses` has an array, (pulses, samples). For "ci16" it has a third axis, of I and Q.

    Several receivers are an axis after the pulses.
    """

    topic: str
    header: dict[str, Any]
    array: np.ndarray | None

    def frames(self) -> list[Any]:
        """The message as ZeroMQ frames."""
        frames = [self.topic.encode(), msgpack.packb(self.header)]
        return frames if self.array is None else [*frames, self.array.data.cast("B")]


TimedMessage = tuple[float, Message]  # with the time at which it is due, in seconds from the first pulse


class UnstampedMessage(NamedTuple):
    """A message before it is numbered and stamped. Times count from the first pulse."""

    due_s: float
    topic: str
    time_ns: int
    keys: dict[str, Any]
    array: np.ndarray | None = None
