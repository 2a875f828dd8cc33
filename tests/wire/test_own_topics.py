"""Topics that a user's stage defines."""

from typing import Any

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard import wire
from tests.wire.test_codec import seeded, values


class Peak(wire.Product, kw_only=True):
    topic = "peak"
    range_m: float
    label: str | None = "none yet"
    gates: tuple[int, int] = (0, 0)
    tag: bytes = b""


class Spectrum(wire.Product, kw_only=True):
    topic = "spectrum"
    array: np.ndarray


class Mask(wire.Product, kw_only=True):
    topic = "mask"
    array: Any = None


class Shaped(Mask, kw_only=True):
    shape: str = "round"


OWN = (Peak, Spectrum, Mask)


def spectrum(content=bytes(24), **changes):
    keys = {"v": 1, "seq": 0, "t_ns": 5, "dtype": "<f4", "shape": [2, 3]} | changes
    kept = {key: value for key, value in keys.items() if value != "absent"}
    return [b"spectrum", msgpack.packb(kept), content]


def test_a_topic_is_read_only_by_those_who_name_its_class():
    frames = wire.encode(Peak(t_ns=np.int64(5), range_m=np.float32(1.5), label=None, gates=(3, 4), tag=b"x"))
    assert wire.decode(frames, OWN) == Peak(t_ns=5, range_m=1.5, label=None, gates=(3, 4), tag=b"x")
    assert wire.decode(frames) is None
    assert wire.decode(frames, [wire.Image, Mask]) is None
    assert wire.decode(wire.encode(wire.End(t_ns=0)), OWN) is None


@pytest.mark.parametrize("kind", [Spectrum, Mask])
@pytest.mark.parametrize(
    "array",
    [
        np.arange(6, dtype=np.complex64).reshape(2, 3).T,
        np.arange(5, dtype=">i2")[::2],
        np.array([True, False]),
        np.zeros((0, 4)),
        np.array(2.5),
    ],
    ids=["transposed", "big-endian", "bool", "empty", "scalar"],
)
def test_an_array_keeps_its_type_and_shape(kind, array):
    frames = wire.encode(kind(t_ns=5, array=array))
    keys = msgpack.unpackb(frames[1])
    assert (keys["dtype"], tuple(keys["shape"])) == (array.dtype.str, array.shape)
    np.testing.assert_array_equal(wire.decode(frames, OWN).array, array, strict=True)


def test_an_optional_array_may_be_absent_and_never_comes_from_the_map():
    assert wire.decode(wire.encode(Mask(t_ns=5)), OWN) == Mask(t_ns=5)
    forged = msgpack.packb({"v": 1, "seq": 0, "t_ns": 5, "array": "text"})
    assert wire.decode([b"mask", forged], OWN).array is None


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (spectrum()[:2], "missing required field `array`"),
        ([*spectrum(), b""], "expected 3 frames, got 4"),
        ([*wire.encode(Peak(t_ns=5, range_m=1)), b""], "expected 2 frames, got 3"),
        (wire.encode(Peak(t_ns=5, range_m="far")), "range_m"),
        (spectrum(v=2), "version 2"),
        (spectrum(bytes(23)), "the array has 23 bytes, but the map describes 24"),
        (spectrum(dtype="absent"), "dtype"),
        (spectrum(dtype="|O8"), "dtype"),
        (spectrum(dtype="<f3"), "f3"),
        (spectrum(shape=[-1, 3]), "shape"),
        (spectrum(shape=[2**60] * 10_000), "length <= 32"),
        (spectrum(b"", shape=[0, 2**64 - 1]), "dimension"),
    ],
)
def test_a_malformed_message_is_refused_with_its_cause(frames, cause):
    with pytest.raises(wire.WireError, match=f"{frames[0].decode()}: .*{cause}"):
        wire.decode(frames, OWN)


@seeded
@given(st.sampled_from(["dtype", "shape", "array", "t_ns"]), values)
def test_any_value_under_any_key(key, value):
    try:
        message = wire.decode(spectrum(**{key: value}), OWN)
    except wire.WireError:
        return
    assert message.array.nbytes == 24


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (Mask(t_ns=5, array=np.array(["text"])), "is not of the format mask"),
        (Mask(t_ns=5, array=np.array([object()])), "is not of the format mask"),
        (Mask(t_ns=5, array=[[1], [1, 2]]), "no msgpack form"),
        (Peak(t_ns=5, range_m=1j), "no msgpack form"),
        (Shaped(t_ns=5, array=np.ones(2)), "the key shape describes the array"),
    ],
)
def test_what_cannot_travel_is_not_encoded(message, cause):
    with pytest.raises(wire.WireError, match=cause):
        wire.encode(message)
