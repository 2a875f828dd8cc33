"""Each qualification row of these stages holds, and fails when what it guards is broken."""

import math
from dataclasses import replace

import numpy as np
import pytest

import simulator
from onboard import OnboardError
from onboard._qualification.attitude_flights import FLIGHTS
from onboard._qualification.real_ground import PHOTOGRAPH
from onboard._qualification.rows import all_rows
from onboard._qualification.run import run_row
from onboard._qualification.trial import FlightTrials, QualificationOptions
from onboard._qualification.truth import Truth
from onboard._stages.attitude.swath import ClutterSwath
from onboard._stages.mti import motion, passages, verdict
from tests.stages.flights import SMALL

CHEAP = {"scene.points_per_m2": 0.1, "navigation.perfect": True, "navigation.roll": True}


class Replayed(FlightTrials):
    """Flies only a row's first flight, with some changes, and simulates it only once."""

    def __init__(self, folder, changes):
        super().__init__(QualificationOptions(quick=True), folder)
        self._changes, self._frames, self._flown = changes, [], None

    def fly(self, *arguments):
        self._flown = self._flown or super().fly(*arguments)
        return self._flown

    def listen(self, name, scenario, take):
        self._flown = self._flown or super().listen(name, scenario, take)
        return self._flown

    def _simulate(self, folder, scenario, take):
        if not self._frames:
            flight = simulator.Flight(simulator.load(scenario, self._changes))
            self._frames, self._truth = [message.frames() for message in flight], Truth(flight.truth())
        return take(iter(self._frames)), self._truth

    def missed(self, key):
        """The names of the figures that miss their limits."""
        self._flown = None
        result = run_row(all_rows()[key], self)
        assert result.problem is None
        return [figure.name for figure in result.figures if not figure.holds]


def shift_the_centroid(monkeypatch, beams):
    model = ClutterSwath.model

    def shifted(self, angles):
        out = model(self, angles)
        out[0] += beams * self.sensor.az_beamwidth_rad * self.forward_hz
        return out

    monkeypatch.setattr(ClutterSwath, "model", shifted)


def test_the_attitude_row_sees_a_tenth_of_a_degree(tmp_path, monkeypatch):
    trials = Replayed(
        tmp_path, CHEAP | {"scene.kind": "uniform", "scene.traffic_per_km": 0, "radar.prf_hz": 3000}
    )
    assert trials.missed("attitude") == []
    shift_the_centroid(monkeypatch, 0.12)
    assert trials.missed("attitude") == [
        "the worse angle's error, RMS, all flights",
        *(each.title for each in FLIGHTS if each.quick and not each.picture),
        "reports with both angles within twice sigma_deg",
    ]


def test_the_attitude_row_flies_real_ground_along_a_real_log(shared_data, tmp_path):
    folders = {"scenes": "scenes", "dems": "dem", "flight_logs": "flight-logs"}
    options = QualificationOptions(quick=True, **{key: shared_data / name for key, name in folders.items()})
    assert [each.has_data(QualificationOptions()) for each in FLIGHTS] == [True] * 9 + [False] * 6
    reliefs_m = []
    for flight in (each for each in FLIGHTS if each.quick and each.picture):
        scenario = flight.scenario(options, tmp_path)
        world = simulator.Flight(simulator.load(scenario))._world
        times_s, shares = (grid.ravel() for grid in np.mgrid[0:6:7j, 0:1:30j])
        lit_m = world.footprint(times_s, world.swath_range_m(times_s, shares))
        assert world.ground.picture.covers(lit_m).all()
        if world.ground.terrain:
            assert world.ground.terrain.covers(lit_m).all()
            reliefs_m.append(np.ptp(world.ground.height_m(lit_m)))
    assert min(reliefs_m) > 10
    with pytest.raises(OnboardError, match=f"lacks {PHOTOGRAPH}"):
        flight.scenario(replace(options, scenes=tmp_path), tmp_path)


def test_the_alos_row_sees_a_twentieth_of_a_degree(shared_data, tmp_path, monkeypatch):
    trials = FlightTrials(QualificationOptions(alos=next((shared_data / "alos").glob("*.h5"))), tmp_path)
    assert run_row(all_rows()["alos"], trials).verdict == "holds"
    monkeypatch.setattr(
        ClutterSwath,
        "squint_rad",
        lambda *given, true=ClutterSwath.squint_rad: true(*given) + math.radians(0.05),
    )
    assert [figure.holds for figure in run_row(all_rows()["alos"], trials).figures] == [False, True, True]


def test_the_alos_row_is_not_run_without_its_file(tmp_path):
    assert run_row(all_rows()["alos"], FlightTrials(QualificationOptions(), tmp_path)).verdict == "not run"


def test_the_slowest_mover_row_sees_a_wider_notch(tmp_path, monkeypatch):
    trials = Replayed(tmp_path, CHEAP | {"radar.prf_hz": 5000})
    assert trials.missed("slowest-mover") == []
    monkeypatch.setattr(verdict, "_GLINT", 0.7)
    assert trials.missed("slowest-mover") == ["found, of 40"]


def test_the_speed_row_sees_a_wrong_scale(tmp_path, monkeypatch):
    trials, mover = Replayed(tmp_path, SMALL | {"radar.prf_hz": 20_000}), motion.TargetMotion.mover
    assert trials.missed("mover-speed") == []

    def hasty(*given):
        return replace(mover(*given), radial_mps=1.003 * mover(*given).radial_mps)

    monkeypatch.setattr(motion.TargetMotion, "mover", hasty)
    assert trials.missed("mover-speed") == ["speed error, RMS"]


def test_the_position_row_sees_a_missed_peak_and_twins(tmp_path, monkeypatch):
    trials, mover = Replayed(tmp_path, SMALL | {"radar.prf_hz": 8000}), motion.TargetMotion.mover
    assert trials.missed("mover-position") == []
    report = passages.PassageLog._detection

    def twice(self, sensor, passage, *rest):
        detections = report(self, sensor, passage, *rest)
        detections.targets += report(self, sensor, replace(passage, number=1000), *rest).targets
        return detections

    monkeypatch.setattr(
        motion.TargetMotion, "mover", lambda self, centre, *rest: mover(self, centre + 0.15, *rest)
    )
    monkeypatch.setattr(passages.PassageLog, "_detection", twice)
    assert trials.missed("mover-position") == ["along-track error, RMS", "twins and false tracks"]


def test_the_town_row_sees_buildings_taken_for_movers(tmp_path, monkeypatch):
    trials = Replayed(tmp_path, SMALL | {"duration_s": 4})
    assert trials.missed("false-tracks") == []
    monkeypatch.setattr(verdict, "_lit_at_a_null", lambda hits: True)
    for name, value in {"_MARGIN": -np.inf, "_MISFIT": np.inf, "_GLINT": 0, "_SPAN": 0}.items():
        monkeypatch.setattr(verdict, name, value)
    monkeypatch.setattr(verdict.TrackAmplitudes, "sidelobe_loss", lambda *_: np.inf)
    assert trials.missed("false-tracks") == ["false tracks"]
