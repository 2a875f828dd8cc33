"""The flights on which pitch and yaw are judged."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from onboard._qualification import real_ground
from onboard._qualification.real_ground import (
    CALM_CESSNA,
    LOS_ANGELES,
    PHOTOGRAPH,
    ROME,
    SAR_CHIP,
    UNSTEADY_CESSNA,
    UNSTEADY_CIRRUS,
    LoggedLeg,
)
from onboard._qualification.trial import QualificationOptions, ScenarioTable


@dataclass(frozen=True)
class AttitudeFlight:
    """The Ku radar over the landscape, or over a public `picture` and `dem`, along a logged `leg`."""

    title: str
    mount_deg: tuple[float, float] = (0, 0)  # pitch and yaw
    pattern: str = "sinc"
    height_scale: float = 1.0
    picture: str | None = None
    dem: str | None = None
    leg: LoggedLeg | None = None
    quick: bool = False

    def has_data(self, options: QualificationOptions) -> bool:
        needs = (self.picture, options.scenes), (self.dem, options.dems), (self.leg, options.flight_logs)
        return all(folder for wanted, folder in needs if wanted)

    def scenario(self, options: QualificationOptions, folder: Path) -> ScenarioTable:
        """Its rasters are written into `folder`."""
        number, duration_s = FLIGHTS.index(self), 6 if options.quick else 10
        rng = np.random.default_rng([options.seed, number])
        flight = {"pitch_deg": self.mount_deg[0], "yaw_deg": self.mount_deg[1], "turbulence": "moderate"}
        scene = {"kind": "landscape", "traffic_per_km": 3, "height_scale": self.height_scale}
        radar: ScenarioTable = {"az_pattern": self.pattern}
        if self.picture and options.scenes:
            scene = real_ground.picture(options.scenes / self.picture, folder / f"picture-{number}.tif", rng)
        if self.dem and options.dems:
            scene |= real_ground.terrain(options.dems / self.dem, folder / f"dem-{number}.tif", rng, self.leg)
        if self.leg and options.flight_logs:
            flight |= real_ground.route(options.flight_logs, self.leg, duration_s, rng)
            flight["turbulence"] = "light"  # what a log of one row a second cannot show
            radar["attenuation_db"] = "auto"
        if self.picture or self.pattern != "sinc" or self.height_scale != 1:
            radar["prf_hz"], scene["points_per_m2"] = 4000, 0.3  # cheaper to simulate, and no easier
        return {"seed": number, "duration_s": duration_s, "radar": radar, "flight": flight, "scene": scene}


FLIGHTS = (
    AttitudeFlight("landscape, 15°, 25°", (15, 25), quick=True),
    AttitudeFlight("landscape, −15°, −25°", (-15, -25), quick=True),
    AttitudeFlight("landscape, level", quick=True),
    AttitudeFlight("landscape, 15°, −25°", (15, -25)),
    AttitudeFlight("landscape, −15°, 25°", (-15, 25)),
    AttitudeFlight("trees half again as tall, 15°, −25°", (15, -25), height_scale=1.5),
    AttitudeFlight("trees half as tall, −15°, 25°", (-15, 25), height_scale=0.5, quick=True),
    AttitudeFlight("Gaussian beam, level", pattern="gaussian", quick=True),
    AttitudeFlight("shouldered beam, 15°, 25°", (15, 25), "shouldered"),
    AttitudeFlight("SAR chip, level", picture=SAR_CHIP),
    AttitudeFlight("photograph, 15°, −25°", (15, -25), picture=PHOTOGRAPH, quick=True),
    AttitudeFlight("SAR chip, Rome, Gaussian, −15°, 25°", (-15, 25), "gaussian", picture=SAR_CHIP, dem=ROME),
    AttitudeFlight(
        "SAR chip, Los Angeles, Cessna", picture=SAR_CHIP, dem=LOS_ANGELES, leg=UNSTEADY_CESSNA, quick=True
    ),
    AttitudeFlight("photograph, Rome, Cirrus", picture=PHOTOGRAPH, dem=ROME, leg=UNSTEADY_CIRRUS, quick=True),
    AttitudeFlight(
        "photograph, Los Angeles, Cessna, shouldered",
        pattern="shouldered",
        picture=PHOTOGRAPH,
        dem=LOS_ANGELES,
        leg=CALM_CESSNA,
    ),
)
