"""The track and attitude of a real flight, as a plan to fly."""

from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from simulator._errors import SimulatorError
from simulator._numerics.geodesy import LocalMap, along_path, norm, path_lengths
from simulator._platform.flight_log import FlightLog, read_flight_log
from simulator._platform.route import PlannedState, ease
from simulator._scenario.schema import FlightSettings

_LONGEST_S = 86_400
_LONGEST_GAP_S = 30
_FASTEST_MPS = 400
_TAXI_MPS = 15
_PADDING_S = 5  # the sensors start before the first pulse and end after the last


class LoggedRoute:
    """Time 0 is the log's first fix. The map starts where the aircraft is at `flight.start_s`."""

    def __init__(self, settings: FlightSettings, look: str) -> None:
        if settings.legs or settings.wind_mps:
            raise SimulatorError(
                "flight.log holds its own turns and wind; remove flight.legs and flight.wind_mps"
            )
        path = Path(str(settings.log))
        log = _sorted_rows(read_flight_log(path), path)
        time_s, lat, lon = (log.columns[key] for key in ("time", "latitude", "longitude"))
        self.ends_s = float(time_s[-1])
        here = min(int(time_s.searchsorted(settings.start_s)), len(time_s) - 2)
        north_m, east_m = np.diff(LocalMap(lat[here], lon[here], 0, "right").xy(lat, lon), axis=0)[here]
        self.map = LocalMap(lat[here], lon[here], float(np.degrees(np.arctan2(east_m, north_m))), look)

        xy_m = self.map.xy(lat, lon)
        _check_steps(log, norm(np.diff(xy_m, axis=0)), path)
        interval_s = float(np.median(np.diff(time_s)))
        grid = _UniformTimes(time_s, max(interval_s / 2, 0.02, self.ends_s / 400_000))
        track_m = _smoothed_track(grid, xy_m, log.columns.get("speed"), interval_s)
        height_m = grid.smooth(grid.sample(log.columns["height"]), max(1.5 * interval_s, 0.5))
        velocity = np.gradient(track_m, grid.step_s, axis=0)
        speed = norm(velocity)
        moving = (speed > 1) | (speed == speed.max())  # at rest the course is only noise
        course = np.unwrap(np.arctan2(velocity[moving, 1], velocity[moving, 0]))
        course = grid.smooth(np.interp(grid.time_s, grid.time_s[moving], course), interval_s)

        self._position = grid.spline(np.column_stack([track_m, height_m]))
        attitude = self._attitude(log, grid, course, xy_m)
        attitude[:, 1] *= ease(speed / _TAXI_MPS)
        self._angles = grid.spline(np.column_stack([course, attitude]))
        self.ground_height_m = _airfield_height_m(height_m, speed)

    def __call__(self, time_s: np.ndarray) -> PlannedState:
        within_s = np.clip(time_s, -_PADDING_S, self.ends_s + _PADDING_S)
        velocity, angles = self._position(within_s, 1), self._angles(within_s)
        position_m = self._position(within_s) + velocity * (time_s - within_s)[:, None]
        return PlannedState(position_m, norm(velocity[:, :2]), angles[:, 0], angles[:, 1:])

    def _attitude(
        self, log: FlightLog, grid: "_UniformTimes", course: np.ndarray, xy_m: np.ndarray
    ) -> np.ndarray:
        """(n, 3) radians of pitch, yaw and roll. A column that the log lacks is zero."""
        columns, side, zero = log.columns, self.map.side, np.zeros(len(xy_m))
        pitch, roll = (np.radians(grid.sample(columns.get(key, zero))) for key in ("pitch", "roll"))
        yaw = np.zeros_like(course)
        true_deg = columns.get("heading", zero + np.nan) + np.nan_to_num(columns.get("variation", zero))
        if (known := np.isfinite(true_deg)).any():
            # North on the map turns as the aircraft moves east or west.
            north = self.map.xy(columns["latitude"] + 1e-5, columns["longitude"]) - xy_m
            nose = np.arctan2(north[:, 1], north[:, 0]) + side * np.radians(true_deg)
            nose[known] = np.unwrap(nose[known])
            yaw = (course - grid.sample(nose) + np.pi) % (2 * np.pi) - np.pi
        # A log's roll lowers the right wing; the protocol's raises the beam.
        return grid.smooth(np.column_stack([pitch, yaw, -side * roll]), grid.step_s)


class _UniformTimes:
    """Even times over a log, on which its columns are filtered."""

    def __init__(self, rows_s: np.ndarray, step_s: float) -> None:
        self.rows_s, self.step_s = rows_s, step_s
        self.time_s = np.arange(max(round(rows_s[-1] / step_s), 3) + 1) * step_s

    def sample(self, column: np.ndarray) -> np.ndarray:
        known = np.isfinite(column)
        return np.interp(self.time_s, self.rows_s[known], column[known]) if known.any() else 0 * self.time_s

    def spline(self, values: np.ndarray) -> CubicSpline:
        """Through (n, k) values. At each end it has the slope of the cubic through the last four."""
        weights = np.array([-11, 18, -9, 2]) / (6 * self.step_s)
        first, last = weights @ (values[:4] - values[0]), weights @ (values[-1] - values[:-5:-1])
        return CubicSpline(self.time_s, values, bc_type=((1, first), (1, last)))

    def smooth(self, values: np.ndarray, sigma_s: float) -> np.ndarray:
        """A Gaussian filter, run again on what it left out so that it does not cut corners."""
        sigma, reach = sigma_s / self.step_s, int(10 * sigma_s / self.step_s) + 1
        widths = [(reach, reach)] + [(0, 0)] * (values.ndim - 1)
        padded = np.pad(values, widths, "reflect", reflect_type="odd")
        once = gaussian_filter1d(padded, sigma, axis=0, truncate=5)
        return (2 * once - gaussian_filter1d(once, sigma, axis=0, truncate=5))[reach:-reach]


def _smoothed_track(
    grid: _UniformTimes, xy_m: np.ndarray, speed_mps: np.ndarray | None, interval_s: float
) -> np.ndarray:
    """Map points at the grid's times.

    Avionics stamp a fix to the whole second, so the path's shape is good but its timing jumps by tens
    of metres. The distance flown is therefore smoothed more than the path, and follows the logged speed.
    On two real logs the result stays within 16 m of every logged position.
    """
    flown_m = grid.sample(path_lengths(xy_m))
    if speed_mps is not None and np.isfinite(speed_mps).mean() > 0.9:
        dead_reckoned_m = np.cumsum(grid.smooth(grid.sample(speed_mps), interval_s)) * grid.step_s
        flown_m = dead_reckoned_m + grid.smooth(flown_m - dead_reckoned_m, 30 * interval_s)
    else:
        flown_m = grid.smooth(flown_m, 5 * interval_s)
    return grid.smooth(along_path(xy_m, flown_m), 1.5 * interval_s)


def _sorted_rows(log: FlightLog, path: Path) -> FlightLog:
    """Rows with rising times that count from the first. Of those that share a time, the first is kept."""
    steps_s = np.diff(log.columns["time"])
    if len(steps_s) and steps_s.max() <= 0:  # newest first
        log, steps_s = log.rows(slice(None, None, -1)), -steps_s[::-1]
    if np.count_nonzero(steps_s) < 3:
        raise SimulatorError(
            f"{path}: needs four or more rows with a time of their own, a position and a height"
        )
    if steps_s.min() < 0:
        line = log.lines[steps_s.argmin() + 1]
        raise SimulatorError(f"{path}: line {line}: the time goes backwards; sort the rows by time")
    log = log.rows(np.append(True, steps_s > 0))
    log.columns["time"] -= log.columns["time"][0]
    if log.columns["time"][-1] > _LONGEST_S:
        raise SimulatorError(
            f"{path}: lasts over 24 hours, which is the limit; cut it, or name the time's unit"
        )
    return log


def _check_steps(log: FlightLog, steps_m: np.ndarray, path: Path) -> None:
    steps_s = np.diff(log.columns["time"])
    if np.median(steps_m / steps_s) > _FASTEST_MPS or np.median(steps_s) < 1e-4:
        raise SimulatorError(
            f"{path}: the times are too close together to be seconds; name their unit, as in `time (days)`"
        )
    if np.median(steps_s) > _LONGEST_GAP_S:
        raise SimulatorError(
            f"{path}: its rows are {np.median(steps_s):g} s apart, and the limit is {_LONGEST_GAP_S}; "
            "write times as hh:mm:ss, or name their unit, as in `time (ms)`"
        )
    for wrong, cause in (
        (steps_m > _FASTEST_MPS * (steps_s + 1), "the position jumps; remove or correct that row"),
        (
            (steps_s > _LONGEST_GAP_S) & (steps_m > 100),
            f"over {_LONGEST_GAP_S} s of the flight are missing before it; keep one side of the gap",
        ),
    ):
        if wrong.any():
            raise SimulatorError(f"{path}: line {log.lines[wrong.argmax() + 1]}: {cause}")


def _airfield_height_m(height_m: np.ndarray, speed_mps: np.ndarray) -> float | None:
    """The ground's height, if the log holds any taxiing."""
    taxiing = speed_mps < _TAXI_MPS
    return float(np.median(height_m[taxiing])) if taxiing.any() else None
