"""The CPU's own tests of the pre-filter's and the synthesis's kernels, on the GPU back end."""

import pytest

from tests.kernels import test_synthesis

globals().update({name: test for name, test in vars(test_synthesis).items() if name.startswith("test_")})


@pytest.fixture
def backend(gpu):
    return gpu
