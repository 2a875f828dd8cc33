"""The parts of the GMTI stage, each against a formula."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from onboard._stages.mti import cpi
from onboard._stages.mti.motion import RangeHistory
from onboard._stages.mti.pattern_fit import TrackAmplitudes
from onboard._stages.mti.tracks import TrackHistory
from tests.stages.flights import SENSOR

WAVELENGTH_M = SENSOR.wavelength_m


def amplitudes(angles):
    return TrackAmplitudes(1e4 * np.sinc(angles) ** 4 + 1, np.ones(len(angles)), np.full(len(angles), 15.0))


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


@pytest.mark.parametrize(("rate_mps", "ambiguity"), [(20, 0), (80, 1), (-70, -1)])
def test_the_range_walk_gives_the_doppler_ambiguity_number(rate_mps, ambiguity):
    """At 10 kHz the blind speed is 108.7 m/s."""
    t_s = 0.1 * np.arange(9)
    doppler_hz = math.remainder(-2 * rate_mps / WAVELENGTH_M, 10_000)
    detections = np.array([(3000 + rate_mps * t, doppler_hz, 100, 1, 5) for t in t_s], float)
    geometries = [SimpleNamespace(t_ns=round(t * 1e9), prf_hz=10_000) for t in t_s]
    range_history = RangeHistory(SENSOR, TrackHistory(geometries, detections, np.full(9, 10), 4, True))
    assert range_history.resolve_ambiguity() == ambiguity
    assert range_history.rates_mps == pytest.approx(rate_mps)
    detections[:, 0] += 30 * t_s  # a walk that no ambiguity number explains
    assert (
        RangeHistory(
            SENSOR, TrackHistory(geometries, detections, np.full(9, 10), 4, True)
        ).resolve_ambiguity()
        is None
    )


@pytest.mark.parametrize(
    ("speed_mps", "prf_hz", "points"),
    [(50, 10_000, 1024), (100, 20_000, 1024), (30, 6000, 1024), (50, 4000, 512)],
)
def test_a_cpi_has_1024_pulses_at_the_papers_pulse_rates(speed_mps, prf_hz, points):
    assert cpi.cpi_length(SENSOR, speed_mps, 1 / prf_hz)[0] == points
