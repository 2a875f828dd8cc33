"""Compares the ground that the altimeter and the GPS find with the one that the user gave."""

from onboard.wire._messages import SECOND_NS

# More than a GPS's error and the trees, and less than the geoid's height over most land.
_TOLERANCE_M = 15.0
_LAND_M = (-550.0, 9000.0)  # above the ellipsoid
_GREATEST_GEOID_M, _FOOT_M = 110.0, 0.3048
_PROOF_NS = 3 * SECOND_NS // 2


class HeightComparison:
    """`source` names the user's ground, "--ground-height" or "the DEM", if there is one."""

    def __init__(self, source: str | None) -> None:
        self._source = source
        self._since_ns: int | None = None
        self._alert: tuple[str, str] | None = None

    def compare(
        self, t_ns: int, gps_m: float, altimeter_m: float, sigma_m: float, given_m: float | None
    ) -> tuple[str, str] | None:
        """The cause and the cure, once the heights have disagreed for a while. Their figures stay the first.

        Args:
            gps_m: The aircraft's height above the ellipsoid.
            given_m: The user's height of the ground below it, if any.
        """
        found_m = gps_m - altimeter_m
        if given_m is None:
            agree = _LAND_M[0] < found_m < _LAND_M[1]
        else:
            agree = abs(found_m - given_m) <= _TOLERANCE_M + 3 * sigma_m
        if agree or self._since_ns is None or t_ns < self._since_ns:
            self._since_ns = None if agree else t_ns
            return None
        if t_ns - self._since_ns < _PROOF_NS:
            return None
        self._alert = self._alert or self._explain(gps_m, altimeter_m, given_m)
        return self._alert

    def _explain(self, gps_m: float, altimeter_m: float, given_m: float | None) -> tuple[str, str]:
        found_m = gps_m - altimeter_m
        if given_m is None:
            return (
                "the altimeter and the GPS put the ground where no land is, so the image is misplaced",
                f"they make it {found_m:.0f} m: check that both count metres, or give --ground-height",
            )
        slack_m = _TOLERANCE_M / 3 + 0.01 * abs(gps_m - given_m)
        if abs(gps_m - altimeter_m * _FOOT_M - given_m) < slack_m:
            guess = "the altimeter seems to count feet, but must count metres"
        elif abs(found_m - given_m * _FOOT_M) < slack_m:
            guess = f"{self._source} seems to be in feet, but must be in metres"
        elif abs(gps_m * _FOOT_M - altimeter_m - given_m) < slack_m:
            guess = "the GPS seems to count feet, but must count metres"
        elif abs(found_m - given_m) < _GREATEST_GEOID_M:
            guess = "both it and the fixes must count from the ellipsoid, not sea level (--geoid-offset)"
        else:
            guess = "check all three, unless the swath does lie so much higher or lower than the track"
        side = "higher" if found_m > given_m else "lower"
        return (
            f"the altimeter and the GPS disagree with {self._source}, so the image may be misplaced",
            f"they put the ground at {found_m:.0f} m, {abs(found_m - given_m):.0f} m {side}: {guess}",
        )
