"""The drone's row holds, and fails with a wrong delay and no weighting."""

from matplotlib.figure import Figure
from msgspec.structs import replace

from onboard._qualification.rows import drone
from onboard._qualification.trial import FlightTrials, QualificationOptions


def test_the_drone_is_focused_placed_and_calibrated(tmp_path):
    trials = FlightTrials(QualificationOptions(quick=True), tmp_path)
    settings = [drone._FINE, replace(drone._FINE, rx_delay_s=2e-9, weighting=False)]
    flights = trials.fly_each("drone", drone._scenario(5, "uniform", perfect=True), settings)
    sound, broken = map(drone.calibrated_focus, flights)
    sound.plot(Figure())
    assert [figure for figure in sound.figures if not figure.holds] == []
    assert {"map error", "PSLR along the track"} <= {each.name for each in broken.figures if not each.holds}
