"""The whole chain through the GPU back end's own code: its products, and what crosses the bus."""

import functools
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pytest

import simulator
from onboard import Settings, wire
from onboard._cli import invoke
from onboard._kernels import Backend, choice
from onboard._qualification.output import Picture
from onboard._stages.taps import Taps
from onboard.pipeline import RawBlock, build_graph
from onboard.pipeline._builtin import Context
from onboard.pipeline._group import StageGroup
from tests.kernels.gpu.conftest import HAS_DEVICE
from tests.kernels.gpu.flights import FLIGHTS


@functools.cache
def messages(name):
    return [wire.decode(each.frames()) for each in simulator.Flight(simulator.load(FLIGHTS[name][0]))]


def outputs(name, backend):
    """Every stage's outputs, as (stage, output)."""
    settings = Settings(**FLIGHTS[name][1])
    graph = build_graph(settings)
    group = StageGroup(graph, graph, Context(settings, Backend(backend)))
    for message in messages(name):
        yield from group.process(message)
    yield from group.finish()


def products(name, backend):
    """By topic, with the display's taps."""
    found, taps = defaultdict(list), Taps(Context(backend=Backend(backend)))
    for stage, output in outputs(name, backend):
        for product in [output] if isinstance(output, wire.Message) else taps.look(stage, output):
            found[product.topic].append(product)
    return found


def difference_db(found, expected):
    found, expected = (np.concatenate([each.array.ravel() for each in side]) for side in (found, expected))
    assert np.mean(np.isfinite(found) != np.isfinite(expected)) < 1e-3
    seen = np.isfinite(found) & np.isfinite(expected)
    assert seen.sum() > 1000
    return 20 * np.log10(np.linalg.norm((found - expected)[seen]) / np.linalg.norm(expected[seen]))


@pytest.mark.parametrize("where", ["stand-in", *["device"] * HAS_DEVICE])
@pytest.mark.parametrize("name", FLIGHTS)
def test_the_products_are_the_cpus(request, name, where):
    if where == "stand-in":
        request.getfixturevalue("pretend")(backwards=name == "wide")
    found, expected = products(name, "gpu"), products(name, "cpu")
    assert {key: len(each) for key, each in found.items()} == {
        key: len(each) for key, each in expected.items()
    }
    assert difference_db(found["image"], expected["image"]) < -60
    assert difference_db(found["complex"], expected["complex"]) < -60
    assert difference_db(found["tap"], expected["tap"]) < -60
    for ours, theirs in zip(found["attitude"], expected["attitude"], strict=True):
        assert ours.valid == theirs.valid
        for key in ("pitch_deg", "yaw_deg", "squint_deg"):
            assert getattr(ours, key) == pytest.approx(getattr(theirs, key), abs=1e-3)
    if name == "narrow":
        assert expected["detections"]
        assert sum(each.squint_deg is not None for each in expected["attitude"]) > 20
    for ours, theirs in zip(found["detections"], expected["detections"], strict=True):
        for key, within in {"lat_deg": 1e-6, "lon_deg": 1e-6, "radial_mps": 0.01, "snr_db": 0.05}.items():
            assert getattr(ours.targets[0], key) == pytest.approx(getattr(theirs.targets[0], key), abs=within)


def test_refocus_gives_the_cpus_image(pretend, monkeypatch, tmp_path):
    card, recording = pretend(), Path(__file__).parents[2] / "io" / "recording" / "released" / "raw.mcap"
    monkeypatch.setattr(choice, "missing", lambda: None)
    monkeypatch.setattr(choice, "_checked_device", lambda: "it")  # so that every launch is the command's
    for name in ("cpu", "gpu"):
        assert invoke(["refocus", str(recording), "--out", str(tmp_path / name), "--backend", name]) == 0
    assert {"condition", "focus"} < {name for name, _ in card.launches}
    found, expected = (Picture(tmp_path / name / "after.tif").power for name in ("gpu", "cpu"))
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.nanmax(expected))


def test_in_the_steady_state_pulses_cross_once_little_comes_back_and_nothing_is_allocated(pretend):
    card, blocks, pulses = pretend(), 0, 0
    for stage, output in outputs("narrow", "gpu"):
        if stage == "intake" and isinstance(output, RawBlock):
            if blocks == 100:
                card.copies, card.launches, card.allocations, card.waits, pulses = [], [], 0, 0, 0
            if blocks == 150:
                break
            blocks, pulses = blocks + 1, pulses + sum(batch.nbytes for batch in output.batches)
    launched, back = Counter(name for name, _ in card.launches), [c for c in card.copies if not c.to_device]
    tables = [copy for copy in card.copies if copy.to_device and not copy.overlaps]
    assert sum(copy.size for copy in card.copies if copy.overlaps) == pulses
    assert all(copy.pinned for copy in card.copies if copy.to_device)
    assert launched["condition"] == launched["correlate"] == 50
    assert min(launched[name] for name in ("square", "add", "take", "focus", "read_planes")) > 0
    # One copy of tables for each call, and one copy back for each call that returns something.
    returning = 50 + launched["correlate"] + launched["square"] + launched["read_planes"]
    assert len(tables) == returning + launched["add"] + launched["take"] + launched["focus"]
    assert len(back) == card.waits == returning + 50  # and attitude's sums, which have no table of their own
    # Besides finished tiles: three figures a pulse, three a gate, those sums, and two a gate with room
    # for 512 peaks.
    sizes, gates = Counter(copy.size for copy in back), FLIGHTS["narrow"][0]["radar"]["gates"]
    assert sizes[3 * 4 * 75] >= 50 and sizes[3 * 8 * gates] >= 50
    assert sizes[4 * (1 + 2 * gates + 4 * 512)] == launched["square"]
    assert card.allocations == 0
