"""The samples' level, offset and clipping, from a few pulses of each batch."""

import math
from collections.abc import Iterator

import numpy as np

from onboard import wire
from onboard.wire._messages import by_receiver

_PULSES_A_BATCH = 8
_CLIPPED_SHARE = 1e-4
_WEAK_RECEIVER_DB = 10


class SampleLevels:
    def __init__(self) -> None:
        self.count = 0  # of I and Q values together
        self._full_scale: float | None = None
        self._clipped = self._batches = 0
        self._parts = 2  # or 1, of real samples
        self._sums, self._squares = np.zeros(2), np.zeros(2)
        self._swapped_squares = 0.0
        self._variances = np.zeros(0)  # of each receiver's pulses, summed
        self._alike = np.zeros((0, 0), bool)  # which two receivers have had the same samples throughout
        # The greatest value and the least one negated, each with how often it came.
        self._extremes = [(-math.inf, 0), (-math.inf, 0)]

    def take(self, pulses: wire.Pulses, full_scale: float | None) -> None:
        step = -(-len(pulses.array) // _PULSES_A_BATCH)
        rows = pulses.array[self._batches % step :: step]
        self._batches += 1
        values, is_int16 = (
            np.ascontiguousarray(rows.reshape(-1, rows.shape[-1]).T, np.float64),
            rows.dtype == "i2",
        )
        if rows.ndim == 4:
            self._take_receivers(by_receiver(rows))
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

    def _take_receivers(self, rows: np.ndarray) -> None:
        if len(rows) != len(self._variances):
            self._variances, self._alike = np.zeros(len(rows)), np.ones((len(rows), len(rows)), bool)
        self._variances += rows.var(axis=2, dtype=float).sum(axis=(1, 2))
        self._alike &= [[np.array_equal(one, other) for other in rows] for one in rows]

    @property
    def receivers_db(self) -> list[float]:
        """Each of several receivers' power over the strongest's, without its offset, and at least −300."""
        shares = self._variances / (self._variances.max(initial=0) or 1)
        return (10 * np.log10(np.maximum(shares, 1e-30))).round(1).tolist()

    def _receiver_warnings(self) -> Iterator[str]:
        for number, level_db in enumerate(self.receivers_db, 1):
            twin = int(self._alike[number - 1].argmax()) + 1
            if not self._variances[number - 1]:
                yield f"receiver {number} is dead: its samples never change"
            elif level_db < -_WEAK_RECEIVER_DB:
                yield f"receiver {number} is {-level_db:.0f} dB weaker than the strongest: check its cable"
            elif twin < number:
                yield f"receiver {number} has the very samples of receiver {twin}, so it adds nothing"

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
        yield from self._receiver_warnings()
        if self.clipped_share > _CLIPPED_SHARE:
            how = "are clipped" if self._full_scale else f"look clipped, at ±{self.peak:g}"
            yield f"{self.clipped_share:.2%} of the samples {how}: lower the receiver's gain"
        if self._full_scale and self.peak > self._full_scale * 1.01 + 1:
            yield f"samples reach {self.peak:g}, beyond full_scale_counts, which is {self._full_scale:g}"
        offset = math.hypot(*self._sums) * self._parts / self.count
        if offset > self.rms * math.sqrt(self._parts / 2) and not dechirped:
            yield "the samples are mostly a constant offset: are they unsigned?"
