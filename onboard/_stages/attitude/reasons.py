"""Why a report has no pitch and yaw, and when that has lasted long enough to alert the user."""

from onboard.pipeline import Sensor
from onboard.pipeline._alerts import AlertLog
from onboard.wire._messages import SECOND_NS

NO_POSE = "not flying, or no position or ground height"
HOVERING = "hovering, so there is no track to count them from"
STEERED = "the beam is steered to a spot"
GPS_COASTING = "no GPS fix"
NO_ECHO = "no echo from the ground"
AMBIGUOUS = "the Doppler ambiguity is not settled"
NARROW = "the swath is too narrow to tell pitch from yaw"
WIDE = "the beam is too wide for its Doppler to give pitch and yaw"
UNCERTAIN = "the echoes do not fix pitch and yaw well enough"
UNKNOWN_ROLL = "without the roll, this beam is too wide to tell pitch from yaw"

# A healthy flight has these for a while at its start, at a shore, or as a bright point passes.
_PATIENCE_NS = {NO_ECHO: SECOND_NS, UNCERTAIN: 3 * SECOND_NS, UNKNOWN_ROLL: 3 * SECOND_NS}
_NO_GROUND = "the echoes show no distributed ground, so"
_LOOK_FOR_GROUND = (
    "that is normal for test signals and calm water; otherwise check the transmitter and the range window"
)
_ALERTS = {  # intake alerts on a missing pose or fix
    STEERED: (f"pitch and yaw are not measured while {STEERED}", "leave `spot` out for a fixed antenna"),
    AMBIGUOUS: (
        f"{AMBIGUOUS} by the echoes, so there is no pitch or yaw, and the image and movers may be misplaced",
        "have the radar send squint_deg",
    ),
    NARROW: (NARROW, "the squint and the Doppler centroid are still measured"),
    WIDE: (f"{WIDE}, so the beam may be steered degrees out", "send the autopilot's `orientation`"),
    UNKNOWN_ROLL: (
        f"{UNKNOWN_ROLL}, so they are withheld",
        "send `roll` or `orientation`; the squint and the Doppler centroid are still measured",
    ),
    UNCERTAIN: (
        f"{UNCERTAIN}, so they are withheld",
        "sigma_deg says how far out they would be; more gates over a wider swath of land help, as does a DEM;"
        " the squint and the Doppler centroid are still measured",
    ),
}
_COASTING = f"{_NO_GROUND} the beam is assumed to keep its last direction", _LOOK_FOR_GROUND
_STATED = f"{_NO_GROUND} the beam is assumed to point as squint_deg says", _LOOK_FOR_GROUND
_BROADSIDE = (
    f"{_NO_GROUND} the beam is assumed to point broadside",
    f"if it does not, have the radar send squint_deg; {_LOOK_FOR_GROUND}",
)


class ReasonAlerts:
    """Raises an alert for a reason that lasts, or that a flight never gets past."""

    def __init__(self, alerts: AlertLog) -> None:
        self._alerts = alerts
        self._reason: str | None = None
        self._alert: tuple[str, str] | None = None
        self._since_ns = 0
        self._was_found = self._was_valid = False

    def add(self, t_ns: int, sensor: Sensor, reason: str | None) -> None:
        """Take a report's time and reason."""
        if reason != self._reason or t_ns < self._since_ns:
            self._reason, self._since_ns = reason, t_ns
        self._was_found |= reason not in (NO_ECHO, NO_POSE, HOVERING, STEERED)
        self._was_valid |= reason is None
        if reason == NO_ECHO:
            self._alert = (
                _COASTING if self._was_found else _BROADSIDE if sensor.squint_rad is None else _STATED
            )
        else:
            self._alert = _ALERTS.get(reason or "")
        if t_ns - self._since_ns >= _PATIENCE_NS.get(reason or "", 0):
            self._raise()

    def end(self) -> None:
        """The pulses end, or the beam is to be found afresh."""
        if not (self._was_found if self._reason == NO_ECHO else self._was_valid):
            self._raise()
        self._reason = self._alert = None
        self._was_found = self._was_valid = False

    def _raise(self) -> None:
        if self._alert:
            self._alerts.add(*self._alert, since_ns=self._since_ns)
