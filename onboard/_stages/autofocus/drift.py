"""Map drift: how far the ground moves between two looks, which only an error in the path can make it do.

The looks' logarithms are cross-correlated along Doppler, in patches of up to 64 gates. The patches at one
range make a range block.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from onboard._stages.autofocus.correlation import ROWS_PER_GROUP, Curves, Expectation, correlate
from onboard._stages.autofocus.looks import (
    BINS_PER_CELL,
    FEWEST_ROWS,
    NODES,
    ROWS_PER_PATCH,
    LookGeometry,
    LookImage,
)
from onboard._stages.autofocus.resample import at_points

_FEWEST_RANGE_BLOCKS = 4


@dataclass(frozen=True)
class LookDrift:
    """What some patches of ground show of the path's error e (true less navigated) between two looks.

    Attributes:
        los_m: (patches, 3), from the antenna in the first look.
        closing_mps: How much faster than expected each patch closed in the second look than in the first.
        sigma_mps: Its standard deviation.
        range_blocks: That of each patch which shows a picture by itself, or over all the look's pairs.
        blocks_searched: How many range blocks were searched.
        push: The share of the ground's travel through the beam that was put down to the beam's pattern.
        pairs: With how many earlier looks the second was compared.
    """

    first: LookGeometry
    second: LookGeometry
    los_m: np.ndarray
    closing_mps: np.ndarray
    sigma_mps: np.ndarray
    range_blocks: np.ndarray
    blocks_searched: int
    push: float = 0.0
    pairs: int = 1

    @cached_property
    def lag_s(self) -> float:
        return round(self.second.t_s - self.first.t_s, 6)

    @cached_property
    def typical_mps(self) -> float:
        return float(np.median(np.abs(self.closing_mps)))

    @property
    def push_mps(self) -> np.ndarray:
        """What was taken off `closing_mps` for the beam's pattern."""
        speed_squared = self.first.velocity_mps @ self.first.velocity_mps
        return self.push * speed_squared * self.lag_s / np.linalg.norm(self.los_m, axis=1)

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """(patches, 3, 3): `closing_mps` per unit of ė in the first look, ė in the second, and e's change.

        To first order it is u·(ė₂ − ė₁), the paper's acceleration along the line of sight u times the lag.
        The rest is what a wide beam adds, and lets it see the error along the track too.
        """
        moved_m = self.second.position_m - self.first.position_m
        u1, g1 = _gradients(self.los_m, self.first.velocity_mps)
        u2, g2 = _gradients(self.los_m - moved_m, self.second.velocity_mps)
        # A patch appears moved along the ground, so split g₁ into g₂, u₂ and the vertical.
        up = np.broadcast_to(self.first.position_m / np.linalg.norm(self.first.position_m), u2.shape)
        parts = np.linalg.solve(np.stack([g2, u2, up], axis=-1), g1[..., None])
        return np.stack([-u1, parts[:, 0] * u2, -parts[:, 0] * g2 - parts[:, 1] * u2], axis=1)


def _gradients(los_m: np.ndarray, velocity_mps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a point's range and of its closing speed, with respect to its position."""
    ranges_m = np.linalg.norm(los_m, axis=1, keepdims=True)
    unit = los_m / ranges_m
    return unit, (velocity_mps - (unit @ velocity_mps)[:, None] * unit) / ranges_m


@dataclass(frozen=True)
class LookPair:
    """The correlation of two looks. Each patch has a row and a column in the first, and a range block."""

    first: LookImage
    second: LookImage
    curves: Curves
    rows: np.ndarray
    columns: np.ndarray
    range_blocks: np.ndarray

    def drift(self, expected: Expectation, pairs: int) -> LookDrift | None:
        """That of every patch in which both looks show the same picture, or a faint one where expected."""
        first, (shift, sigma) = self.first, self.curves.peaks(expected=expected)
        if not (good := np.isfinite(sigma)).any():
            return None
        return LookDrift(
            first.geometry,
            self.second.geometry,
            first.ground_los_m(self.rows[good], self.columns[good]),
            shift[good] * first.bin_mps,
            sigma[good] * first.bin_mps,
            self.range_blocks[good & expected.sure],
            len(first.pixels) // _patch_rows(len(first.pixels)),
            first.push,
            pairs,
        )


def compare(first: LookImage, second: LookImage) -> LookPair | None:
    """None if they have too little ground in common."""
    rows, columns = first.pixels.shape
    # Where the second look should show each pixel of the first: cubic along a row.
    moved_m = second.geometry.position_m - first.geometry.position_m
    basis = _cubics(columns)
    down, across = (each.astype(np.float32) @ basis for each in second.pixel_indices(first.nodes_m - moved_m))
    registered = at_points(second.pixels, down, across, taps=4)
    weight = np.sqrt(first.pixels.imag * np.maximum(registered.imag, 0))
    shared = np.flatnonzero(weight.max(axis=0) > 0.2)
    if len(shared) < 4 * BINS_PER_CELL:
        return None
    span, height = slice(shared[0], shared[-1] + 1), _patch_rows(rows)
    curves, middles = correlate(first.pixels.real[:, span], registered.real[:, span], weight[:, span], height)
    middle_rows = middles[:, 0].astype(int)
    range_blocks = first.ranges_m[middle_rows] // (height * first.row_m)
    return LookPair(
        first, second, Curves(curves, alike=True), middle_rows, middles[:, 1] + span.start, range_blocks
    )


def _patch_rows(rows: int) -> int:
    """A small swath has smaller patches, so that its near and far ranges can still be told apart."""
    groups = rows // _FEWEST_RANGE_BLOCKS // ROWS_PER_GROUP
    return min(max(groups * ROWS_PER_GROUP, FEWEST_ROWS), ROWS_PER_PATCH)


@lru_cache(maxsize=16)
def _cubics(columns: int) -> np.ndarray:
    """(nodes, columns): interpolates along a row from its evenly spaced nodes."""
    nodes, places = (np.vander(np.linspace(0, 1, count), NODES).T for count in (NODES, columns))
    return np.linalg.solve(nodes, places).astype(np.float32)
