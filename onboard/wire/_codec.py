"""Messages to ZeroMQ frames and back. Whatever `decode` returns is safe to process."""

import math
import operator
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
# An array is decoded as the first.
_PULSE_TYPES = {"ci16": ("<i2",), "cf32": ("<f4", "<c8")}
_SENT_AS_NIL = {"pitch_deg", "yaw_deg", "vel_enu_mps"}
# Beyond this a float sample's power overflows float32 in a Doppler spectrum.
_LARGEST_SAMPLE = 1e12


class WireError(OnboardError):
    """A message that breaks the protocol."""


class _Envelope(msgspec.Struct):
    v: int
    seq: msgspec.Raw = msgspec.field(default_factory=msgspec.Raw)  # another version may have none


class _ArrayLayout(msgspec.Struct):
    """The keys that describe the third frame of a user's own topic."""

    dtype: Annotated[str, msgspec.Meta(pattern=r"^[<>|][biufc][0-9]{1,2}$")]
    shape: tuple[Annotated[int, msgspec.Meta(ge=0)], ...]


_ENVELOPE = msgspec.msgpack.Decoder(_Envelope)


def encode(message: m.Message) -> list[Any]:
    """The frames of a message: topic, map and, for some topics, the array, which is not copied.

    Raises:
        WireError: if a value has no msgpack form, or the array is not of the type that its topic takes.
    """
    fields = msgspec.structs.asdict(message)
    array = fields.pop("array", None)
    standard = message.topic in TOPICS
    as_nil = _SENT_AS_NIL if standard else fields.keys() - m.Product.__struct_fields__
    kept = {key: value for key, value in fields.items() if value is not None or key in as_nil}
    if array is not None and not standard:
        array = np.asarray(array)
        kept |= {"dtype": array.dtype.str, "shape": array.shape}
    try:
        frames = [message.topic.encode(), _ENCODER.encode(kept)]
    except (AttributeError, OverflowError, TypeError, ValueError) as error:
        raise WireError(f"{message.topic}: a value has no msgpack form: {error}") from None
    if array is None:
        return frames
    array = np.ascontiguousarray(array)
    if array.dtype.str not in _array_types(message) if standard else array.dtype.kind not in "biufc":
        form = getattr(message, "format", message.topic)
        raise WireError(f"{message.topic}: an array of {array.dtype} is not of the format {form}")
    return [*frames, array.reshape(-1).view(np.uint8).data]


def _array_types(message: m.Message) -> tuple[str, ...]:
    if isinstance(message, m.Pulses):
        return _PULSE_TYPES.get(message.format, ())
    return TOPICS[message.topic].array_types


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
        cause = str(error)  # which may quote a value of any length
        cause = cause if len(cause) < 200 else f"{cause[:100]} ... {cause[-60:]}"
        raise WireError(f"{kind.topic}: {cause}") from None
    except RecursionError:
        raise WireError(f"{kind.topic}: the map is nested too deeply") from None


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
    message = _decoder(kind).decode(frames[1])
    if kind.topic not in TOPICS:
        if len(frames) == 3:
            layout = _decoder(_ArrayLayout).decode(frames[1])
            message.array = _array(frames[2], layout.dtype, layout.shape)
    elif isinstance(message, m.Pulses):
        message.array = _array(
            frames[2], _array_types(message)[0], (len(message.pulse_t_ns), message.samples, 2)
        )
        _check_pulses(message)
    elif isinstance(message, m.Lines):
        message.array = _array(frames[2], _array_types(message)[0], (message.lines, message.pixels))
    elif isinstance(message, m.Tap):
        message.array = _array(frames[2], _array_types(message)[0], tuple(message.shape))
    elif isinstance(message, m.Radar):
        _check_waveform(message)
    return message


def _array(frame: Any, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    size, wanted = memoryview(frame).nbytes, math.prod(shape) * np.dtype(dtype).itemsize
    if size > m.MAX_ARRAY_BYTES:
        raise ValueError(f"the array is over the limit of {m.MAX_ARRAY_BYTES} bytes")
    if size != wanted:
        raise ValueError(f"the array has {size} bytes, but the map describes {wanted}")
    array = np.frombuffer(frame, dtype).reshape(shape)
    return array if array.flags.aligned else array.copy()


def _check_pulses(pulses: m.Pulses) -> None:
    times = pulses.pulse_t_ns
    for key in ("delay_s", "attenuation_db", "shift", "channel"):
        value = getattr(pulses, key)
        if isinstance(value, list) and len(value) != len(times):
            raise ValueError(f"{key} has {len(value)} values for {len(times)} pulses")
    if pulses.t_ns != times[0]:
        raise ValueError("t_ns is not the first of pulse_t_ns")
    if not all(map(operator.lt, times, times[1:])):
        raise ValueError("pulse_t_ns does not rise from pulse to pulse")
    if pulses.format == "cf32" and not _sound(pulses.array):
        raise ValueError(f"a sample is NaN, infinite or over {_LARGEST_SAMPLE:g}")


def _check_waveform(radar: m.Radar) -> None:
    waveform, length = radar.waveform, 0.0
    if isinstance(waveform, m.BinaryPhase):
        if not set(waveform.chips) <= {-1, 1}:
            raise ValueError("waveform.chips must all be +1 or -1")
        length = len(waveform.chips) / waveform.chip_rate_hz * radar.sample_rate_hz
    elif isinstance(waveform, m.Lfm):
        length = waveform.duration_s * radar.sample_rate_hz
    elif isinstance(waveform, m.Replica):
        if len(waveform.samples) % 8:
            raise ValueError("waveform.samples must be whole cf32 samples, of 8 bytes each")
        samples = np.frombuffer(waveform.samples, "<f4")
        if not (_sound(samples) and samples.any()):
            raise ValueError("waveform.samples must be finite and not all zero")
    if length > m.MAX_SAMPLES:
        raise ValueError(f"the waveform lasts {length:.0f} samples, over the limit of {m.MAX_SAMPLES}")


def _sound(samples: np.ndarray) -> bool:
    return bool(samples.min() >= -_LARGEST_SAMPLE and samples.max() <= _LARGEST_SAMPLE)
