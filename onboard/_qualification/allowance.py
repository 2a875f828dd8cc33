"""The realistic column's limits, by formulas from the errors that a scenario's sensors state.

σp is the error of position on each axis, σv that of velocity, and σh that of the height H above the ground.
R is the range, v the speed and θ the incidence. A figure may be out by 1.5 times the RMS that those errors
make over the swath. Every method takes the limit for perfect navigation, which it keeps when they are zero.
"""

import math
from dataclasses import dataclass

import numpy as np

from onboard._geometry.beam import footprint_m
from onboard._qualification.score import rms
from onboard._qualification.truth import Truth
from onboard._stages.imaging.blur import TAPERED, blur_m

_SIGMAS = 1.5
_STATED = ("position_sigma_m", "velocity_sigma_mps", "altimeter_sigma_m")


@dataclass(frozen=True)
class Allowance:
    """What one flight's navigation excuses. `ranges_m` sample the swath, and `mount_rad` is pitch and yaw."""

    position_sigma_m: float
    velocity_sigma_mps: float
    height_sigma_m: float
    ground_speed_mps: float
    height_m: float
    ranges_m: np.ndarray
    mount_rad: np.ndarray
    wavelength_m: float

    @classmethod
    def of(cls, truth: Truth) -> "Allowance":
        navigation, flight = truth.scenario["navigation"], truth.scenario["flight"]
        position_m, velocity_mps, height_m = (
            navigation[key] * (not navigation["perfect"]) for key in _STATED
        )
        return cls(
            position_m,
            velocity_mps,
            height_m if navigation["altimeter"] else position_m,
            flight["speed_mps"],
            flight["height_m"],
            truth.ranges_m(np.linspace(0.05, 0.95, 10)),
            np.radians([flight["pitch_deg"], flight["yaw_deg"]]),
            truth.scenario["radar"]["wavelength_m"],
        )

    def map_m(self, limit_m: float = 0) -> float:
        """1.5·√(2σp² + (R·σv/v)² + (σh·cot θ)²), if that is more."""
        cotangent = rms(self.height_m / np.sqrt(self.ranges_m**2 - self.height_m**2))
        errors_m = math.sqrt(2) * self.position_sigma_m, self._drift_m, self.height_sigma_m * cotangent
        return max(limit_m, _widened(0, *errors_m))

    def along_m(self, limit_m: float) -> float:
        """For a place along the track: σp and R·σv/v."""
        return _widened(limit_m, self.position_sigma_m, self._drift_m)

    def range_m(self, limit_m: float) -> float:
        """For the slant range of a place on the ground: σp and σh·cos θ."""
        return _widened(
            limit_m, self.position_sigma_m, self.height_sigma_m * rms(self.height_m / self.ranges_m)
        )

    def speed_mps(self, limit_mps: float) -> float:
        """For a radial speed: σv."""
        return _widened(limit_mps, self.velocity_sigma_mps)

    def angle_deg(self, limit_deg: float) -> float:
        """For pitch or yaw from the Doppler: σv/v, and the turn that σh looks like under squint."""
        errors_rad = self.velocity_sigma_mps / self.ground_speed_mps, self.height_sigma_m * self._rad_per_m
        return _widened(limit_deg, *np.degrees(errors_rad))

    def width_m(self, asked_m: float, looks: int) -> float:
        """For the widest point without autofocus: 10% over that asked, and the smear at the far edge."""
        look_rad, far_m = TAPERED * self.wavelength_m / (2 * asked_m), float(self.ranges_m[-1])
        return _widened(
            1.1 * asked_m, blur_m(self.velocity_sigma_mps, far_m, self.ground_speed_mps, look_rad, looks)
        )

    @property
    def _drift_m(self) -> float:
        return rms(self.ranges_m) * self.velocity_sigma_mps / self.ground_speed_mps

    @property
    def _rad_per_m(self) -> float:
        """The larger of the pitch and yaw that best imitate a metre of height in the swath's Doppler."""

        def sines(pitch_rad: float, yaw_rad: float, height_m: float) -> np.ndarray:
            ahead_m = footprint_m(pitch_rad, yaw_rad, self.ranges_m, np.array([height_m]))[:, 0]
            return ahead_m / self.ranges_m

        at = np.array([*self.mount_rad, self.height_m])
        *by_angles, by_height = (sines(*(at + step)) - sines(*(at - step)) for step in 1e-4 * np.eye(3))
        return float(np.abs(np.linalg.lstsq(np.transpose(by_angles), by_height, rcond=None)[0]).max())


def _widened(limit: float, *errors: float) -> float:
    """The limit and the errors in quadrature, to three figures."""
    return float(f"{math.hypot(limit, _SIGMAS * math.hypot(*errors)):.3g}")
