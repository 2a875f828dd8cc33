import numpy as np

from onboard._kernels.memory import cpu as memory


def test_a_large_array_is_reused_only_when_no_view_of_it_is_left():
    shape = 300, 1024
    first = memory.empty(shape, np.complex64)
    address, view = first.ctypes.data, first[5:7].view(np.float32)
    assert address % 64 == 0
    del first
    second = memory.empty(shape, np.complex64)
    assert not np.shares_memory(second, view)
    del view
    assert memory.empty(shape, np.complex64).ctypes.data == address
