"""The pieces of the attitude and MTI stages, each against a formula."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from onboard._geometry.earth import enu_axes, to_ecef
from onboard._geometry.pose import pose_at
from onboard._kernels.centroid import cpu as centroid
from onboard._stages.attitude import bins, canopy, kalman, lags
from onboard._stages.attitude.contrast import Contrast
from onboard._stages.attitude.fit import robust_step
from onboard._stages.attitude.swath import PATTERN_SIGMA, Swath, bin_edges
from onboard._stages.mti import cpi
from onboard._stages.mti.lobes import Amplitudes
from onboard._stages.mti.motion import Course
from onboard._stages.mti.tracks import History
from onboard.pipeline import CompressedBlock, Sensor

WAVELENGTH_M = 0.02174
SENSOR = Sensor(
    epoch_ns=0, wavelength_m=WAVELENGTH_M, side=1, az_beamwidth_rad=math.radians(1),
    el_beamwidth_rad=math.radians(40), el_boresight_rad=math.radians(42), squint_rad=None, spot=None,
    near_m=2200.0, gate_m=1.5, gates=1024, bandwidth_hz=80e6, resolution_m=2.7, range_area_m=3.0, gain=None,
)  # fmt: skip


def swath(t_s=0.0, climb_mps=0.0):
    """Northward at 50 m/s, 2000 m above the ground."""
    velocity_mps = np.array([0, 50, climb_mps]) @ enu_axes(50, 36)
    pose = pose_at(round(t_s * 1e9), to_ecef(50, 36, 2000) + velocity_mps * t_s, velocity_mps, 1, 0.0)
    return Swath.under(SENSOR, pose, (0, 0), None)


def table_of(ground, edges, angles=(0, 0)):
    table, sigma_rad = np.zeros((bins.ROWS, len(edges) - 1)), PATTERN_SIGMA * SENSOR.az_beamwidth_rad
    bins.describe(ground.model(angles), ground.ranges_m, ground.drops_m, edges, angles[0], sigma_rad, table)
    return table


@pytest.mark.parametrize("angles_deg", [(0, 0), (15, 25), (-15, 25), (4, -25)])
def test_the_centroid_is_that_of_vavriv_eq_16(angles_deg):
    ground, (pitch, yaw) = swath(climb_mps=3.0), np.radians(angles_deg)
    heights_m, ranges_m = ground.drops_m, ground.ranges_m
    outward_m = np.sqrt(ranges_m**2 - (heights_m / math.cos(pitch)) ** 2)
    ahead_m = heights_m * math.tan(pitch) * math.cos(yaw) + outward_m * math.sin(yaw)
    expected_hz = 2 / WAVELENGTH_M * (50 * ahead_m - 3 * heights_m) / ranges_m
    assert ground.model((pitch, yaw))[0] == pytest.approx(expected_hz, abs=1e-3)


def test_the_model_gives_its_own_derivatives():
    ground, angles, step = swath(climb_mps=-2.0), np.radians([10, -20]), 1e-7
    model = ground.model(angles)
    for row, nudge in zip(model[1:3], step * np.eye(2), strict=True):
        assert row == pytest.approx((ground.model(angles + nudge)[0] - model[0]) / step, rel=1e-4)
    ground.drops_m = ground.drops_m + 1e-4
    assert model[3] == pytest.approx((ground.model(angles)[0] - model[0]) / 1e-4, rel=1e-3, abs=1e-4)


def test_the_lags_of_a_tone_skip_missing_pulses():
    t_ns, tones_hz = np.arange(250) * 100_000, np.linspace(-70, 70, 1024)
    weight = np.where(np.arange(250) % 7 == 3, 0, 1).astype(np.float32)
    data = (3 * weight[:, None] * np.exp(2j * np.pi * np.outer(t_ns * 1e-9, tones_hz))).astype(np.complex64)
    block = CompressedBlock(
        channel="HH", primary=True, first=0, t_ns=t_ns, sent_ns=t_ns, weight=weight, pose=None,
        position_m=None, sensor=SENSOR, whole_gates=(0, 1024), data=data[None],
    )  # fmt: skip
    measured = lags.measure(centroid, None, block, 24.0, 0.0, 32)
    assert measured.delays_s == pytest.approx([0, 1e-4, measured.long_rows * 1e-4])
    expected = 9 * np.exp(2j * np.pi * np.outer(measured.delays_s, tones_hz))
    np.testing.assert_allclose(measured.products, expected, atol=1e-4)
    weight[::2] = 0
    assert lags.measure(centroid, None, block, 24.0, 0.0, 32) is None


def test_the_fit_ignores_a_fifth_of_wild_bins():
    slopes = swath().model((0, 0))[1:3, ::21].copy()
    errors_hz = np.array([2e-3, -1e-3]) @ slopes
    errors_hz[::5] += 300
    found = robust_step(
        errors_hz, np.ones(len(errors_hz)), slopes, 1e-6 * np.eye(2), np.empty(len(errors_hz))
    )
    assert found == pytest.approx([2e-3, -1e-3], abs=2e-5)


def test_the_filter_is_the_textbook_one_when_the_bins_agree():
    rng, step_s, agility = np.random.default_rng(1), 0.025, 3e-4 * np.eye(2)
    root, state = 1e-3 * rng.normal(size=(4, 4)), 1e-3 * rng.normal(size=4)
    covariance, fade = root @ root.T, math.exp(-step_s)
    move = np.kron([[1, 1 - fade], [0, fade]], np.eye(2))
    drift = np.kron([[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]], agility)
    predicted, spread = move @ state, move @ covariance @ move.T + drift
    count, table = 48, table_of(swath(), bin_edges(1024))
    table[bins.ERROR], table[bins.VARIANCE] = (errors_hz := 0.01 * rng.normal(size=count)), 25
    sees = np.c_[table[bins.BY_PITCH], table[bins.BY_YAW], np.zeros((count, 2))]
    gain = spread @ sees.T @ np.linalg.inv(sees @ spread @ sees.T + 25 * np.eye(count))

    kalman.advance(state, covariance, agility, step_s)
    kalman.correct(
        state, covariance, table, np.zeros((2, count)), np.zeros(count), step_s, *np.zeros((2, count))
    )
    np.testing.assert_allclose(state - predicted, gain @ errors_hz, rtol=1e-3)
    np.testing.assert_allclose(covariance, spread - gain @ sees @ spread, rtol=1e-3, atol=1e-12)


def test_a_wood_over_the_near_swath_does_not_tilt_the_fit():
    """Twelve metres of trees in a sixth of the bins, which would put plain least squares 0.2° out."""
    ground, rng, state = swath(), np.random.default_rng(2), np.zeros(4)
    table, wood = table_of(ground, bin_edges(1024), np.radians([-15, 25])), slice(2, 10)
    bias_hz, slopes = np.zeros(48), table[[bins.BY_PITCH, bins.BY_YAW]]
    bias_hz[wood] = -12 * table[bins.BY_DROP, wood]
    assert np.degrees(np.abs(np.linalg.lstsq(slopes.T, bias_hz)[0])).min() > 0.2
    table[bins.LOG_POWER] = -np.log(table[bins.RANGE] ** 3 * np.sin(table[bins.LOOK]))
    table[bins.LOG_POWER, wood] += 1
    covariance, lasting_hz, raised = 1e-5 * np.eye(4), np.zeros(48), np.full(48, canopy.USUAL_CHANCE)
    expected = raised.copy()
    for _ in range(40):
        kalman.advance(state, covariance, 3e-4 * np.eye(2), 0.025)
        table[bins.ERROR], table[bins.VARIANCE] = bias_hz - state[:2] @ slopes + rng.normal(size=48), 30
        canopy.expect(table, 0.7, 100.0, expected)
        kalman.correct(state, covariance, table, np.zeros((2, 48)), expected, 0.025, lasting_hz, raised)
    assert np.array_equal(np.flatnonzero(raised > 0.5), np.arange(2, 10))
    assert np.degrees(np.abs(state[:2])).max() < 0.04


def test_an_orchard_over_the_near_swath_is_known_by_its_texture():
    """Four metres of trees in a quarter of the bins, too low to stand out from the residuals."""
    table, errors_deg = table_of(swath(), bin_edges(1024), np.radians([15, -25])), []
    slopes, bias_hz = table[[bins.BY_PITCH, bins.BY_YAW]], -4 * table[bins.BY_DROP] * (np.arange(48) < 12)
    for texture in (0, 0.15):
        table[bins.TEXTURE, :12], state, covariance = texture, np.zeros(4), 1e-5 * np.eye(4)
        lasting_hz, raised = np.zeros((2, 48))
        for _ in range(40):
            kalman.advance(state, covariance, 6e-4 * np.eye(2), 0.025)
            table[bins.ERROR], table[bins.VARIANCE] = bias_hz - state[:2] @ slopes, 9
            kalman.correct(
                state, covariance, table, np.zeros((2, 48)), np.zeros(48), 0.025, lasting_hz, raised
            )
        errors_deg.append(np.degrees(np.abs(state[:2])).max())
    assert errors_deg[0] > 0.1
    assert errors_deg[1] < 0.03


def test_the_pull_of_a_shore_is_the_slope_of_its_log_power():
    """A Gaussian beam that crosses a step of 6 dB sees an error function."""
    contrast, table, errors, pulls = Contrast(1), table_of(swath(), np.array([490, 510])), [], []
    for t_s in np.arange(0, 3, 0.025):
        travel = 50 * (t_s - 1.5) / (SENSOR.ranges_m[500] * PATTERN_SIGMA * SENSOR.az_beamwidth_rad)
        power = 1 + 1.5 * (1 + math.erf(travel / math.sqrt(2)))
        pull = 3 * math.exp(-(travel**2) / 2) / math.sqrt(2 * math.pi) / power
        table[[bins.LOG_POWER, bins.WIDTH, bins.SAMPLES], 0] = (
            math.log(power),
            1 - pull * (travel + pull),
            300,
        )
        errors.append(contrast.update(swath(t_s), 0.0, 0.0, table)[0, 0] - 0.75 * pull)
        pulls.append(pull)
    assert max(pulls) > 0.5
    assert np.abs(errors).max() < 0.1


def amplitudes(angles):
    return Amplitudes(1e4 * np.sinc(angles) ** 4 + 1, np.ones(len(angles)), np.full(len(angles), 15.0))


def test_the_main_lobe_gives_its_centre():
    angles = np.linspace(-0.7, 0.6, 12)[None]
    track = amplitudes(angles[0] - 0.137)
    fit = track.main_lobe(angles, np.zeros(1))
    assert fit.centre == pytest.approx(0.137, abs=0.002)
    assert track.sidelobe_loss(angles) > fit.loss + 14


def test_a_sidelobe_is_not_taken_for_the_main_lobe():
    angles = np.linspace(-0.35, 0.45, 12)[None]
    track = amplitudes(angles[0] + 1.43)
    assert track.main_lobe(angles, np.zeros(1)).loss > track.sidelobe_loss(angles) + 14


@pytest.mark.parametrize(("rate_mps", "fold"), [(20, 0), (80, 1), (-70, -1)])
def test_the_range_walk_unfolds_the_speed(rate_mps, fold):
    """At 10 kHz the Doppler folds every 108.7 m/s."""
    t_s = 0.1 * np.arange(9)
    doppler_hz = math.remainder(-2 * rate_mps / WAVELENGTH_M, 10_000)
    hits = np.array([(3000 + rate_mps * t, doppler_hz, 100, 1, 5) for t in t_s], float)
    views = [SimpleNamespace(t_ns=round(t * 1e9), prf_hz=10_000) for t in t_s]
    course = Course(SENSOR, History(views, hits, np.full(9, 10), 4, True))
    assert course.unfold() == fold
    assert course.rates_mps == pytest.approx(rate_mps)
    hits[:, 0] += 30 * t_s  # a walk that no fold explains
    assert Course(SENSOR, History(views, hits, np.full(9, 10), 4, True)).unfold() is None


@pytest.mark.parametrize(
    ("speed_mps", "prf_hz", "points"),
    [(50, 10_000, 1024), (100, 20_000, 1024), (30, 6000, 1024), (50, 4000, 512)],
)
def test_spectra_have_1024_points_at_the_papers_pulse_rates(speed_mps, prf_hz, points):
    assert cpi.lengths(SENSOR, speed_mps, 1 / prf_hz)[0] == points
