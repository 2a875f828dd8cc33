"""An FMCW radar's sweeps against the protocol's formula, summed in float64 from what its messages say."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

import simulator
from simulator import SimulatorError
from simulator._numerics.geodesy import enu_axes
from tests.simulator.reference import C, ecef, fly, scatterers, topic

# The drone with a tenth of its band, so that a sweep has 96 samples.
SMALL = {
    "duration_s": 1,
    "radar.sample_rate_hz": 1e5,
    "radar.waveform.bandwidth_hz": 30e6,
    "radar.noise": False,
    "radar.format": "rf32",
    "radar.isolation_db": None,
    "scene.kind": "uniform",
    "scene.points_per_m2": 0.1,
    "navigation.perfect": True,
    "navigation.gps_hz": 100,
    "reflectors": [],
}
COMPLEX = {"radar.format": "cf32", "radar.sample_rate_hz": 5e4}
FAST = {
    "flight": {"airframe": "fixed_wing", "speed_mps": 60, "height_m": 600, "turbulence": "moderate"},
    "radar": {"az_beamwidth_deg": 8, "prf_hz": 1000, "sample_rate_hz": 5e5, "near_range_m": 800},
    "scene.points_per_m2": 0.01,
}
# A steep sweep, whose residual video phase is 0.8 of a turn at 200 m.
STEEP = {"radar.sample_rate_hz": 4e6, "radar.waveform": {"duration_s": 33e-6, "delay_s": 3e-6}}


def sweeps(flight):
    """Start times in seconds, and the samples."""
    times_ns = np.concatenate([header["pulse_t_ns"] for header in topic(flight, "pulses")])
    data = np.concatenate([array for name, _, array in flight if name == "pulses"])
    return (times_ns - flight._world.start_ns) / 1e9, data


def antenna(flight, time_s):
    """Its ECEF position, and its forward, right and down axes as rows, from `gps` and `orientation`."""
    radar, fixes = topic(flight, "radar")[0], topic(flight, "gps")

    def along(messages, values):
        return CubicSpline([(each["t_ns"] - flight._world.start_ns) / 1e9 for each in messages], values)(
            time_s
        )

    readings = topic(flight, "orientation")
    angles_deg = [[each[key] for key in ("heading_deg", "pitch_deg", "roll_deg")] for each in readings]
    body = Rotation.from_euler("ZYX", along(readings, np.unwrap(angles_deg, period=360, axis=0)), True)
    east, north, up = enu_axes(fixes[100]["lat_deg"], fixes[100]["lon_deg"])
    ned = np.array([north, east, -up])
    position_m = along(fixes, [ecef(fix) for fix in fixes]) + body.apply(radar["lever_arm_m"]) @ ned
    mounted = body * Rotation.from_euler("ZYX", radar.get("mount_deg", [0, 0, 0])[::-1], True)
    return position_m, mounted.as_matrix().transpose(0, 2, 1) @ ned, up


def plain_sweep(flight, start_s, place, root_m, last_null=np.inf):
    """`place(time_s)` gives the points (samples or 1, points, 3)."""
    radar, header = topic(flight, "radar")[0], topic(flight, "pulses")[0]
    sweep, budget, side = radar["waveform"], radar["calibration"], 1 if radar["look"] == "right" else -1
    into_s = header["delay_s"] + np.arange(header["samples"]) / radar["sample_rate_hz"]
    position_m, axes, up = antenna(flight, start_s + into_s)
    los = place(start_s + into_s) - position_m[:, None]
    range_m = np.linalg.norm(los, axis=2)
    ahead, right, down = np.einsum("kij,knj->ikn", axes, los)
    azimuth = 0.886 * ahead / range_m / np.radians(radar["az_beamwidth_deg"])
    elevation = np.arctan2(side * right, down) - np.radians(radar["el_boresight_deg"])
    pattern = np.sinc(azimuth) * np.sinc(0.886 * np.sin(elevation) / np.radians(radar["el_beamwidth_deg"]))
    power_w = budget["peak_power_w"] * 10 ** ((2 * budget["gain_db"] - budget["loss_db"]) / 10) * pattern**4
    power_w *= (C / radar["carrier_hz"]) ** 2 / (4 * np.pi) ** 3 / range_m**4
    rate = sweep["bandwidth_hz"] / sweep["duration_s"] * (1 if sweep["slope"] == "up" else -1)
    delay_s, u = 2 * range_m / C + radar.get("rx_delay_s", 0), into_s[:, None] - sweep["duration_s"] / 2
    turns = radar["carrier_hz"] * delay_s + rate * u * delay_s - rate * delay_s**2 / 2
    is_real = header["format"][0] == "r"
    band_hz = radar["sample_rate_hz"] * ((0.5 if is_real else 1) - 1.2 / header["samples"])
    heard = (np.abs(azimuth) < last_null) & (abs(rate) * delay_s < band_hz)
    heard &= side * np.einsum("knj,kj->kn", los, np.cross(axes[:, 0], up)) > 0
    echoes = budget["counts_per_sqrt_w"] * np.sqrt(power_w) * heard * np.exp(-2j * np.pi * turns)
    beat = (echoes * root_m).sum(axis=1)
    return beat.real if is_real else beat.conj() if radar.get("conjugate") else beat


def error_db(flight, place, root_m, last_null=np.inf, which=(3, 146, 288, 497)):
    time_s, data = sweeps(flight)
    plain = np.array([plain_sweep(flight, time_s[k], place, root_m, last_null) for k in which])
    return 10 * np.log10(np.sum(np.abs(data[list(which)] - plain) ** 2) / np.sum(np.abs(plain) ** 2))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        COMPLEX | {"radar.look": "left", "radar.waveform.slope": "down", "radar.mount_deg": [5, 8, -12]},
        COMPLEX | STEEP | {"radar.sample_rate_hz": 2e6, "radar.conjugate": True, "flight.heading_deg": 200},
        STEEP | {"faults": [{"kind": "rx_delay", "delay_s": 1e-7, "announce": True}]},
        FAST,
    ],
    ids=["real", "left-down-mounted", "steep-conjugate", "delayed", "aircraft"],
)
def test_the_ground_matches_the_plain_sum(changes):
    flight = fly(SMALL | changes | {"scene.size_m": 330 if changes is FAST else 130}, "drone")
    position_m, root_m = scatterers(flight)
    assert len(root_m) > 1000
    assert error_db(flight, lambda _: position_m[None], root_m, last_null=1) < -40


def test_a_mover_beats_at_the_range_of_each_sample():
    mover = {"at_s": 0.5, "range_m": 150, "radial_mps": 20, "rcs_m2": 4}
    flight = fly(SMALL | COMPLEX | {"scene.kind": "empty", "movers": [mover]}, "drone")
    assert error_db(flight, lambda time_s: flight._targets.one(0, time_s)[:, None], np.array([2.0])) < -38
    frozen = error_db(flight, lambda time_s: flight._targets.one(0, time_s.mean(keepdims=True))[None], [2.0])
    assert frozen > -3


def test_leakage_has_the_level_and_the_beat_that_were_asked():
    leaky = {"scene.kind": "empty", "radar.isolation_db": 60, "radar.leakage_range_m": 3, "duration_s": 0.1}
    flight = fly(SMALL | COMPLEX | leaky, "drone")
    _, data = sweeps(flight)
    counts_per_sqrt_w = topic(flight, "radar")[0]["calibration"]["counts_per_sqrt_w"]
    np.testing.assert_allclose(np.abs(data), counts_per_sqrt_w * np.sqrt(0.1 * 1e-6), rtol=1e-4)
    beat_hz = np.angle(np.vdot(data[7, :-1], data[7, 1:])) * 5e4 / (2 * np.pi)
    assert beat_hz == pytest.approx(-30e6 / 1e-3 * 6 / C, rel=1e-3)


@pytest.mark.parametrize("form", ["ri16", "rf32"])
def test_real_sweeps_survive_a_file_and_do_not_depend_on_the_batch_or_the_duration(form, tmp_path):
    keys = SMALL | {"radar.format": form, "radar.noise": True, "duration_s": 0.2}
    flight = fly(keys, "drone")
    flight.save(tmp_path / "frames")
    stored = np.concatenate(
        [each.array for each in simulator.read(tmp_path / "frames") if each.topic == "pulses"]
    )
    assert (stored.shape, stored.dtype.str) == ((100, 96), "<i2" if form == "ri16" else "<f4")
    _, longer = sweeps(fly(keys | {"duration_s": 0.31, "radar.batch": 7}, "drone"))
    np.testing.assert_array_equal(stored, longer[:100])


@pytest.mark.parametrize(
    ("base", "changes", "words"),
    [
        ("drone", {"radar.prf_hz": 1200}, "at most 1000, or a shorter sweep"),
        ("drone", {"flight.height_m": 300}, "beats out to 250 m"),
        ("drone", {"radar.waveform.delay_s": 2e-3}, "would have 0 samples"),
        ("drone", {"radar.spot": {"range_m": 150}}, "only for a pulsed radar"),
        ("ku", {"radar.format": "ri16"}, "only for radar.waveform.kind"),
        ("ku", {"radar.az_beamwidth_deg": 30}, "over 20 is simulated only"),
    ],
)
def test_a_radar_that_cannot_be_is_refused_with_the_cause(base, changes, words):
    with pytest.raises(SimulatorError, match=words):
        fly(changes, base)
