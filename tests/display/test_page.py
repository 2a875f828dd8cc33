"""The page in Chromium, fed with products whose right picture is known."""

import numpy as np
import pytest
from playwright.sync_api import expect

from onboard import wire
from onboard._display import server
from tests.display import screen
from tests.display.harness import until
from tests.io.sinks import made


def health(*alerts, stage="mti"):
    stages = {stage: {"in": 9, "out": 1, "lost": 1234, "load": 0.42, "latency_s": 0.057}}
    return wire.Health(t_ns=made.START_NS, stages=stages, backend="cpu", alerts=list(alerts))


def bright(page):
    """The middle of what is pure white."""
    return screen.middle((screen.pixels(page) == 255).all(axis=2))


@pytest.mark.parametrize(
    ("place", "side"), [({}, 1), ({"lat": -17.0, "lon": 179.999, "epsg": 32760, "heading": 110}, -1)]
)
def test_the_strip_shows_the_ground_where_it_is(display, page, place, side):
    grid, power = made.grid(**place, side=side, pixels=400), np.full((200, 400), 0.01)
    power[148:153, 98:103] = 100
    point, mover = made.degrees(grid, 100.5, 150.5), made.degrees(grid, 300.5, 190.5)
    display.send(grid, *made.lines(grid, power[:100]), *made.lines(grid, power[120:], 120))
    display.send(wire.Detections(t_ns=0, targets=[made.target(*mover, 12.0, track=7)]))
    page.goto(display.url)  # late
    (x, y), scale = until(lambda: bright(page)), (screen.pixels(page).shape[1] - 56) / 400

    assert screen.miss_m(screen.readout(page, x, y), point) < 1.5
    assert screen.readout(page, x, y)[2] == 20
    assert screen.readout(page, x, y + 20 * scale)[2] == -20
    assert screen.readout(page, x, y + 40 * scale)[2] is None
    column = screen.pixels(page)[round(y) : round(y + 149 * scale), round(x + 100 * side), 3]
    assert (column == 0).sum() == pytest.approx(20 * scale, abs=3)  # the gap, and no other seam
    assert (column < 255).sum() == pytest.approx(20 * scale, abs=3)
    # Ahead is up, and the side looked at is that side of the screen.
    mark = until(lambda: screen.middle(screen.orange(page)))
    np.testing.assert_allclose(mark, [x + side * 200 * scale, y - 40 * scale], atol=1.5)

    display.send(*made.lines(grid, power[:30], 200))
    until(lambda: bright(page) == pytest.approx((x, y + 30 * scale), abs=1.5))

    page.keyboard.press("2")
    display.send(wire.Attitude(t_ns=0, pitch_deg=1, yaw_deg=2, valid=True, platform=made.platform(*point)))
    expect(page.locator("#yaw")).to_have_text("+2.00°")
    until(lambda: screen.middle(screen.orange(page)))  # a pause stops the map before it has moved there
    page.keyboard.press("Space")
    expect(page.locator("#pause")).to_have_text("Resume")
    assert screen.miss_m(screen.readout(page, *screen.middle(screen.orange(page))), mover) < 8
    upper, lower = (screen.readout(page, 300, each) for each in (100, 400))
    assert made.GEOD.inv(lower[1], lower[0], upper[1], upper[0])[0] == pytest.approx(0, abs=0.1)


def test_the_controls(display, page):
    grid, power = made.grid(pixels=400), np.full((200, 400), 0.01)
    power[148:153, 198:203] = 100
    page.goto(display.url)
    display.send(grid, *made.lines(grid, power), *made.lines(grid, power / 10, channel="HV"))
    before = until(lambda: bright(page))

    page.keyboard.press("Space")
    expect(page.locator("#pause")).to_have_text("Resume")
    mover = made.degrees(grid, 50, 900)
    display.send(*made.lines(grid, np.full((800, 400), 0.01), 200))
    display.send(wire.Detections(t_ns=made.START_NS, targets=[made.target(*mover, 12.0, track=7)]))
    expect(page.locator("#mover-count")).to_have_text("1 track")
    assert bright(page) == before
    page.keyboard.press("Space")
    until(lambda: bright(page) is None)
    expect(page.locator("#span")).to_have_text("15:06:40 to 15:07:08 UTC")
    page.get_by_label("Scroll back").fill("0.2")
    x, y = until(lambda: bright(page))

    area = (screen.pixels(page) == 255).all(axis=2).sum()
    page.mouse.move(x, y + page.locator("#view").bounding_box()["y"])
    page.mouse.wheel(0, -400)
    until(lambda: (screen.pixels(page) == 255).all(axis=2).sum() > 4 * area)
    assert bright(page) == pytest.approx((x, y), abs=3)

    page.get_by_label("Channel").select_option("HV")
    assert screen.readout(page, x, y)[2] == 10
    for name, decibels in (("Black, dB", "-40"), ("White, dB", "0")):
        page.get_by_label(name).fill(decibels)
        page.keyboard.press("Enter")
    expect(page.get_by_label("Auto levels")).not_to_be_checked()
    until(lambda: abs(screen.pixels(page)[round(y), round(x) + 60, 0] - 255 / 4) < 1)

    page.get_by_role("button", name="Track 7, +12.0 m/s").press("Enter")
    height, width, _ = screen.pixels(page).shape
    until(lambda: screen.middle(screen.orange(page)) == pytest.approx((width / 2, height / 2), abs=1.5))
    page.keyboard.press("3")
    until(lambda: "tap" in display.topics())
    page.keyboard.press("1")
    until(lambda: "tap" not in display.topics())


def test_the_banner_comes_and_goes_and_text_stays_text(display, page, monkeypatch):
    page.goto(display.url)
    banner, markup = page.get_by_role("alert"), "<img src=x onerror=alert(1)>"
    monkeypatch.setattr(server, "_SILENCE_S", 1000)
    expect(banner).to_have_text("Waiting for the processor.")
    display.send(health(markup, stage=markup))
    expect(banner).to_have_text(markup)
    expect(page.locator("#stages td")).to_have_text([markup, "", "42%", "1,234", "57 ms"])
    expect(page.locator("img")).to_have_count(0)
    display.send(health())
    expect(banner).to_be_hidden()

    monkeypatch.setattr(server, "_SILENCE_S", 0.1)
    expect(banner).to_contain_text("connection to the processor is lost")
    monkeypatch.setattr(server, "_SILENCE_S", 1000)
    display.stop()
    expect(banner).to_contain_text("Reconnecting")
    display.start()
    display.send(health())
    expect(banner).to_be_hidden()
    display.send(wire.End(t_ns=0))
    display.stop()
    expect(banner).to_have_text("The flight has ended.")


def test_many_long_alerts_can_be_read_and_leave_the_image_in_view(display, page, monkeypatch):
    monkeypatch.setattr(server, "_SILENCE_S", 1000)
    alerts = [
        f"Alert {k}: {'the Doppler centroid is unknown, so ' * 12}check the antenna." for k in range(20)
    ]
    display.send(health(*alerts, stage="a_stage_of_the_users_with_a_lengthy_name"))
    page.goto(display.url)
    banner, sentences = page.locator("#banner"), page.locator("#sentences p:visible")
    expect(sentences).to_have_text([alerts[-1], alerts[-2]])
    image_height = page.locator("#view").bounding_box()["height"]
    assert banner.bounding_box()["height"] < image_height / 5
    assert page.locator("#health").evaluate("panel => panel.scrollWidth <= panel.clientWidth")

    page.get_by_role("button", name="Show all (20)").click()
    display.send(health(*alerts[:-1]))
    expect(sentences).to_have_text(alerts[-2::-1])
    sentences.last.scroll_into_view_if_needed()
    expect(sentences.last).to_be_in_viewport(ratio=0.95)
    assert sentences.last.evaluate("p => p.scrollHeight <= p.clientHeight + 1")
    assert banner.bounding_box()["height"] < 0.6 * image_height
    page.get_by_role("button", name="Show less").click()
    expect(sentences).to_have_count(2)


def test_the_page_keeps_only_so_much(display, page):
    page.goto(display.url)
    kept = page.evaluate("""async () => {
      const strips = new (await import("./strips.js")).Strips();
      const axes = { height: 128, corner: [6.4e6, 0, 0], across: [0, 1, 0], along: [0, 0, 1] };
      for (let top = 0; top < 600 * 128; top += 128) {
        const lines = { strip: 0, channel: "HH", line: top, lines: 1, pixels: 1000 };
        strips.add({ ...lines, tile: { ...axes, top } }, new Uint16Array(1000).fill(30000));
      }
      return strips.shown.reduce((sum, tile) => sum + tile.codes.length, 0);
    }""")
    assert kept == 16e6


def test_the_last_alerts_outlast_the_flight_and_show_their_span(display, page, monkeypatch):
    monkeypatch.setattr(server, "_SILENCE_S", 1000)
    page.goto(display.url)
    last = health("GPS is lost.")
    last.alert_spans = [{"from_ns": 3600 * 10**9, "to_ns": 3605 * 10**9}]
    display.send(last)
    display.send(wire.End(t_ns=0))
    sentences = page.locator("#sentences p")
    expect(sentences).to_have_text(["The flight has ended.", "GPS is lost."])
    expect(sentences.last).to_have_attribute("data-span", "01:00:00 to 01:00:05")
