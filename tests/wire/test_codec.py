"""The decoder returns a sound message, or None, or raises WireError: nothing else, whatever comes."""

import math
import tracemalloc

import msgpack
import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onboard import wire
from tests.runtime import radar

_OPTIONAL = {
    "radar": {
        "squint_deg": 3,
        "spot": [45, 7, 100],
        "lever_arm_m": [1, 0, 0.5],
        "rx_delay_s": 1e-7,
        "if_hz": 0,
        "conjugate": False,
        "full_scale_counts": 2048,
        "calibration": {"peak_power_w": 100, "gain_db": 30, "loss_db": 4, "counts_per_sqrt_w": 1e6},
    },
    "pulses": {"attenuation_db": [0, 6], "shift": [0, 7], "channel": ["HH", "VV"]},
    "altimeter": {"sigma_m": 1},
}
GOOD = {each.topic: each.but(**_OPTIONAL.get(each.topic, {})) for each in radar.flight(0.001, batch=2)}
GOOD["roll"] = radar.Message(0, "roll", {"v": 1, "seq": 0, "t_ns": 5, "roll_deg": 2})

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)
messages = st.sampled_from(list(GOOD)).map(GOOD.get)
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text("HVup")
    | st.binary(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["kind", "x"]), inner),
    max_leaves=4,
)


def is_finite(value):
    if isinstance(value, msgspec.Struct):
        return is_finite(msgspec.structs.astuple(value))
    if isinstance(value, list | tuple):
        return all(map(is_finite, value))
    return not isinstance(value, float) or math.isfinite(value)


def check(frames):
    try:
        message = wire.decode(frames)
    except wire.WireError as error:
        assert str(error).startswith(frames[0].decode() + ": ")
        assert "\n" not in str(error) and len(str(error)) < 300
        return
    assert is_finite(message)
    if isinstance(message, wire.Pulses):
        assert message.array.shape == (len(message.pulse_t_ns), message.samples, 2)
        assert message.array.flags.aligned


@seeded
@given(messages, st.data())
def test_any_value_under_any_key(message, data):
    check(message.but(**{data.draw(st.sampled_from(sorted(message.keys))): data.draw(values)}).frames())


@seeded
@given(messages, st.integers(0, 500), st.integers(0, 9), st.binary(max_size=9))
def test_any_damage_to_the_map(message, at, cut, inserted):
    topic, packed, *array = message.frames()
    at %= len(packed)
    check([topic, packed[:at] + inserted + packed[at + cut :], *array])


@seeded
@given(st.sampled_from([*GOOD, "image", "tap", "health"]), st.lists(st.binary(), max_size=4))
def test_any_frames(topic, frames):
    check([topic.encode(), *frames])


@seeded
@given(messages, values)
def test_an_unknown_key_changes_nothing(message, value):
    known, extended = (wire.decode(each.frames()) for each in (message, message.but(novel=value)))
    assert list(map(bytes, wire.encode(known))) == list(map(bytes, wire.encode(extended)))


@pytest.mark.parametrize("topic", GOOD)
def test_every_key_survives_decoding_and_encoding(topic):
    name, packed, *array = wire.encode(wire.decode(GOOD[topic].frames()))
    assert (name.decode(), msgpack.unpackb(packed)) == (topic, GOOD[topic].keys)
    assert list(map(bytes, array)) == GOOD[topic].frames()[2:]


@pytest.mark.parametrize("topic", _OPTIONAL)
def test_nil_stands_for_an_optional_key_that_is_absent(topic):
    nils = dict.fromkeys([*_OPTIONAL[topic], "sent_ns", "run", "lossless"])
    message = wire.decode(GOOD[topic].but(**nils).frames())
    assert all(getattr(message, key) is None for key in _OPTIONAL[topic])


@pytest.mark.parametrize(
    ("topic", "keys", "cause"),
    [
        ("gps", {"v": 2, "seq": "another form"}, "version 2, and this reader knows up to 1"),
        ("gps", {"t_ns": 1.5}, "t_ns"),
        ("gps", {"lat_deg": 91}, "lat_deg"),
        ("gps", {"vel_enu_mps": [1, 2]}, "vel_enu_mps"),
        ("altimeter", {"height_m": math.inf}, "height_m"),
        ("radar", {"look": "up" * 10_000}, "look"),
        ("radar", {"waveform": {"kind": "noise"}}, "noise"),
        ("radar", {"waveform": {"kind": "binary_phase", "chips": [0, 1], "chip_rate_hz": 1e6}}, "chips"),
        ("radar", {"waveform": {"kind": "replica", "samples": bytes(16)}}, "not all zero"),
        ("radar", {"waveform": {"kind": "replica", "samples": b"x" * 12}}, "whole cf32"),
        ("radar", {"sample_rate_hz": 1e11}, "lasts 100000 samples"),
        ("pulses", {"samples": 65_537}, "samples"),
        ("pulses", {"samples": 100}, "the array has 1536 bytes, but the map describes 800"),
        ("pulses", {"delay_s": [0, 0, 0]}, "delay_s has 3 values for 2 pulses"),
        ("pulses", {"t_ns": 1}, "not the first"),
        ("pulses", {"pulse_t_ns": [radar.START_NS] * 2}, "does not rise"),
        ("pulses", {"shift": [0, 2**40]}, "shift"),
    ],
)
def test_a_refusal_names_its_cause_in_one_short_line(topic, keys, cause):
    with pytest.raises(wire.WireError, match=cause) as refusal:
        wire.decode(GOOD[topic].but(**keys).frames())
    assert len(str(refusal.value)) < 300


@pytest.mark.parametrize("key", ["v", "seq", "t_ns"])
def test_the_common_keys_are_required(key):
    with pytest.raises(wire.WireError, match=f"missing required field `{key}`"):
        wire.decode(GOOD["end"].without(key).frames())


@pytest.mark.parametrize("key", [b"\xaapulse_t_ns", b"\xa5array", b"\xa5novel"])
@pytest.mark.parametrize("header", [b"\xdd", b"\xdf", b"\xc6", b"\xdb"])
def test_an_absurd_length_allocates_nothing(key, header):
    tracemalloc.start()
    with pytest.raises(wire.WireError):
        wire.decode([b"pulses", b"\x83\xa1v\x01\xa3seq\x00" + key + header + b"\xff\xff\xff\xff", b""])
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 1 << 20


def test_the_limits_themselves_are_allowed():
    times = [radar.START_NS + pulse for pulse in range(64)]
    keys = GOOD["pulses"].without(*_OPTIONAL["pulses"]).but(samples=65_536, pulse_t_ns=times).keys
    padding = (1 << 20) - len(msgpack.packb(keys | {"pad": bytes(1 << 16)})) + (1 << 16)
    frames = [b"pulses", msgpack.packb(keys | {"pad": bytes(padding)}), bytes(16 << 20)]
    assert len(frames[1]) == 1 << 20
    assert wire.decode(frames).array.shape == (64, 65_536, 2)


def test_a_misaligned_frame_is_copied():
    topic, packed, array = GOOD["pulses"].frames()
    samples = wire.decode([topic, packed, memoryview(b"x" + array)[1:]]).array
    assert samples.flags.aligned
    np.testing.assert_array_equal(samples, GOOD["pulses"].array)


def test_an_array_that_is_not_of_the_stated_format_is_not_encoded():
    pulses = wire.decode(GOOD["pulses"].frames())
    pulses.array = pulses.array.astype(np.float16)
    with pytest.raises(wire.WireError, match="float16 is not of the format ci16"):
        wire.encode(pulses)


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "<i4"])
def test_nor_is_an_image_of_another_type(dtype):
    keys = {"t_ns": 0, "strip": 0, "line": 0, "lines": 1, "pixels": 2, "channel": "HH", "flags": []}
    with pytest.raises(wire.WireError, match="is not of the format image"):
        wire.encode(wire.Image(**keys, array=np.ones((1, 2), dtype)))


@pytest.mark.parametrize("keys", [{"t_ns": 2**64}, {"t_ns": 0, "run": object()}])
def test_nor_is_a_value_that_msgpack_lacks(keys):
    with pytest.raises(wire.WireError, match="end: a value has no msgpack form"):
        wire.encode(wire.End(**keys))


def test_an_absurd_shape_is_refused_before_it_is_multiplied_out():
    tap = wire.Tap(t_ns=0, view="raw", shape=[2**60] * 10_000, labels={}, array=np.float32([1]))
    with pytest.raises(wire.WireError, match=r"length <= 32.*shape"):
        wire.decode(wire.encode(tap))
