import importlib
import os
from contextlib import ExitStack

import pytest

from onboard import OnboardError
from onboard._kernels import Backend, choice
from tests.kernels.gpu import stand_in


def _has_device():
    try:
        return not choice.missing() and bool(choice.device())
    except OnboardError:
        return False


HAS_DEVICE = _has_device()


def pytest_terminal_summary(terminalreporter):
    if HAS_DEVICE:
        terminalreporter.write_line(f"The GPU tests marked [device] ran on {choice.device()}.")


@pytest.fixture(scope="session")
def builds(require_program, tmp_path_factory):
    """A folder for the kernels as compiled for the host."""
    require_program("g++")
    return tmp_path_factory.mktemp("kernels")


@pytest.fixture
def pretend(builds):
    """Makes the stand-in take CuPy's place for the rest of a test. It takes a `Card`'s options."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(stand_in.installed(builds, **options))


@pytest.fixture(params=["forwards", "backwards", *["device"] * HAS_DEVICE])
def gpu(request):
    """The GPU back end: on the host in each order, under the sanitizers, and on a device if there is one."""
    if request.param != "device":
        request.getfixturevalue("pretend")(sanitized=True, backwards=request.param == "backwards")
    return Backend("gpu")


@pytest.fixture(params=["stand-in", *["device"] * HAS_DEVICE])
def environment(request):
    """For a process that is to find a GPU."""
    if request.param == "device":
        return dict(os.environ)
    return stand_in.variables(request.getfixturevalue("builds"), dict(os.environ))


@pytest.fixture(scope="session")
def real_cupy():
    """CuPy, which loads without a device. Without it or its libraries, the test skips; in CI it fails."""
    try:
        cupy = importlib.import_module("cupy")
        choice.libraries()
    except (ImportError, OnboardError) as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"an extra for CUDA is needed: {error}")
    return cupy
