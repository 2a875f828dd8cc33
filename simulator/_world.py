"""The aircraft, the radar and the ground, put together and checked for a geometry that can work."""

import datetime
import math

import numpy as np

from simulator._errors import SimulatorError
from simulator._numerics.geodesy import LocalMap, dot, geodetic, norm, unit
from simulator._platform.aircraft import Aircraft
from simulator._platform.multicopter import Multicopter
from simulator._platform.route import LegRoute, PlannedRoute
from simulator._radar.antennas import receiving_antennas
from simulator._radar.fmcw import FmcwRadar
from simulator._radar.pulsed import PulsedRadar
from simulator._scenario.schema import Scenario
from simulator._scene.ground import Ground

_LONGEST_S = 86_400
_PREVIEW_S = 40.0  # of an endless flight, for finding "the middle of the image"


class World:
    """All that is true of a flight before anything is placed in the scene."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, settings, radar = scenario, scenario.flight, scenario.radar
        if _LONGEST_S < scenario.duration_s < math.inf:
            raise SimulatorError(f"duration_s is too long; give at most {_LONGEST_S:,}, or inf for no end")
        plan: PlannedRoute
        if settings.log:
            from simulator._platform.logged_route import LoggedRoute

            plan = LoggedRoute(settings, radar.look)
            self.ground = Ground(scenario, plan.map, plan.ground_height_m)
        else:
            map_ = LocalMap(settings.lat_deg, settings.lon_deg, settings.heading_deg, radar.look)
            self.ground = Ground(scenario, map_)
            plan = LegRoute(settings, map_, self.ground.level_m)
        airframe = Multicopter if settings.airframe == "multicopter" else Aircraft
        self.map, self.aircraft = plan.map, airframe(scenario, plan)
        if settings.start_s + scenario.duration_s > plan.ends_s:
            raise SimulatorError(
                f"flight.log lasts {plan.ends_s:.0f} s from its first fix; "
                "flight.start_s and duration_s together must not exceed that"
            )
        start = scenario.start_time.replace(tzinfo=scenario.start_time.tzinfo or datetime.UTC)
        if not 1980 <= start.year <= 2200:
            raise SimulatorError("start_time must lie between the years 1980 and 2200")
        self.start_ns = round(start.timestamp() * 1e6) * 1000 + round(settings.start_s * 1e9)
        self.span_s = scenario.duration_s if math.isfinite(scenario.duration_s) else _PREVIEW_S
        self._times_s = np.linspace(0, self.span_s, 201)
        self._planned = plan(settings.start_s + self._times_s)
        xy_m, height_m = self._planned.position_m[:, :2], self._planned.position_m[:, 2]
        self._planned_ecef_m = self.map.ecef(xy_m, height_m)
        self._heights_m = height_m - self.ground.height_m(xy_m)

        self.spot_xy_m = self._find_spot()
        self.origin_m = 0.0 if self.spot_xy_m is None else self.spot_xy_m  # of along_m and across_m
        if self.spot_xy_m is not None:
            self.aircraft.spot_m = self.ground.ecef(self.spot_xy_m)
        self.receivers = receiving_antennas(scenario)
        self.radar = self._build_radar()
        self._check()

    def footprint(self, time_s: np.ndarray, range_m: np.ndarray) -> np.ndarray:
        """The map points (n, 2) that the beam's centre lights at these times and ranges; NaN if none."""
        pose = self.aircraft.pose(time_s)
        down = unit(pose.axis * dot(pose.up, pose.axis)[:, None] - pose.up)
        outward = self.map.side * np.cross(down, pose.axis)
        low, high = np.zeros(len(time_s)), np.full(len(time_s), np.pi / 2)
        for _ in range(30):
            look = (low + high)[:, None] / 2
            los = np.cos(look) * down + np.sin(look) * outward
            lat, lon, height_m = geodetic(pose.position_m + range_m[:, None] * los)
            xy_m = self.map.xy(lat, lon)
            above_m = height_m - self.ground.height_m(xy_m)
            low, high = np.where(above_m < 0, look[:, 0], low), np.where(above_m < 0, high, look[:, 0])
        return np.where(np.abs(above_m[:, None]) < 0.01, xy_m, np.nan)

    def swath_range_m(self, time_s: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        """The slant range that lies a fraction of the way through the whole gates."""
        near_m = self.radar.window_m(self.aircraft.pose(time_s).position_m)
        return near_m + fraction * self.radar.swath_m

    def middle_m(self) -> np.ndarray:
        """The map point in the middle of the image."""
        if self.spot_xy_m is not None:
            return self.spot_xy_m
        time_s, fraction = np.full(21, self.span_s / 2), np.linspace(0, 1, 21)
        seen = self.footprint(time_s, self.swath_range_m(time_s, fraction))
        seen = seen[np.isfinite(seen[:, 0])]
        return (seen[0] + seen[-1]) / 2 if len(seen) else self._planned.position_m[100, :2]

    def check_rasters(self) -> None:
        """Refuse a DEM or a GeoTIFF of which the radar would see nothing."""
        time_s, fraction = (grid.ravel() for grid in np.meshgrid(self._times_s[::4], np.linspace(0, 1, 21)))
        for key, raster in (("dem", self.ground.terrain), ("picture", self.ground.picture)):
            if raster is None or raster.centre_deg is None:
                continue
            seen = self.footprint(time_s, self.swath_range_m(time_s, fraction))
            if not raster.covers(seen[np.isfinite(seen[:, 0])]).any():
                lat, lon = raster.centre_deg
                raise SimulatorError(
                    f"the beam never lights scene.{key}, which lies about latitude {lat:.4f}, "
                    f"longitude {lon:.4f}; move flight.lat_deg and flight.lon_deg beside it"
                )

    def _build_radar(self) -> PulsedRadar | FmcwRadar:
        radar, faults, near_m = self.scenario.radar, self.scenario.faults, 1.1 * float(self._heights_m.max())
        if radar.waveform.kind == "fmcw":
            return FmcwRadar(radar, radar.near_range_m or near_m, self.aircraft.spot_m)
        slack_s = min(sum(abs(fault.delay_s or 0) for fault in faults if fault.kind == "rx_delay"), 1e-4)
        slack_s += max(abs(receiver.delay_s) for receiver in self.receivers)
        near_m = radar.near_range_m or max(round(near_m), 100.0)
        return PulsedRadar(radar, near_m, self.aircraft.spot_m, slack_s)

    def _find_spot(self) -> np.ndarray | None:
        spot = self.scenario.radar.spot
        if spot is None:
            return None
        at_s = self.span_s / 2 if spot.at_s is None else spot.at_s
        planned = self.aircraft.plan(np.array([self.scenario.flight.start_s + at_s]))
        (x, y, height_m), course = planned.position_m[0], planned.course[0]
        antenna = self.map.ecef(np.array([x, y]), height_m)
        distance_m = np.linspace(0, spot.range_m, 20_001)
        xy_m = np.array([x, y]) + np.outer(distance_m, [-np.sin(course), np.cos(course)])
        range_m = norm(self.ground.ecef(xy_m) - antenna)
        if spot.range_m < 1.02 * range_m[0]:
            raise SimulatorError(
                f"radar.spot.range_m must exceed the height; give over {1.02 * range_m[0]:.0f}"
            )
        return xy_m[np.abs(range_m - spot.range_m).argmin()]

    def _check(self) -> None:
        radar = self.radar
        if self._heights_m.min() < (0 if self.scenario.flight.log is None else -30):
            key = "scene.ground_height_m" if self.scenario.flight.log else "flight.height_m"
            raise SimulatorError(
                f"the aircraft is {-self._heights_m.min():.0f} m under the ground at "
                f"{self._times_s[self._heights_m.argmin()]:.0f} s; change {key}"
            )
        window_m = radar.window_m(self._planned_ecef_m)
        if np.all(window_m + radar.swath_m < self._heights_m):
            raise SimulatorError(
                f"the receive window ends at {window_m[0] + radar.swath_m:.0f} m, short of the ground; "
                f"give radar.near_range_m of about {1.1 * self._heights_m.max():.0f}, or fly lower"
            )
        if window_m.min() <= 0:
            raise SimulatorError("the receive window opens before the pulse; give fewer radar.gates")
        listening_s = (
            radar.delay_s(self._planned_ecef_m).max() + radar.samples / radar.settings.sample_rate_hz
        )
        if radar.prf_hz(self._planned.speed_mps).max() * listening_s > 1 + 1e-9:
            key = "prf_hz" if radar.settings.prf_hz else "max_prf_hz"
            raise SimulatorError(
                f"the next pulse leaves before the receive window closes; give radar.{key} of at most "
                f"{math.floor(1 / listening_s + 1e-6)}, or "
                + ("a shorter sweep" if isinstance(radar, FmcwRadar) else "a nearer window")
            )
        pointing_deg = np.abs(np.degrees(self._planned.attitude[:, 1]) + self.scenario.flight.yaw_deg).max()
        if pointing_deg > 75 and not self.scenario.flight.log:
            raise SimulatorError(
                "flight.yaw_deg and the crab turn the beam by over 75°; give less yaw or wind"
            )
