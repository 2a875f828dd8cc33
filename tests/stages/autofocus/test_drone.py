"""Live autofocus on a slow platform with a wide beam, and what the fixes' stated errors change."""

import numpy as np
import pytest
from msgspec.structs import replace

from onboard import Settings
from onboard._stages.autofocus import Autofocus
from onboard._stages.autofocus.looks import SubapertureBuffer, beam_los_m, seconds
from onboard.pipeline._builtin import Context
from tests.offline.stripmap.flights import Flown


@pytest.fixture(scope="module")
def echoes():
    return Flown({"duration_s": 10, "scene": {"points_per_m2": 2}, "reflectors": []}, "drone").echoes


def through(blocks):
    stage = Autofocus(Context(settings=Settings(resolution_m=0.3, looks=1)))
    return [out for block in blocks for out in stage.process(block)] + list(stage.finish()), stage


def defocus_rad(echoes, blocks, range_m, middle_s=7.0):
    """The RMS error of a point's phase over the aperture for 0.3 m, less what only moves it."""
    t_s, path_m = (
        np.concatenate(each) for each in zip(*((seconds(b), b.position_m) for b in blocks), strict=True)
    )
    true = echoes.true_path
    within = np.abs(t_s - middle_s) < range_m / 6 * 0.11 / 2
    block = min(blocks, key=lambda each: abs(seconds(each)[0] - middle_s))
    los_m = beam_los_m(block, np.array([range_m]), None)[0]
    ranges_m = [
        np.linalg.norm(each - each.mean(0) - los_m, axis=1) for each in (path_m[within], true(t_s[within]))
    ]
    phase_rad, t_s = 4 * np.pi * np.subtract(*ranges_m) / block.sensor.wavelength_m, t_s[within]
    return np.std(phase_rad - np.polyval(np.polyfit(t_s, phase_rad, 1), t_s))


def test_an_ordinary_gps_is_focused_across_the_swath_and_the_path_stays_by_the_fixes(echoes):
    out, _ = through(echoes.blocks)
    for range_m in (120.0, 220.0):
        assert defocus_rad(echoes, echoes.blocks, range_m) > 1
        assert defocus_rad(echoes, out, range_m) < 0.5
    assert np.linalg.norm(out[-1].position_m - echoes.blocks[-1].position_m, axis=1).max() < 1.5
    assert out[-1].pose.antenna_rad == echoes.blocks[-1].pose.antenna_rad


@pytest.mark.parametrize("change", [{"velocity_sigma_mps": 1e-4}, {"hovering": True}])
def test_fixes_that_are_exact_and_a_hover_are_left_alone(echoes, change):
    blocks = [replace(block, pose=replace(block.pose, **change)) for block in echoes.blocks]
    out, stage = through(blocks)
    assert all(ours is theirs for ours, theirs in zip(out, blocks, strict=True))
    assert ("too small to blur" in stage.statistics().entry()["notes"][0]) == ("hovering" not in change)


def test_no_look_is_lost_where_the_prefilter_sets_in(echoes):
    def at_rate(block, rate_hz, passband_hz):
        from_s = block.pose.t_ns - 12_500_000 - block.sensor.epoch_ns
        t_ns = (np.arange(round(rate_hz / 40)) * 1e9 / rate_hz + 25e6 * round(from_s / 25e6)).astype(int)
        rows = {name: getattr(block, name)[:1].repeat(len(t_ns), 0) for name in ("weight", "position_m")}
        data = block.data[:, :1].repeat(len(t_ns), 1)
        return replace(block, t_ns=block.sensor.epoch_ns + t_ns, data=data, passband_hz=passband_hz, **rows)

    blocks = [at_rate(block, 520, np.inf) for block in echoes.blocks[20:60]]
    blocks += [at_rate(block, 320, 160) for block in echoes.blocks[60:100]]
    buffer = SubapertureBuffer(0.2, 0.2)
    middles_s = [look.t_s for block in blocks for look in buffer.feed(block)]
    assert middles_s == pytest.approx(np.arange(0.8, 2.3, 0.2))
