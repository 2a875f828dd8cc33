"""Plans the image on a sheet, and notes the apertures and the path that its SICD files must state."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from msgspec.structs import asdict

from onboard._geometry.terrain import Terrain
from onboard._stages.synthesis.history import PulseRingBuffer
from onboard._stages.synthesis.image_former import FocusStep, Occasion, StripImageFormer
from onboard._stages.synthesis.sheet import Sheet, SheetLayout
from onboard._stages.synthesis.steady_aim import SteadyAxis
from onboard.wire._sicd import SURVEY_LINES, SicdLines, SurveyedLine, Vector

_SURVEYED_COLUMNS = 33
_PATH_STEP_NS = 50_000_000


class SheetFormer(StripImageFormer):
    """Its lines are `SicdLines`."""

    def __init__(self, sheet: Sheet, channel: str, buffer: PulseRingBuffer) -> None:
        super().__init__(sheet.plan, sheet, channel, buffer)
        self._sheet, self.layout = sheet, SheetLayout(sheet)
        tile_m = sheet.spacing_m @ [self.plan.tile_lines, self.plan.tile_pixels]
        self._rule = self._rule._replace(margin_m=float(tile_m))
        self._columns = np.unique(np.linspace(0, self.layout.columns - 1, _SURVEYED_COLUMNS).astype(int))
        self._apertures_m: dict[int, np.ndarray] = {}  # by row of tiles: (columns, 2) of start, length
        self._path: deque[tuple[float, int, Vector]] = deque()  # the distance flown, the time, the antenna
        self._axis = SteadyAxis(buffer.sensor.az_beamwidth_rad, self._rule.near_m, self.plan.look_rad)

    def advance(self, terrain: Terrain | None, occasion: Occasion) -> FocusStep:
        self._forget_sent()
        self._extend_path()
        step = super().advance(terrain, occasion)
        surveyed = step.placed["row"] * self.plan.tile_lines % SURVEY_LINES == 0
        for tile in step.placed[surveyed & np.isin(step.placed["column"], self._columns)]:
            spans_m = self._apertures_m.setdefault(int(tile["row"]), np.full((len(self._columns), 2), np.nan))
            spans_m[self._columns.searchsorted(tile["column"])] = tile["start_m"], 2 * tile["subaperture_m"]
        return step

    def messages(self, start: int, stop: int, pixels: np.ndarray) -> Iterator[SicdLines]:
        surveyed_pixels = ((self._columns + 0.5) * self.plan.tile_pixels - 0.5).tolist()
        for lines in super().messages(start, stop, pixels):
            rows = range(
                lines.line // self.plan.tile_lines, (lines.line + lines.lines) // self.plan.tile_lines
            )
            survey = [self._survey(row) for row in rows if row in self._apertures_m]
            times_ns = [t_ns for line in survey for span in line.apertures_ns for t_ns in span if t_ns]
            from_ns, to_ns = min(times_ns, default=0) - 4 * _PATH_STEP_NS, max(times_ns, default=0)
            path = [each[1:] for each in self._path if from_ns <= each[1] <= to_ns + 4 * _PATH_STEP_NS]
            yield SicdLines(
                **asdict(lines),
                radar=self._sheet.radar,
                surveyed_pixels=surveyed_pixels,
                survey=survey,
                path=path,
            )

    def _aim(self) -> np.ndarray:
        """SICD states each pixel's aperture by a polynomial, which could not follow the jitter."""
        aimed = super()._aim().copy()
        aimed["antenna_axis"] = self._axis.follow(self.buffer.along_track_m, aimed["antenna_axis"][0])
        return aimed

    def _forget_sent(self) -> None:
        for row in [row for row in self._apertures_m if row < self.layout.sent]:
            del self._apertures_m[row]
        oldest_m = min(self.oldest_m, self.buffer.pulses[0]["along_track_m"])
        while len(self._path) > 8 and self._path[8][0] < oldest_m:
            self._path.popleft()

    def _extend_path(self) -> None:
        """With a pulse of each step of the clock, and the newest."""
        pulses = self.buffer.pulses
        pulses = pulses[pulses["t_ns"].searchsorted(self._path[-1][1], "right") if self._path else 0 :]
        if len(pulses):
            ends = np.flatnonzero(np.diff(pulses["t_ns"] // _PATH_STEP_NS))
            for pulse in pulses[np.unique([*([] if self._path else [0]), *ends, len(pulses) - 1])]:
                x, y, z = pulse["position_m"].tolist()
                self._path.append((float(pulse["along_track_m"]), int(pulse["t_ns"]), (x, y, z)))

    def _survey(self, row: int) -> SurveyedLine:
        """An aperture that reaches beyond the pulses is cut to them."""
        line = np.array([(row + 0.5) * self.plan.tile_lines - 0.5])
        height_m = self._sheet.heights_m(line, None)
        first_m, _, step_m = self._sheet.axes_m(line, height_m)
        flown_m, times_ns, _ = zip(*self._path, strict=True)
        spans_m = self._apertures_m[row].cumsum(axis=1)
        spans_ns = np.interp(np.nan_to_num(spans_m), flown_m, np.subtract(times_ns, times_ns[0]))
        spans_ns = np.where(np.isnan(spans_m), 0, times_ns[0] + spans_ns.astype(np.int64))
        return SurveyedLine(
            line=float(line[0]),
            height_m=float(height_m[0]),
            first_pixel_m=tuple(first_m[0].tolist()),
            pixel_step_m=tuple(step_m[0].tolist()),
            apertures_ns=list(map(tuple, spans_ns.tolist())),
        )
