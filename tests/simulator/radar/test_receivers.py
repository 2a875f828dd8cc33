"""Several receivers and the wind, against the float64 sum over each point's two paths."""

import numpy as np
import pytest

import simulator
from simulator import SimulatorError
from tests.simulator.radar import test_beats
from tests.simulator.reference import CLEAN, SMALL, C, ecef, fly, plain_echo, pulses, scatterers, topic

THREE = {"radar.receivers_m": [-0.14, 0.3, 0.05]}
TWO = {"radar.receivers_m": [-0.14, 0.14]}
GROUND = {
    "scene.kind": "uniform",
    "scene.points_per_m2": 0.03,
    "radar.waveform": {"kind": "lfm", "bandwidth_hz": 70e6, "duration_s": 1e-6},
    "flight.yaw_deg": 3,
    "flight.turbulence": "moderate",
}


def receivers(flight):
    return [tuple(each.values()) for each in flight.truth()["receivers"]]


def error_db(found, plain):
    return 10 * np.log10(np.sum(np.abs(found - plain) ** 2) / np.sum(np.abs(plain) ** 2))


@pytest.mark.parametrize("spread_mps", [0, 0.3])
def test_each_receivers_clutter_is_the_sum_over_both_paths(spread_mps):
    flight = fly(SMALL | CLEAN | GROUND | THREE | {"scene.wind_spread_mps": spread_mps, "duration_s": 2})
    (info, data), (position, root, wind_hz) = pulses(flight), scatterers(flight, 1, wind=True)
    assert topic(flight, "radar")[0]["receivers_m"] == [-0.14, 0.3, 0.05]
    assert (topic(flight, "pulses")[0]["receivers"], data.shape[1]) == (3, 3)
    if spread_mps:
        assert wind_hz.std() * 0.02174 / 2 == pytest.approx(spread_mps, rel=0.02)
    for row in (1123,):
        time_s = (info["pulse_t_ns"][row] - flight._world.start_ns) / 1e9
        blown = root * np.exp(2j * np.pi * wind_hz * time_s * bool(spread_mps))
        for found, receiver in zip(data[row], receivers(flight), strict=True):
            plain = plain_echo(flight, time_s, info["delay_s"][row], 0, position, blown, 2, receiver)
            assert error_db(found, plain) < -40


def test_a_reflector_shows_the_mismatches_that_were_given():
    given = {"receiver_gain_db": [0, -3], "receiver_phase_deg": [10, 70], "receiver_delay_s": [0, 4e-8]}
    reflector = {"reflectors": [{"at_s": 0.2, "swath": 0.5, "rcs_m2": 100}]}
    flight = fly(SMALL | CLEAN | TWO | reflector | {f"radar.{key}": each for key, each in given.items()})
    (info, data), place = pulses(flight), ecef(flight.truth()["reflectors"][0])[None]
    for found, receiver in zip(data[500], [(-0.14, 0, 10, 0), (0.14, -3, 70, 4e-8)], strict=True):
        pulse = info["delay_s"][500], info["shift"][500]
        assert (
            error_db(found, plain_echo(flight, 0.5, *pulse, place, np.array([10.0]), receiver=receiver)) < -35
        )


def test_each_receivers_sweeps_are_the_sum_over_both_paths():
    changes = {"radar.receivers_m": [-0.05, 0.1], "scene.wind_spread_mps": 0.2, "scene.size_m": 130}
    flight = fly(test_beats.SMALL | test_beats.COMPLEX | changes, "drone")
    (times_s, data), (position, root, wind_hz) = test_beats.sweeps(flight), scatterers(flight, wind=True)
    radar, header, row = topic(flight, "radar")[0], topic(flight, "pulses")[0], len(data) // 2
    into_s = header["delay_s"] + np.arange(header["samples"]) / radar["sample_rate_hz"]
    antenna_m, axes, _ = test_beats.antenna(flight, times_s[row] + into_s)
    blown = root * np.exp(2j * np.pi * wind_hz * (times_s[row] + into_s[:, None]))
    for found, (forward_m, gain_db, phase_deg, delay_s) in zip(data[row], receivers(flight), strict=True):
        # Each point is moved to where one antenna would see it at half the path, and from its middle.
        los = position - antenna_m[:, None]
        paths_m = np.linalg.norm(los, axis=2) + np.linalg.norm(los - forward_m * axes[:, :1], axis=2)
        los = los - forward_m / 2 * axes[:, :1]
        scale = (paths_m + C * delay_s) / 2 / np.linalg.norm(los, axis=2)
        places = antenna_m[:, None] + los * scale[..., None]
        mismatch = 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))
        mismatch *= np.exp(2j * np.pi * radar["carrier_hz"] * delay_s)
        roots = blown * mismatch * scale**2
        nulls = flight.scenario.scene.clutter_nulls
        assert (
            error_db(found, test_beats.plain_sweep(flight, times_s[row], lambda _, p=places: p, roots, nulls))
            < -37
        )


def test_mismatches_come_from_the_seed_and_noise_is_each_receivers_own(tmp_path):
    flight, other = (fly(SMALL | THREE | {"seed": seed, "duration_s": 0.2}) for seed in (1, 2))
    assert receivers(flight)[0] == (-0.14, 0, 0, 0)
    assert np.all(np.array(receivers(flight))[1:, 1:] != np.array(receivers(other))[1:, 1:])
    noise = pulses(flight)[1].swapaxes(0, 1).reshape(3, -1)
    assert np.abs(np.corrcoef(noise) - np.eye(3)).max() < 4 / noise.shape[1] ** 0.5
    flight.save(tmp_path / "flight")
    np.testing.assert_array_equal(pulses(simulator.read(tmp_path / "flight"))[1], pulses(flight)[1])


def test_a_receiver_can_die_or_be_swapped():
    base = SMALL | CLEAN | TWO | {"reflectors": [{"at_s": 0.2, "swath": 0.5}], "duration_s": 0.4}
    faults = [
        {"kind": "dead_receiver", "receiver": 2, "at_s": 0.1, "duration_s": 0.1},
        {"kind": "swapped_receivers", "at_s": 0.2, "duration_s": 0.1},
        {"kind": "blank", "receiver": 1, "at_s": 0.3},
    ]
    expected, found = pulses(fly(base))[1], pulses(fly(base | {"faults": faults}))[1]
    expected[100:200, 1], expected[200:300], expected[300:, 0] = 0, expected[200:300, ::-1].copy(), 0
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (TWO | {"radar.receiver_gain_db": [1]}, "receiver_gain_db needs 2 values"),
        ({"faults": [{"kind": "swapped_receivers"}]}, "needs receiver 2, and radar.receivers_m lists 1"),
        ({"radar.receivers_m": [0, 1, 2, 3, 4]}, "at most 4"),
    ],
)
def test_what_cannot_be_simulated_is_named(changes, cause):
    with pytest.raises(SimulatorError, match=cause):
        fly(SMALL | changes)
