"""Blocks as bytes, for links and recordings: a msgpack header, and the samples apart from it."""

from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from onboard.pipeline._blocks import AnyBlock, RawBlock


def _store(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return value.dtype.str, value.shape, value.tobytes()


def _restore(_: type, stored: Any) -> np.ndarray:
    dtype, shape, content = stored
    return np.frombuffer(content, dtype).reshape(shape)


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_store)
_DECODER = msgspec.msgpack.Decoder(AnyBlock, dec_hook=_restore)


def pack(block: AnyBlock) -> bytes:
    """All of a block but its samples."""
    if isinstance(block, RawBlock):  # a batch of no pulses stays, to tell the samples' type
        return _ENCODER.encode(block.replace(batches=[batch[:, :0] for batch in block.batches[:1]]))
    return _ENCODER.encode(block.replace(data=None))


def samples_of(block: AnyBlock, allocate: Callable[[tuple[int, ...], Any], np.ndarray] = np.empty) -> Any:
    """The array that `pack` leaves out. Raw pulses are gathered into memory from `allocate`."""
    if not isinstance(block, RawBlock):
        return block.data
    if not block.batches:
        return np.empty(0, np.uint8)
    first, pulses = block.batches[0], sum(batch.shape[1] for batch in block.batches)
    return np.concatenate(block.batches, 1, allocate((len(first), pulses, *first.shape[2:]), first.dtype))


def unpack(header: Any, samples: Any) -> AnyBlock:
    """The block that `pack` described, over any buffer that holds its samples."""
    block = _DECODER.decode(header)
    if isinstance(block, RawBlock):
        batches = [_array(samples, each.dtype, (len(each), -1, *each.shape[2:])) for each in block.batches]
        return block.replace(batches=batches)
    sensor = block.sensor
    return block.replace(data=_array(samples, "<c8", (len(sensor.receivers_m), block.rows, sensor.gates)))


def _array(samples: Any, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.frombuffer(samples, dtype).reshape(shape)
    return array if array.flags.aligned else array.copy()
