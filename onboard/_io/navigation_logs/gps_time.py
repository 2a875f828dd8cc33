"""GPS time, which has no leap seconds, as UTC."""

from datetime import UTC, datetime

import numpy as np

from onboard.wire._messages import SECOND_NS

_GPS_EPOCH_S, _DAY_S = 315_964_800, 86_400  # 6 January 1980


def week_time_ns(week: np.ndarray, of_week_s: np.ndarray) -> np.ndarray:
    """A GPS week and its seconds, as a GPS calendar would count them since 1970."""
    whole_s = _GPS_EPOCH_S + 7 * _DAY_S * week.astype(np.int64)
    return whole_s * SECOND_NS + np.rint(of_week_s * 1e9).astype(np.int64)


def gps_to_utc_ns(gps_ns: np.ndarray) -> np.ndarray:
    """Takes off the leap seconds of each time's own date: 17 in 2016, and 18 since."""
    # A leap second comes at midnight UTC, so the first pass need only find the UTC day.
    return gps_ns - _leap_ns(gps_ns - _leap_ns(gps_ns))


def _leap_ns(utc_ns: np.ndarray) -> np.ndarray:
    from pynmeagps import leapsecond  # slow to import, and most logs are in UTC

    days, index = np.unique(utc_ns // (_DAY_S * SECOND_NS), return_inverse=True)
    leaps_s = [leapsecond(datetime.fromtimestamp(day * _DAY_S, UTC)) for day in days.tolist()]
    return np.array(leaps_s, np.int64)[index] * SECOND_NS
