import subprocess
import sys
from pathlib import Path

import pytest

from tests.io.flights import call, fly, process, record


@pytest.fixture(scope="session")
def flight():
    """Four seconds past a reflector and a mover, with a real GPS's errors."""
    return fly(
        4,
        reflectors=[{"at_s": 2, "swath": 0.4, "clear_m": 30}],
        movers=[{"at_s": 1.5, "swath": 0.7, "radial_mps": 6, "rcs_m2": 100}],
        navigation__roll=True,
    )


@pytest.fixture(scope="session")
def products(flight):
    return process(flight)


@pytest.fixture(scope="session")
def recording(flight, tmp_path_factory):
    return record(flight, tmp_path_factory.mktemp("recording") / "flight.mcap")


@pytest.fixture
def start():
    """Starts a process, which is killed when the test ends."""
    started = []

    def popen(command, **keys):
        started.append(subprocess.Popen(command, text=True, **keys))
        return started[-1]

    yield popen
    for child in started:
        with child:
            child.kill()


@pytest.fixture(scope="session")
def vectors(recording, tmp_path_factory):
    """The folder of v.input.npz, v.output.npz and v.coefficients.npz, for half a second of compression."""
    folder = tmp_path_factory.mktemp("vectors")
    flags = ["--stage", "compress", "--format", "npz", "--from", 1, "--to", 1.5]
    assert call("export", recording, *flags, "--out", folder / "v") == 0
    return folder


@pytest.fixture
def mock_compressor(vectors, start):
    """Starts the example with these arguments after its coefficients."""
    example = Path(__file__).parents[2] / "examples" / "mock_compressor.py"
    return lambda *more: start([sys.executable, example, vectors / "v.coefficients.npz", *map(str, more)])
