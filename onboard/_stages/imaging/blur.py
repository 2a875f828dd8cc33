"""How far the navigation's error blurs the image along the track, when nothing corrects it.

An error δv of the velocity along the line of sight puts a point R·δv/v out of place. Its mean over an
aperture only moves the point, but what varies meanwhile smears it, within a look and from look to look.
"""

import math
from collections.abc import Iterator

from onboard._geometry.pose import Pose
from onboard._stages.imaging.findings import Finding
from onboard._stages.imaging.plan import ImagingPlan
from onboard._stages.imaging.swath import GroundSwath

# Below this, the error is that of the curve between exact fixes, which returns to each and cannot add up.
EXACT_MPS = 0.002
_MEMORY_S = 2.0  # of a receiver's velocity error
_WIDTH_SIGMAS = 2.355  # of a Gaussian, at −3 dB
_TAPERED_ENDS = 0.3  # the share of a look's length that its taper leaves without effect
_TOLERATED = 1.15
_POSITION_DRIFT_S = 20.0  # in which a path made of positions alone strays by their error


def blur_m(sigma_mps: float, range_m: float, speed_mps: float, look_rad: float, looks: int) -> float:
    """The width at −3 dB of the usual smear, for an error of velocity that is Gauss–Markov."""
    s_per_rad = range_m / speed_mps
    x = look_rad * ((looks + 1) / 2 - _TAPERED_ENDS) * s_per_rad / _MEMORY_S
    varying = max(1 - 2 * (x + math.expm1(-x)) / x**2, 0)  # the share of its variance that is about its mean
    return _WIDTH_SIGMAS * s_per_rad * sigma_mps * math.sqrt(varying)


def check_navigation(pose: Pose, swath: GroundSwath, plan: ImagingPlan) -> Iterator[Finding]:
    """Whether the fixes' stated error blurs mid-swath, for an image that is made without autofocus."""
    if pose.velocity_sigma_mps is not None:
        sigma_mps, basis = pose.velocity_sigma_mps, f"velocities good to {pose.velocity_sigma_mps:.2g} m/s"
        key = "velocity_sigma_mps"
    elif pose.position_sigma_m is not None:
        sigma_mps = pose.position_sigma_m / _POSITION_DRIFT_S
        basis = f"positions good to {pose.position_sigma_m:.2g} m, without velocities,"
        key = "position_sigma_m"
    else:
        return
    if sigma_mps < EXACT_MPS or pose.hovering:
        return
    middle_m = (swath.nearest_m + swath.furthest_m) / 2
    smear_m = blur_m(sigma_mps, middle_m, pose.speed_mps, plan.look_rad, plan.looks)
    if (width_m := math.hypot(plan.resolution_m, smear_m)) > _TOLERATED * plan.resolution_m:
        yield Finding(
            "the navigation is too poor for this resolution, so the image is blurred along the track",
            f"{basis} may widen {plan.resolution_m:.2g} m to {width_m:.2g} m: add --autofocus, "
            f"or ask for a coarser --resolution or fewer --looks; fixes that are better should state {key}",
        )
