"""The live stage in the chain, and with awkward streams."""

import numpy as np
from msgspec.structs import replace

from onboard import Processor, Settings, wire
from onboard._stages.autofocus import Autofocus
from onboard.pipeline._builtin import Context


def through(blocks):
    stage = Autofocus(Context())
    return [out for block in blocks for out in stage.process(block)] + list(stage.finish()), stage


def test_it_is_off_by_default_and_delays_each_line_by_under_two_seconds(narrow):
    sent_s, stages = {}, {}
    for on in (False, True):
        with Processor(Settings(autofocus=True) if on else Settings()) as processor:
            for message in narrow.messages[:-1]:
                for product in processor.feed(message):
                    if isinstance(product, wire.Image):
                        lines = range(product.line, product.line + product.lines)
                        sent_s |= {(on, product.strip, line): message.t_ns / 1e9 for line in lines}
        stages[on] = processor.summary["stages"]
    assert "autofocus" not in stages[False]
    assert stages[True]["autofocus"]["corrected_share"] > 0.6
    delays_s = [
        t_s - sent_s[False, *line] for (on, *line), t_s in sent_s.items() if on and (False, *line) in sent_s
    ]
    assert len(delays_s) > 50 and 0.3 < max(delays_s) < 2


def test_boats_a_gap_and_two_channels_pass_untouched_and_in_order(lake):
    blocks = lake.blocks
    out, stage = through(blocks)
    assert {block.channel for block in blocks} == {"HH", "VV"}
    for before, after in zip(blocks, out, strict=True):
        assert (before.channel, before.first) == (after.channel, after.first)
        assert np.array_equal(before.data, after.data) and np.array_equal(before.position_m, after.position_m)
    assert stage.gauges() == {
        "correcting": False,
        "corrected_share": 0,
        "largest_correction_m": 0,
    }
    assert (
        stage.counters["in"] == stage.counters["out"]
        and "found nothing" in stage.statistics().entry()["notes"][0]
    )


def test_further_channels_do_not_change_the_correction(wide, monkeypatch):
    blocks = wide.echoes.blocks[:160]
    others = [replace(blocks[0], channel=name, primary=False) for name in ("HV", "VH", "VV")]
    quad = [replace(b, channel=c.channel, primary=c.primary) for b in blocks for c in (b, *others)]
    monkeypatch.setattr("onboard._stages.autofocus.tracker._DELAY_HOPS", 24)  # as long as a slow flight's
    (alone, stage), (together, _) = through(blocks), through(quad)
    assert stage.counters["corrected"] > 0 and not stage.statistics().entry()["notes"]
    for ours, theirs in zip(together[::4], alone, strict=True):
        assert np.array_equal(ours.position_m, theirs.position_m)


def test_pulses_are_released_when_the_primary_channel_stops(narrow):
    blocks, stage = narrow.echoes.blocks[:140], Autofocus(Context())
    blocks = blocks[:40] + [replace(block, channel="VV", primary=False) for block in blocks[40:]]
    assert sum(len(list(stage.process(block))) for block in blocks) == len(blocks)


def test_nothing_is_lost_when_the_fix_or_the_radar_changes(narrow):
    blocks = narrow.echoes.blocks[:200]
    blind = [replace(block, pose=None, beam=None, position_m=None) for block in blocks[80:90]]
    other = [replace(block, sensor=replace(block.sensor, gain=None)) for block in blocks[140:]]
    silent = [replace(block, data=0 * block.data) for block in blocks[90:140]]
    out, _ = through(blocks[:80] + blind + silent + other)
    assert [block.first for block in out] == [block.first for block in blocks]
    assert all(np.isfinite(block.position_m).all() for block in out if block.pose)


def test_the_better_the_fixes_say_they_are_the_less_the_echoes_move_them(narrow):
    def moved_mps(sigma_mps):
        blocks = narrow.echoes.blocks[:160]
        blocks = [replace(each, pose=replace(each.pose, velocity_sigma_mps=sigma_mps)) for each in blocks]
        stage = Autofocus(Context(Settings(resolution_m=1, looks=45)))
        out = [each for block in blocks for each in stage.process(block)]
        pairs = zip(blocks, out, strict=False)
        return max(np.linalg.norm(a.pose.velocity_mps - b.pose.velocity_mps) for a, b in pairs)

    assert 0 == moved_mps(0.0015) <= moved_mps(0.005) < moved_mps(0.05)
