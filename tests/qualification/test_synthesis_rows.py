"""Each image row of `onboard qualify` holds on a small flight, and fails when its subject is broken."""

import dataclasses
from contextlib import suppress
from functools import cache

import msgspec
import numpy as np
import pytest

import simulator
from onboard import OnboardError
from onboard._geometry.grid import MapGrid
from onboard._qualification.rows import all_rows
from onboard._qualification.trial import FlightTrials, QualificationOptions
from onboard._qualification.truth import Truth
from onboard._stages.imaging import assessment, plan
from onboard._stages.prefilter.stage import Prefilter
from onboard._stages.synthesis import history

RADAR = {"gates": 256, "pulses_per_m": 40, "peak_power_w": 2000, "waveform": {"chips": 63}}
SMALL = {"radar": RADAR, "scene": {"points_per_m2": 0.25, "clutter_nulls": 1}}
FAINT = {"at_s": 4.7, "swath": 0.5, "rcs_m2": 20}
# In so narrow a swath, the short code's sidelobes of the row's own reflectors would outshine the ground.
FEWER = {"at_s": [1.5, 3, 4.5], "swath": [0.05, 0.95], "rcs_m2": 300, "clear_m": 12}
SMALLER = {
    "rough": SMALL | {"reflectors": [FEWER]},
    "sidelobes": {"radar": RADAR | {"gates": 1100}},
    "banding": SMALL | {"radar": RADAR | {"gates": 768}},
    "horn": {"radar": RADAR | {"gates": 96, "pulses_per_m": 50}, "reflectors": [FAINT]},
    "x-band": {
        "radar": {"gates": 192, "near_range_m": 3000, "squint_deg": 19},
        "scene": {"points_per_m2": 0.1},
    },
    "clutter-lock": SMALL | {"duration_s": 11, "reflectors": [FEWER | {"at_s": [2, 5, 8], "rcs_m2": 2000}]},
}


@cache
def echoes(scenario_json):
    flight = simulator.Flight(simulator.load(msgspec.json.decode(scenario_json)))
    return [[bytes(frame) for frame in message.frames()] for message in flight], Truth(flight.truth())


class SmallTrials(FlightTrials):
    def _simulate(self, folder, scenario, take):
        scenario = scenario | {"navigation": {"perfect": True, "roll": True}}
        for key, value in SMALLER.get(folder.name, SMALL).items():
            scenario[key] = scenario.get(key, {}) | value if isinstance(value, dict) else value
        messages, truth = echoes(msgspec.json.encode(scenario, enc_hook=np.ndarray.tolist))
        return take(iter(messages)), truth


@pytest.fixture(scope="module")
def sound_trial(tmp_path_factory):
    yield SmallTrials(QualificationOptions(quick=True), tmp_path_factory.mktemp("sound"))
    echoes.cache_clear()


def replan(change):
    """Synthesis gets `change(plan)`, a map of the fields of its plan and its parameters to replace."""

    def make_plan(*arguments):
        sound = plan.make_plan(*arguments)
        changes = change(sound)
        parameters = sound.parameters._replace(
            **{k: float(v) for k, v in changes.items() if k in sound.parameters._fields}
        )
        return dataclasses.replace(
            sound, parameters=parameters, **{k: changes[k] for k in changes.keys() & vars(sound)}
        )

    return assessment, "make_plan", make_plan


def blurring_taps(sensor):
    taps = plan.upsampling_taps(sensor)
    return (np.roll(taps, -1, 0) + taps + np.roll(taps, 1, 0)) / 3


def centres_for_corners(grid, corners=MapGrid.transform.fget):
    a, b, c, d, e, f = corners(grid)
    return a, b, c + (a + b) / 2, d, e, f + (d + e) / 2


def folded(prefilter_process):
    """The beam of a processor that takes the centroid to lie within half the pulse rate."""

    def process(self, block):
        if block.beam:
            yaw_rad = np.arcsin(np.sin(block.beam.yaw_rad) - 3000 * 0.03 / 2 / 80 / 0.77)
            block = msgspec.structs.replace(block, beam=block.steered(0, yaw_rad).beam)
        return prefilter_process(self, block)

    return process


BREAKS = {
    "slant-resolution": ((history, "upsampling_taps", blurring_taps), "widest"),
    "along-resolution": (replan(lambda sound: {"look_rad": 0.85 * sound.look_rad}), "asked 3 m"),
    "sidelobes": (replan(lambda _: {"window_mean": 0.7, "window_swing": 0.3}), "PSLR along the track"),
    "map-error": ((MapGrid, "transform", property(centres_for_corners)), "RMS"),
    "sigma0": (replan(lambda _: {"elevation_scale": 0}), "error, whole swath"),
    "banding": ((history, "antenna_axis", lambda *_: np.array([1.0, 0, 0])), "spread"),
    "horn": (replan(lambda sound: {"looks": min(sound.looks, 30)}), "equivalent looks of 45"),
    "x-band": ((Prefilter, "process", folded(Prefilter.process)), "map error"),
    "clutter-lock": ((MapGrid, "transform", property(centres_for_corners)), "with the built-in"),
}


@pytest.mark.parametrize("key", BREAKS)
def test_a_row_fails_when_what_it_guards_is_broken(key, sound_trial, monkeypatch, tmp_path):
    row, (patch, name) = all_rows()[key], BREAKS[key]

    def holds(trials):
        return next(figure.holds for figure in row.measure(trials).figures if figure.name.startswith(name))

    assert holds(sound_trial)
    monkeypatch.setattr(*patch)
    with suppress(OnboardError):  # a reflector that is not in the image fails the row too
        assert not holds(SmallTrials(QualificationOptions(quick=True), tmp_path))
