"""The Python API, and what needs all the stages but no process."""

import gc
import json
import tracemalloc
from dataclasses import replace
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onboard import OnboardError, Processor, Settings, wire
from tests.runtime import radar

CPU = Settings(backend="cpu")
_TOTAL = 3000


def products(messages):
    """Each topic's products, encoded, without the wall clock."""
    processor, topics = Processor(CPU), {}
    for message in messages:
        for product in processor.feed(message.frames()):
            frames = wire.encode(msgspec.structs.replace(product, sent_ns=None))
            topics.setdefault(product.topic, []).append(list(map(bytes, frames)))
    return topics


def rebatched(sizes, lag_s):
    """A flight with two channels, gain steps and a loss, cut into batches of these sizes in turn."""
    *others, end = [each for each in radar.flight(_TOTAL / radar.PRF) if each.topic != "pulses"]
    messages = [replace(each, due_s=each.due_s + lag_s * (each.topic != "radar")) for each in others]
    edges = {0, 1700, 1730, _TOTAL, *np.cumsum(np.resize(sizes, _TOTAL)).clip(max=_TOTAL).tolist()}
    for first, stop in zip(sorted(edges), sorted(edges)[1:], strict=False):
        keys = {
            "channel": ["HH" if pulse % 2 == 0 else "VV" for pulse in range(first, stop)],
            "attenuation_db": [pulse // 1234 for pulse in range(first, stop)],
        }
        messages += [] if 1700 <= first < 1730 else [radar.pulses(first, stop - first).but(**keys)]
    return radar.numbered([*sorted(messages, key=lambda each: each.due_s), end])


@cache
def reference():
    return products(rebatched([50], 0))


@settings(derandomize=True, deadline=None, database=None, max_examples=8)
@given(st.lists(st.integers(1, 1500), min_size=1, max_size=6), st.floats(-0.2, 0.85))
def test_any_batching_and_any_lag_of_the_fixes_give_the_same_products(sizes, lag_s):
    assert {"grid", "image", "attitude"} <= reference().keys()
    assert products(rebatched(sizes, lag_s)) == reference()


@pytest.mark.parametrize("fixes", ["standing", "none"])
def test_on_the_bench_memory_is_flat_and_attitude_invalid_and_then_it_images(fixes, tmp_path):
    def before_take_off(fix):
        if fix.due_s > 12:
            return fix
        return fix.but(lat_deg=radar.LAT, vel_enu_mps=[0, 0, 0]) if fixes == "standing" else None

    processor, made, sizes = Processor(CPU, tmp_path), set(), {}
    messages = radar.changed(radar.flight(16, batch=200), "gps", before_take_off)
    tracemalloc.start()
    for message in (each for each in messages if each.due_s < 12):
        made |= {(each.topic, getattr(each, "valid", None)) for each in processor.feed(message.frames())}
        if message.topic == "radar":
            gc.collect(1)
            sizes[message.due_s] = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert made <= {("attitude", False), ("detections", None)} and ("attitude", False) in made
    assert processor.summary["stages"]["compress"]["out"] > 10.5 * radar.PRF
    assert sizes[11] - sizes[4] < 500_000  # a second of pulses takes 1.5 MB
    for message in (each for each in messages if each.due_s >= 12):
        processor.feed(message.frames())
    assert radar.miss_m(tmp_path, 15) < 1.5


def test_messages_made_in_python_are_checked_and_counted(caplog):
    processor = Processor(CPU)
    assert processor.feed(wire.Altimeter(t_ns=1, height_m=float("nan"))) == []
    assert processor.feed([b"weather", b""]) == []
    assert processor.summary["messages_refused"] == 1
    assert "height_m" in caplog.text


def test_finishing_is_final_and_may_be_repeated(tmp_path):
    with Processor(CPU, tmp_path) as processor:
        *messages, end = radar.flight(1)
        early = [product for each in messages for product in processor.feed(wire.decode(each.frames()))]
        last = processor.finish()
        assert processor.finish() == processor.feed(end.frames()) == []
        with pytest.raises(OnboardError, match="has finished"):
            processor.feed(messages[0].frames())
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["ended_by"] == "caller"
    assert summary["lines"] == sum(each.lines for each in early + last if isinstance(each, wire.Image)) > 0
    with pytest.raises(OnboardError, match="holds an earlier run"):
        Processor(CPU, tmp_path)


def test_settings_take_paths_and_numpy_numbers():
    taken = Settings(dem=Path("hills.tif"), looks=np.int64(2), resolution_m=np.float32(2))
    assert json.dumps([taken.dem, taken.looks, taken.resolution_m]) == '["hills.tif", 2, 2.0]'


@pytest.mark.parametrize("wrong", [{"looks": 0}, {"resolution_m": float("nan")}, {"backend": "tpu"}])
def test_a_wrong_setting_is_named(wrong):
    with pytest.raises(OnboardError, match=f"^{next(iter(wrong))} cannot be"):
        Settings(**wrong)
