"""The simulator's faults and the qualification's row, through intake and compression."""

from functools import cache

import numpy as np
import pytest

import simulator
from onboard import Settings, wire
from onboard._qualification.rows.compression import rejection
from onboard._stages.compress import filters, mismatched
from onboard.pipeline import build_graph
from onboard.pipeline._builtin import Context
from onboard.pipeline._group import StageGroup
from tests.stages.compress.echoes import (
    CHIRP,
    DELAY_S,
    GATE_M,
    KU,
    LIGHT_MPS,
    SAMPLES,
    block,
    decibels,
    noise,
    points,
    stage,
)

GROUND = {"points_per_m2": 0.1, "clutter_nulls": 1}
CLEAN = {"duration_s": 1.5, "radar": {"gates": 256, "prf_hz": 2000}, "scene": GROUND}


def frames_of(scenario):
    flight = simulator.Flight(simulator.load(scenario | {"navigation": {"perfect": True}}))
    return [message.frames() for message in flight]


def outputs(frames, settings):
    group = StageGroup(build_graph(settings), ["intake", "compress"], Context(settings))
    return [each for message in frames for each in group.process(wire.decode(message))] + list(group.finish())


def flown(*faults, **settings):
    made = outputs(frames_of(CLEAN | {"faults": list(faults)}), Settings(**settings))
    echoes = [item for name, item in made if name == "compress"]
    data = np.concatenate([each.data[0] for each in echoes])
    weight = np.concatenate([each.weight for each in echoes])
    return data, weight, echoes[0].sensor


clean = cache(flown)


@pytest.mark.parametrize(
    ("fault", "most_db"),
    [
        ({"kind": "dc_offset", "counts": [200, -120]}, -40),
        ({"kind": "iq_imbalance", "gain_db": 1.5, "phase_deg": 8}, -30),
        ({"kind": "narrowband", "level_db": 40, "at_s": 0.33}, -15),
        ({"kind": "pulsed", "level_db": 50, "rate_hz": 310, "width_s": 0.5e-6}, -15),
    ],
)
def test_a_fault_leaves_little_in_the_echoes(fault, most_db):
    (data, weight, _), (wanted, _, _) = flown(fault), clean()
    settled = slice(-1000, None)
    assert weight.all()
    assert decibels(data[settled] - wanted[settled], wanted) < most_db


def test_blank_and_lost_pulses_carry_no_weight():
    blank, lost = (
        {"kind": "blank", "at_s": 0.5, "duration_s": 0.1},
        {"kind": "lose", "at_s": 1, "duration_s": 0.03},
    )
    (data, weight, _), (wanted, _, _) = flown(blank, lost), clean()
    assert not weight[1001:1199].any()
    assert (weight == 0).sum() == pytest.approx(200 + 64, abs=2)
    assert not data[weight == 0].any()
    assert decibels((data - wanted)[weight == 1], wanted) < -60


@pytest.mark.parametrize("announce", [False, True])
def test_a_receiver_delay_is_undone_when_it_is_told(announce):
    delay_s = 7 * 2 * GATE_M / LIGHT_MPS
    fault = {"kind": "rx_delay", "delay_s": delay_s, "announce": announce}
    data, _, sensor = flown(fault, rx_delay_s=None if announce else delay_s)
    wanted, _, true = clean()
    assert sensor.near_m == pytest.approx(true.near_m - 7 * GATE_M)
    assert decibels(np.abs(data[:, 7:]) - np.abs(wanted[:, :-7]), wanted) < -15


@pytest.mark.parametrize("waveform", [KU, CHIRP])
def test_a_stationary_radar_measures_the_receiver_delay(waveform):
    rng, gate, delay_s = np.random.default_rng(1), 200.3, 83e-9
    true_m = LIGHT_MPS * DELAY_S / 2 + gate * GATE_M
    z = points(waveform, gate + delay_s * LIGHT_MPS / 2 / GATE_M, 30, [0] * 8) + noise(rng, 8, SAMPLES)

    def strongest_m(**settings):
        compressor = stage(**settings)
        list(compressor.process(block(waveform, z)))
        return compressor.statistics().entry()["strongest_echo_m"]

    measured_s = 2 * (strongest_m() - true_m) / LIGHT_MPS
    assert measured_s == pytest.approx(delay_s, abs=0.5e-9)
    assert strongest_m(rx_delay_s=measured_s) == pytest.approx(true_m, abs=0.02)


class ShortTrial:
    """Flies each of the row's scenarios once, briefly, as far as compression."""

    quick = True

    def __init__(self):
        self._frames = {}

    def listen(self, name, scenario, take):
        if name not in self._frames:
            self._frames[name] = frames_of({"scene": GROUND} | scenario | {"duration_s": 0.45})
        return take(iter(self._frames[name])), None


def test_the_row_fails_with_a_filter_that_rejects_too_little_or_loses_too_much(monkeypatch):
    trial = ShortTrial()

    def verdicts():
        filters.design.cache_clear()
        figures = rejection.measure(trial).figures
        filters.design.cache_clear()
        return [figure.holds for figure in figures[:3]]

    assert verdicts() == [True, True, True]
    monkeypatch.setattr(mismatched, "_NOISE", 30.0)
    assert verdicts() == [False, False, True]
    monkeypatch.undo()
    taps, rng = mismatched.taps, np.random.default_rng(0)

    def rough_taps(*arguments):
        sound = taps(*arguments)
        return sound + rng.normal(scale=sound.std(), size=sound.shape[1]).astype(np.float32)

    monkeypatch.setattr(mismatched, "taps", rough_taps)
    assert not verdicts()[2]
