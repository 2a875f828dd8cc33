"""Echoes against closed forms, and against the plain float64 sum over points."""

import numpy as np
import pytest
from scipy import stats

from simulator._scene.scatterers import ScattererTiles
from tests.simulator.reference import (
    CLEAN,
    SMALL,
    C,
    clutter_error_db,
    compressed,
    ecef,
    fly,
    plain_echo,
    pulses,
    topic,
)

WAVELENGTH_M = 0.02174
BEAM_RAD = np.radians(1)
GATE_M = C / 2e8
RANGE_M = 2950 + 30 * GATE_M
REFLECTOR = {"reflectors": [{"at_s": 0.5, "range_m": RANGE_M, "rcs_m2": 100}]}
ONLY_CLUTTER = {"reflectors": [], "scene.traffic_per_km": 0}
UNIFORM = {"scene.kind": "uniform", "radar.waveform": {"kind": "lfm", "duration_s": 1e-6}}


def received_w(rcs_m2, range_m):
    """The radar equation for the default radar, at the beam's centre in azimuth, from 2000 m."""
    off_rad = np.arccos(2000 / range_m) - np.radians(42)
    pattern = np.sinc(0.886 * np.sin(off_rad) / np.radians(40)) ** 4
    return 100 * 1e6 * 10**-0.4 * WAVELENGTH_M**2 * rcs_m2 * pattern / ((4 * np.pi) ** 3 * range_m**4)


def doppler_hz(samples, prf_hz=1000):
    return np.angle(np.vdot(samples[:-1], samples[1:])) * prf_hz / (2 * np.pi)


@pytest.mark.parametrize("look", ["right", "left"])
def test_a_reflector_has_the_delay_phase_and_doppler_of_its_range(look):
    flight = fly(SMALL | CLEAN | REFLECTOR | {"radar.look": look, "flight.heading_deg": 70})
    time_s, ranges_m, data = compressed(flight)
    truth = flight.truth()
    track_s = (np.array(truth["track"]["t_ns"]) - truth["start_ns"]) / 1e9
    sight_m = ecef(truth["reflectors"][0]) - ecef(truth["track"])
    range_m = np.linalg.norm([np.interp(time_s, track_s, axis) for axis in sight_m.T], axis=0)
    assert ranges_m[np.abs(data).mean(0).argmax()] == pytest.approx(RANGE_M)
    assert abs(data[500, 29]) == pytest.approx(abs(data[500, 31]), rel=0.01)
    assert np.abs(np.angle(data[:, 30] * np.exp(4j * np.pi * range_m / WAVELENGTH_M))).max() < 0.01
    closing_hz = 2 * 50 * (50 * 0.4 / RANGE_M) / WAVELENGTH_M  # 0.4 s before it is abeam
    assert doppler_hz(data[50:151, 30]) == pytest.approx(closing_hz, rel=0.03)
    bearing = np.arctan2(
        *(truth["reflectors"][0][key] - truth["track"][key][26] for key in ("lon_deg", "lat_deg"))
    )
    assert (np.sin(bearing - np.radians(70)) > 0) == (look == "right")


def test_a_reflector_has_the_snr_of_the_radar_equation():
    noise = pulses(fly(SMALL | {"radar.format": "cf32"}))[1]
    signal = compressed(fly(SMALL | CLEAN | REFLECTOR))[2][500, 30]
    expected = received_w(100, RANGE_M) / (1.380649e-23 * 290 * 1e8 * 10**0.25)
    assert abs(signal) ** 2 / np.mean(np.abs(noise) ** 2) == pytest.approx(expected, rel=0.015)


def test_noise_is_white_and_gaussian():
    noise = pulses(fly(SMALL | {"radar.format": "cf32"}))[1]
    assert stats.kstest(noise.view(np.float32).ravel() / (3 / 2**0.5), "norm").pvalue > 1e-3
    correlation = np.abs(np.fft.ifft2(np.abs(np.fft.fft2(noise)) ** 2)).ravel()
    assert correlation[1:].max() / correlation[0] < 5 / noise.size**0.5


def test_the_azimuth_pattern_has_its_sidelobes():
    bright = {"reflectors": [{"at_s": 0, "range_m": RANGE_M, "rcs_m2": 1e4}], "duration_s": 3.2}
    time_s, _, data = compressed(
        fly(SMALL | CLEAN | bright | {"radar.prf_hz": 100, "radar.waveform.random_shift": False})
    )
    level = np.linalg.norm(data[:, 28:36], axis=1)
    expected = np.sinc(0.886 * np.sin(np.arctan(50 * time_s / RANGE_M)) / BEAM_RAD) ** 2
    np.testing.assert_allclose(level / level[0], expected, rtol=0.1, atol=5e-4)


def test_a_mover_has_the_doppler_of_its_radial_speed():
    flight = fly(SMALL | CLEAN | {"movers": [{"at_s": 0.5, "range_m": RANGE_M, "radial_mps": 3}]})
    assert doppler_hz(compressed(flight)[2][450:551, 30]) == pytest.approx(-6 / WAVELENGTH_M, abs=0.5)
    (crossing,) = flight.truth()["movers"][0]["crossings"]
    assert (crossing["range_m"], crossing["radial_mps"]) == pytest.approx((RANGE_M, 3), abs=0.01)


@pytest.fixture(scope="module")
def clutter():
    """With a chirp, whose sidelobes do not spread over Doppler."""
    chirp = {"radar.waveform": {"kind": "lfm", "bandwidth_hz": 70e6, "duration_s": 1e-6}}
    changes = {"scene.kind": "uniform", "duration_s": 4, "flight.yaw_deg": 3, "radar.gates": 128}
    flight = fly(SMALL | CLEAN | chirp | changes)
    return flight, *compressed(flight)


def test_clutter_has_the_centroid_and_bandwidth_of_the_beam(clutter):
    _, _, ranges_m, data = clutter
    ground_m = np.sqrt(ranges_m**2 - 2000**2)
    centroids_hz = 2 * 50 / WAVELENGTH_M * np.sin(np.radians(3)) * ground_m / ranges_m
    turned = data * np.exp(-2j * np.pi * np.outer(np.arange(len(data)) / 1000, centroids_hz))
    power = np.mean(np.abs(np.fft.fft(turned * np.hanning(len(data))[:, None], axis=0)) ** 2, axis=1)
    frequency_hz = np.fft.fftfreq(len(data), 1e-3)
    model = np.sinc(0.886 * frequency_hz * WAVELENGTH_M / (2 * 50) / BEAM_RAD) ** 4
    assert np.average(frequency_hz, weights=power) == pytest.approx(0, abs=1)
    spreads = [np.average(np.abs(frequency_hz), weights=weights) for weights in (power, model)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.02)


def test_clutter_has_the_level_of_its_sigma0(clutter):
    flight, _, ranges_m, data = clutter
    counts = topic(flight, "radar")[0]["calibration"]["counts_per_sqrt_w"]
    along_m = ranges_m * BEAM_RAD / 0.886 * 2 / 3  # the integral of sinc⁴
    across_m = C / (2 * 70e6) / np.sqrt(1 - (2000 / ranges_m) ** 2)
    expected = counts**2 * received_w(10**-1.5 * along_m * across_m, ranges_m)
    assert 10 * np.log10(np.mean(np.abs(data) ** 2 / expected)) == pytest.approx(0, abs=0.25)


def test_speckle_is_fully_developed_and_coherent_from_pulse_to_pulse(clutter):
    data = clutter[3] / np.sqrt(np.mean(np.abs(clutter[3]) ** 2, axis=0))
    assert stats.kstest(np.abs(data[::40, ::2].ravel()) ** 2, "expon").statistic < 0.025
    assert stats.kstest(np.angle(data[::40, ::2].ravel()), "uniform", (-np.pi, 2 * np.pi)).statistic < 0.025
    assert np.abs(np.mean(data[1:] * data[:-1].conj(), axis=0)).min() > 0.98


@pytest.mark.parametrize("start_s", [0, 3 * 3600])
def test_the_heaviest_ku_flight_agrees_with_the_plain_sum(start_s):
    flight = fly(
        CLEAN | ONLY_CLUTTER | {"duration_s": 0.1, "scene.points_per_m2": 0.1, "flight.start_s": start_s}
        | {"flight.speed_mps": 100, "flight.turbulence": "moderate", "flight.yaw_deg": 4}, "ku",
    )  # fmt: skip
    assert clutter_error_db(flight, 6, last_null=2) < -40


@pytest.mark.parametrize(
    ("base", "changes"),
    [
        ("ku", {"flight.turbulence": "severe", "flight.wind_mps": 15, "radar.look": "left"}),
        ("ku", {"flight.legs": [{"duration_s": 30, "turn_deg": 90}], "flight.start_s": 15}),
        ("ku", {"flight.speed_mps": 0}),
        ("ku-horn", {}),
        ("x-band", {}),
        ("spotlight", {"scene.points_per_m2": 3, "radar.prf_hz": 400, "radar.spot.at_s": 7}),
    ],
)
def test_other_flights_agree_with_the_plain_sum(base, changes):
    light = {"duration_s": 0.1, "radar.prf_hz": 1000, "scene.points_per_m2": 0.02, "scene.kind": "uniform"}
    flight = fly(CLEAN | ONLY_CLUTTER | light | changes, base)
    assert clutter_error_db(flight, 4, flight.scenario.scene.clutter_nulls) < -40


def test_with_six_nulls_even_the_clutter_left_out_is_under_the_limit(monkeypatch):
    flight = fly(
        SMALL | CLEAN | {"scene.kind": "uniform", "scene.points_per_m2": 0.1, "scene.clutter_nulls": 6}
    )
    list(flight)  # flown with six nulls
    make = ScattererTiles.__init__

    def wider(tiles, *arguments):
        make(tiles, *arguments)
        tiles._edge = 0.6  # 30 nulls

    monkeypatch.setattr(ScattererTiles, "__init__", wider)
    assert clutter_error_db(flight) < -40


@pytest.mark.parametrize(("base", "start_s"), [("ku", 0), ("ku", 3 * 3600), ("x-band", 3 * 3600)])
def test_reflectors_and_movers_agree_with_the_plain_sum(base, start_s):
    place = {"count": 10, "at_s": [-0.5, 0.5], "swath": [0, 1], "rcs_m2": 100}
    targets = {"reflectors": [place], "movers": [place | {"speed_mps": [0, 30], "heading_deg": [0, 360]}]}
    changes = {"duration_s": 0.1, "scene.kind": "empty"}
    changes |= {"flight.turbulence": "moderate", "flight.start_s": start_s}
    flight = fly(CLEAN | changes | targets, base)
    info, data = pulses(flight)
    for k in (0, 217, len(data) - 1):
        time_s = (info["pulse_t_ns"][k] - flight._world.start_ns) / 1e9
        points_m = flight._targets.placed(np.array([time_s])).position_m[:, 0]
        plain = plain_echo(flight, time_s, info["delay_s"][k], info["shift"][k], points_m, 10.0)
        assert np.linalg.norm(data[k] - plain) < 0.01 * np.linalg.norm(plain)


def test_polarisations_alternate_with_their_own_speckle():
    radar = {"channels": ["HH", "VV"], "prf_hz": 4000, "waveform": {"random_shift": False}}
    flight = fly(SMALL | CLEAN | {"scene.kind": "uniform", "radar": radar})
    assert pulses(flight)[0]["channel"][:4].tolist() == ["HH", "VV", "HH", "VV"]
    data = compressed(flight)[2]
    hh, vv = data[0::2], data[1::2]
    assert 20 * np.log10(np.linalg.norm(vv) / np.linalg.norm(hh)) == pytest.approx(1, abs=0.4)
    assert abs(np.vdot(hh, vv)) / np.linalg.norm(hh) / np.linalg.norm(vv) == pytest.approx(0.6, abs=0.08)


def test_the_converter_attenuates_rounds_and_clips():
    changes = (
        SMALL | REFLECTOR | {"radar.bits": 6, "radar.attenuation_db": [[0.5, 20]], "radar.noise_counts": 10}
    )
    info, counts = pulses(fly(changes))
    exact = pulses(fly(changes | {"radar.format": "cf32", "radar.attenuation_db": 0}))[1]
    assert info["attenuation_db"].tolist() == [0] * 500 + [20] * 500
    expected = exact.view(np.float32) * 10 ** (-info["attenuation_db"][:, None] / 20)
    assert np.abs(expected).max() > 40
    assert np.abs(counts.view(np.float32) - np.clip(expected, -32, 31)).max() < 0.501


def test_the_automatic_attenuator_steps_until_nothing_clips():
    bright = {"reflectors": [{"at_s": 0.5, "range_m": RANGE_M, "rcs_m2": 1e9}]}
    info, counts = pulses(fly(SMALL | bright | {"radar.attenuation_db": "auto"}))
    assert np.abs(counts[0].real).max() >= 2047 > np.abs(counts[700:].real).max() > 200
    assert set(np.diff(info["attenuation_db"][:500])) == {0, 6}


def test_a_mirrored_spectrum_is_the_conjugate():
    plain, mirrored = (fly(SMALL | CLEAN | REFLECTOR | {"radar.conjugate": flag}) for flag in (False, True))
    np.testing.assert_array_equal(pulses(mirrored)[1], pulses(plain)[1].conj())
    assert topic(mirrored, "radar")[0]["conjugate"]


def test_one_seed_gives_one_stream_whatever_the_batch_or_the_duration():
    changes = SMALL | REFLECTOR | {"scene.kind": "uniform", "scene.points_per_m2": 0.1, "duration_s": 1.2}
    changes |= {"flight.turbulence": "moderate", "radar.prf_hz": None, "radar.pulses_per_m": 30}
    info, data = pulses(fly(changes))
    other_info, other = pulses(fly(changes | {"radar.batch": 7, "duration_s": 1.5}))
    np.testing.assert_array_equal(other[: len(data)], data)
    np.testing.assert_array_equal(other_info["pulse_t_ns"][: len(data)], info["pulse_t_ns"])
    assert np.mean(pulses(fly(changes | {"seed": 2}))[1][:100] == data[:100]) < 0.1


@pytest.mark.parametrize(
    ("pattern", "power"),
    [
        ("gaussian", lambda beams: 2 ** (-4 * beams**2)),
        ("shouldered", lambda beams: (1 + 4 * (2**0.5 - 1) * beams**2) ** -2),
    ],
)
def test_another_pattern_shapes_a_reflector_and_the_clutter(pattern, power):
    flight = fly(SMALL | CLEAN | REFLECTOR | {"radar.az_pattern": pattern, "duration_s": 1.5})
    time_s, _, data = compressed(flight)
    expected = power(50 * (time_s - 0.5) / RANGE_M / BEAM_RAD)  # the two-way amplitude
    assert np.abs(data[:, 30]) / np.abs(data[500, 30]) == pytest.approx(expected, abs=0.01)
    assert flight._world.radar.az_field(np.array(BEAM_RAD)) ** 2 == pytest.approx(power(1), abs=0.01)

    data = compressed(fly(SMALL | CLEAN | ONLY_CLUTTER | UNIFORM | {"radar.az_pattern": pattern}))[2]
    spectrum = np.mean(np.abs(np.fft.fft(data * np.hanning(len(data))[:, None], axis=0)) ** 2, axis=1)
    beams = np.abs(np.fft.fftfreq(len(data), 1 / 1000)) * WAVELENGTH_M / 100 / BEAM_RAD
    skirt, top = (beams > 0.9) & (beams < 1.3), beams < 0.3  # a sinc has a null in that skirt
    expected = np.mean(power(beams[skirt]) ** 2) / np.mean(power(beams[top]) ** 2)
    assert spectrum[skirt].mean() / spectrum[top].mean() == pytest.approx(expected, rel=0.4)
