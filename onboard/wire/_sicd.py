"""The complex lines that `--sicd` makes, with all that their files must say of them. Vectors are ECEF."""

from msgspec import Struct

from onboard.wire._messages import ArrayForm, ImageLines

Vector = tuple[float, float, float]
SURVEY_LINES = 8


class SicdRadar(Struct, frozen=True, kw_only=True):
    """A broadening is the response's width at −3 dB, times the band of spatial frequencies that gave it."""

    carrier_hz: float
    bandwidth_hz: float  # holds 99% of a point's energy
    range_broadening: float
    azimuth_broadening: float
    steered: bool
    calibrated: bool
    autofocused: bool


class SurveyedLine(Struct, frozen=True, kw_only=True):
    """A straight line of pixels, of which there is one in every `SURVEY_LINES`.

    Attributes:
        height_m: Of its middle. It steps only at a multiple of `SURVEY_LINES`.
        apertures_ns: The start and the end at each of the message's `surveyed_pixels`, or zeros for none.
    """

    line: float
    height_m: float
    first_pixel_m: Vector
    pixel_step_m: Vector
    apertures_ns: list[tuple[int, int]]


class SicdLines(ImageLines, kw_only=True):
    """Complex64, one look, on a grid of their own. `path` has the antenna over the surveyed apertures."""

    topic = "sicd"
    radar: SicdRadar
    surveyed_pixels: list[float]
    survey: list[SurveyedLine]
    path: list[tuple[int, Vector]]

    def _array_form(self) -> ArrayForm:
        return ("<c8",), (self.lines, self.pixels)
