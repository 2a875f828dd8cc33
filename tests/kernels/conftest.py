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
GPUS = ["forwards", "backwards", *["device"] * HAS_DEVICE]
on_gpus = pytest.mark.parametrize("backend", GPUS, indirect=True)


def pytest_terminal_summary(terminalreporter):
    if HAS_DEVICE:
        terminalreporter.write_line(f"The GPU tests marked [device] ran on {choice.device()}.")


@pytest.fixture(scope="session")
def builds(require_program, tmp_path_factory):
    """A folder for the kernels as compiled for the host, which xdist's workers share."""
    require_program("g++")
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "kernels"
    folder.mkdir(exist_ok=True)
    return folder


@pytest.fixture
def pretend(builds):
    """Makes the stand-in take CuPy's place for the rest of a test. It takes a `Card`'s options."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(stand_in.installed(builds, **options))


@pytest.fixture(params=["cpu", *GPUS])
def backend(request):
    """Each back end. The GPU's runs under the sanitizers in both orders of threads, and on any device."""
    if request.param in ("forwards", "backwards"):
        request.getfixturevalue("pretend")(sanitized=True, backwards=request.param == "backwards")
    return Backend("cpu" if request.param == "cpu" else "gpu")
