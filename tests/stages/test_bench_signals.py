"""What a test bench sends first: a few points over noise, the transmitter's leakage, and tones."""

import numpy as np
import pytest
from msgspec.structs import replace

import onboard
from onboard import wire
from onboard._stages.synthesis.image_former import StripImageFormer
from onboard._stages.synthesis.tile_layout import TileLayout
from tests.stages.bench import Bench, Point, random_bench, random_interference

POINTS = Point(1.2, 30, 500), Point(2.0, 30, 500), Point(1.2, 70, 500)


def assert_imaged(outcome):
    """Every point is at its place and level, and none is taken for a mover, not even one that is withheld."""
    # A fixed code's range sidelobes are about 17 dB down, and add to a neighbour's level.
    most_db = 1.5 if outcome.bench.waveform == "code" else 1.0
    for point in outcome.bench.points:
        along_m, across_m, level_db = outcome.error(point)
        assert np.hypot(along_m, across_m) < 0.5 and abs(level_db) < most_db, point
    assert not outcome.movers and not outcome.summary["stages"]["mti"]["tracks_withheld"]


@pytest.mark.parametrize("seed", range(40))
def test_random_points_are_imaged_at_their_place_and_level(seed):
    assert_imaged(random_bench(seed).run())


def test_a_point_that_moves_is_the_only_mover_over_ground_and_is_withheld_by_name_without():
    mover = Point(1.6, 100, 500, outward_mps=6)
    bench = Bench(points=(*POINTS, mover), duration_s=4, prf_hz=1000)
    assert any("movers were withheld" in cause for cause in bench.run().alerts("mti"))
    (found,) = bench.but(ground_counts=50).run().movers
    assert found.range_m == pytest.approx(Bench().range_m(mover.gate), abs=5)
    assert found.radial_mps == pytest.approx(6 * np.sqrt(1 - (600 / found.range_m) ** 2), abs=0.3)


@pytest.mark.parametrize(("yaw_deg", "states_squint"), [(0, True), (0, False), (4, True)])
def test_points_do_not_steer_the_beam_and_the_guess_is_told(yaw_deg, states_squint):
    outcome = Bench(points=POINTS, duration_s=3.2, yaw_deg=yaw_deg, states_squint=states_squint).run()
    assert_imaged(outcome)
    assert {(each.valid, each.squint_deg) for each in outcome.all(wire.Attitude)} == {(False, None)}
    (cause,) = outcome.alerts("attitude")
    assert ("as squint_deg says" if states_squint else "broadside") in cause


def test_points_that_follow_the_ground_leave_the_beam_where_it_was():
    points = tuple(Point(point.at_s + 2, point.gate, point.counts) for point in POINTS)
    bench = Bench(points=points, duration_s=5.2, yaw_deg=1, states_squint=False)
    outcome = bench.but(ground_counts=20, ground_until_s=1.5).run()
    assert_imaged(outcome)
    assert any("keep its last direction" in cause for cause in outcome.alerts("attitude"))


def test_ground_is_followed_without_a_stated_squint_and_is_not_searched_for_again():
    searches = []
    for duration_s in (1.5, 4.5):
        outcome = Bench(duration_s=duration_s, ground_counts=30, yaw_deg=1, states_squint=False).run()
        searches.append(outcome.summary["stages"]["attitude"]["searches"])
        assert not any("no distributed ground" in cause for cause in outcome.alerts("attitude"))
    assert searches[0] == searches[1] > 0


@pytest.mark.parametrize("seed", range(24))
def test_random_tones_are_removed_beside_a_bright_pulse(seed):
    bench = random_interference(seed)
    (data, weights, figures), (clean, _, clean_figures) = bench.compressed(), bench.but(tones=()).compressed()
    bin_hz = bench.rate_hz / bench.samples
    assert sorted(figures["interference_hz"]) == pytest.approx(
        sorted(hz for hz, _ in bench.tones), abs=bin_hz / 2
    )
    assert not clean_figures["interference_hz"] and weights.all()
    quiet = {"points": (), "tones": (), "leak_counts": 0, "offset_counts": 0}
    gain = np.mean(abs(bench.but(**quiet, noise_counts=1, format="cf32").compressed()[0]) ** 2) / 2
    # What is left is mostly the bright pulse's own share of each line.
    left = np.mean(abs(data - clean)[len(data) // 2 :] ** 2)
    assert left < 0.1 * gain * sum(counts**2 for _, counts in bench.tones)


@pytest.mark.parametrize("waveform", ["chirp", "shifted code"])
def test_points_are_imaged_through_leakage_and_a_tone(waveform):
    points = Point(1.2, 290, 30), Point(1.6, 330, 30)
    bench = Bench(points=points, duration_s=2.8, prf_hz=1000, samples=512, near_m=0, waveform=waveform)
    outcome = bench.but(leak_counts=7000, tones=((3.1037e6, 100),)).run()
    assert_imaged(outcome)
    assert outcome.summary["stages"]["compress"]["interference_hz"] == pytest.approx([3.1037e6], abs=1e4)


def test_samples_at_the_end_of_16_bits_are_clipped_whatever_the_radar_states():
    bench = Bench(duration_s=0.4, leak_counts=60_000, near_m=0)
    messages = [
        replace(each, full_scale_counts=None) if each.topic == "radar" else each for each in bench.messages()
    ]
    assert any("reach full scale" in cause for cause in bench.run(messages).alerts("compress"))


def with_velocities(bench, change):
    def changed(fix):
        return replace(fix, vel_enu_mps=(*change(*fix.vel_enu_mps[:2]), 0))

    return [changed(each) if each.topic == "gps" else each for each in bench.messages()]


@pytest.mark.parametrize(
    "change", [lambda e, n: (n, e), lambda e, n: (-e, -n), lambda e, n: (1.944 * e, 1.944 * n)]
)
def test_grossly_wrong_velocities_are_named_and_the_positions_give_the_image(change):
    bench = Bench(points=POINTS, duration_s=3.2, heading_deg=0)
    outcome = bench.run(with_velocities(bench, change))
    assert any("velocities disagree" in cause for cause in outcome.alerts("intake"))
    assert_imaged(outcome)


def test_a_beam_that_turns_across_its_strip_lays_out_no_tiles_beyond_its_reach(monkeypatch):
    def extend_to(layout, row, terrain):
        assert row < 2000, "it would go on until the memory ran out"
        rows.append(row)
        original(layout, row, terrain)

    def turned_about(former):
        aimed = former.buffer.aimed.copy()
        aimed["antenna_axis"] *= -1 if rows else 1
        return aimed

    bench, rows, original = Bench(duration_s=1.0), [], TileLayout.extend_to
    monkeypatch.setattr(TileLayout, "extend_to", extend_to)
    monkeypatch.setattr(StripImageFormer, "_aim", turned_about)
    with onboard.Processor(bench.settings) as processor:
        for message in bench.messages():
            processor.feed(message)
    assert max(rows) > 500  # the flight covers 33, so those ahead have seemed due
