"""The page in Chromium, on the workers of `onboard run`, with the simulator's echoes."""

import re
import subprocess
import sys

import pytest
import zmq
from playwright.sync_api import expect

import simulator
from tests.display import screen
from tests.display.harness import PATIENCE_S, until
from tests.io.sinks.made import GEOD

SCENARIO = """
duration_s = 17
radar = { gates = 320, pulses_per_m = 60, near_range_m = 2600 }
navigation = { perfect = true }
movers = [{ at_s = 2.5, swath = 0.5, radial_mps = 8, rcs_m2 = 30 }]
"""
# The topic begins as `image` does, so ZeroMQ hands it to the display, which subscribes by prefix.
OWN_STAGE = """
from onboard import pipeline, wire

class Level(wire.Product, kw_only=True):
    topic = "image_level"
    counts: float

class LevelMeter(pipeline.Stage):
    beside, topics = "prefilter", [Level]

    def process(self, block):
        self.alert("the level meter has no calibration", "take its figures as relative")
        if block.rows:
            yield Level(t_ns=block.t_ns[0], counts=abs(block.data).mean())
"""


@pytest.fixture
def running(tmp_path):
    """A lossless front-end's socket, the processor that reads it, and its display's address."""
    (tmp_path / "meter.py").write_text(OWN_STAGE)
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger, socket.xpub_nodrop = 0, True
        socket.rcvtimeo = socket.sndtimeo = 5000 * PATIENCE_S
        source = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        flags = ["--source", source, "--out", tmp_path / "out", "--display-address", "0"]
        flags += ["--stage", f"{tmp_path / 'meter.py'}:LevelMeter"]
        command = [sys.executable, "-m", "onboard", "run", *flags]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as processor:
            try:
                url = next(found[0] for line in processor.stderr if (found := re.search(r"http://\S+", line)))
                socket.recv()
                yield socket, processor, url
            finally:
                processor.kill()


def test_the_strip_a_mover_a_users_stage_the_banner_and_the_engineers_view(running, page, tmp_path):
    socket, processor, url = running
    (tmp_path / "flight.toml").write_text(SCENARIO)
    flight = simulator.Flight(simulator.load(tmp_path / "flight.toml"))
    truth, messages = flight.truth(), iter(flight)

    def fly(until_s):
        for message in messages:
            socket.send_multipart(message.frames())
            if message.header["t_ns"] > truth["start_ns"] + until_s * 1e9:
                break

    def mover():
        """Its mark is as wide as it is high, and its arrow points to the right of that."""
        orange = screen.orange(page)
        if orange.any():
            orange[:, orange.any(axis=0).argmax() + orange.any(axis=1).sum() :] = False
        return screen.middle(orange)

    page.goto(url)
    banner = page.get_by_role("alert")
    fly(until_s=6)
    expect(page.locator("#mover-count")).to_have_text("1 track")
    expect(banner).to_contain_text("Nothing is coming")
    expect(page.locator("#sentences")).to_contain_text("has no calibration; take its figures as relative.")
    expect(page.locator("#sentences")).not_to_contain_text("refused")
    expect(page.locator("#stages tr", has_text="level_meter")).to_contain_text("%")
    x, y = until(mover)
    lat, lon, sigma0_db = screen.readout(page, x, y)
    (seen,) = truth["movers"][0]["crossings"]
    assert GEOD.inv(lon, lat, seen["lon_deg"], seen["lat_deg"])[2] < 10
    assert -30 < sigma0_db < 0

    for step in range(100):  # a trickle, until the next health message says that the source is back
        fly(until_s=6 + step / 25)
        page.wait_for_timeout(100)
        if "Nothing is coming" not in banner.text_content():
            break
    assert "Nothing is coming" not in banner.text_content()
    fly(until_s=10)
    until(lambda: (mover() or (0, 0))[1] > y + 100)
    assert mover()[0] == pytest.approx(x, abs=3)

    page.keyboard.press("3")
    notes = {"raw": "full scale|clipped", "range-doppler": "1024 pulses", "real-beam": "pre-filter"}
    for step in range(100):  # the workers make taps only once the page's wish has reached them
        fly(until_s=10 + step / 25)
        page.wait_for_timeout(200)
        if page.locator("#raw-note").inner_text():
            break
    fly(until_s=13 + step / 25)
    for name, text in notes.items():
        expect(page.locator(f"#{name}-note")).to_contain_text(re.compile(text))
    for name in ("centroid", "angles"):  # the fitted curve, and yaw
        until(lambda name=name: screen.orange(page, name).sum() > 100)

    fly(until_s=20)
    expect(banner.locator("p").first).to_have_text("The flight has ended.")
    assert processor.wait(PATIENCE_S) == 0
