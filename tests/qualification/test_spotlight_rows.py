"""The qualification's spotlight rows hold, and fail when what they guard is broken."""

from dataclasses import replace

import numpy as np
import pytest

from onboard._offline.spotlight import autofocus, gotcha
from onboard._offline.spotlight import autofocus as spotlight
from onboard._qualification.rows import spotlight as rows
from onboard._qualification.trial import FlightTrials, QualificationOptions
from tests.offline.spotlight.flights import SMALL


def flat(history):
    return replace(autofocus.unfocused(history), after=autofocus.autofocus_1d(history))


def failures(outcome):
    return [f"{figure.name}: {figure.shown}" for figure in outcome.figures if not figure.holds]


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    return rows.fly_spotlight(
        FlightTrials(QualificationOptions(), tmp_path_factory.mktemp("rows")), "small", SMALL
    )


@pytest.fixture(scope="module")
def history(shared_data):
    return gotcha.read(gotcha.find(shared_data / "gotcha"))


def test_the_paper_case_holds_and_fails_with_autofocus_in_one_dimension(flight, monkeypatch):
    assert failures(rows.paper_case(flight)) == []
    monkeypatch.setattr(rows, "autofocus", flat)
    assert any("straight line: peak lost" in name for name in failures(rows.paper_case(flight)))


def test_no_harm_holds_and_fails_if_any_gain_is_believed(flight, monkeypatch):
    flight = replace(flight, history=flight.history.middle_band(128))
    noise = np.random.default_rng(0).normal(size=(*flight.history.samples.shape, 2)).astype(np.float32)
    water = {"water": replace(flight.history, samples=noise.view(np.complex64)[..., 0])}
    assert failures(rows.harm(flight, water)) == []
    monkeypatch.setattr(spotlight, "_LEAST_GAIN", -1)
    assert any("found an error" in name for name in failures(rows.harm(flight, water)))


def test_gotcha_matches_its_reference_and_not_with_the_wrong_phase_sign(history):
    assert failures(rows.gotcha_case(history)) == []
    wrong = failures(rows.gotcha_case(replace(history, samples=history.samples.conj())))
    assert sum("place" in name for name in wrong) == 2


def test_a_spoiled_track_is_recovered_and_not_in_one_dimension(history, monkeypatch):
    assert failures(rows.recovery(history, seed=0, count=1)) == []
    monkeypatch.setattr(rows, "autofocus", flat)
    assert any("regained" in name for name in failures(rows.recovery(history, seed=0, count=1)))
