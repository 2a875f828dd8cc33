"""What the user may choose about the processing. The radar describes everything else."""

import math
import os
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from onboard._errors import OnboardError
from onboard._geometry.area import AreaGrid

_Coordinate = Annotated[float, Meta(ge=-1e9, le=1e9)]
_Range = Annotated[float, Meta(ge=0, le=1e9)]
_Bounds = tuple[_Coordinate, _Coordinate, _Coordinate, _Coordinate]
# The `crs`, `transform` and `pixels` of a `grid` message.
GivenGrid = tuple[
    str,
    tuple[_Coordinate, _Coordinate, _Coordinate, _Coordinate, _Coordinate, _Coordinate],
    Annotated[int, Meta(ge=1)],
]


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    """Processing settings. A value out of range raises `OnboardError`.

    Attributes:
        resolution_m: Along track, at −3 dB.
        looks: Half-overlapped looks in each pixel.
        pixel_m: Ground spacing on both axes; half the resolution by default.
        weighting: Taper range and azimuth for low sidelobes. Off gives the narrowest response.
        range_filter: "long" lowers a phase code's sidelobes, for some speed and sensitivity.
        ranges_m: The nearest and the furthest slant range to process; by default all that are sampled.
        ground_height_m: Above the ellipsoid. Overrides the altimeter.
        dem: Path of a GeoTIFF of terrain heights. Overrides the altimeter where it has data.
        geoid_offset_m: Added to the DEM's heights to make them ellipsoidal.
        rx_delay_s: Overrides the receiver delay that the radar states.
        time_offset_s: Added to the pulse clock to make it the navigation clock.
        autofocus: Correct the trajectory from the echoes, for some latency.
        keep_complex: Also make the single-look complex image, from the middle look.
        decimation: The pre-filter keeps one pulse in so many; by default its rate follows the speed.
        grids: Another run's, for the strips to lie on. They also give `pixel_m` its default.
        backend: Where the kernels run.
        threads: For each heavy stage on the CPU; 0 chooses from the number of cores.
        sicd: Also make a single-look complex image for SICD files, which needs the extra `formats`.
        area_deg: West, south, east and north. One image is made of that ground, in place of strips.
        area_m: The same, in local metres.
    """

    resolution_m: Annotated[float, Meta(ge=0.01, le=1000)] = 3.0
    looks: Annotated[int, Meta(ge=1, le=1000)] = 3
    pixel_m: Annotated[float, Meta(ge=0.01, le=1000)] | None = None
    weighting: bool = True
    range_filter: Literal["short", "long"] = "short"
    ranges_m: tuple[_Range, _Range] | None = None
    ground_height_m: Annotated[float, Meta(ge=-1000, le=9000)] | None = None
    dem: str | None = None
    geoid_offset_m: Annotated[float, Meta(ge=-200, le=200)] = 0.0
    rx_delay_s: Annotated[float, Meta(ge=-0.01, le=0.01)] | None = None
    time_offset_s: Annotated[float, Meta(ge=-4e9, le=4e9)] = 0.0
    autofocus: bool = False
    keep_complex: bool = False
    decimation: Annotated[int, Meta(ge=1, le=1024)] | None = None
    grids: tuple[GivenGrid, ...] = ()
    backend: Literal["auto", "cpu", "gpu"] = "auto"
    threads: Annotated[int, Meta(ge=0, le=256)] = 0
    sicd: bool = False
    area_deg: _Bounds | None = None
    area_m: _Bounds | None = None

    def __post_init__(self) -> None:
        for field in msgspec.structs.fields(self):
            value = getattr(self, field.name)
            plain = os.fspath(value) if isinstance(value, os.PathLike) else value
            try:
                plain = msgspec.convert(plain.tolist() if hasattr(plain, "tolist") else plain, field.type)
                msgspec.structs.force_setattr(self, field.name, plain)
            except msgspec.ValidationError as error:
                raise OnboardError(f"{field.name} cannot be {value!r}: {error}") from None
        if self.ranges_m and self.ranges_m[0] >= self.ranges_m[1]:
            raise OnboardError(f"ranges_m cannot be {self.ranges_m}: the nearest range comes first")
        if self.has_area:
            self._check_area()
        if self.grids and self.pixel_m is None:
            a, _, _, d, _, _ = self.grids[0][1]
            msgspec.structs.force_setattr(self, "pixel_m", round(math.hypot(a, d), 9))
            self.__post_init__()

    @property
    def has_area(self) -> bool:
        return bool(self.area_deg or self.area_m)

    def _check_area(self) -> None:
        field = "area_m" if self.area_m else "area_deg"
        rivals = {
            "--area": self.area_deg and self.area_m,
            "--grid, which gives a grid too": self.grids,
            "--complex, since its looks are averaged in power": self.keep_complex,
            "--sicd, since its looks are averaged in power": self.sicd,
        }
        if rival := next((name for name, given in rivals.items() if given), None):
            raise OnboardError(f"{field} cannot go with {rival}")
        try:
            area_grid(self)
        except OnboardError as error:
            raise OnboardError(f"{field} cannot be {getattr(self, field)}: {error}") from None


def area_grid(settings: Settings) -> AreaGrid:
    """For settings that have an area."""
    bounds = settings.area_m or settings.area_deg
    assert bounds is not None
    return AreaGrid(bounds, bool(settings.area_m), settings.pixel_m or settings.resolution_m / 2)
