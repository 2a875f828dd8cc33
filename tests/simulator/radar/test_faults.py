"""Each fault, against the same flight without it."""

import numpy as np
import pytest

from tests.simulator.reference import SMALL, compressed, fly, pulses, topic

BASE = SMALL | {"radar.format": "cf32", "radar.batch": 10, "reflectors": [{"at_s": 0.5, "swath": 0.5}]}
WHEN = {"at_s": 0.3, "duration_s": 0.2}
DURING = slice(300, 500)


def faulty(kind, changes=None, **keys):
    return fly(BASE | (changes or {}) | {"faults": [{"kind": kind, **keys}]})


def firsts(messages):
    return [header["first"] for header in topic(messages, "pulses")]


@pytest.fixture(scope="module")
def sound():
    return pulses(fly(BASE))[1]


def during(sound, kind, **keys):
    """The samples while a fault holds, having checked that it touches no others."""
    data = pulses(faulty(kind, **WHEN, **keys))[1]
    np.testing.assert_array_equal(np.delete(data, DURING, 0), np.delete(sound, DURING, 0))
    return data[DURING]


def test_lost_messages_leave_a_jump_that_the_truth_counts():
    flight = faulty("lose", **WHEN)
    messages = list(flight)
    assert firsts(messages) == [*range(0, 300, 10), *range(500, 1000, 10)]
    assert flight.truth()["pulses"] == {"sent": 1000, "lost": 200, "repeated": 0, "late": 0}
    assert (messages[-1].topic, messages[-1].header["pulses_sent"]) == ("end", 1000)


def test_a_fault_may_recur_strike_by_chance_and_take_another_topic():
    assert len(firsts(faulty("lose", at_s=0.005, duration_s=0.05, every_s=0.25))) == 80
    assert 55 < len(firsts(faulty("lose", probability=0.3))) < 85
    messages = list(faulty("lose", topic="gps", **WHEN))
    assert (len(firsts(messages)), len(topic(messages, "gps"))) == (100, 61 - 4)


def test_repeated_messages_come_twice():
    assert firsts(faulty("repeat", **WHEN)) == sorted([*range(0, 1000, 10), *range(300, 500, 10)])


def test_a_late_message_is_overtaken():
    order = firsts(faulty("late", at_s=0.3, duration_s=0.005, delay_s=0.035))
    assert order[29:35] == [290, 310, 320, 330, 300, 340]


def test_blank_pulses_are_zeros(sound):
    assert not during(sound, "blank").any()
    assert 70 < np.count_nonzero(during(sound, "blank", probability=0.5).any(1)) < 130


@pytest.mark.parametrize("announce", [True, False])
def test_a_restart_is_silent_and_then_counts_afresh(announce):
    messages = list(faulty("restart", announce=announce, **WHEN))
    start_ns = topic(messages, "pulses")[0]["t_ns"]
    after = [message for message in messages if message.header["t_ns"] >= start_ns + 300_000_000]
    assert firsts(messages) == [*range(0, 300, 10), *range(0, 500, 10)]
    assert (after[0].topic, after[0].header["seq"]) == ("radar", 0)
    assert min(message.header["t_ns"] for message in after) == start_ns + 500_000_000
    assert {message.header.get("run") for message in after} == {2 if announce else None}
    assert messages[-1].header["pulses_sent"] == 500


@pytest.mark.parametrize("step_s", [3600, -0.25])
def test_a_clock_step_moves_every_topic_and_no_echo(sound, step_s):
    messages = list(faulty("clock_step", at_s=0.305, step_s=step_s))
    info, data = pulses(messages)
    np.testing.assert_array_equal(data, sound)
    assert np.flatnonzero(np.diff(info["pulse_t_ns"]) != 1_000_000).tolist() == [304]
    assert topic(messages, "gps")[-1]["t_ns"] - info["pulse_t_ns"][0] == (2 + step_s) * 1e9
    runs = [message.header["run"] for message in messages]
    assert runs == sorted(runs)
    assert set(runs) == {1, 2}


@pytest.mark.parametrize(("name", "missing"), [("gps", 4), ("altimeter", 2)])
def test_an_outage_drops_readings(name, missing):
    assert len(topic(fly(BASE), name)) - len(topic(faulty(f"{name}_outage", **WHEN), name)) == missing


def test_a_receiver_delay_moves_the_echo_and_is_told_only_if_asked():
    peaks = np.abs(compressed(faulty("rx_delay", delay_s=50e-9, **WHEN))[2]).argmax(1)
    assert peaks.tolist() == [32] * 300 + [37] * 200 + [32] * 500
    assert "rx_delay_s" not in topic(faulty("rx_delay", delay_s=50e-9), "radar")[0]
    assert topic(faulty("rx_delay", delay_s=50e-9, announce=True), "radar")[0]["rx_delay_s"] == 50e-9


def test_a_dc_offset_is_in_counts(sound):
    np.testing.assert_allclose(during(sound, "dc_offset", counts=[7, -4]) - sound[DURING], 7 - 4j, atol=1e-4)


def test_iq_imbalance_has_its_gain_and_skew(sound):
    data, clean = during(sound, "iq_imbalance", gain_db=1, phase_deg=5), sound[DURING]
    np.testing.assert_array_equal(data.real, clean.real)
    np.testing.assert_allclose(data.imag, 10**0.05 * (clean * np.exp(1j * np.radians(5))).imag, atol=1e-4)


def test_narrowband_interference_has_its_frequency_and_level(sound):
    tone = during(sound, "narrowband", level_db=20, frequency_hz=-10e6) - sound[DURING]
    np.testing.assert_allclose(np.abs(tone), 30, rtol=1e-4)
    np.testing.assert_allclose(np.angle(tone[:, 1:] / tone[:, :-1]), -0.2 * np.pi, atol=1e-4)
    assert abs(tone[:, 0].mean()) < 8  # not locked to the radar


def test_pulsed_interference_has_its_duty():
    changes = {"reflectors": [], "radar.noise": False}
    data = np.abs(pulses(faulty("pulsed", changes, level_db=40, rate_hz=107e3, width_s=1e-6))[1])
    assert data.max() == pytest.approx(300, rel=1e-4)
    assert np.mean(data > 1) == pytest.approx(0.107, abs=0.02)


@pytest.mark.parametrize(("at_s", "duration_s"), [(0.7, 0.1), (0.2, 0.1), (0.5, 0.1)])
def test_a_fault_ends_on_time_however_its_sum_rounds(at_s, duration_s):
    when = {"at_s": at_s, "duration_s": duration_s}
    assert np.count_nonzero(~pulses(faulty("blank", **when))[1].any(1)) == 100
    after = [message for message in faulty("restart", **when) if message.header["run"] == 2]
    assert after[0].topic == "radar"
    assert after[0].header["t_ns"] == topic(after, "pulses")[0]["t_ns"]


def test_an_announced_delay_is_told_from_its_first_pulse_to_its_last():
    messages = list(faulty("rx_delay", delay_s=50e-9, announce=True, every_s=0.6, **WHEN))
    start_ns = topic(messages, "pulses")[0]["t_ns"]
    told = {(each["t_ns"] - start_ns) / 1e9: "rx_delay_s" in each for each in topic(messages, "radar")}
    assert [told[at_s] for at_s in (0, 0.3, 0.5, 0.9, 1, 1.1)] == [False, True, False, True, True, False]
