"""Any stage's output as arrays, held against the closed forms of a front-end that knows no processor."""

from pathlib import Path

import numpy as np
import pytest

import onboard
from onboard import OnboardError, Settings, wire
from tests.released.recorded_beam import RecordedBeam
from tests.runtime import radar

CPU = Settings(backend="cpu")
MESSAGES = radar.flight(2)
FLIGHT = [each.frames() for each in MESSAGES]
RECORDINGS = Path(__file__).parents[1] / "released" / "0.1.0"
REFLECTOR_M = np.hypot(radar.ACROSS, radar.HEIGHT)
MOVER_M = np.hypot(radar.ACROSS + 120, radar.HEIGHT)
MOVER_HZ = -2 * radar.MOVER_MPS * (radar.ACROSS + 120) / MOVER_M * radar.CARRIER / radar.LIGHT


def abeam(blocks):
    """The block in whose middle the reflector and the mover are nearest to broadside."""
    return min(
        (each for each in blocks if each.rows), key=lambda each: abs(each.t_ns.mean() - radar.stamp(1))
    )


def test_raw_blocks_hold_the_samples_that_were_sent():
    blocks = list(onboard.outputs(FLIGHT, settings=CPU))
    sent = radar.echoes("up") @ [1, 1j]
    np.testing.assert_array_equal(np.concatenate([each.data for each in blocks], axis=1), sent[None])
    _, time, delay = blocks[0].axes
    assert (time.unit, time.values[1], delay.unit) == ("ns", radar.stamp(1 / radar.PRF), "s")
    np.testing.assert_allclose(delay.values, radar.DELAY + np.arange(radar.SAMPLES) / radar.RATE)


@pytest.mark.parametrize("stage", ["compress", "attitude", "prefilter"])
def test_the_reflector_lies_at_its_range_with_its_amplitude(stage):
    block = abeam(onboard.outputs(FLIGHT, stage, CPU))
    assert [(axis.name, axis.unit) for axis in block.axes] == [
        ("receiver", "m"),
        ("time", "ns"),
        ("range", "m"),
    ]
    assert block.data.shape == tuple(len(axis.values) for axis in block.axes)
    profile = np.abs(block.data[0]).mean(axis=0)
    assert block.axes[2].values[profile.argmax()] == pytest.approx(REFLECTOR_M, abs=1.3)
    assert profile.max() == pytest.approx(150, rel=0.25)


@pytest.mark.parametrize("fixes", [True, False])
def test_a_receding_mover_has_a_negative_doppler_in_flight_and_without_fixes(fixes):
    flight = [each.frames() for each in MESSAGES if fixes or each.topic != "gps"]
    block = abeam(onboard.outputs(flight, "doppler", CPU))
    _, doppler, ranges = block.axes
    assert (doppler.name, doppler.unit, block.pose is not None) == ("doppler", "Hz", fixes)
    outside = np.abs(block.data[0]) * (np.abs(doppler.values) > 200)[:, None]
    row, gate = np.unravel_index(outside.argmax(), outside.shape)
    assert doppler.values[row] == pytest.approx(MOVER_HZ, abs=radar.PRF / block.rows + 8)
    assert ranges.values[gate] == pytest.approx(MOVER_M, abs=2)
    assert outside.max() == pytest.approx(30, rel=0.3)


def test_a_stage_without_blocks_gives_its_products():
    (detections,) = onboard.outputs(FLIGHT, "mti", CPU)
    since_s = (detections.t_ns - radar.stamp(1)) / 1e9
    offset_m = radar.SPEED * since_s, radar.ACROSS + 120 + radar.MOVER_MPS * since_s, radar.HEIGHT
    assert detections.targets[0].range_m == pytest.approx(np.linalg.norm(offset_m), abs=1)


@pytest.mark.parametrize(("level", "stage"), [("compressed", "compress"), ("prefiltered", "prefilter")])
def test_a_recording_of_any_level_is_iterated_in_the_same_way(level, stage):
    def joined(path, *stage, **more):
        return np.concatenate([each.data for each in onboard.outputs(path, *stage, **more)], axis=1)

    stored = joined(RECORDINGS / f"{level}.mcap")
    np.testing.assert_array_equal(joined(RECORDINGS / f"{level}.mcap", stage), stored)
    np.testing.assert_allclose(
        joined(RECORDINGS / "raw.mcap", stage, stages=[RecordedBeam]),
        stored,
        atol=1e-3 * np.abs(stored).max(),
    )


def test_a_recordings_messages_can_be_chosen_by_class():
    attitudes = list(onboard.messages(RECORDINGS / "prefiltered.mcap", [wire.Attitude]))
    assert len(attitudes) == 24
    assert {type(each) for each in attitudes} == {wire.Attitude}


@pytest.mark.parametrize("stage", ["intake", "compress", "doppler", "compres"])
def test_a_stage_that_cannot_run_is_refused_at_the_call(stage):
    with pytest.raises(OnboardError, match="choose from"):
        onboard.outputs(RECORDINGS / "prefiltered.mcap", stage)


@pytest.mark.parametrize("level", ["raw", "compressed", "prefiltered"])
def test_every_stage_that_a_refusal_offers_runs(level):
    with pytest.raises(OnboardError, match="choose from") as caught:
        onboard.outputs(RECORDINGS / f"{level}.mcap", "none")
    offered = str(caught.value).partition("choose from ")[2].split(", ")
    assert ("doppler" in offered, "prefilter" in offered) == (level != "prefiltered", True)
    for stage in offered:
        onboard.outputs(RECORDINGS / f"{level}.mcap", stage)


def test_messages_without_pulses_and_topics_given_as_text_are_refused():
    with pytest.raises(OnboardError, match="hold no pulses"):
        list(onboard.outputs(onboard.messages(RECORDINGS / "compressed.mcap"), "compress"))
    with pytest.raises(OnboardError, match="must list classes"):
        list(onboard.messages(RECORDINGS / "raw.mcap", ["gps"]))
