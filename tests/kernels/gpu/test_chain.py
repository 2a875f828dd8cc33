"""The whole chain through the GPU back end's own code: its products, and what crosses the bus.

An image is not a continuous function of the estimated beam and path. Thresholds on them decide in which
round a tile's aperture is placed, and whether a pulse at its edge belongs to it. The back ends' beams
differ by about 1e-6 rad, which in most flights moves some of those decisions, and with them a few pixels
by as much as a fifth. Both images are then right. So the estimates are compared first, and the GPU's chain
goes on from the CPU's estimates, with its own samples. Every pixel must then agree.
"""

import functools
from collections import Counter, defaultdict
from itertools import chain
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import simulator
from onboard import Settings, wire
from onboard._cli import invoke
from onboard._kernels import Backend, choice
from onboard._kernels.centroid.reference import correlated
from onboard._kernels.pending import Ready
from onboard._qualification.output import Picture
from onboard._stages.mti.cpi import LENGTHS
from onboard._stages.taps import Taps
from onboard.pipeline import RawBlock, build_graph
from onboard.pipeline._builtin import Context
from onboard.pipeline._group import StageGroup
from tests.kernels.conftest import HAS_DEVICE
from tests.kernels.gpu.flights import FLIGHTS
from tests.stages.mti.test_receivers import flown, only


@functools.cache
def messages(name):
    return [wire.decode(each.frames()) for each in simulator.Flight(simulator.load(FLIGHTS[name][0]))]


def outputs(name, backend, edit=lambda stage, output: output, stages=None):
    """Every stage's outputs, as (stage, output). `edit` may replace one before the next stage reads it."""

    def edited(stage, method):
        return lambda *item: (edit(stage, output) for output in method(*item))

    settings = Settings(**FLIGHTS[name][1])
    graph = build_graph(settings)
    group = StageGroup(graph, stages or graph, Context(settings, backend))
    for key, stage in group.stages.items():
        stage.process, stage.finish = edited(key, stage.process), edited(key, stage.finish)
    return group.run(messages(name))


def fly(name, backend, imposed=None, stages=None):
    """The products by topic, with the display's taps, and each estimating stage's own estimates.

    With `imposed`, which are another run's estimates, the later stages get those instead.
    """
    products, estimates, taps = defaultdict(list), defaultdict(list), Taps(Context(backend=backend))

    def edit(stage, output):
        if stage not in ("attitude", "autofocus") or isinstance(output, wire.Message) or not output.pose:
            return output
        estimates[stage].append({key: getattr(output, key) for key in ("beam", "pose", "position_m")})
        return output.replace(**imposed[stage][len(estimates[stage]) - 1]) if imposed else output

    for stage, output in outputs(name, backend, edit, stages):
        for product in [output] if isinstance(output, wire.Message) else taps.look(stage, output):
            products[product.topic].append(product)
    return products, estimates


@functools.cache
def on_the_cpu(name):
    return fly(name, Backend("cpu"))


def assert_estimates_agree(found, expected):
    assert found.keys() == expected.keys() >= {"attitude"}
    for stage in expected:
        for ours, theirs in zip(found[stage], expected[stage], strict=True):
            assert ours["beam"].measured == theirs["beam"].measured
            for key, within in {"pitch_rad": 1e-5, "yaw_rad": 1e-5, "centroid_hz": 0.02}.items():
                assert np.abs(getattr(ours["beam"], key) - getattr(theirs["beam"], key)).max() < within, key
            assert np.abs(ours["position_m"] - theirs["position_m"]).max(initial=0) < 1e-4


def differences_db(found, expected):
    """The RMS difference and the largest one, each over the RMS of what is expected."""
    found, expected = (np.concatenate([each.array.ravel() for each in side]) for side in (found, expected))
    assert np.mean(np.isfinite(found) != np.isfinite(expected)) < 1e-3
    seen = np.isfinite(found) & np.isfinite(expected)
    assert seen.sum() > 1000
    errors = np.abs(found - expected)[seen] / np.sqrt(np.mean(np.abs(expected[seen]) ** 2))
    return 10 * np.log10(np.mean(errors**2)), 20 * np.log10(errors.max())


@pytest.mark.parametrize("where", ["stand-in", *["device"] * HAS_DEVICE])
@pytest.mark.parametrize("name", FLIGHTS)
def test_the_products_are_the_cpus(request, name, where):
    if where == "stand-in":
        request.getfixturevalue("pretend")(backwards=name == "wide")
    expected, cpus_estimates = on_the_cpu(name)
    found, estimates = fly(name, Backend("gpu"), imposed=cpus_estimates)
    assert_estimates_agree(estimates, cpus_estimates)
    assert {key: len(each) for key, each in found.items()} == {
        key: len(each) for key, each in expected.items()
    }
    for topic in ("image", "complex", "tap"):
        rms_db, worst_db = differences_db(found[topic], expected[topic])
        assert rms_db < -70 and worst_db < -50, topic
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


@pytest.mark.parametrize("where", ["stand-in", *["device"] * HAS_DEVICE])
def test_two_receivers_give_the_cpus_tracks(request, where):
    if where == "stand-in":
        request.getfixturevalue("pretend")()
    blocks = [only(block, [0, 1]) for block in flown()[0]]

    def reports(backend):
        group = StageGroup(build_graph(), ["attitude", "mti"], Context(backend=backend))
        memory = backend.memory
        products = group.run(block.replace(data=memory.to_device(block.data)) for block in blocks)
        tracks = [each for _, each in products if isinstance(each, wire.Tracks)]
        return np.array(
            [(each.track, each.radial_mps, each.sigma_m) for one in tracks for each in one.targets]
        )

    expected = reports(Backend("cpu"))
    assert np.abs(expected[:, 1]).min() < 0.5  # which one receiver cannot find
    np.testing.assert_allclose(reports(Backend("gpu")), expected, atol=0.01)


class Float64Attitude(Backend):
    """The CPU's back end, with the float64 references for the sums that the beam is estimated from."""

    centroid = SimpleNamespace(
        correlate=lambda before, data, *tables: Ready(
            correlated(np.concatenate([before, data]), *tables).astype("c8")
        )
    )


def test_the_cpus_beam_is_that_of_float64_kernels():
    _, exact = fly("narrow", Float64Attitude(), stages=["intake", "compress", "attitude"])
    assert_estimates_agree(on_the_cpu("narrow")[1], exact)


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
    for stage, output in outputs("narrow", Backend("gpu")):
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
    assert len(back) == returning
    # Besides finished tiles: three figures a pulse, three a gate, and two a gate with room for 4096 peaks.
    sizes, gates = Counter(copy.size for copy in back), FLIGHTS["narrow"][0]["radar"]["gates"]
    assert sizes[3 * 4 * 75] >= 50 and sizes[3 * 8 * gates] >= 50
    assert sizes[4 * (1 + 2 * gates + 4 * 4096)] == launched["square"]
    assert card.allocations == 0


def overlapped(card, keeps_up, stages=("intake", "compress", "attitude", "mti", "prefilter", "synthesis")):
    """The products and the host's waits, if the device runs between outputs, or only when it is awaited."""
    group = StageGroup(build_graph(), stages, Context(Settings(**FLIGHTS["narrow"][1]), Backend("gpu", True)))
    found, waits = [], []
    for message in messages("narrow"):
        for output in chain([("", None)], group.process(message)):
            found.append(output)
            if keeps_up:
                card.main.run()
        waits.append((card.waits, card.event_waits))
    found += group.finish()
    products = sorted(wire.encode(each) for _, each in found if isinstance(each, wire.Message))
    return products, np.subtract(waits[-len(waits) // 10], waits[len(waits) // 2]).tolist()


def test_the_host_goes_on_while_the_device_works_and_the_products_stay_the_same(pretend):
    card = pretend()
    prompt, waits = overlapped(card, keeps_up=True)
    assert waits == [0, 0]
    late, (blocking, for_results) = overlapped(card, keeps_up=False)
    assert blocking == 0 < for_results
    plain = [each for _, each in outputs("narrow", Backend("gpu")) if isinstance(each, wire.Message)]
    assert prompt == late == sorted(map(wire.encode, plain))
    topics = {frames[0].decode() for frames in late}
    assert topics == {"attitude", "detections", "tracks", "grid", "image", "complex"}


def test_the_plans_of_a_usual_radar_are_made_before_its_first_pulse(pretend, monkeypatch):
    pretend()
    backend = Backend("gpu")
    compress, spectra = backend.compress, backend.spectra
    monkeypatch.setattr(compress.fft, "get_fft_plan", None)
    compress.Compressor(np.ones((1, 1536), "c8"), 1536, None, 2047.0)
    for points in LENGTHS:
        spectra.Spectra(points, 1026)
    with pytest.raises(TypeError):
        compress.Compressor(np.ones((1, 64 * 9), "c8"), 500, None, 2047.0)
