"""The self-check passes, with room to spare, whatever the order of the threads."""

import numpy as np

from onboard._kernels import OPERATIONS, Backend, selfcheck
from tests.kernels.conftest import on_gpus


@on_gpus
def test_each_operation_agrees_with_the_cpu(backend):
    for result in selfcheck.self_check():
        assert result.fault is None, result
        assert result.error_db < selfcheck.LIMIT_DB - 6, result  # which leaves room for a device's rounding


def test_the_order_of_threads_and_of_streams_changes_no_bit(pretend):
    def results(backwards):
        pretend(backwards=backwards)
        return [each for operation in OPERATIONS for each in selfcheck.trial(operation, Backend("gpu"))]

    np.testing.assert_equal(results(False), results(True))
