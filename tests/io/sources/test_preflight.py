import numpy as np
import pytest
from msgspec.structs import replace

from onboard import OnboardError, Settings, wire
from onboard._io.sources import open_source
from onboard._io.sources.preflight import doubt_format, refuse_excess
from tests.io.flights import record
from tests.stages.imaging.flight import START_NS, Flight

SETTINGS = {"ground_height_m": 0.0, "backend": "cpu"}
SLOW = {"sample_rate_hz": 60e3, "waveform": wire.Lfm(50e6, 2e-6, "up")}


def check(messages, path, level="raw", **settings):
    source = open_source(record(messages, path / "flight.mcap", level, Settings(**SETTINGS)))
    refuse_excess(source, Settings(**SETTINGS, **settings), None, None)


@pytest.mark.parametrize("level", ["raw", "compressed", "prefiltered"])
def test_a_pixel_beyond_its_limit_is_refused_at_each_level(level, tmp_path):
    with pytest.raises(OnboardError, match=r"limit of 16 million pixels .*; leave out --pixel"):
        check(Flight(duration_s=0.5).messages(), tmp_path, level, pixel_m=0.01)


def test_a_sample_rate_in_the_wrong_unit_is_refused_even_without_navigation(tmp_path):
    messages = [each for each in Flight(radar=SLOW).messages() if each.topic != "gps"]
    with pytest.raises(OnboardError, match="limit of 300 m; check sample_rate_hz"):
        check(messages, tmp_path)


def test_a_radar_that_is_put_right_in_flight_is_played(tmp_path):
    messages, mended = Flight(duration_s=2, radar=SLOW).messages(), Flight().description
    mended.t_ns, mended.seq = START_NS + 10**9, 1
    check(sorted([mended, *messages], key=lambda each: each.t_ns), tmp_path)


def test_a_flight_that_only_cannot_be_imaged_is_played_and_nothing_is_logged(tmp_path, caplog):
    check(Flight(near_m=300).messages(), tmp_path)
    assert not [each for each in caplog.records if each.levelname == "WARNING"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda iq: iq, ""),
        (lambda iq: iq.byteswap(), "big-endian"),
        (lambda iq: iq * np.int16([1, 0]), "every Q"),
    ],
)
def test_samples_of_another_format_are_doubted(flight, tmp_path, change, words):
    quiet = [
        replace(each, array=change(8 * each.array)) if each.topic == "pulses" else each
        for each in flight[:200]
    ]
    doubts = doubt_format(open_source(record(quiet, tmp_path / "flight.mcap")))
    assert len(doubts) == bool(words) and words in "".join(doubts)
