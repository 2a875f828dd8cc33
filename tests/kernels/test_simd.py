import os
import subprocess
import sys

import numpy as np
from numba import complex64, float32

from onboard._kernels.cpu import simd
from onboard._kernels.cpu.jit import given, in_parts, kernel, written
from onboard._kernels.memory import cpu as memory


@kernel(given(float32), given(complex64), written(complex64, 2))
def _turn(turns, values, out):
    for k in range(0, len(turns), simd.LANES):
        cos, sin = simd.phasor(simd.load(simd.pointer(turns), k))
        real, imag = simd.load_complex(simd.pointer(values), 2 * k)
        real, imag = simd.times(real, imag, cos, sin)
        simd.store_complex(simd.pointer(out[0]), 2 * k, cos, sin)
        simd.store_complex(simd.pointer(out[1]), 2 * k, real, imag)


def test_phasors_and_their_products_are_as_accurate_as_stated():
    turns = np.linspace(-3, 3, 4096, dtype=np.float32)
    values, out = np.exp(0.37j * np.arange(4096)).astype(np.complex64), np.empty((2, 4096), np.complex64)
    _turn(turns, values, out)
    wanted = np.exp(2j * np.pi * turns.astype(float)) * [np.ones(4096), values]
    assert 20 * np.log10(np.sqrt(np.mean(np.abs(out - wanted) ** 2))) < -85
    assert np.abs(out - wanted).max() < 2e-4


def test_parts_cover_a_range_once_and_start_on_multiples():
    for count, threads in ((0, 3), (5, 8), (53, 3), (64, 2)):
        spans = []
        in_parts(lambda *span, spans=spans: spans.append(span), count, threads, 4)
        assert [k for span in sorted(spans) for k in range(*span)] == list(range(count))
        assert all(start % 4 == 0 for start, _ in spans)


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


def test_the_transforms_are_right_on_a_processor_with_no_wide_vectors():
    """The architecture's baseline: on x86-64 that is 128 bits, as on Arm, and has no fused multiply."""
    code = (
        "from onboard._kernels import Backend; compress, memory = Backend().compress, Backend().memory;"
        "from tests.kernels.compress_reference import check;"
        "check(compress, memory, 2880, 2601, 2050, counts=True, plain=False)"
    )
    baseline = {"NUMBA_CPU_NAME": "generic", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code], env=os.environ | baseline, check=True)
