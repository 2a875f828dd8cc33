"""The samples' level, offset and clipping, from a few pulses of each batch."""

import math
from collections.abc import Iterator

import numpy as np

from onboard import wire

_PULSES_A_BATCH = 8
_CLIPPED_SHARE = 1e-4


class SampleLevels:
    def __init__(self) -> None:
        self.count = 0  # of I and Q values together
        self._full_scale: float | None = None
        self._clipped = self._batches = 0
        self._parts = 2  # or 1, of real samples
        self._sums, self._squares = np.zeros(2), np.zeros(2)
        self._swapped_squares = 0.0
        # The greatest value and the least one negated, each with how often it came.
        self._extremes = [(-math.inf, 0), (-math.inf, 0)]

    def take(self, pulses: wire.Pulses, full_scale: float | None) -> None:
        step = -(-len(pulses.array) // _PULSES_A_BATCH)
        rows = pulses.array[self._batches % step :: step]
        self._batches += 1
        values, is_int16 = (
            np.ascontiguousarray(rows.reshape(-1, rows.shape[2]).T, np.float64),
            rows.dtype == "i2",
        )
        self._parts = len(values)
        self.count += values.size
        self._sums[: self._parts] += values.sum(axis=1)
        self._squares[: self._parts] += [part @ part for part in values]
        swapped = rows[0].byteswap().ravel().astype(float) if is_int16 else None
        self._swapped_squares += math.inf if swapped is None else float(swapped @ swapped) * len(rows)
        self._full_scale = full_scale
        if full_scale:
            # An integer converter whose range is −2048 to 2047 may be described by either end.
            limit = full_scale - (is_int16 and full_scale % 2 == 0)
            self._clipped += int(np.count_nonzero(abs(values) >= limit))
        for side, (sign, value) in enumerate(((1, values.max()), (-1, values.min()))):
            most, times = self._extremes[side]
            if sign * value >= most:
                here = int(np.count_nonzero(values == value))
                self._extremes[side] = (float(sign * value), here + (times if sign * value == most else 0))

    @property
    def peak(self) -> float:
        return max(value for value, _ in self._extremes)

    @property
    def rms(self) -> float:
        """Of I or Q."""
        return math.sqrt(self._squares.sum() / self.count)

    @property
    def clipped_share(self) -> float:
        """Without a stated level, the values that pile up at the extremes."""
        if self._full_scale:
            return self._clipped / self.count
        piled = sum(times for value, times in self._extremes if times >= 5 and value > self.peak * 0.9)
        return piled / self.count if self.peak >= 7 else 0.0

    def fact(self) -> str:
        scale = f" of {self._full_scale:g}" if self._full_scale else ""
        i, q = self._sums * self._parts / self.count
        offset = f"{i:.2g}{q:+.2g}j" if self._parts == 2 else f"{i:.2g}"
        return (
            f"RMS {self.rms:.4g}, peak {self.peak:.5g}{scale}, offset {offset}, "
            f"{self.clipped_share:.3%} clipped"
        )

    def format_warnings(self) -> Iterator[str]:
        """Signs that the samples are not of the stated format."""
        if self._swapped_squares * 9 < self._squares.sum() and self.rms > 9000:
            yield "the samples look big-endian: they are far smaller with their bytes swapped"
        if self._parts == 2 and self._squares.any() and not self._squares.all():
            part = "Q" if self._squares[0] else "I"
            yield f"every {part} is zero, but the samples must be complex, or be sent as ri16 or rf32"

    def warnings(self, dechirped: bool) -> Iterator[str]:
        """The leakage of a `dechirped` radar may itself be a constant offset."""
        if not self._squares.any():
            yield "every sample is zero"
            return
        yield from self.format_warnings()
        if self.clipped_share > _CLIPPED_SHARE:
            how = "are clipped" if self._full_scale else f"look clipped, at ±{self.peak:g}"
            yield f"{self.clipped_share:.2%} of the samples {how}: lower the receiver's gain"
        if self._full_scale and self.peak > self._full_scale * 1.01 + 1:
            yield f"samples reach {self.peak:g}, beyond full_scale_counts, which is {self._full_scale:g}"
        offset = math.hypot(*self._sums) * self._parts / self.count
        if offset > self.rms * math.sqrt(self._parts / 2) and not dechirped:
            yield "the samples are mostly a constant offset: are they unsigned?"
