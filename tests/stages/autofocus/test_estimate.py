"""The smoother and the steering, on drifts that are computed from an error of the path."""

import numpy as np
import pytest

from onboard._geometry.pose import PathSigmas
from onboard._stages.autofocus.correction import PathCorrection
from onboard._stages.autofocus.drift import LookDrift
from onboard._stages.autofocus.kalman import PathErrorSmoother
from onboard._stages.autofocus.looks import LookGeometry
from onboard._stages.autofocus.steering import Aperture, SteeredPath, steering_gain

HOP_S, SPEED_MPS, KNOTS = 0.1, 50.0, 200
LOS_M = np.array([[0, y, -2000.0] for y in np.linspace(1200, 3500, 8)])
MIDDLE = LOS_M[4] / np.linalg.norm(LOS_M[4])


def gps_error_mps(sigma_mps, rng):
    errors, kept = rng.normal(0, sigma_mps, (KNOTS, 3)), np.exp(-HOP_S / 2)
    for k in range(1, KNOTS):
        errors[k] = kept * errors[k - 1] + np.sqrt(1 - kept**2) * errors[k]
    return errors


def drift(error_mps, first, second, noise_mps, rng):
    """At broadside: the closing speed gains the error's, and loses 2·v·δv/R for every second."""
    looks = [
        LookGeometry(
            k * HOP_S, HOP_S, np.array([k * HOP_S * SPEED_MPS, 0, 6.4e6]), np.array([SPEED_MPS, 0, 0])
        )
        for k in (first, second)
    ]
    means_mps = [np.array([0.15, 0.7, 0.15]) @ error_mps[k - 1 : k + 2] for k in (first, second)]
    ranges_m = np.linalg.norm(LOS_M, axis=1)
    ahead_m = HOP_S * np.trapezoid(error_mps[first : second + 1, 0])
    closing_mps = (LOS_M @ (means_mps[1] - means_mps[0]) - 2 * SPEED_MPS * ahead_m) / ranges_m
    los_m = LOS_M + np.array([(second - first) * HOP_S * SPEED_MPS / 2, 0, 0])
    sigma_mps = np.full(len(LOS_M), noise_mps)
    return LookDrift(*looks, los_m, closing_mps + rng.normal(0, sigma_mps), sigma_mps, np.arange(8), 8)


def smoothed(true_mps, stated_mps, noise_mps, vehicle_mps=0.0):
    """The smoother after a flight, and what is left of the error's changes over 0.8 s, at mid-swath."""
    rng = np.random.default_rng(1)
    error_mps, sigmas = gps_error_mps(true_mps, rng), PathSigmas(1.5, stated_mps)
    smoother, left_mps = PathErrorSmoother(HOP_S, 0, sigmas), []
    for now in range(1, KNOTS):
        smoother.advance(now - 20, now, sigmas)
        drifts = [drift(error_mps, now - 1 - lag, now - 1, noise_mps, rng) for lag in (2, 5) if now > lag + 1]
        for each in drifts:
            each.closing_mps[3] += vehicle_mps
        smoother.measure(drifts)
        if now > 40:
            left_mps.append(np.var((error_mps[now - 14 : now - 5] - smoother.velocity_mps[-15:-6]) @ MIDDLE))
    return smoother, np.sqrt(np.mean(left_mps))


@pytest.mark.parametrize("stated_mps", [0.01, 0.05, 0.2])
def test_the_echoes_find_the_error_whatever_the_fixes_state(stated_mps):
    smoother, left_mps = smoothed(0.05, stated_mps, noise_mps=0.005)
    assert smoother.found and left_mps < 0.002  # of 0.018
    assert np.linalg.norm(smoother.position_m[-1]) < 1.5
    revised = smoother.revised(PathSigmas(1.5, stated_mps))
    assert revised.velocity_mps == pytest.approx(max(stated_mps, 0.05), rel=0.3)


def test_a_vehicle_does_not_move_the_path():
    assert smoothed(0.05, 0.05, 0.005, vehicle_mps=0.1)[1] < 0.002


def test_noisy_drifts_count_for_little_and_exact_fixes_for_all():
    assert smoothed(0.02, 0.02, noise_mps=0.2)[1] < 1.05 * smoothed(0.02, 0.02, noise_mps=1e3)[1]
    assert not smoothed(0, 0.02, noise_mps=0.005)[0].found


def test_the_error_that_it_states_is_what_is_left():
    smoother, left_mps = smoothed(0.05, 0.05, noise_mps=0.03)
    stated_mps = smoother.variation_mps(MIDDLE, np.zeros(3), KNOTS - 7, hops=8)
    assert stated_mps == pytest.approx(left_mps, rel=0.4)


@pytest.mark.parametrize(
    ("scale", "speed_mps", "aperture"),
    [(1, 50, Aperture(1, 0.013)), (1, 50, Aperture(2, 0.08)), (0.04, 6, Aperture(0.3, 0.11))],
)
def test_a_revised_estimate_is_regained_without_blur(scale, speed_mps, aperture):
    los_m, hops = scale * LOS_M[::3], 6000
    gain = steering_gain(los_m, speed_mps, PathSigmas(1.5, 0.05), aperture, HOP_S)
    t_s = HOP_S * np.arange(hops + 1)[:, None]
    revised_mps = np.array([0.02, 0.03, -0.03]) + 0 * t_s
    best, path = PathCorrection(HOP_S, 0, revised_mps * t_s, revised_mps), SteeredPath(HOP_S, 0)
    offsets = []
    for last in range(2, hops, 2):
        path.extend(np.tile([speed_mps, 0, 0], (3, 1)), best, gain, np.eye(3))
        offsets.append(np.subtract(*(each.at(t_s[last]) for each in (path.correction, best)))[:, 0])
    offsets_m, offsets_mps = np.swapaxes(offsets, 0, 1)
    assert np.abs(offsets_m[-1]).max() < 0.1 and np.abs(offsets_m).max() < 3
    for each_m in los_m:
        range_m = np.linalg.norm(each_m)
        closing_mps2 = (
            np.diff(offsets_mps @ each_m, axis=0) / (2 * HOP_S) - 2 * speed_mps * offsets_mps[:-1, 0]
        )
        lever_s = range_m / speed_mps
        smear_m = np.abs(closing_mps2).max() / range_m * lever_s**2 * aperture.span_rad / np.sqrt(12)
        assert np.hypot(1, 2.355 * smear_m / aperture.resolution_m) < 1.04


def test_an_offset_across_the_track_is_held_as_a_rigid_turn_of_a_surging_path():
    t_s = HOP_S * np.arange(90)[:, None]
    flown_mps = np.array([6, 0, 0]) + 0.4 * np.sin(t_s * [0.7, 0.9, 1.3])
    turn_rad = np.array([0, 0.008, -0.012])
    # The estimate says that the path so far was turned, which the echoes cannot tell.
    best = PathCorrection.integrating(HOP_S, 0, np.cross(turn_rad, flown_mps))
    path = SteeredPath(HOP_S, 0)
    for last in range(0, 88, 2):
        path.extend(flown_mps[last : last + 3], best, np.zeros((3, 6)), np.eye(3))
    assert np.ptp(best.velocity_mps, axis=0)[1] > 0.009
    assert np.abs(path.correction.velocity_mps).max() < 0.001


def test_every_radar_and_receiver_can_be_steered():
    rng = np.random.default_rng(2)
    for _ in range(200):
        scale, speed_mps, position_m, velocity_mps, resolution_m, span_rad, hop_s = 10 ** rng.uniform(
            [-3, -1, -3, -2.7, -2, -4, -3], [2.5, 3.9, 2, 0, 2, 0, -0.5]
        )
        los_m = scale * LOS_M[:: rng.choice([3, 8])] * [1, rng.choice([0, 1]), 1]
        sigmas, aperture = PathSigmas(position_m, velocity_mps), Aperture(resolution_m, span_rad)
        gain = steering_gain(los_m, speed_mps, sigmas, aperture, hop_s)
        poles = np.linalg.eigvals(np.vstack([np.eye(3, 6, 3), gain]))
        assert poles.real.max() < 0 and np.abs(1 + hop_s * poles).max() < 1
