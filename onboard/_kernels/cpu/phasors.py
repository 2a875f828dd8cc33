"""Complex products and phasors on vectors. They are apart from `simd`, which the simulator may use."""

from typing import Any

from onboard._kernels.cpu.jit import inline
from onboard._kernels.cpu.simd import fma, nearest, negative


@inline
def times(a_real: Any, a_imag: Any, b_real: Any, b_imag: Any) -> Any:
    """The complex product a·b."""
    return fma(a_real, b_real, negative(a_imag * b_imag)), fma(a_real, b_imag, a_imag * b_real)


@inline
def phasor(turns: Any) -> Any:
    """cos and sin of 2π·turns, to −85 dB: least-squares polynomials over one turn."""
    x = turns - nearest(turns)
    xx = x * x
    cos = fma(fma(fma(fma(xx, 45.62041, -82.39052), xx, 64.6714), xx, -19.73094), xx, 0.999959)
    sin = fma(fma(fma(fma(xx, 32.76853, -74.47079), xx, 81.36547), xx, -41.33112), xx, 6.283054) * x
    return cos, sin
