"""Alerts to whatever the navigation lacks, guesses or contradicts.

A figure in an alert is the first that was seen, and is read only at the first block of a quarter second.
So the sentence is stable, and a survey that locates only those blocks gives the same one.
"""

import math

from onboard._geometry.earth import to_geodetic
from onboard._navigation.clocks import ClockComparison, clock_alert
from onboard._navigation.heights import HeightComparison
from onboard._navigation.navigator import Navigator
from onboard.pipeline._alerts import AlertLog
from onboard.pipeline._blocks import BLOCK_NS, Block
from onboard.pipeline._builtin import Context
from onboard.wire._messages import SECOND_NS
from onboard.wire._topics import SENSORS

TICK_NS = SECOND_NS // 4
# What is normal at a run's ends: the wait for a first reading, for the navigation filter to settle on
# slow fixes, and the pulses that follow the last fix.
_FIRST_READING_NS, _SETTLING_NS, _AFTER_LAST_FIX_NS = 3 * SECOND_NS // 2, 10 * SECOND_NS, SECOND_NS
_STALE_NS = 5 * SECOND_NS

_COASTING = (
    "GPS is lost, so the path is coasting",
    "lines may be tens of metres out, and pitch and yaw are withheld: check the receiver, and that its "
    "fixes cover the pulses (--time-offset)",
)
_NO_FIX = (
    "nothing is imaged while there is no GPS fix",
    "check the receiver or give --gps, and check that the pulses are on its clock (--time-offset)",
)
_NO_PATH = (
    "nothing is imaged until the fixes give a path",
    "they must come at least once a second, on the pulses' clock, and with a velocity if they are so few",
)
NO_GROUND = "nothing is imaged without an altimeter", "give --ground-height or --dem"
_NO_POSE = (
    "nothing is imaged of pulses that were recorded without a position in flight",
    "`onboard inspect` gives the recorded run's reason; only a raw recording can be mended",
)
_ALTIMETER_STOPPED = (
    "the altimeter has stopped, so the ground keeps its last height",
    "check it, or give --ground-height or --dem",
)
_STRAY_HEIGHTS = (
    "some of the altimeter's readings leap from the rest, and are left out",
    "if it loses the ground for long, the image moves across the track: give --ground-height or --dem",
)
_ROLL_STOPPED = "`roll` has stopped, so the wings count as level", "check its sensor"
_ORIENTATION_STOPPED = (
    "`orientation` has stopped, so the beam is found from the echoes and the lever arm follows the track",
    "check the autopilot's link, or that its log covers the pulses",
)


class NavigationWatch:
    """It raises its alerts in `alerts`, whose clock the caller keeps."""

    def __init__(self, context: Context, navigator: Navigator, alerts: AlertLog) -> None:
        self._settings, self._terrain = context.settings, context.terrain
        self._navigator, self._alerts = navigator, alerts
        self._given = self._settings.ground_height_m is not None
        self._ground_source = "--ground-height" if self._given else "the DEM" if self._terrain else None
        self._heights = HeightComparison(self._ground_source)
        self._clocks = {kind.topic: ClockComparison(self._settings.time_offset_s) for kind in SENSORS}
        self._clock_alerts: dict[tuple[str, float], tuple[str, str]] = {}
        self._readings_ns: dict[str, int] = {}  # each topic's last, since the last batch
        self._batch_ns: tuple[int, int] | None = None
        self._cures: dict[str, str] = {}
        self._since_ns: dict[str, int] = {}
        self._withheld: tuple[str, str] | None = None  # why the last block has no pose
        self._flown, self._compared_ns, self._strays = False, 0, 0

    def reading(self, topic: str, t_ns: int) -> None:
        """Call this and `pulses` in the order of arrival."""
        self._readings_ns[topic] = t_ns

    def pulses(self, first_ns: int, last_ns: int) -> None:
        before, self._batch_ns = self._batch_ns, (first_ns, last_ns)
        if not self._readings_ns:
            return
        readings_ns, self._readings_ns = self._readings_ns, {}
        for topic, clock in self._clocks.items():
            if before and topic in readings_ns and clock.compare(readings_ns[topic], before, self._batch_ns):
                self._alert_to_clock(topic)

    def restart(self) -> None:
        self._since_ns.clear()
        self._batch_ns = None
        for clock in self._clocks.values():
            clock.restart()

    def finish(self) -> None:
        """A run that was too short for an alert to fall due is still told why it made nothing."""
        for topic, clock in self._clocks.items():
            if not self._flown and clock.finish():
                self._alert_to_clock(topic)
        if self._withheld and not self._flown:
            self._alerts.add(*self._withheld)

    def located(self, t_ns: int, tick: bool, maybe_last: bool) -> None:
        """Look at the block that the navigator has just located. `maybe_last`: the run may be ending."""
        navigator = self._navigator
        self._check_coasting(t_ns, navigator.gps == "coasting", maybe_last)
        without_fix_ns = self._lasted_ns("no fix", navigator.gps == "none", t_ns)
        without_ground_ns = self._lasted_ns("no ground", navigator.lacks_ground, t_ns)
        self._flown |= navigator.flying
        if navigator.gps == "none":
            self._withheld, normal_ns = self._why_no_path(t_ns)
            self._alert_after(without_fix_ns, normal_ns)
        elif navigator.lacks_ground:
            self._withheld = NO_GROUND
            self._alert_after(without_ground_ns, _FIRST_READING_NS)
        elif not navigator.flying:
            cause, cure = self._why_not_flying()
            if tick or cause in self._cures:
                self._withheld = cause, self._cures.setdefault(cause, cure)
                self._alerts.add(*self._withheld)
        if tick and navigator.gps == "ok" and navigator.pose and not navigator.pose.hovering:
            self._check_sensors(t_ns)

    def recorded(self, block: Block) -> None:
        """Look at a block that was located when it was recorded. One without a pose may have no time."""
        if block.pose:
            self._flown, self._alerts.now_ns = True, block.pose.t_ns
            self._since_ns.pop("no pose", None)
            self._check_coasting(block.pose.t_ns, block.pose.coasting, maybe_last=True)
        else:
            self._withheld = _NO_POSE
            self._since_ns["no pose"] = lasted_ns = self._since_ns.get("no pose", 0) + BLOCK_NS
            if lasted_ns >= _SETTLING_NS:
                self._alerts.add(*_NO_POSE)

    def _lasted_ns(self, name: str, holds: bool, t_ns: int) -> int:
        if holds:
            return t_ns + BLOCK_NS - self._since_ns.setdefault(name, t_ns)
        self._since_ns.pop(name, None)
        return 0

    def _alert_after(self, lasted_ns: int, normal_ns: int) -> None:
        if self._withheld and lasted_ns >= normal_ns:
            self._alerts.add(*self._withheld, since_ns=self._alerts.now_ns + BLOCK_NS - lasted_ns)

    def _check_coasting(self, t_ns: int, coasting: bool, maybe_last: bool) -> None:
        if self._lasted_ns("coasting", coasting, t_ns) > (_AFTER_LAST_FIX_NS if maybe_last else 0):
            self._alerts.add(*_COASTING)

    def _alert_to_clock(self, topic: str) -> None:
        ahead_s = self._clocks[topic].ahead_s
        assert ahead_s is not None
        if topic != "gps" and self._clocks["gps"].is_near(ahead_s):
            return  # what cures the fixes cures this too
        if topic == "altimeter" and self._given:
            return  # it places nothing
        self._alerts.add(*self._clock_alert(topic, ahead_s), since_ns=max(self._clocks[topic].since_ns, 0))

    def _clock_alert(self, topic: str, ahead_s: float) -> tuple[str, str]:
        if (topic, ahead_s) not in self._clock_alerts:
            if len(self._clock_alerts) > 100:
                self._clock_alerts.clear()
            self._clock_alerts[topic, ahead_s] = clock_alert(topic, ahead_s, self._settings.time_offset_s)
        return self._clock_alerts[topic, ahead_s]

    def _why_no_path(self, t_ns: int) -> tuple[tuple[str, str], int]:
        """The alert, and for how long the lack is normal."""
        if (ahead_s := self._clocks["gps"].ahead_s) is not None:
            cause = "nothing is imaged while the fixes are on another clock than the pulses"
            return (cause, self._clock_alert("gps", ahead_s)[1]), 0
        fix_ns = self._navigator.state.trajectory.last_fix_ns
        if fix_ns is None:
            return _NO_FIX, _FIRST_READING_NS
        return _NO_PATH if abs(t_ns - fix_ns) < _SETTLING_NS else _NO_FIX, _SETTLING_NS

    def _why_not_flying(self) -> tuple[str, str]:
        pose, speed_mps = self._navigator.pose, self._navigator.speed_mps
        if pose is None or (pose.hovering and not self._navigator.any_path):
            return (
                "nothing is imaged while the radar stands or hovers",
                f"its speed was {speed_mps:.2f} m/s: if it does travel, check the fixes and their sigmas, "
                "or give --area, which takes any path",
            )
        by_altimeter = not self._given and self._navigator.state.ground.height_m is not None
        source = "the altimeter" if by_altimeter else self._ground_source
        heights = (
            f"the fixes gave {pose.height_m:.1f} m, and {source} a ground of {pose.ground_height_m:.1f} m"
        )
        cure = f"{heights}: both must be in metres above the ellipsoid"
        return "nothing is imaged while the aircraft's height is below the ground's", cure

    def _check_sensors(self, t_ns: int) -> None:
        state, pose = self._navigator.state, self._navigator.pose
        if state.orientation.has_lapsed(t_ns) and self._clocks["orientation"].ahead_s is None:
            self._alerts.add(*_ORIENTATION_STOPPED)
        oriented = pose is not None and pose.antenna_rad is not None
        if state.roll.has_lapsed(t_ns) and self._clocks["roll"].ahead_s is None and not oriented:
            self._alerts.add(*_ROLL_STOPPED)
        if pose is None or state.ground.last is None or self._clocks["altimeter"].ahead_s is not None:
            return
        reading, gps_m = state.ground.last
        if state.ground.strays > self._strays and not self._given:
            self._alerts.add(*_STRAY_HEIGHTS)
        self._strays = state.ground.strays
        if self._ground_source is None and t_ns - state.ground.heard_ns > _STALE_NS:
            self._alerts.add(*_ALTIMETER_STOPPED)
        if reading.t_ns == self._compared_ns:
            return
        self._compared_ns, given_m = reading.t_ns, self._settings.ground_height_m
        if given_m is None and self._terrain:
            lat_deg, lon_deg, _ = to_geodetic(
                pose.position_m + pose.velocity_mps * ((reading.t_ns - pose.t_ns) / 1e9)
            )
            given_m = float(self._terrain.height_m(lat_deg, lon_deg, math.nan))
            if math.isnan(given_m):
                return
        sigma_m = reading.sigma_m or 0.0
        if alert := self._heights.compare(reading.t_ns, gps_m, reading.height_m, sigma_m, given_m):
            self._alerts.add(*alert)
