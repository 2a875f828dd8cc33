"""How far the navigation's error blurs the image along the track, when nothing corrects it.

An error δv of the velocity along the line of sight puts a point R·δv/v out of place. Its mean over an
aperture only moves the point, but what varies meanwhile smears it, within a look and from look to look.
"""

import math
from collections.abc import Iterator

from onboard._geometry.pose import Pose, path_sigmas
from onboard._stages.imaging.findings import Finding
from onboard._stages.imaging.plan import ImagingPlan
from onboard._stages.imaging.swath import GroundSwath

# Below this, the error is that of the curve between exact fixes, which returns to each and cannot add up.
EXACT_MPS = 0.002
MEMORY_S = 2.0  # of a receiver's velocity error
_BETWEEN_FIXES_S = 0.25  # the same, of what slow fixes miss
WIDTH_SIGMAS = 2.355  # of a Gaussian, at −3 dB
TAPERED = 1.3  # about how much longer a weighted look is
_TAPERED_ENDS = 0.3  # the share of a look's length that its taper leaves without effect
TOLERATED = 1.15  # times the resolution


def blur_m(
    sigma_mps: float,
    range_m: float,
    speed_mps: float,
    look_rad: float,
    looks: int,
    memory_s: float = MEMORY_S,
) -> float:
    """The width at −3 dB of the usual smear, for an error of velocity that is Gauss–Markov."""
    s_per_rad = range_m / speed_mps
    x = look_rad * ((looks + 1) / 2 - _TAPERED_ENDS) * s_per_rad / memory_s
    varying = max(1 - 2 * (x + math.expm1(-x)) / x**2, 0)  # the share of its variance that is about its mean
    return WIDTH_SIGMAS * s_per_rad * sigma_mps * math.sqrt(varying)


def better_fixes(pose: Pose) -> str | None:
    """What the fixes lack, if that is more than precision."""
    if pose.velocity_sigma_mps is None:
        return "send the receiver's velocities with the fixes"
    if pose.between_fixes_mps > pose.velocity_sigma_mps / 2:
        return "send fixes at 5 Hz or more, since these miss the motion between them"
    return None


def check_navigation(pose: Pose, swath: GroundSwath, plan: ImagingPlan) -> Iterator[Finding]:
    """Whether the fixes' stated error blurs mid-swath, for an image that is made without autofocus."""
    sigmas = path_sigmas(pose)
    if sigmas is None or sigmas.velocity_mps < EXACT_MPS or pose.hovering:
        return
    if pose.velocity_sigma_mps is None:
        basis, key = f"positions good to {sigmas.position_m:.2g} m, without velocities,", "position_sigma_m"
    else:
        basis, key = f"velocities good to {sigmas.velocity_mps:.2g} m/s", "velocity_sigma_mps"
    middle_m = (swath.nearest_m + swath.furthest_m) / 2
    aperture = middle_m, pose.speed_mps, plan.look_rad, plan.looks
    steady_mps = math.sqrt(max(sigmas.velocity_mps**2 - pose.between_fixes_mps**2, 0))
    smears_m = blur_m(steady_mps, *aperture), blur_m(pose.between_fixes_mps, *aperture, _BETWEEN_FIXES_S)
    if (width_m := math.hypot(plan.resolution_m, *smears_m)) > TOLERATED * plan.resolution_m:
        advice = "; ".join(filter(None, [better_fixes(pose), f"fixes that are better should state {key}"]))
        yield Finding(
            "the navigation is too poor for this resolution, so the image is blurred along the track",
            f"{basis} may widen {plan.resolution_m:.2g} m to {width_m:.2g} m: add --autofocus, "
            f"or ask for a coarser --resolution or fewer --looks; {advice}",
        )
