"""Intake's accounts and poses, without a process."""

import math
import pickle
from dataclasses import replace
from functools import cache

import msgspec
import numpy as np
import pytest
from pyproj import Transformer

from onboard import Settings, wire
from onboard._stages.intake import Intake
from onboard.pipeline._builtin import Context
from tests.runtime import radar
from tests.runtime.radar import Message, changed, numbered, stamp

HOUR_NS = 3600 * 10**9
_TO_GEODETIC = Transformer.from_crs(4978, 4979)
flight = cache(radar.flight)


def take(messages, **settings):
    """The blocks, and the figures."""
    intake = Intake(Context(Settings(**settings)))
    blocks = [block for each in messages for block in intake.process(wire.decode(each.frames()))]
    statistics = intake.statistics()
    return blocks, statistics.entry() | {"alerts": {alert.cause: alert for alert in statistics.alerts}}


def errors_m(blocks, arm_m=(0, 0, 0)):
    """How far each block's last pulse is from where the radar's antenna was, `arm_m` north, east and up."""
    lat, lon, height = _TO_GEODETIC.transform(*np.array([block.position_m[-1] for block in blocks]).T)
    time_s = (np.array([block.t_ns[-1] for block in blocks]) - radar.START_NS) / 1e9
    north_m = (lat - radar.LAT) * (radar.NORTH_M + np.radians(radar.HEIGHT)) - radar.SPEED * time_s
    places_m = np.array([north_m, (lon - radar.LON) * radar.EAST_M, height - radar.GROUND - radar.HEIGHT])
    return np.linalg.norm(places_m.T - arm_m, axis=1)


def counts(figures):
    return figures["pulses_received"], figures["lost_by_cause"], figures["messages_refused"]


def at_first(first, change):
    return lambda each: change(each) if each.keys["first"] == first else each


def in_order(messages):
    return sorted(messages, key=lambda each: each.due_s)


@pytest.mark.parametrize("gps_hz", [1, 10, 100])
@pytest.mark.parametrize("velocity", [[0, radar.SPEED, 0], [0, radar.SPEED, None], None])
def test_the_path_at_any_rate_of_fixes_and_with_nil_velocities(gps_hz, velocity):
    messages = changed(flight(2, gps_hz=gps_hz, lead_s=3), "gps", lambda fix: fix.but(vel_enu_mps=velocity))
    blocks, figures = take(messages)
    assert not figures["alerts"]
    assert errors_m(blocks).max() < 0.01
    assert not any(block.pose.coasting for block in blocks)


def test_the_lever_arm_is_forward_right_and_down():
    blocks, _ = take(changed(flight(1), "radar", lambda each: each.but(lever_arm_m=[2, 1, 0.5])))
    assert errors_m(blocks, (2, 1, -0.5)).max() < 0.01


@pytest.mark.parametrize("lag_s", [-0.95, 0.95])
def test_topics_a_second_out_of_order_give_the_same_poses(lag_s):
    def swaying(fix):
        return fix.but(lon_deg=radar.LON + 1e-5 * math.sin(fix.due_s), vel_enu_mps=None)

    def shifted(each):
        return replace(each, due_s=(each.keys["t_ns"] - radar.START_NS) / 1e9 + lag_s)

    *messages, end = changed(flight(3), "gps", swaying)
    late = [*in_order(changed(changed(messages, "gps", shifted), "altimeter", shifted)), end]
    for one, other in zip(take([*messages, end])[0], take(late)[0], strict=True):
        np.testing.assert_array_equal(one.position_m, other.position_m)
        assert one.pose.ground_height_m == other.pose.ground_height_m


def test_with_no_altimeter_the_user_gives_the_ground(caplog):
    messages = changed(flight(3), "altimeter", lambda _: None)
    assert all(block.pose is None for block in take(messages)[0])
    assert "give --ground-height or --dem" in caplog.text
    assert {block.pose.ground_height_m for block in take(messages, ground_height_m=123)[0]} == {123}


@pytest.mark.parametrize(
    ("has_fix", "cause", "span_s"),
    [
        (lambda t_s: not 1 < t_s < 3, "GPS is lost, so the path is coasting", (1.1, 3)),
        (lambda t_s: t_s < 1, "GPS is lost, so the path is coasting", (1.1, 4)),
        (lambda t_s: False, "nothing is imaged while there is no GPS fix", (0, 4)),
    ],
)
def test_missing_fixes_raise_an_alert_for_as_long_as_they_are_missing(has_fix, cause, span_s):
    def received(fix):
        return fix if has_fix((fix.keys["t_ns"] - radar.START_NS) / 1e9) else None

    (alert,) = take(changed(flight(4), "gps", received))[1]["alerts"].values()
    assert alert.cause == cause
    assert (np.array([alert.from_ns, alert.to_ns]) - radar.START_NS) / 1e9 == pytest.approx(span_s, abs=0.15)


def test_a_first_fix_that_is_late_and_a_last_that_is_early_raise_no_alert():
    def received(fix):
        return fix if stamp(1) <= fix.keys["t_ns"] <= stamp(3.2) else None

    blocks, figures = take(changed(flight(4), "gps", received))
    assert blocks[0].pose is None
    assert not figures["alerts"]


def test_an_intake_that_resumes_from_a_checkpoint_gives_the_same_poses():
    swaying = changed(flight(3), "gps", lambda fix: fix.but(lon_deg=radar.LON + 1e-5 * math.sin(fix.due_s)))
    messages = [wire.decode(each.frames()) for each in swaying]
    earlier, later = messages[: len(messages) // 2], messages[len(messages) // 2 :]
    first, second = Intake(Context()), Intake(Context())
    for message in earlier:
        assert isinstance(message, wire.Pulses) or not list(first.process(message))
    second.resume(pickle.loads(pickle.dumps(first.checkpoint())))
    resumed = [block for message in later for block in second.process(message)]
    for one, other in zip(take(swaying)[0][-40:], resumed[-40:], strict=True):
        np.testing.assert_array_equal(one.position_m, other.position_m)
        assert one.pose.ground_height_m == other.pose.ground_height_m


def test_an_altimeter_reading_counts_by_its_sigma():
    def imprecise(each):
        return each.but(height_m=900, sigma_m=300) if each.keys["seq"] % 2 else each.but(sigma_m=1)

    blocks, _ = take(changed(flight(3), "altimeter", imprecise))
    assert blocks[-1].pose.ground_height_m == pytest.approx(radar.GROUND, abs=0.1)


def test_roll_is_taken_and_without_it_the_wings_are_level():
    rolls = [Message(t, "roll", {"t_ns": stamp(t), "roll_deg": 5}) for t in np.arange(-1, 2, 0.1).tolist()]
    blocks, _ = take(numbered(in_order([*flight(6), *rolls])))
    assert [math.degrees(blocks[index].pose.roll_rad) for index in (0, 40, -1)] == pytest.approx([5, 5, 0])


def test_pulses_before_the_first_radar_are_lost():
    _, figures = take(changed(flight(3), "radar", lambda each: each if each.due_s > 0.5 else None))
    assert counts(figures) == (4000, {"undescribed": 2000}, 0)


def test_a_radar_holds_from_its_time_on_even_within_a_batch():
    def turned(each):
        return each.but(look="left", t_ns=stamp(1.01)) if each.due_s == 1 else each

    blocks, _ = take(changed(flight(2), "radar", turned))
    assert sum(block.rows for block in blocks if block.radar.look == "right") == 2020


@pytest.mark.parametrize(("pulses_sent", "lost"), [(2000, {"missing": 100}), (None, {})])
def test_a_lost_tail_is_counted_if_end_tells_of_it(pulses_sent, lost):
    messages = changed(flight(1), "pulses", lambda each: each if each.keys["first"] < 1900 else None)
    _, figures = take(changed(messages, "end", lambda end: end.but(pulses_sent=pulses_sent)))
    assert counts(figures) == (1900, lost, 0)


def test_overlapping_batches_count_each_pulse_once():
    overlapping = at_first(500, lambda each: radar.pulses(480, 70).but(v=1, seq=each.keys["seq"]))
    blocks, figures = take(changed(flight(1), "pulses", overlapping))
    assert counts(figures) == (2000, {}, 0)
    assert set(np.diff(np.concatenate([block.t_ns for block in blocks]))) == {10**9 // radar.PRF}


@pytest.mark.parametrize("stated", [{}, {"run": 7}])
def test_a_stretch_that_is_sent_again_seconds_later_is_no_restart(stated):
    *messages, end = [each.but(**stated) for each in flight(8)]
    again = [replace(each, due_s=6) for each in messages if 3 < each.due_s < 4]
    blocks, figures = take([*in_order(messages + again), end])
    assert counts(figures) == (16_000, {}, 0)
    assert len({block.epoch_ns for block in blocks}) == 1
    assert errors_m(blocks).max() < 0.01


@pytest.mark.parametrize("batch", [1, 50])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda each: each.later(HOUR_NS),
        lambda each: each.later(-HOUR_NS),
        lambda each: each.later(5 * 10**8),
        lambda each: each.but(first=2**40),
    ],
)
def test_one_implausible_batch_is_refused_and_moves_no_clock(spoil, batch):
    blocks, figures = take(changed(flight(0.5, batch=batch), "pulses", at_first(500, spoil)))
    assert counts(figures) == (1000 - batch, {"missing": batch}, 1)
    assert figures["data_s"] == pytest.approx(0.4995)
    assert errors_m(blocks).max() < 0.01


@pytest.mark.parametrize("topic", ["gps", "altimeter", "radar"])
@pytest.mark.parametrize("error_ns", [HOUR_NS, -HOUR_NS])
def test_one_implausible_time_on_another_topic_is_refused(topic, error_ns):
    def spoil(each):
        return each.later(error_ns) if each.keys["t_ns"] == stamp(1) else each

    blocks, figures = take(changed(flight(3), topic, spoil))
    assert counts(figures) == (6000, {}, 1)
    assert errors_m(blocks).max() < 0.01


def test_a_fix_that_no_aircraft_could_reach_is_refused():
    blocks, figures = take(
        changed(flight(2), "gps", lambda f: f.but(lat_deg=0) if f.keys["seq"] == 20 else f)
    )
    assert figures["refused_by_cause"] == {"implausible": 1}
    assert list(figures["alerts"]) == ["some messages are implausible, and are left out"]
    assert errors_m(blocks).max() < 0.01


@pytest.mark.parametrize("batch", [5, 50])
@pytest.mark.parametrize("step_s", [0, -0.5, -3.2, -3600, 3600])
@pytest.mark.parametrize("stated_on", [(), ("radar",), ("radar", "pulses", "gps", "altimeter", "end")])
def test_a_restart_on_any_clock_loses_no_pulse_and_keeps_the_path(batch, step_s, stated_on):
    def stating(run, messages):
        return [each.but(run=run) if each.topic in stated_on else each for each in messages]

    step_ns = round(step_s * 1e9)
    second = [each.later(step_ns) for each in flight(5.2, 3.2, batch, slope="down", lead_s=0)]
    blocks, figures = take(stating(1, flight(3, batch=batch)[:-1]) + stating(2, second))
    assert counts(figures) == (10_000, {}, 0)
    assert figures["data_s"] == pytest.approx(5, abs=0.01)
    assert any("restarted" in cause for cause in figures["alerts"])
    old, new = blocks[:120], blocks[120:]
    assert {(block.epoch_ns, block.radar.waveform.slope) for block in new} == {(stamp(3.2) + step_ns, "down")}
    assert errors_m(old).max() < 0.01
    placed = [msgspec.structs.replace(block, t_ns=block.t_ns - step_ns) for block in new[40:]]
    assert errors_m(placed).max() < 0.01


def test_a_clock_step_under_a_counter_that_goes_on_still_counts_the_loss():
    messages = [each.but(run=1) if each.due_s < 1 else each.later(HOUR_NS).but(run=2) for each in flight(3)]
    messages = changed(messages, "pulses", at_first(2000, lambda _: None))
    _, figures = take(changed(messages, "end", lambda end: end.without("pulses_sent")))
    assert counts(figures)[:2] == (5950, {"missing": 50})


def test_a_pause_of_the_radar_is_no_loss_and_no_data():
    def resumed(each):
        return each.later(10**10) if each.due_s >= 1 else each

    _, figures = take(changed(flight(2), "pulses", resumed))
    assert counts(figures) == (4000, {}, 0)
    assert figures["data_s"] == pytest.approx(2, abs=0.01)
