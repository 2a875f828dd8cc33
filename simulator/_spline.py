"""A cubic spline on even knots. SciPy's would double the time that the simulator takes to start."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_banded

_END_SLOPE = np.array([-11, 18, -9, 2]) / 6  # of the cubic through the first four knots


class Spline:
    """Through `values` (knots, ...) at four or more evenly spaced times. Its end pieces go on beyond them."""

    def __init__(self, knots_s: np.ndarray, values: np.ndarray) -> None:
        self._first_s, self._step_s = knots_s[0], (knots_s[-1] - knots_s[0]) / (len(knots_s) - 1)
        bands = np.ones((3, len(values)))
        bands[1, 1:-1], bands[0, 1], bands[2, -2] = 4, 0, 0
        rises = np.empty_like(values)
        rises[1:-1] = 3 * (values[2:] - values[:-2])
        rises[0], rises[-1] = (
            _END_SLOPE @ (values[:4] - values[0]),
            _END_SLOPE @ (values[-1] - values[:-5:-1]),
        )
        slopes, steps = solve_banded((1, 1), bands, rises), np.diff(values, axis=0)
        before, after = slopes[:-1], slopes[1:]
        self._powers = [values[:-1], before, 3 * steps - 2 * before - after, before + after - 2 * steps]

    def __call__(self, time_s: ArrayLike, derivative: int = 0) -> np.ndarray:
        place = (np.asarray(time_s) - self._first_s) / self._step_s
        piece = np.clip(place.astype(int), 0, len(self._powers[0]) - 1)
        into = (place - piece).reshape(place.shape + (1,) * (self._powers[0].ndim - 1))
        out: np.ndarray = np.zeros(())
        for power in range(3, derivative - 1, -1):
            out = out * into + math.perm(power, derivative) * self._powers[power].take(piece, axis=0)
        return out / self._step_s**derivative if derivative else out
