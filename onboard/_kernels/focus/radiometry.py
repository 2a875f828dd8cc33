"""The scaling of looks to σ⁰, for both back ends.

A look is Σ w·s(R)·exp(j4πR/λ)·Δs, over pulses Δs apart with window w. A σ⁰ of one would give it the power

    K · A · (λ/2) · E · ∫ w²·P ds / (R² · y)

K is the radar equation's constant, and A is the integral over range of a point's normalised power. P and E
are the two-way power patterns in azimuth and elevation, and y is the pixel's distance from the track. Each
look is divided by that, with P taken pulse by pulse from the estimated beam. So a point's pixels times their
area sum to its RCS. Noise is not subtracted, and the area is that of level ground. A half-look counts
as missing wherever `is_lit` denies it.

numba compiles these functions for numbers or vectors of them, and cuda_header.py translates them for the
GPU. So each takes floats and returns one, and has no branch or loop.
"""

from math import nan, pi
from typing import Any

from onboard._kernels.cpu.jit import inline
from onboard._kernels.cpu.phasors import phasor
from onboard._kernels.cpu.simd import absolute, fma, if_less, maximum, minimum, sqrt
from onboard._kernels.focus import (
    FAINTEST_PULSE,
    FURTHEST_OFF_BORESIGHT,
    LEAST_LIT,
    LEAST_OUTWARD,
    LEAST_PRESENT,
    STEEPEST,
    WELL_LIT,
)


@inline
def _sin_pi(x: Any) -> Any:
    return phasor(x * 0.5)[1]


@inline
def pulse_gain(weight: float) -> float:
    """Restores the level of a pre-filtered pulse that lost some of its inputs."""
    return 1.0 / max(weight, FAINTEST_PULSE)


@inline
def present_m(weight: float, spacing_m: float) -> float:
    """The ds of a pulse in ∫ w² ds, which is less than its spacing if its level could not be restored."""
    level = weight * pulse_gain(weight)
    return level * level * spacing_m


@inline
def full_look_m(subaperture_m: float, window_mean: float, window_swing: float) -> float:
    """∫ w² ds for a look that has all its pulses."""
    return subaperture_m * (2.0 * (window_mean * window_mean) + window_swing * window_swing)


@inline
def pattern_integral_m(behind_m: float, centre_m: float, ahead_m: float, x: Any) -> Any:
    """∫ w²·P ds at a pixel, on the parabola through its values at a tile's x = −1, 0 and 1."""
    curve_m = (ahead_m + behind_m) * 0.5 - centre_m
    return maximum(fma(fma(x, curve_m, (ahead_m - behind_m) * 0.5), x, centre_m), 0.0)


@inline
def off_boresight(boresight_m: Any, elevation_m: Any, elevation_scale: float) -> Any:
    """The x of sinc(x), for a line of sight with these parts along the boresight and the elevation axis."""
    sine = absolute(elevation_m) / sqrt(fma(boresight_m, boresight_m, elevation_m * elevation_m))
    return maximum(sine * elevation_scale, 1e-4)


@inline
def elevation_amplitude(half_turns: Any) -> Any:
    """√E, at an `off_boresight`."""
    one_way = _sin_pi(half_turns) / (half_turns * pi)
    return one_way * one_way


@inline
def is_lit(half_turns: Any, boresight_m: Any, outward_m: Any, up_m: Any, boresight_outward: float) -> Any:
    """1 for ground in the elevation beam, on the side looked at and clear of the nadir, and 0 for other."""
    in_beam = if_less(half_turns, FURTHEST_OFF_BORESIGHT, if_less(0.0, boresight_m, 1.0, 0.0), 0.0)
    aside = if_less(absolute(up_m) * STEEPEST, outward_m, in_beam, 0.0)
    return if_less(LEAST_OUTWARD, boresight_outward, aside, 0.0)


@inline
def ground_power_per_m(gain: float, amplitude: Any, range_m2: Any, cross_track_m: Any) -> Any:
    """A look's power for a σ⁰ of one and a metre of ∫ w²·P ds. `amplitude` is √E."""
    return amplitude * amplitude * gain / range_m2 / maximum(absolute(cross_track_m), 1.0)


@inline
def look_weight(lit: Any, present: Any) -> Any:
    """In the mean of the looks, for one with these shares of a full beam and of its pulses."""
    weight = if_less(LEAST_LIT, lit, minimum(lit / WELL_LIT, 1.0), 0.0)
    return if_less(LEAST_PRESENT, present, weight, 0.0)


@inline
def look_scale(weight: Any, ground_power: Any) -> Any:
    """Takes a look's sum to √σ⁰."""
    return if_less(0.0, weight, 1.0 / sqrt(ground_power), nan)


@inline
def weighted_power(weight: Any, real: Any, imag: Any) -> Any:
    return if_less(0.0, weight, weight * fma(real, real, imag * imag), 0.0)
