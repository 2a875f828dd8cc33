"""The range window: where a block's samples lie, and the part of it that the user wants."""

import math

import numpy as np

from onboard import wire
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._settings import Settings
from onboard._stages.compress.filters import FilterDesignError
from onboard.pipeline import RawBlock


def is_real(block: RawBlock) -> bool:
    return bool(block.batches) and block.batches[0].shape[-1] == 1


def middle_delay_s(block: RawBlock) -> float:
    return float(np.sort(block.delay_s)[block.rows // 2])


def receiver_delay_s(radar: wire.Radar, settings: Settings) -> float:
    return radar.rx_delay_s or 0.0 if settings.rx_delay_s is None else settings.rx_delay_s


def limited_delays_s(
    held_s: tuple[float, float], rx_delay_s: float, settings: Settings
) -> tuple[float, float]:
    """What `ranges_m` leaves of a span of delays, which include the receiver's."""
    near_s, far_s = (2 * each / SPEED_OF_LIGHT_MPS + rx_delay_s for each in wanted_ranges_m(settings))
    return max(held_s[0], near_s), min(held_s[1], far_s)


def wanted_ranges_m(settings: Settings) -> tuple[float, float]:
    return settings.ranges_m or (-math.inf, math.inf)


def outside_ranges(held_s: tuple[float, float], rx_delay_s: float, settings: Settings) -> FilterDesignError:
    """For when `limited_delays_s` leaves no gate."""
    near_m, far_m = ((each - rx_delay_s) * SPEED_OF_LIGHT_MPS / 2 for each in held_s)
    if settings.ranges_m and near_m < far_m:
        return FilterDesignError(
            "no gate lies within --ranges", f"the samples hold ranges from {near_m:,.1f} to {far_m:,.1f} m"
        )
    return FilterDesignError(
        "the receiver's delay is longer than any that the samples hold", "check rx_delay_s"
    )
