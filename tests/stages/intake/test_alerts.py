"""What intake says of clocks, heights, fixes and pulses that are wrong, and of sound ones."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import rasterio

from onboard import Settings, wire
from onboard._processor import decode_input
from onboard._stages.intake import Intake
from onboard.pipeline._builtin import Context
from tests.runtime import radar
from tests.runtime.radar import Message, changed, numbered, stamp
from tests.stages.intake.test_intake import errors_m, in_order

flight = cache(radar.flight)
BOOT_S = radar.START_NS // 10**9 - 5  # the pulses' clock then starts at 5 s


def take(messages, survey=True, **settings):
    """The blocks, and the alerts."""
    intake = Intake(Context(Settings(**settings)), survey)
    blocks = [block for each in messages for block in intake.process(decode_input(each.frames()))]
    return blocks, intake.statistics().alerts


def said(messages, **settings):
    return " | ".join(alert.text for alert in take(messages, **settings)[1])


def ahead(messages, by_s, *topics):
    return [each.later(round(by_s * 1e9)) if each.topic in topics else each for each in messages]


def time_s(message):
    return (message.keys["t_ns"] - radar.START_NS) / 1e9


def with_roll(messages, until_s=4):
    times_s = np.arange(-1, until_s, 0.1).tolist()
    rolls = [Message(t, "roll", {"t_ns": stamp(t), "roll_deg": 5}) for t in times_s]
    return numbered(in_order([*messages, *rolls]))


@pytest.mark.parametrize("gps_hz", [1, 10])
@pytest.mark.parametrize("by_s", [2, -2, 18, -18, 37, -37, 3600, -7 * 3600 + 18, -19_800, -1024 * 604_800, 8])
def test_another_clock_is_measured_and_its_cure_works(by_s, gps_hz):
    messages = ahead(flight(4, gps_hz=gps_hz), -by_s, "radar", "pulses")
    text = said(messages)
    assert f"clock is {abs(by_s)} s {'ahead of' if by_s > 0 else 'behind'} the pulses'" in text
    assert f"give --time-offset {by_s}" in text and "`altimeter`" not in text
    blocks, alerts = take(messages, time_offset_s=by_s)
    assert not alerts and errors_m(blocks[4:]).max() < 0.01


def test_a_boot_clock_is_measured_to_the_fixes_delay():
    cure = said(ahead(flight(4), -BOOT_S - 0.4, "radar", "pulses")).split("--time-offset ")[1]
    assert float(cure.split(",")[0]) == pytest.approx(BOOT_S + 0.4, abs=0.2)


def test_a_needless_or_wrong_offset_is_corrected():
    assert "leave out --time-offset" in said(flight(4), time_offset_s=18)
    assert "give --time-offset -18" in said(ahead(flight(4), 18, "radar", "pulses"), time_offset_s=18)


def test_an_offset_that_puts_the_pulses_before_1970_loses_them_by_name():
    blocks, alerts = take(ahead(flight(4), -BOOT_S, "radar", "pulses"), time_offset_s=-18)
    text = " ".join(alert.text for alert in alerts)
    assert not blocks and min(alert.from_ns for alert in alerts) >= 0
    assert "nothing is imaged while --time-offset puts the pulses before 1970" in text
    assert f"give --time-offset {BOOT_S - 1}.9" in text


@pytest.mark.parametrize("topic", ["altimeter", "roll"])
@pytest.mark.parametrize("by_s", [18, -3600])
def test_one_sensor_on_another_clock_is_named(topic, by_s):
    text = said(ahead(with_roll(flight(4)), by_s, topic))
    assert f"the clock of `{topic}` is {abs(by_s)} s" in text and "fixes' clock is" not in text


@pytest.mark.parametrize(("batch", "gps_hz"), [(5, 10), (1000, 10), (200, 1)])
@pytest.mark.parametrize("lag_s", [-0.98, 0.98])
def test_honest_delays_raise_nothing(batch, gps_hz, lag_s):
    *messages, end = flight(4, batch=batch, gps_hz=gps_hz)
    late = changed(messages, "gps", lambda fix: replace(fix, due_s=time_s(fix) + lag_s))
    assert not said([*in_order(late), end])


def test_a_stalled_link_that_catches_up_is_no_other_clock():
    def stalled(fix):
        return replace(fix, due_s=max(fix.due_s, 4 + (fix.due_s - 1) / 3)) if fix.due_s > 1 else fix

    *messages, end = flight(7)
    assert "clock is" not in said([*in_order(changed(messages, "gps", stalled)), end])


def test_lost_pulses_are_told_with_the_span_of_the_gap():
    (alert,) = take(changed(flight(3), "pulses", lambda each: None if 1 < each.due_s < 2 else each))[1]
    assert "missing" in alert.cause and alert.cure
    assert (alert.from_ns, alert.to_ns) == (stamp(0.9995), stamp(2))


def test_the_year_2200_is_named_and_its_end_is_heard():
    by_s = 174 * 31_556_952
    messages = [each.later(by_s * 10**9) for each in flight(1)]
    assert "nothing is imaged while all pulses are refused" in (text := said(messages))
    assert "pulses: its date is in the year 2200" in text
    assert isinstance(wire.decode(messages[-1].frames()), wire.End)


def altimeter(height_m):
    return changed(flight(4), "altimeter", lambda each: each.but(height_m=height_m))


@pytest.mark.parametrize(
    ("height_m", "ground_m", "words"),
    [
        (1000, 200 - 47, "at 200 m, 47 m higher: both it and the fixes must count from the ellipsoid"),
        (1000, 200 + 20, "at 200 m, 20 m lower"),
        (1000, 200 / 0.3048, "--ground-height seems to be in feet"),
        (1000 / 0.3048, 200, "the altimeter seems to count feet"),
        (1000 / 0.3048, None, "where no land is, so the image is misplaced; they make it -2081 m"),
        (1000, 1300, "below the ground's; the fixes gave 1200.0 m, and --ground-height a ground of 1300.0 m"),
        (-5, None, "below the ground's"),
    ],
)
def test_heights_that_disagree_are_named(height_m, ground_m, words):
    assert words in said(altimeter(height_m), ground_height_m=ground_m)


def test_heights_within_a_gpss_error_raise_nothing():
    assert not said(altimeter(1010), ground_height_m=200)


@pytest.mark.parametrize(("geoid_m", "words"), [(0, "disagree with the DEM"), (48, None)])
def test_the_altimeter_is_compared_with_a_dem(tmp_path, geoid_m, words):
    shape = {"width": 4, "height": 4, "count": 1, "dtype": "float32", "crs": 4326}
    transform = rasterio.Affine(0.1, 0, radar.LON - 0.2, 0, -0.1, radar.LAT + 0.2)
    with rasterio.open(tmp_path / "dem.tif", "w", transform=transform, **shape) as file:
        file.write(np.full((1, 4, 4), radar.GROUND - 48, np.float32))
    text = said(flight(4), dem=tmp_path / "dem.tif", geoid_offset_m=geoid_m)
    assert words in text if words else not text


def test_sensors_that_stop_are_named():
    messages = changed(with_roll(flight(8), 3), "altimeter", lambda each: each if each.due_s < 1 else None)
    assert [alert.cause.split(",")[0] for alert in take(messages)[1]] == [
        "`roll` has stopped",
        "the altimeter has stopped",
    ]


@pytest.mark.parametrize("duration_s", [0.5, 3])
@pytest.mark.parametrize(
    ("topic", "words"),
    [
        ("radar", "no `radar` message describes"),
        ("pulses", "no pulses came"),
        ("gps", "no GPS fix"),
        ("altimeter", "without an altimeter"),
    ],
)
def test_a_missing_topic_is_named_however_short_the_run(topic, words, duration_s):
    alerts = take(changed(flight(duration_s), topic, lambda _: None))[1]
    (withheld,) = (alert for alert in alerts if alert.cause.startswith("nothing is imaged"))
    assert words in withheld.cause and withheld.cure


@pytest.mark.parametrize("hold", [2, 10])
@pytest.mark.parametrize("velocity", [[0, radar.SPEED, 0], None])
def test_fixes_repeated_under_new_times_are_left_out(hold, velocity):
    def held(fix):
        then = radar.fix((round(time_s(fix) * 10) // hold * hold) / 10)
        return fix.but(lat_deg=then.keys["lat_deg"], vel_enu_mps=velocity)

    blocks, alerts = take(changed(flight(3, lead_s=6), "gps", held))
    assert any("repeat the last position" in alert.cause for alert in alerts)
    assert errors_m(blocks).max() < 0.01


@pytest.mark.parametrize(("apart_m", "every"), [(3, 2), (40, 2), (40, 10)])
@pytest.mark.parametrize("velocity", [[0, radar.SPEED, 0], None])
def test_two_receivers_interleaved_are_named(apart_m, every, velocity):
    def mixed(fix):
        east_m = apart_m * (fix.keys["seq"] % every == 1)
        return fix.but(lon_deg=radar.LON + east_m / radar.EAST_M, vel_enu_mps=velocity)

    assert "two receivers" in said(changed(flight(3), "gps", mixed))


def test_noisy_fixes_and_a_stray_one_at_rest_are_neither_repeats_nor_two_receivers():
    random = np.random.default_rng(0)

    def noisy(fix):
        east_m, north_m, up_m = random.normal(0, 2, 3).tolist()
        place = {"lat_deg": fix.keys["lat_deg"] + north_m / radar.NORTH_M, "height_m": 1200 + up_m}
        return fix.but(**place, lon_deg=radar.LON + east_m / radar.EAST_M, position_sigma_m=2)

    assert not said(changed(flight(1, gps_hz=100, lead_s=15), "gps", noisy))

    def resting(fix):
        return fix.but(lat_deg=radar.LAT + 1e-5 * (fix.keys["seq"] == 20), vel_enu_mps=None)

    assert "repeat" not in said(changed(flight(3), "gps", resting))


def test_a_survey_raises_the_alerts_of_a_whole_run():
    def slowing(fix):
        return fix.but(lat_deg=radar.LAT + 2e-6 * time_s(fix), vel_enu_mps=[0, 0.3 - time_s(fix) / 10, 0])

    messages = changed(changed(flight(3), "gps", slowing), "pulses", lambda m: m if m.due_s > 0.2 else None)
    assert "its speed was 0.2" in said(messages) == said(messages, survey=False)


def with_velocity(east_mps, north_mps, up_mps):
    return changed(flight(4), "gps", lambda fix: fix.but(vel_enu_mps=[east_mps, north_mps, up_mps]))


@pytest.mark.parametrize(
    "velocity_mps",
    [
        (0.9, radar.SPEED, None),
        (0, radar.SPEED, -1),
        (0, 1.944 * radar.SPEED, 0),
        (0, 0, 0),
        (radar.SPEED, 0, 0),
    ],
)
def test_velocities_that_contradict_the_positions_are_named(velocity_mps):
    text = said(with_velocity(*velocity_mps))
    assert "velocities disagree with their positions" in text
    assert f"but moved at (0.0, {radar.SPEED:.1f}, 0.0)" in text


@pytest.mark.parametrize("stray_m", [0, 9999])
@pytest.mark.parametrize("places", [{0}, {3}, {0, 1, 5, 6}])
def test_an_altimeter_that_loses_the_ground_moves_nothing(stray_m, places):
    def lose(reading):
        return reading.but(height_m=stray_m) if reading.keys["seq"] % 10 in places else reading

    blocks, alerts = take(changed(flight(4), "altimeter", lose))
    assert [block.pose.ground_height_m for block in blocks] == pytest.approx(
        [radar.GROUND] * len(blocks), abs=0.1
    )
    assert [alert.cause for alert in alerts] == [
        "some of the altimeter's readings leap from the rest, and are left out"
    ]
