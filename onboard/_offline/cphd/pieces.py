"""Cuts a long strip into the channels of a CPHD.

The format's tools take one channel's path as a polynomial of order 5, and its ground as one straight
area. A strip that sways or turns beyond that is halved until it fits. The pieces overlap by the time that
the beam dwells on a point, so that each point has its whole aperture in one of them.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from onboard._offline.cphd.spool import ChannelSpool

PATH_ORDER = 5
MOST_TURN_RAD = math.radians(30)  # from the middle's direction
_PATH_MISFIT = 0.95  # in metres and in metres a second: cphdcheck wants under 1
_FITTED_VECTORS = 2000
_LEAST_DWELLS = 4  # in a piece that may be halved


class ChannelPiece:
    """Some consecutive vectors of a spool. `name` is set once all pieces are known."""

    def __init__(self, spool: ChannelSpool, start: int, stop: int) -> None:
        self.spool, self.sensor, self.start, self.vectors = spool, spool.sensor, start, stop - start
        self.name = spool.polarisation
        self.pvps = spool.pvps[start:stop]
        first_s, last_s = self.pvps["TxTime"][[0, -1]]
        within = [each for each in spool.footprints if first_s <= each.t_s <= last_s]
        self.footprints = within or [min(spool.footprints, key=lambda each: abs(each.t_s - first_s))]

    @property
    def vector_bytes(self) -> int:
        return 8 * len(self.spool.frequencies_hz)

    def limits(self, key: str) -> tuple[Any, Any]:
        """The least and the greatest of a PVP."""
        return self.pvps[key].min(axis=0), self.pvps[key].max(axis=0)

    @cached_property
    def is_smooth(self) -> bool:
        pvps = self.pvps[np.linspace(0, self.vectors - 1, min(self.vectors, _FITTED_VECTORS)).astype(int)]
        t_s, states = pvps["TxTime"], np.hstack([pvps["TxPos"], pvps["TxVel"]])
        terms = np.polynomial.legendre.legvander(2 * (t_s - t_s[0]) / np.ptp(t_s) - 1, PATH_ORDER)
        misfits = states - terms @ np.linalg.lstsq(terms, states)[0]
        return bool(np.linalg.norm(misfits.reshape(-1, 3), axis=1).max() < _PATH_MISFIT)

    @property
    def _fits(self) -> bool:
        headings = np.array(
            [each.velocity_mps / np.linalg.norm(each.velocity_mps) for each in self.footprints]
        )
        return self.is_smooth and (headings @ headings[len(headings) // 2]).min() > math.cos(MOST_TURN_RAD)

    def split(self) -> list["ChannelPiece"]:
        """Itself, or its parts if any of them then fits."""
        if self.sensor.spot or self._fits:
            return [self]
        t_s, middle = self.pvps["TxTime"], self.footprints[len(self.footprints) // 2]
        far_m, speed_mps = math.dist(middle.position_m, middle.ends_m[1]), math.hypot(*middle.velocity_mps)
        dwell_s = max(1.5 * self.sensor.az_beamwidth_rad * far_m / speed_mps, 1.0)
        early, late = t_s.searchsorted((t_s[0] + t_s[-1] + np.array([-dwell_s, dwell_s])) / 2).tolist()
        if t_s[-1] - t_s[0] < _LEAST_DWELLS * dwell_s or min(late, self.vectors - early) <= PATH_ORDER:
            return [self]
        spans = (self.start, self.start + late), (self.start + early, self.start + self.vectors)
        parts = [part for span in spans for part in ChannelPiece(self.spool, *span).split()]
        return parts if any(part._fits for part in parts) else [self]
