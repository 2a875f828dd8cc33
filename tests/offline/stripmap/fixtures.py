import pytest

from tests.offline.stripmap.flights import NARROW, WIDE, Flown


@pytest.fixture(scope="session")
def narrow():
    """A 1° beam over the landscape, with a poor GPS."""
    return Flown(NARROW)


@pytest.fixture(scope="session")
def wide():
    """A 10° beam over the landscape, with a poor GPS."""
    return Flown(WIDE)


@pytest.fixture(scope="session")
def plain():
    """The wide beam, squinted and looking left, over uniform ground with perfect navigation."""
    squinted = {"radar.look": "left", "flight.yaw_deg": 5, "flight.heading_deg": 125}
    exact = {"navigation.perfect": True, "navigation.roll": True}
    return Flown(WIDE | squinted | exact | {"scene.kind": "uniform"})


@pytest.fixture(scope="session")
def lake():
    """The narrow beam over water with a few boats, in two channels, with a second of pulses lost."""
    boats = [{"at_s": [1, 3.5], "swath": [0.2, 0.8], "speed_mps": 2, "heading_deg": 0, "rcs_m2": 300}]
    faults = [{"kind": "lose", "at_s": 2, "duration_s": 1}]
    water = {"scene.kind": "water", "reflectors": [], "movers": boats, "faults": faults}
    return Flown(NARROW | water | {"duration_s": 5, "radar.channels": ["HH", "VV"]})
