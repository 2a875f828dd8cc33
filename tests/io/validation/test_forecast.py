"""A run, `inspect` and `check-source` give the same reason for a flight that cannot be imaged."""

import json
import threading
from functools import cache

import numpy as np
import pytest
import zmq

from onboard import Processor, Settings, wire
from onboard._io.recording import Recorder
from onboard._io.validation.forecast import Forecast
from tests.io.flights import call
from tests.runtime import radar
from tests.runtime.radar import changed, numbered, stamp
from tests.stages.imaging.flight import Flight

flight = cache(radar.flight)


def without(topic):
    return changed(flight(2), topic, lambda _: None)


def having(topic, **keys):
    return changed(flight(2), topic, lambda each: each.but(**keys))


def standing():
    return changed(flight(2), "gps", lambda fix: fix.but(lat_deg=radar.LAT, vel_enu_mps=[0, 0.02, 0]))


def one_pulse_a_second():
    def thinned(each):
        second, rest = divmod(each.keys["first"], radar.PRF)
        return None if rest else radar.pulses(each.keys["first"], 1).but(first=second)

    return numbered(
        changed(changed(flight(4), "pulses", thinned), "end", lambda end: end.without("pulses_sent"))
    )


def late(by_s, *topics):
    return [each.later(by_s * 10**9) if each.topic in topics else each for each in flight(2)]


LONG_CHIRP = {"kind": "lfm", "bandwidth_hz": radar.BAND, "duration_s": 1e-5, "slope": "up"}
CAUSES = {
    "stands or hovers": (standing, {}),
    "the elevation beam lights none": (lambda: having("altimeter", height_m=1.5), {}),
    "below the ground's": (lambda: flight(2), {"ground_height_m": 1500}),
    "no `radar` message": (lambda: without("radar"), {}),
    "no pulses came": (lambda: without("pulses"), {}),
    "no GPS fix": (lambda: without("gps"), {}),
    "without an altimeter": (lambda: without("altimeter"), {}),
    "give --time-offset -619315200": (lambda: late(-1024 * 604_800, "gps", "altimeter"), {}),
    "before 1970": (lambda: late(5 - stamp(0) // 10**9, "radar", "pulses"), {"time_offset_s": -18}),
    "the PRF is too low for any aperture": (one_pulse_a_second, {}),
    "range window": (lambda: having("pulses", delay_s=0.0), {}),
    "waveform": (lambda: having("radar", waveform=LONG_CHIRP), {}),
    "long enough to image": (lambda: flight(0.1), {"resolution_m": 0.4}),
}


def recorded(messages, path, settings):
    recorder = Recorder(path, "raw", settings)
    recorder.lossless = True
    for message in messages:
        recorder.write_frames(message.frames())
    recorder.close()
    return path


def checked(messages, *flags):
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.sndhwm = 0
        endpoint = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        frames = [message.frames() for message in messages]
        sender = threading.Thread(target=lambda: socket.recv() and [socket.send_multipart(f) for f in frames])
        sender.start()
        status = call("check-source", endpoint, "--duration", 200, "--wait", 200, *flags)
        sender.join()
    return status


@pytest.mark.parametrize("words", CAUSES)
def test_the_run_and_inspect_give_the_same_reason(words, tmp_path, capsys, caplog):
    make, chosen = CAUSES[words]
    messages, settings = make(), Settings(backend="cpu", **chosen)
    with Processor(settings, tmp_path / "out") as processor:
        for message in messages:
            processor.feed(message.frames())
    reason = json.loads((tmp_path / "out" / "summary.json").read_text())["no_image"]
    assert words in reason and "no stage says why" not in reason
    assert f"no image was made: {reason}" in caplog.messages
    assert reason[:30] in (tmp_path / "out" / "report.html").read_text()

    path = recorded(messages, tmp_path / "flight.mcap", settings)
    capsys.readouterr()
    assert call("inspect", path, "--strict", "--json") == 1
    (foreseen,) = json.loads(capsys.readouterr().out)["no_image"]
    # Only a run knows exactly for how long it could have imaged.
    assert foreseen.split(" and the longest")[0] == reason.split(" and the longest")[0]


def test_flags_take_the_place_of_a_recordings_settings(tmp_path, capsys):
    path = recorded(without("altimeter"), tmp_path / "flight.mcap", Settings(ground_height_m=1500))
    assert call("inspect", path) == 0
    assert "Nothing is wrong" not in capsys.readouterr().out
    assert call("inspect", path, "--strict", "--ground-height", radar.GROUND) == 0
    assert "Nothing is wrong with it." in capsys.readouterr().out


def test_an_image_that_would_be_misplaced_is_not_called_sound(tmp_path, capsys):
    path = recorded(flight(3), tmp_path / "flight.mcap", Settings())
    assert call("inspect", path, "--ground-height", radar.GROUND - 47) == 0
    text = capsys.readouterr().out
    assert "47 m higher" in text and "Nothing is wrong" not in text


@pytest.mark.parametrize(
    ("flag", "bounds", "words"),
    [
        ("--area", "45,7.5,45.001,7.501", "longitude comes first, and the radar was at 7.50000,45.00"),
        ("--area-m", "0,0,50,50", "give --area, since the log is in degrees"),
        ("--area", "4,42,12,49", "the area is too large"),
    ],
)
def test_an_area_that_would_stay_empty_is_foreseen(flag, bounds, words, tmp_path, capsys):
    path = recorded(flight(2), tmp_path / "flight.mcap", Settings())
    assert call("inspect", path, "--strict", "--json", flag, bounds) == 1
    (foreseen,) = json.loads(capsys.readouterr().out)["no_image"]
    assert words in foreseen


def test_an_area_in_range_raises_no_doubt(tmp_path, capsys):
    path = recorded(flight(2), tmp_path / "flight.mcap", Settings())
    assert call("inspect", path, "--strict", "--area", "7.505,44.999,7.515,45.002") == 0
    assert "Nothing is wrong with it." in capsys.readouterr().out


def test_check_source_foresees_and_takes_the_flags_that_cure(capsys):
    assert checked(standing()) == 0
    text = capsys.readouterr().out
    assert "stands or hovers" in text and "but it cannot be imaged as it is." in text
    assert checked(late(18, "radar", "pulses")) == 1
    assert "give --time-offset -18" in capsys.readouterr().out
    assert checked(late(18, "radar", "pulses"), "--time-offset", -18) == 0
    assert capsys.readouterr().out.endswith("It follows the protocol.\n")


@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_a_senders_text_is_escaped_and_bounded(flags, capsys):
    evil = "\x1b[2J\x9b\u202e" + "x" * 100_000
    messages = having("radar", waveform={"kind": evil}, **{f"squint_deg{evil}": 1})
    assert checked(messages, *flags) == 1
    text = capsys.readouterr().out
    assert "waveform" in text and len(text) < 5000 and not {"\x1b", "\x9b", "\u202e"} & set(text)


@pytest.mark.parametrize(
    ("prf_hz", "receivers", "foreseen"), [(450, 2, True), (520, 2, False), (450, 1, False)]
)
def test_a_prf_too_low_for_movers_is_foreseen_in_the_runs_words(prf_hz, receivers, foreseen):
    """5.64·v·θ/λ is 492.8 Hz."""
    listed = {"receivers_m": (-0.1, 0.1)} if receivers > 1 else {}
    settings = Settings(ground_height_m=0.0, backend="cpu")
    forecast, processor = Forecast(settings), Processor(settings)
    for message in Flight(duration_s=0.6, prf_hz=prf_hz, radar=listed).messages():
        if isinstance(message, wire.Pulses) and listed:
            message.receivers, message.array = 2, np.stack([message.array, -message.array[::-1]], axis=1)
        forecast.take(message)
        processor.feed(message)
    processor.finish()
    raised = [(each["cause"], each["cure"]) for each in processor.summary["alerts"] if "PRF" in each["cause"]]
    predicted = [(each.cause, each.cure) for each in forecast.outlook(whole=True).alerts]
    assert ["from 450 to over 493 Hz" in cure for _, cure in raised] == [True] * (prf_hz < 493)
    assert predicted == (raised if foreseen else [])
