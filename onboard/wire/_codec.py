"""Messages to ZeroMQ frames and back. Whatever `decode` returns is safe to process."""

import math
import re
from collections.abc import Collection, Sequence
from functools import cache
from typing import Annotated, Any

import msgspec
import numpy as np

from onboard._errors import OnboardError
from onboard.wire import _messages as m
from onboard.wire._topics import TOPICS

_decoder = cache(msgspec.msgpack.Decoder)
_ENCODER = msgspec.msgpack.Encoder(enc_hook=lambda value: value.tolist())
_TIME_OUT_OF_RANGE = re.compile(r"Expected `int` [<>]= \d+ - at `\$\.(?:t_ns|pulse_t_ns\[(\d+)\])`")
_YEAR_NS = 31_556_952 * m.SECOND_NS


class WireError(OnboardError):
    """A message that breaks the protocol."""


class _Envelope(msgspec.Struct):
    v: int
    seq: msgspec.Raw = msgspec.field(default_factory=msgspec.Raw)  # another version may have none


class _ArrayLayout(msgspec.Struct):
    """The keys that describe the third frame of a user's own topic."""

    dtype: Annotated[str, msgspec.Meta(pattern=r"^[<>|][biufc][0-9]{1,2}$")]
    shape: Annotated[tuple[Annotated[int, msgspec.Meta(ge=0)], ...], msgspec.Meta(max_length=32)]


class _Times(msgspec.Struct):
    t_ns: int = 0
    pulse_t_ns: list[int] = []


_ENVELOPE = msgspec.msgpack.Decoder(_Envelope)


def encode(message: m.Message) -> list[Any]:
    """The frames of a message: topic, map and, for some topics, the array, which is not copied.

    Raises:
        WireError: if a value has no msgpack form, or the array is not of the type that its topic takes.
    """
    fields = msgspec.structs.asdict(message)
    array = fields.pop("array", None)
    standard = message.topic in TOPICS
    as_nil = message._sent_as_nil if standard else fields.keys() - m.Product.__struct_fields__
    kept = {key: value for key, value in fields.items() if value is not None or key in as_nil}
    try:
        if array is not None and not standard:
            if clashes := kept.keys() & _ArrayLayout.__struct_fields__:
                raise WireError(f"{message.topic}: the key {min(clashes)} describes the array; rename yours")
            array = np.asarray(array)
            kept |= {"dtype": array.dtype.str, "shape": array.shape}
        frames = [message.topic.encode(), _ENCODER.encode(kept)]
    except (AttributeError, OverflowError, TypeError, ValueError) as error:
        raise WireError(f"{message.topic}: a value has no msgpack form: {error}") from None
    if array is None:
        return frames
    array = np.ascontiguousarray(array)
    if array.dtype.str not in message._array_form()[0] if standard else array.dtype.kind not in "biufc":
        form = getattr(message, "format", message.topic)
        raise WireError(f"{message.topic}: an array of {array.dtype} is not of the format {form}")
    return [*frames, array.reshape(-1).view(np.uint8).data]


def decode(frames: Sequence[Any], only: Collection[type[m.Message]] | None = None) -> m.Message | None:
    """The message in some frames (bytes, or any buffers), whose array shares their memory.

    Returns None for a topic that is unknown, or not among the classes in `only`. A class there may
    also be that of a user's own topic.

    Raises:
        WireError: naming the topic and the cause.
    """
    topic = bytes(frames[0]).decode("latin-1") if frames else ""
    if topic in TOPICS:
        kind: type[m.Message] | None = TOPICS[topic].message
    else:
        kind = next((each for each in only or () if getattr(each, "topic", None) == topic), None)
    if kind is None or (only is not None and kind not in only):
        return None
    try:
        return _decode(kind, frames)
    except (msgspec.DecodeError, TypeError, ValueError) as error:
        cause = _wrong_date(str(error), frames) or shortened(str(error))
        raise WireError(f"{kind.topic}: {cause}") from None
    except RecursionError:
        raise WireError(f"{kind.topic}: the map is nested too deeply") from None


def shortened(complaint: str) -> str:
    """The decoder's complaint may quote a value of any length, and with any characters."""
    text = complaint if len(complaint) < 200 else f"{complaint[:100]} ... {complaint[-60:]}"
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _wrong_date(cause: str, frames: Sequence[Any]) -> str | None:
    """If the decoder's complaint is that a time is out of range, one that gives the year instead."""
    if not (found := _TIME_OUT_OF_RANGE.fullmatch(cause)):
        return None
    try:
        times = _decoder(_Times).decode(frames[1])
        value = times.t_ns if found[1] is None else times.pulse_t_ns[int(found[1])]
    except (msgspec.DecodeError, IndexError, RecursionError):  # more is wrong further on
        return None
    year = 1970 + value // _YEAR_NS
    return (
        f"its date is in the year {year}, but must lie between 1970 and 2116: "
        "set the clock, and count nanoseconds since 1970"
    )


def _decode(kind: type[m.Message], frames: Sequence[Any]) -> m.Message:
    if len(frames) < 2:
        raise ValueError("the frame with the map is missing")
    if memoryview(frames[1]).nbytes > m.MAX_MAP_BYTES:
        raise ValueError(f"the map is over the limit of {m.MAX_MAP_BYTES} bytes")
    envelope = _ENVELOPE.decode(frames[1])
    if not 1 <= envelope.v <= m.VERSION:
        raise ValueError(f"the message is of version {envelope.v}, and this reader knows up to {m.VERSION}")
    if not envelope.seq:
        raise ValueError("Object missing required field `seq`")
    expected = 3 if "array" in kind.__struct_fields__ else 2
    if len(frames) != expected and (kind.topic in TOPICS or len(frames) > expected):
        raise ValueError(f"expected {expected} frames, got {len(frames)}")
    if kind.topic not in TOPICS:
        return _decode_own(kind, frames)
    message = _decoder(kind).decode(frames[1])
    if expected == 3:
        dtypes, shape = message._array_form()
        message.array = _array(frames[2], dtypes[0], shape)
    message._validate()
    return message


def _decode_own(kind: type[m.Message], frames: Sequence[Any]) -> m.Message:
    """A user's topic. Its array joins the keys first, since the class may require it."""
    keys = _decoder(dict[str, Any]).decode(frames[1])
    keys.pop("array", None)
    if len(frames) == 3:
        layout = msgspec.convert(keys, _ArrayLayout)
        keys["array"] = _array(frames[2], layout.dtype, layout.shape)
    return msgspec.convert(keys, kind, builtin_types=[bytes])


def _array(frame: Any, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    size, wanted = memoryview(frame).nbytes, math.prod(shape) * np.dtype(dtype).itemsize
    if size > m.MAX_ARRAY_BYTES:
        raise ValueError(f"the array is over the limit of {m.MAX_ARRAY_BYTES} bytes")
    if size != wanted:
        raise ValueError(f"the array has {size} bytes, but the map describes {wanted}")
    array = np.frombuffer(frame, dtype).reshape(shape)
    return array if array.flags.aligned else array.copy()
