import fcntl
import os
import pickle

import pytest

from tests.offline.stripmap.flights import NARROW, WIDE, Flown


def flown_once(name, scenario, tmp_path_factory):
    """The first test worker that needs a flight flies it, and the others read it."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        return Flown(scenario)
    with (tmp_path_factory.getbasetemp().parent / f"{name}.pickle").open("a+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        if content := file.read():
            return pickle.loads(content)
        pickle.dump(flown := Flown(scenario), file)
        return flown


@pytest.fixture(scope="session")
def narrow(tmp_path_factory):
    """A 1° beam over the landscape, with a poor GPS."""
    return flown_once("narrow", NARROW, tmp_path_factory)


@pytest.fixture(scope="session")
def wide(tmp_path_factory):
    """A 10° beam over the landscape, with a poor GPS."""
    return flown_once("wide", WIDE, tmp_path_factory)


@pytest.fixture(scope="session")
def plain():
    """The wide beam, squinted and looking left, over uniform ground with perfect navigation."""
    squinted = {"radar.look": "left", "flight.yaw_deg": 5, "flight.heading_deg": 125}
    exact = {"navigation.perfect": True, "navigation.roll": True}
    return Flown(WIDE | squinted | exact | {"scene.kind": "uniform"})


@pytest.fixture(scope="session")
def lake(tmp_path_factory):
    """The narrow beam over water with a few boats, in two channels, with a second of pulses lost."""
    boats = [{"at_s": [1, 3.5], "swath": [0.2, 0.8], "speed_mps": 2, "heading_deg": 0, "rcs_m2": 300}]
    faults = [{"kind": "lose", "at_s": 2, "duration_s": 1}]
    water = {"scene.kind": "water", "reflectors": [], "movers": boats, "faults": faults}
    scenario = NARROW | water | {"duration_s": 5, "radar.channels": ["HH", "VV"]}
    return flown_once("lake", scenario, tmp_path_factory)
