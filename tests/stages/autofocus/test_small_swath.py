"""A radar with a hundred gates, whose swath is no larger than two patches of a usual one."""

import numpy as np

from onboard import Settings
from onboard._stages.autofocus import Autofocus
from onboard._stages.autofocus.looks import beam_los_m, seconds
from onboard.pipeline._builtin import Context
from tests.offline.stripmap.flights import NARROW, Flown


def flown(kind):
    small = {
        "duration_s": 9,
        "radar.waveform": {"kind": "lfm", "bandwidth_hz": 25e6, "duration_s": 1e-6},
        "radar.sample_rate_hz": 30e6,
        "radar.wavelength_m": 0.031,
        "radar.az_beamwidth_deg": 3,
        "radar.gates": 100,
        "radar.el_boresight_deg": 46,
        "flight.height_m": 1200,
        "flight.turbulence": "light",
        "navigation.velocity_sigma_mps": 0.05,
        "scene.kind": kind,
        "reflectors": [],
    }
    return Flown(NARROW | small).echoes


def through(blocks):
    stage = Autofocus(Context(Settings(resolution_m=1, looks=3)))
    out = [each for block in blocks for each in stage.process(block)] + list(stage.finish())
    return out, stage.statistics().entry()["notes"]


def smear_m(echoes, blocks, gate):
    """The RMS over the flight of how far a point's place along the track varies within 1.3 s."""
    middle, t_s = blocks[len(blocks) // 2], np.array([seconds(block)[0] for block in blocks])
    los_m = beam_los_m(middle, middle.sensor.ranges_m[[gate]], None)[0]
    error_m = np.array([block.position_m[0] for block in blocks]) - echoes.true_path(t_s)
    knots_s = np.arange(2, 8, 0.26)
    places_m = np.diff(np.interp(knots_s, t_s, error_m @ los_m)) / 0.26 / middle.pose.speed_mps
    return np.sqrt(np.lib.stride_tricks.sliding_window_view(places_m, 5).var(axis=1).mean())


def test_it_is_focused_at_both_edges():
    echoes = flown("town")
    out, notes = through(echoes.blocks)
    for gate in (15, 90):
        assert smear_m(echoes, out, gate) < 0.15 < 0.3 < smear_m(echoes, echoes.blocks, gate)
    assert not notes


def test_over_a_bare_field_the_path_stays_and_the_run_says_that_the_image_is_blurred():
    blocks = flown("uniform").blocks
    out, notes = through(blocks)
    assert all(np.array_equal(a.position_m, b.position_m) for a, b in zip(out, blocks, strict=True))
    assert any("may be blurred" in note and "texture" in note and "--resolution" in note for note in notes)
