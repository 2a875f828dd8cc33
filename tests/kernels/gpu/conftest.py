import importlib
import os

import pytest

from onboard import OnboardError
from onboard._kernels import choice
from tests.kernels.conftest import HAS_DEVICE
from tests.kernels.gpu import stand_in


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
