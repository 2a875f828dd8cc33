"""A CPHD's image area, and when each place in it was lit, as the polynomials that the format wants."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from onboard._geometry.earth import enu_axes, to_ecef, to_geodetic
from onboard._offline.cphd.pieces import MOST_TURN_RAD, ChannelPiece
from onboard._offline.cphd.spool import Footprint


class ChannelDwell(NamedTuple):
    """`outline_m` (4, 2) is clockwise. The centre of the dwell and its length are polynomials in x and y."""

    outline_m: np.ndarray
    centre_poly: np.ndarray
    length_poly: np.ndarray


class ImagePlane:
    """Level through the middle of the ground seen, with x along the track there and y to its left."""

    def __init__(self, piece: ChannelPiece) -> None:
        middle = piece.footprints[len(piece.footprints) // 2]
        self.origin_m = to_ecef(*piece.sensor.spot) if piece.sensor.spot else middle.ends_m.mean(axis=0)
        up = enu_axes(*to_geodetic(self.origin_m)[:2])[2]
        left = np.cross(up, middle.velocity_mps)
        self.axes = np.array([np.cross(left, up), left]) / np.linalg.norm(left)

    def is_straight(self, footprints: Sequence[Footprint]) -> bool:
        ahead, left = self.axes @ np.transpose([each.velocity_mps for each in footprints])
        return bool(np.abs(np.arctan2(left, ahead)).max() < MOST_TURN_RAD)

    def dwell(self, piece: ChannelPiece) -> ChannelDwell:
        """On a straight strip, the ground that had a whole dwell. Elsewhere, all of it for all the time."""
        footprints, sensor = piece.footprints, piece.sensor
        first_s, last_s = float(piece.pvps["RcvTime"][0]), float(piece.pvps["TxTime"][-1])
        last_s = max(last_s, first_s)
        ends_m = np.array([each.ends_m for each in footprints])
        ranges_m = np.linalg.norm(
            ends_m - np.array([each.position_m for each in footprints])[:, None], axis=2
        )
        places_m, widths_m = (ends_m - self.origin_m) @ self.axes.T, ranges_m * sensor.az_beamwidth_rad
        low_m, high_m = places_m.min(axis=(0, 1)), places_m.max(axis=(0, 1))
        if sensor.spot or len(footprints) < 2 or not self.is_straight(footprints):
            margin_m = widths_m.max() / 2 * np.array([1, np.ptp(places_m[..., 1]) < widths_m.max() / 4])
            (x1, y1), (x2, y2) = low_m - margin_m, high_m + margin_m
            outline_m = np.array([[x1, y1], [x1, y2], [x2, y2], [x2, y1]])
            return ChannelDwell(
                outline_m, np.array([[(first_s + last_s) / 2]]), np.array([[last_s - first_s]])
            )

        times_s = np.repeat([each.t_s for each in footprints], 2)
        terms = np.column_stack([np.ones(len(times_s)), places_m.reshape(-1, 2)])
        centre_s, s_per_x, s_per_y = np.linalg.lstsq(terms, times_s)[0]
        edges_m = np.array([low_m[1], high_m[1]])
        lengths_s = widths_m.mean(axis=0)[np.argsort(places_m[..., 1].mean(axis=0))] * abs(s_per_x)
        lengths_s = np.minimum(lengths_s, (last_s - first_s) / 2)
        early_m, late_m = (
            (t_s - centre_s - s_per_y * edges_m) / s_per_x
            for t_s in (first_s + lengths_s / 2, last_s - lengths_s / 2)
        )
        outline_m = np.column_stack([np.r_[early_m, late_m[::-1]], np.r_[edges_m, edges_m[::-1]]])
        length_poly = np.polyfit(edges_m, lengths_s, 1)[None, ::-1]
        return ChannelDwell(outline_m, np.array([[centre_s, s_per_y], [s_per_x, 0]]), length_poly)
