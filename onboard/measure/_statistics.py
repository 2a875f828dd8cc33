"""Figures of a whole image or of a patch. Pixels that are NaN or masked are left out."""

import math

import numpy as np
from numpy.typing import ArrayLike

from onboard._errors import OnboardError


def contrast(image: ArrayLike) -> float:
    """The power's standard deviation over its mean: 1 for one look of speckle, higher when sharper."""
    power = _powers(image)
    return float(power.std() / power.mean())


def entropy(image: ArrayLike) -> float:
    """−Σ p ln p, where p is each pixel's share of the power: lower when sharper."""
    power = _powers(image)
    shares = power[power > 0] / power.sum()
    return float(-(shares * np.log(shares)).sum())


def equivalent_looks(image: ArrayLike) -> float:
    """The squared mean of the power over its variance, on a patch of uniform ground."""
    spread = contrast(image)
    return 1 / spread**2 if spread else math.inf


def as_numbers(image: ArrayLike) -> np.ndarray:
    """An image as floating-point numbers, NaN where it is masked."""
    array: np.ma.MaskedArray = np.ma.asanyarray(image)
    if not np.issubdtype(array.dtype, np.number):
        raise OnboardError(f"the image must be an array of numbers, not of {array.dtype}")
    inexact = np.issubdtype(array.dtype, np.inexact)
    return np.asarray(np.ma.filled(array if inexact else array.astype(float), np.nan))


def power_of(array: np.ndarray) -> np.ndarray:
    """Float64 power. Slightly negative values, as interpolation leaves them, are let through."""
    if np.iscomplexobj(array):
        return np.square(array.real, dtype=float) + np.square(array.imag, dtype=float)
    if np.any(array < -0.1 * np.max(array, initial=0, where=np.isfinite(array))):
        raise OnboardError("the image has negative values; give linear power, not decibels")
    return array.astype(float)


def _powers(image: ArrayLike) -> np.ndarray:
    power = power_of(as_numbers(image))
    power = power[np.isfinite(power)]
    if not power.sum() > 0:
        raise OnboardError("the image has no pixel with any power to measure")
    return power
