"""`onboard calibrate` finds errors that are put into echoes of closed form, and admits what it cannot."""

import json

import numpy as np
import pytest

from tests.io.flights import call
from tests.io.sources.test_small_radars import impulse_pass

C = 299_792_458
START_S, PRF_HZ, PULSES = 100, 250, 3000
POINTS_M = np.array([(east_m, north_m, 0) for east_m, north_m in ((50, 15), (72, 30), (60, 45), (85, 58))])
RADAR = """\
carrier_hz = 9.6e9
look = "{look}"
az_beamwidth_deg = 20
el_beamwidth_deg = 50
el_boresight_deg = 55
navigation = "a.csv"
"""
PULSED = """\
sample_rate_hz = 120e6
waveform = { kind = "lfm", bandwidth_hz = 100e6, duration_s = 0.4e-6, slope = "up" }
pulses = { samples = 160, format = "cf32", start = 100, prf_hz = 250, delay_s = 0.2e-6 }
"""
FMCW = """\
sample_rate_hz = 256e3
waveform = { kind = "fmcw", bandwidth_hz = 120e6, duration_s = 1e-3, slope = "down" }
pulses = { samples = 256, format = "rf32", start = 100, prf_hz = 250, delay_s = 0 }
"""


def swaying(t_s):
    east_m = 0.3 * np.sin(1.1 * t_s) + 0.1 * np.sin(0.07 * t_s**2 + 2.7 * t_s)
    return np.stack([east_m, 6 * t_s, 40 + 0.2 * np.sin(0.73 * t_s)], -1)


def straight(t_s):
    return np.stack([0 * t_s, 6 * t_s, 40 + 0 * t_s], -1)


def repeating(t_s):
    return straight(t_s) + np.sin(2 * np.pi * t_s / 4)[..., None] * [0.3, 0, 0]


@pytest.fixture
def calibrate(tmp_path, capsys):
    """Writes a flight whose log's clock is `offset_s` ahead, and returns what the command prints."""

    def calibrate(kind, path, offset_s, delay_s, *flags, look="right", points_m=POINTS_M, logged=None):
        fast_s = np.arange(256) / 256e3 if kind is FMCW else np.zeros(1)
        antenna_m, echoes = path(np.arange(PULSES)[:, None] / PRF_HZ + fast_s), 0
        for point_m in points_m * [1 if look == "right" else -1, 1, 1]:
            range_m = np.linalg.norm(point_m - antenna_m, axis=-1)
            tau_s = 2 * range_m / C + delay_s
            echo = np.sinc(0.886 * (point_m - antenna_m)[..., 1] / range_m / np.radians(20)) ** 2
            if kind is FMCW:
                turns = 9.6e9 * tau_s - 1.2e11 * ((fast_s - 5e-4) * tau_s - tau_s**2 / 2)
                echoes += echo * np.cos(2 * np.pi * turns)
            else:
                from_middle_s = np.arange(160) / 120e6 - tau_s
                turns = 2.5e14 * from_middle_s**2 / 2 - 9.6e9 * tau_s
                echoes += echo * (abs(from_middle_s) < 0.2e-6) * np.exp(2j * np.pi * turns)
        values = np.zeros((PULSES, 256 if kind is FMCW else 320)) + np.atleast_1d(echoes * 1.0).view(float)
        np.random.default_rng(1).normal(values, 3).astype("<f4").tofile(tmp_path / "a.iq")
        t_s = np.arange(-25, 37, 0.05)
        rows = np.column_stack([START_S + offset_s + t_s, (logged or path)(t_s)])
        np.savetxt(tmp_path / "a.csv", rows, "%.6f", ",", header="time_s,east_m,north_m,up_m", comments="")
        (tmp_path / "a.toml").write_text(RADAR.format(look=look) + kind)
        assert call("calibrate", tmp_path / "a.iq", "--ground-height", 0, *flags) == 0
        return capsys.readouterr().out

    return calibrate


@pytest.mark.parametrize(
    ("kind", "look", "offset_s", "delay_s"), [(PULSED, "right", -18.0, 150e-9), (FMCW, "left", 0.237, -40e-9)]
)
def test_both_errors_are_found_and_the_flags_then_hold(calibrate, kind, look, offset_s, delay_s):
    flags = calibrate(kind, swaying, offset_s, delay_s, look=look).splitlines()[-1].split()
    assert flags[:2] + flags[3:4] == ["Use:", "--time-offset", "--rx-delay"]
    assert float(flags[2]) == pytest.approx(offset_s, abs=0.003)
    assert float(flags[4]) == pytest.approx(delay_s, abs=2e-9)
    again = json.loads(calibrate(kind, swaying, offset_s, delay_s, *flags[1:], "--json", look=look))
    assert again["flags"] == []
    assert abs(again["clock_offset"]["value_s"] - offset_s) < again["clock_offset"]["uncertainty_s"] < 0.02
    assert abs(again["receiver_delay"]["value_s"] - delay_s) < again["receiver_delay"]["uncertainty_s"] < 1e-8


def wandering(t_s):
    """A straight path, as a receiver with errors logs it."""
    return straight(t_s) + 0.01 * swaying(t_s) * [1, 0, 0]


@pytest.mark.parametrize("logged", [straight, wandering])
def test_a_straight_path_shows_the_delay_and_no_clock_offset(calibrate, logged):
    text = calibrate(PULSED, straight, 1.5, 150e-9, logged=logged)
    assert "Clock offset: the echoes cannot tell" in text and "straight, steady path" in text
    use, flag, value = text.splitlines()[-1].split()
    assert (use, flag) == ("Use:", "--rx-delay") and float(value) == pytest.approx(150e-9, abs=1e-8)


def test_a_sway_that_repeats_gives_several_offsets_until_the_search_is_narrowed(calibrate):
    text = calibrate(PULSED, repeating, 0.4, 0, "--search", 6)
    assert "focus about as well" in text and "Use:" not in text
    assert float(calibrate(PULSED, repeating, 0.4, 0, "--search", 1).split()[-1]) == pytest.approx(
        0.4, abs=0.003
    )


@pytest.mark.parametrize("search_s", [0.9, 3])
def test_an_offset_beyond_the_search_is_not_guessed(calibrate, search_s):
    text = calibrate(PULSED, swaying, 1.1 * search_s**2, 0, "--search", search_s / 1.1)
    assert "Clock offset: the echoes cannot tell" in text and "Use:" not in text


def test_noise_alone_tells_nothing(calibrate):
    text = calibrate(FMCW, swaying, 0, 0, points_m=POINTS_M[:0])
    assert text.count("cannot tell, since no bright point") == 2 and "Use:" not in text


def test_the_clock_offset_of_real_echoes(shared_data, tmp_path, capsys):
    """The data's own note gives 6.56 s, fitted on one reflector, whose peak falls by 2 dB within 0.06 s."""
    samples, *_ = impulse_pass(shared_data / "impulse-pass", tmp_path)
    assert call("calibrate", samples, "--ground-height", 0, "--json") == 0
    found = json.loads(capsys.readouterr().out)["clock_offset"]
    assert found["value_s"] == pytest.approx(6.56, abs=0.06) and found["uncertainty_s"] < 0.1
