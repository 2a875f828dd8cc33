"""The parts of the attitude stage, each against a formula."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from onboard._geometry.earth import enu_axes, to_ecef
from onboard._geometry.pose import pose_at
from onboard._kernels import Backend
from onboard._stages.attitude import acquisition, bins, kalman, pulse_pair
from onboard._stages.attitude.contrast_bias import ContrastBiasFilter
from onboard._stages.attitude.error_budget import ErrorBudget
from onboard._stages.attitude.swath import PATTERN_SIGMA, ClutterSwath, bin_edges
from onboard.pipeline import CompressedBlock
from tests.stages.flights import SENSOR

WAVELENGTH_M = SENSOR.wavelength_m


def swath(t_s=0.0, climb_mps=0.0):
    """Northward at 50 m/s, 2000 m above the ground."""
    velocity_mps = np.array([0, 50, climb_mps]) @ enu_axes(50, 36)
    pose = pose_at(round(t_s * 1e9), to_ecef(50, 36, 2000) + velocity_mps * t_s, velocity_mps, 1, 0.0)
    return ClutterSwath.under(SENSOR, pose, (0, 0), None)


def table_of(lit, edges, angles=(0, 0)):
    table, sigma_rad = np.zeros((bins.ROWS, len(edges) - 1)), PATTERN_SIGMA * SENSOR.az_beamwidth_rad
    bins.fill_geometry(lit.model(angles), lit.ranges_m, lit.drops_m, edges, angles[0], sigma_rad, table)
    return table


@pytest.mark.parametrize("angles_deg", [(0, 0), (15, 25), (-15, 25), (4, -25)])
def test_the_centroid_is_that_of_vavriv_eq_16(angles_deg):
    lit, (pitch, yaw) = swath(climb_mps=3.0), np.radians(angles_deg)
    heights_m, ranges_m = lit.drops_m, lit.ranges_m
    outward_m = np.sqrt(ranges_m**2 - (heights_m / math.cos(pitch)) ** 2)
    ahead_m = heights_m * math.tan(pitch) * math.cos(yaw) + outward_m * math.sin(yaw)
    expected_hz = 2 / WAVELENGTH_M * (50 * ahead_m - 3 * heights_m) / ranges_m
    assert lit.model((pitch, yaw))[0] == pytest.approx(expected_hz, abs=1e-3)


def test_the_model_gives_its_own_derivatives():
    lit, angles, step = swath(climb_mps=-2.0), np.radians([10, -20]), 1e-7
    model = lit.model(angles)
    for row, nudge in zip(model[1:3], step * np.eye(2), strict=True):
        assert row == pytest.approx((lit.model(angles + nudge)[0] - model[0]) / step, rel=1e-4)
    lit.drops_m = lit.drops_m + 1e-4
    assert model[3] == pytest.approx((lit.model(angles)[0] - model[0]) / 1e-4, rel=1e-3, abs=1e-4)


def correlations(block):
    with pytest.raises(StopIteration) as stop:  # on the CPU it never pauses
        next(pulse_pair.correlate(Backend(), None, block, 24.0, 0.0, 32))
    return stop.value.value


def test_the_pulse_pair_correlations_of_a_tone_skip_missing_pulses():
    t_ns, tones_hz = np.arange(250) * 100_000, np.linspace(-70, 70, 1024)
    weight = np.where(np.arange(250) % 7 == 3, 0, 1).astype(np.float32)
    data = (3 * weight[:, None] * np.exp(2j * np.pi * np.outer(t_ns * 1e-9, tones_hz))).astype(np.complex64)
    block = CompressedBlock(
        channel="HH", primary=True, first=0, t_ns=t_ns, sent_ns=t_ns, weight=weight, pose=None,
        position_m=None, sensor=SENSOR, whole_gates=(0, 1024), data=data[None],
    )  # fmt: skip
    measured = correlations(block)
    assert measured.delays_s == pytest.approx([0, 1e-4, measured.long_lag_pulses * 1e-4])
    expected = 9 * np.exp(2j * np.pi * np.outer(measured.delays_s, tones_hz))
    np.testing.assert_allclose(measured.products, expected, atol=1e-4)
    weight[::2] = 0
    assert correlations(block) is None


def test_the_first_fit_ignores_a_fifth_of_wild_bins():
    lit, gates, angles = swath(), np.arange(0, 1024, 21), np.array([0.2, -0.1])
    centroids_hz = lit.model(angles)[0, gates]
    centroids_hz[::5] += 300
    found = acquisition._fit(lit, gates, centroids_hz, np.ones(len(gates)), None)
    assert found == pytest.approx(angles, abs=2e-5)


def test_the_kalman_filter_is_the_textbook_one_when_the_bins_agree():
    rng, step_s, process_noise = np.random.default_rng(1), 0.025, 3e-4 * np.eye(2)
    root, state = 1e-3 * rng.normal(size=(4, 4)), 1e-3 * rng.normal(size=4)
    covariance, fade = root @ root.T, math.exp(-step_s)
    move = np.kron([[1, 1 - fade], [0, fade]], np.eye(2))
    drift = np.kron([[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]], process_noise)
    predicted, spread = move @ state, move @ covariance @ move.T + drift
    count, table = 48, table_of(swath(), bin_edges(1024))
    table[bins.ERROR], table[bins.VARIANCE] = (errors_hz := 0.01 * rng.normal(size=count)), 25
    sees = np.c_[table[bins.BY_PITCH], table[bins.BY_YAW], np.zeros((count, 2))]
    gain = spread @ sees.T @ np.linalg.inv(sees @ spread @ sees.T + 25 * np.eye(count))

    kalman.predict(state, covariance, process_noise, step_s)
    kalman.correct(state, covariance, table, step_s)
    np.testing.assert_allclose(state - predicted, gain @ errors_hz, rtol=1e-3)
    np.testing.assert_allclose(covariance, spread - gain @ sees @ spread, rtol=1e-3, atol=1e-12)


def test_a_wood_over_the_near_swath_does_not_tilt_the_fit():
    """Twelve metres of trees in a sixth of the bins, which would put plain least squares 0.2° out."""
    rng, state, covariance = np.random.default_rng(2), np.zeros(4), 1e-5 * np.eye(4)
    table, wood = table_of(swath(), bin_edges(1024, 128), np.radians([-15, 25])), slice(5, 27)
    bias_hz, slopes = np.zeros(128), table[[bins.BY_PITCH, bins.BY_YAW]]
    bias_hz[wood] = -12 * table[bins.BY_DROP, wood]
    assert np.degrees(np.abs(np.linalg.lstsq(slopes.T, bias_hz)[0])).min() > 0.2
    for _ in range(40):
        kalman.predict(state, covariance, 3e-4 * np.eye(2), 0.025)
        table[bins.ERROR], table[bins.VARIANCE] = bias_hz - state[:2] @ slopes + rng.normal(size=128), 80
        kalman.correct(state, covariance, table, 0.025)
    assert np.degrees(np.abs(state[:2])).max() < 0.04


def test_sigma_holds_what_the_fixes_errors_do_to_the_angles():
    lit, covariance = swath(), 1e-3 * np.eye(4)
    table = table_of(lit, bin_edges(1024), (0.2, -0.4))
    table[bins.VARIANCE] = 1e-4
    kalman.correct(np.zeros(4), covariance, table, 0.025)
    budget = ErrorBudget.of(lit, covariance, table, 10.0)
    per_m = np.abs(np.linalg.lstsq(table[[bins.BY_PITCH, bins.BY_YAW]].T, table[bins.BY_DROP])[0]).max()
    assert budget.sigma_rad(lit.pose) < 1e-5
    assert budget.sigma_rad(replace(lit.pose, velocity_sigma_mps=0.1)) == pytest.approx(0.1 / 50, rel=0.01)
    placed = replace(lit.pose, position_sigma_m=2.0)
    assert budget.sigma_rad(replace(placed, velocity_sigma_mps=0.0)) == pytest.approx(3 * per_m, rel=0.01)
    assert budget.sigma_rad(placed) == pytest.approx(np.hypot(3 * per_m, 0.1 / 50), rel=0.01)


def test_the_contrast_bias_of_a_shore_is_the_slope_of_its_log_power():
    """A Gaussian beam that crosses a step of 6 dB sees an error function."""
    bias_filter, table, errors, biases = (
        ContrastBiasFilter(1),
        table_of(swath(), np.array([490, 510])),
        [],
        [],
    )
    for t_s in np.arange(0, 3, 0.025):
        travel = 50 * (t_s - 1.5) / (SENSOR.ranges_m[500] * PATTERN_SIGMA * SENSOR.az_beamwidth_rad)
        power = 1 + 1.5 * (1 + math.erf(travel / math.sqrt(2)))
        bias = 3 * math.exp(-(travel**2) / 2) / math.sqrt(2 * math.pi) / power
        table[[bins.LOG_POWER, bins.WIDTH, bins.SAMPLES], 0] = (
            math.log(power),
            1 - bias * (travel + bias),
            300,
        )
        bias_filter.update(swath(t_s), 0.0, 0.0, table, has_width=True)
        errors.append(table[bins.BIAS, 0] / table[bins.SPREAD, 0] - 0.75 * bias)
        biases.append(bias)
    assert max(biases) > 0.5
    assert np.abs(errors).max() < 0.1
