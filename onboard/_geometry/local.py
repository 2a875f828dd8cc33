"""Local metres: east, north and up of one agreed point, for a rail or a room that has no latitude.

The point is where the equator meets the prime meridian, on the ellipsoid. It lies in the open sea, so an
image of local metres cannot be taken for one of real ground. The frame is Cartesian, and its plane
`up_m` = 0 is the ground of `--ground-height 0` to within a millimetre for the first 100 m.
"""

from typing import Any

import numpy as np

from onboard._geometry.earth import enu_axes, to_ecef

ORIGIN_DEG = (0.0, 0.0)


def local_to_ecef(east_m: Any, north_m: Any, up_m: Any) -> np.ndarray:
    """ECEF positions (..., 3) of local coordinates, which broadcast."""
    local_m = np.stack(np.broadcast_arrays(east_m, north_m, up_m), axis=-1)
    return to_ecef(*ORIGIN_DEG, 0.0) + local_m @ enu_axes(*ORIGIN_DEG)
