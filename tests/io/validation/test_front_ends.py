"""The examples, and `onboard check-source`."""

import json
import os
import subprocess
import sys
import threading
from pathlib import Path
from xml.etree import ElementTree

import msgpack
import numpy as np
import pytest
import rasterio
import zmq
from pyproj import Geod, Transformer

from onboard import wire
from onboard._io.validation.stream import StreamValidator
from tests.io.flights import call, free_endpoint

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.fixture(scope="module", params=["python", "c"])
def front_end(request, require_program, tmp_path_factory):
    """An example's command line, but for its endpoint."""
    if request.param == "python":
        return [sys.executable, EXAMPLES / "front_end.py"]
    compiler, program = require_program("cc", "gcc", "clang"), tmp_path_factory.mktemp("c") / "front_end"
    if subprocess.run([compiler, "-E", "-"], input=b"#include <zmq.h>", capture_output=True).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("libzmq3-dev is not installed")
    flags = ["-O2", "-Wall", "-Wextra", "-Werror", "-o", program, "-lzmq", "-lm"]
    subprocess.run([compiler, EXAMPLES / "front_end.c", *flags], check=True)
    return [program]


def test_an_example_follows_the_protocol(front_end, start, capsys):
    endpoint = free_endpoint()
    sender = start([*front_end, endpoint])
    assert call("check-source", endpoint, "--wait", 200, "--duration", 200, "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["pulses"], report["prf_hz"], report["gaps"]) == (6000, pytest.approx(1000), 0)
    assert report["rates_hz"]["gps"] == pytest.approx(20)
    assert not report["warnings"] or all("sent_ns" in text for text in report["warnings"])
    assert sender.wait(100) == 0


def test_an_examples_reflector_is_imaged_in_its_place_and_the_consumer_hears(front_end, start, tmp_path):
    source, products = free_endpoint(), free_endpoint()
    sender = start([*front_end, source])
    consumer = start([sys.executable, EXAMPLES / "consumer.py", products], stdout=subprocess.PIPE)
    flags = ["--publish", products, "--wait-consumers", 1, "--group", "all"]
    assert call("run", "--source", source, "--out", tmp_path, *flags) == 0
    heard = consumer.communicate(timeout=100)[0].splitlines()
    assert (sender.wait(100), consumer.returncode) == (0, 0)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["pulses_received"], summary["messages_refused"]) == (6000, 0)
    assert sum(int(line.split()[0]) for line in heard if " lines from " in line) == summary["lines"] > 100

    with rasterio.open(tmp_path / "image.tif") as file:
        image = file.read(1)
        peak = file.xy(*np.unravel_index(np.nanargmax(image), image.shape))
        lon_deg, lat_deg = Transformer.from_crs(file.crs, 4326, always_xy=True).transform(*peak)
    earth = Geod(ellps="WGS84")
    reflector = earth.fwd(*earth.fwd(7.5, 45, 0, 150)[:2], 90, 1200)[:2]
    assert earth.inv(lon_deg, lat_deg, *reflector)[2] < 1.5


def changed(flight, topic, change):
    """The frames of a flight, with `change(keys, arrays)` done to one topic's. False leaves one out."""
    for message in flight:
        name, packed, *arrays = wire.encode(message)
        keys = msgpack.unpackb(packed)
        if topic != message.topic or change(keys, arrays) is not False:
            yield [name, msgpack.packb(keys), *arrays]


def audited(stream):
    audit = StreamValidator()
    for frames in stream:
        audit.take_frames(frames)
    return audit.report()


def setting(**values):
    return lambda keys, _: keys.update(
        {key: value(keys) if callable(value) else value for key, value in values.items()}
    )


def samples(change):
    return lambda _, arrays: arrays.append(change(np.frombuffer(arrays.pop(), "<i2")).tobytes())


@pytest.mark.parametrize(
    ("topic", "change", "words"),
    [
        ("radar", lambda keys, _: False, "no radar message came"),
        ("radar", lambda keys, _: keys["seq"] == 0, "radar does not come every second"),
        ("radar", setting(look="starboard"), "look, which is starboard"),
        ("radar", setting(v=2), "version 2"),
        ("gps", lambda keys, _: keys.pop("height_m"), "gps: the key height_m is missing"),
        ("gps", setting(t_ns=lambda keys: keys["t_ns"] / 1e9), "expected int, got float"),
        ("gps", setting(t_ns=lambda keys: keys["t_ns"] // 1000), "not nanoseconds since 1970"),
        (
            "gps",
            setting(t_ns=lambda keys: keys["t_ns"] - 18 * 10**9),
            "GPS time is 18 s ahead of UTC), so the image is misplaced",
        ),
        ("gps", lambda keys, _: keys["seq"] % 40 == 0, "gps comes at 0.5 Hz"),
        ("gps", setting(lat_deg=float("nan")), "lat_deg, which is nan"),
        ("pulses", setting(seq=0), "seq goes from 0 to 0"),
        ("pulses", setting(first=lambda keys: keys["seq"]), "must count pulses"),
        ("pulses", setting(samples=100), "but the map describes"),
        ("pulses", setting(shift=[1]), "shift has 1 values"),
        ("pulses", lambda _, arrays: arrays.clear(), "expected 3 frames"),
        ("end", setting(pulses_sent=5), "pulses_sent is 5"),
    ],
)
def test_each_departure_is_named(flight, topic, change, words):
    assert any(words in fault for fault in audited(changed(flight, topic, change)).faults)


@pytest.mark.parametrize(
    ("topic", "change", "words"),
    [
        ("pulses", lambda keys, _: keys["seq"] not in (5, 6, 50), "192 pulses are missing, in 2 gaps"),
        ("pulses", samples(lambda iq: np.clip(iq * 200.0, -2048, 2047).astype("<i2")), "clipped"),
        ("pulses", samples(lambda iq: iq + np.int16(1000)), "unsigned"),
        ("pulses", samples(lambda iq: (iq * 10).byteswap()), "big-endian"),
        ("radar", setting(squint=3), "was squint_deg meant"),
        ("gps", setting(vel_enu_mps=lambda keys: keys["vel_enu_mps"][::-1]), "disagree with their positions"),
    ],
)
def test_what_is_allowed_but_harmful_is_a_warning(flight, topic, change, words):
    report = audited(changed(flight, topic, change))
    assert not report.faults
    assert any(words in warning for warning in report.warnings)


def test_every_fault_of_a_message_is_listed_with_the_clocks(flight, capsys, tmp_path):
    stream = changed(flight, "gps", setting(lat_deg=100, height_m="high"))
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.sndhwm = 0
        endpoint = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        sender = threading.Thread(target=lambda: socket.recv() and [socket.send_multipart(f) for f in stream])
        sender.start()
        assert (
            call("check-source", endpoint, "--duration", 200, "--wait", 200, "--junit", tmp_path / "j.xml")
            == 1
        )
        sender.join()
    cases = {
        case.get("name"): case.find("failure")
        for case in ElementTree.parse(tmp_path / "j.xml").iter("testcase")
    }
    assert "lat_deg, which is 100" in cases["the messages are well formed"].get("message")
    assert cases["times and counters are in order"] is None
    text = capsys.readouterr().out
    for words in (
        "lat_deg, which is 100",
        "height_m, which is high",
        "pulse clock",
        "% clipped",
        "0 pulses lost",
    ):
        assert words in text


def test_silence_is_explained(capsys, tmp_path):
    assert call("check-source", free_endpoint(), "--wait", 0.2, "--junit", tmp_path / "j.xml") == 1
    assert "nothing listens there" in next(ElementTree.parse(tmp_path / "j.xml").iter("error")).text
    assert "nothing listens there" in capsys.readouterr().err
