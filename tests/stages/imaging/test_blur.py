"""What the run says of fixes that blur the image."""

from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from onboard._geometry.earth import enu_axes, to_ecef
from onboard._geometry.pose import pose_at
from onboard._stages.imaging.blur import check_navigation

POSE = pose_at(0, to_ecef(45, 7, 2000), np.array([0, 50, 0]) @ enu_axes(45, 7), 1, 0)
SWATH = SimpleNamespace(nearest_m=2000, furthest_m=3000)
PLAN = SimpleNamespace(resolution_m=3, look_rad=0.0043, looks=1)


@pytest.mark.parametrize(
    ("velocity_sigma_mps", "between_fixes_mps", "advice"),
    [
        (0.06, 0, None),
        (0.06, 0.055, "5 Hz"),
        (0.2, 0, "velocity_sigma_mps"),
        (None, 0, "receiver's velocities"),
    ],
)
def test_the_advice_names_what_the_fixes_lack(velocity_sigma_mps, between_fixes_mps, advice):
    errors = {"velocity_sigma_mps": velocity_sigma_mps, "between_fixes_mps": between_fixes_mps}
    findings = list(check_navigation(replace(POSE, position_sigma_m=4.0, **errors), SWATH, PLAN))
    assert ["--autofocus" in each.cure and advice in each.cure for each in findings] == [True] * bool(advice)
