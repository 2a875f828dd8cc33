"""Whether the PRF leaves room for movers beside the ground's Doppler: said in flight, and predicted."""

import math

from onboard._geometry.pose import Pose
from onboard._stages.imaging.findings import Finding
from onboard._stages.mti.cpi import lobe_sine
from onboard.pipeline import Sensor

_FEWEST_LOBES = 2.5  # in the PRF. The main lobe takes two, from null to null


def check_prf(prf_hz: float, lobe_hz: float) -> Finding | None:
    """`lobe_hz` is the ground's Doppler from the beam's centre to its first null."""
    if prf_hz >= (least_hz := _FEWEST_LOBES * lobe_hz):
        return None
    return Finding(
        "movers are not sought while the clutter's band fills the PRF",
        f"raise the PRF from {prf_hz:,.0f} to over {math.ceil(least_hz):,} Hz, or fly slower",
    )


def predict_prf(sensor: Sensor, prf_hz: float, pose: Pose) -> Finding | None:
    """For a beam that points where the radar says."""
    across_mps = pose.speed_mps * math.cos(sensor.squint_rad or 0.0)
    return check_prf(prf_hz, 2 * across_mps / sensor.wavelength_m * lobe_sine(sensor))
