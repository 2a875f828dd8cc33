"""Several receivers: their balance, the clutter's cancellation, and the tracks of movers inside its band."""

from functools import cache

import numpy as np
import pytest
from msgspec.structs import asdict, replace

from onboard import wire
from onboard._kernels.selfcheck import noise
from onboard._qualification.score import match_report
from onboard._stages.mti import band
from onboard.pipeline._blocks import first_receiver
from tests.stages.flights import compressed, process

# Clutter fills ±1.7 m/s, a lobe passes in 2 s, and the first two receivers are blind at 3.9 m/s.
MOVERS = [{"radial_mps": 0.45}, {"radial_mps": -1.0}, {"across_mps": 2, "along_mps": -6}, {"radial_mps": -9}]
GAINS_DB, PHASES_DEG, DELAYS_NS = [0, -1.2, 0.7], [0, 140, -35], [0, 3.1, -26]
FLIGHT = {
    "duration_s": 5,
    "radar": {
        "receivers_m": [-0.14, 0.14, 0.05],
        "receiver_gain_db": GAINS_DB,
        "receiver_phase_deg": PHASES_DEG,
        "receiver_delay_s": [each * 1e-9 for each in DELAYS_NS],
        "az_beamwidth_deg": 4,
        "near_range_m": 1150,
        "peak_power_w": 3,
        "squint_deg": 7,
        "waveform": {"kind": "lfm", "bandwidth_hz": 40e6, "duration_s": 1e-6},
    },
    "radar.sample_rate_hz": 50e6,
    "radar.gates": 96,
    "radar.prf_hz": 2000,
    "flight": {"height_m": 800, "yaw_deg": 10, "heading_deg": 70},
    "scene.wind_spread_mps": 0.1,
    "scene.points_per_m2": 0.2,
    # At the car's Doppler, its range sidelobes would hide the car.
    "reflectors": [{"at_s": 3.2, "swath": 0.5, "rcs_m2": 3000}],
    "movers": [
        mover | {"at_s": 2.5, "swath": share}
        for mover, share in zip(MOVERS, (0.15, 0.3, 0.7, 0.85), strict=True)
    ],
}


@cache
def flown():
    return compressed(FLIGHT)


def run(receivers, change=lambda block, t_s: block):
    blocks, truth = flown()
    chosen = (change(only(block, receivers), truth.seconds(block.t_ns[0])) for block in blocks)
    return process([block for block in chosen if block], truth)


def only(block, receivers):
    places_m = tuple(block.sensor.receivers_m[index] for index in receivers)
    return block.replace(sensor=replace(block.sensor, receivers_m=places_m), data=block.data[receivers])


def passes(result):
    """Each mover's reports on `tracks`, once it is known that each has one number and one detection."""
    found = {}
    for product in result.all(wire.Tracks):
        for report in product.targets:
            match = match_report(asdict(report), result.truth)
            found.setdefault((match.mover.id if match.mover else None, report.track), []).append(match)
    detected = sorted((match.mover.id, match.report["track"]) for match in result.matches)
    assert sorted(found) == detected
    assert len({mover for mover, _ in found}) == len({track for _, track in found}) == len(found)
    return [found[key] for key in detected]


def notes(result):
    return " ".join(result.mti.statistics().entry()["notes"])


@pytest.mark.parametrize("receivers", [[0, 1], [0, 1, 2]])
def test_the_clutter_balances_the_receivers_and_slow_movers_are_tracked(receivers):
    result, count = run(receivers), len(receivers)
    figures = result.mti.statistics().entry()
    assert figures["receiver_gain_db"] == pytest.approx(GAINS_DB[:count], abs=0.15)
    assert figures["receiver_phase_deg"] == pytest.approx(PHASES_DEG[:count], abs=4)
    assert figures["receiver_delay_ns"] == pytest.approx(DELAYS_NS[:count], abs=0.8)
    # The wind's phases, 2π·v_r·x/(λv), leave their variance over the receivers.
    phases_rad = 2 * np.pi * 0.1 * np.array(FLIGHT["radar"]["receivers_m"][:count]) / (0.02174 * 50)
    assert figures["cancellation_db"] == pytest.approx(-10 * np.log10(np.var(phases_rad, ddof=1)), abs=2)
    assert figures["notes"] == []
    tracks = passes(result)
    assert len(tracks) == len(MOVERS)
    assert sum(map(len, tracks)) > 1.5 * len(MOVERS)
    for matches in tracks:
        times_s = result.truth.seconds([match.report["t_ns"] for match in matches])
        last = matches[-1]
        assert times_s[0] < last.mover.t_s + 1.5
        assert np.diff(times_s) == pytest.approx(1, abs=0.15)
        assert abs(last.along_error_m) < 3 * last.report["sigma_m"] < 6
        assert abs(last.speed_error_mps) < 0.08
    car = tracks[2][-1].report
    assert car["speed_mps"] == pytest.approx(np.hypot(2, 6), abs=0.3)
    assert car["heading_deg"] == pytest.approx(70 + np.degrees(np.arctan2(2, -6)), abs=3)


def test_one_receiver_tracks_only_those_that_leave_the_clutter():
    tracks = passes(run([0], lambda block, _: first_receiver(block)))
    assert all(abs(matches[-1].mover.radial_mps) > 1.2 for matches in tracks)
    fast = tracks[-1]
    assert len(fast) >= 2 and fast[-1].report["heading_deg"] == pytest.approx(70 - 90 - 10 + 360, abs=3)


def test_receivers_that_are_swapped_in_flight_are_named_and_still_used():
    result = run(
        [0, 1], lambda block, t_s: block.replace(data=block.data[::-1].copy()) if t_s > 0.6 else block
    )
    assert "receivers 1 and 2 are swapped" in notes(result)
    assert len(passes(result)) == len(MOVERS)


def test_a_receiver_with_other_echoes_is_left_out():
    def foreign(block, _):
        block.data[1] = block.data[1, :, ::-1]
        return block

    result = run([0, 2, 1], foreign)
    assert "receiver 2's echoes do not match receiver 1's" in notes(result)
    assert result.mti.statistics().entry()["receivers"] == [1, 3]
    assert len(passes(result)) == len(MOVERS)


def test_phase_centres_given_for_places_are_named():
    result = run(
        [0, 1], lambda block, _: block.replace(sensor=replace(block.sensor, receivers_m=(-0.07, 0.07)))
    )
    assert "receiver 2 does not lie where `receivers_m` says" in notes(result)
    assert all(abs(matches[-1].speed_error_mps) < 0.2 for matches in passes(result))


def dying(block, t_s):
    left = only(block, [0, 1])
    return left.replace(sensor=replace(left.sensor, dead_receivers=(2,))) if t_s > 2.5 else block


@pytest.mark.parametrize("change", [dying, lambda block, t_s: None if 2.4 < t_s < 3 else block])
def test_a_mover_keeps_its_number_when_a_receiver_dies_or_pulses_are_lost(change):
    result = run([0, 1, 2], change)
    tracks = passes(result)
    assert len(tracks) == len(MOVERS)
    assert all(result.truth.seconds(matches[-1].report["t_ns"]) > 3 for matches in tracks)


def test_sums_along_the_gates_follow_one_doppler_where_the_band_steps():
    rng = np.random.default_rng(0)
    spectra, taps, centres = noise(rng, 20, 40), noise(rng, 3), 12 + np.arange(20, dtype=np.int32) // 4

    def banded(whole, half):
        return np.take_along_axis(whole, centres[:, None] + np.arange(-half, half + 1), axis=1)

    def later(gates):
        return np.pad(spectra, ((3, 3), (0, 0)))[3 + gates : 23 + gates]

    wanted = sum(tap * later(gates) for tap, gates in zip(taps, (-2, -1, 0), strict=True))
    found = band.filtered(banded(spectra, 5), centres, taps, -2)
    np.testing.assert_allclose(found[:, 1:-1], banded(wanted, 4), atol=1e-5)
    other = noise(rng, 20, 5)
    sums = [(other * banded(later(gates), 2)).sum(axis=0) for gates in range(-3, 4)]
    np.testing.assert_allclose(band.correlated(banded(spectra, 5), centres, other, 3, 3), sums, atol=1e-4)
