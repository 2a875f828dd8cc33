"""The page in Chromium never shows as current what is not, and hides no fault that the processor knows of."""

import numpy as np
import pytest
from playwright.sync_api import expect

from onboard import wire
from onboard._display import server
from tests.display import flights, screen
from tests.display.harness import until
from tests.io.sinks import made


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setattr(server, "_SILENCE_S", 1000)
    monkeypatch.setattr(server, "_STILL_S", 1000)


def health(*alerts, load=0.42):
    stages = {"mti": {"lost": 7, "load": load, "latency_s": 0.057}}
    return wire.Health(t_ns=made.START_NS, stages=stages, alerts=list(alerts), folder="/data/a run")


def attitude(time_s):
    return wire.Attitude(t_ns=flights.stamp(time_s), pitch_deg=time_s, yaw_deg=2, valid=True)


def taps(time_s, clipped=0.7065):
    swath = {"near_m": 30.0, "far_m": 36.0, "centroid_hz": [0.0, 1.0]}
    raw = {"delay_s": 0, "step_s": 1e-6, "full_scale": 100, "clipped_share": clipped}
    for view, array, labels in (
        ("raw", made.speckle(2, 64, 50), raw),
        ("range_doppler", made.speckle(64, 32), swath | {"low_hz": -90, "high_hz": 90, "clutter_hz": 9}),
        ("centroid", np.zeros(8, np.float32), swath | {"measured": True}),
        ("real_beam", made.speckle(1, 32)[0], swath),
    ):
        yield wire.Tap(
            t_ns=flights.stamp(time_s), view=view, shape=list(array.shape), labels=labels, array=array
        )


def watch(display, page):
    page.keyboard.press("3")
    until(lambda: "tap" in display.topics())


@pytest.mark.parametrize("last", ["health", "end"])
def test_a_failed_run_is_called_so_and_keeps_its_alerts_but_not_its_load(display, page, last):
    page.goto(display.url)
    display.send(health("GPS is lost.", load=1))
    expect(page.locator("#stages")).to_contain_text("100%")
    expect(page.locator("#reopen")).to_be_hidden()
    if last == "end":
        display.send(wire.End(t_ns=0, ended_by="end", failure="the disk is full."))
    else:
        display.send(health("GPS is lost.", "The run failed: the disk is full.", load=1))
    expect(page.locator("#link")).to_have_text("Failed")
    display.stop()
    page.wait_for_timeout(200)
    expect(page.locator("#sentences p")).to_have_text(["The run failed: the disk is full.", "GPS is lost."])
    expect(page.locator("#stages td")).to_have_text(["mti", "", "–", "7", "–"])
    expect(page.locator("#reopen-command")).to_contain_text("onboard display '/data/a run'")


def test_a_late_page_is_live_only_once_it_has_caught_up_and_lists_what_it_missed(display, page, monkeypatch):
    display.send(*flights.products())
    until(
        lambda: len(display.server.state.timeline.events) == 6 and len(display.server.state.map.strips) == 2
    )
    until(lambda: display.server.state.timeline.span["utc_s"][1] == flights.stamp(60) / 1e9)
    page.add_init_script("""
      window.shown = [];
      const text = (id) => document.getElementById(id)?.textContent;
      new MutationObserver(() => shown.push([text("link"), text("pitch")]))
        .observe(document, { subtree: true, childList: true });""")
    page.goto(display.url)
    expect(page.locator("#pitch")).to_have_text("+5.97°")
    expect(page.locator("#link")).to_have_text("Live")
    shown = page.evaluate("shown")
    assert shown[-1] == ["Live", "+5.97°"]  # "Catching up" may pass between two frames
    assert {pitch for _, pitch in shown} <= {None, "–", "+5.97°"}
    expect(page.locator("#event-list span")).to_have_count(6)

    monkeypatch.setattr(server, "_STILL_S", 0)
    expect(page.locator("#link")).to_have_text("No pulses")
    expect(page.locator("#pitch")).to_have_css("opacity", "0.45")


def test_a_hole_between_strips_is_a_gap_and_only_an_outage_is_coasting(display, page):
    page.goto(display.url)
    display.send(*(each for each in flights.products() if each.t_ns < flights.stamp(36)))
    screen.await_text(page, "gap")
    screen.await_text(page, "beam assumed")
    assert "coasting" not in screen.texts(page)
    display.send(*(each for each in flights.products() if flights.stamp(36) <= each.t_ns < flights.stamp(50)))
    screen.await_text(page, "coasting")

    page.get_by_role("button", name="Gap").last.click()
    expect(page.locator("#pause")).to_have_text("Resume")
    until(lambda: screen.miss_m(screen.readout(page, *screen.centre(page)), flights.place(15.3)) < 3)


def test_a_track_shows_its_own_place_and_its_doubt_on_every_view(display, phone):
    display.send(*flights.products())
    phone.goto(display.url)
    expect(phone.locator("#pitch")).to_have_text("+5.97°")
    phone.locator("#view").tap(position={"x": 60, "y": 150})
    expect(phone.locator("#readout")).to_be_visible()
    phone.get_by_role("button", name="Track 2,").tap()
    lat, lon = flights.place(*flights.MOVERS[2])
    words = f"{lat:.6f}° N {lon:.6f}° E, placed without GPS, so it may be 100 m or more out"
    expect(phone.locator("#chosen")).to_contain_text(words)
    expect(phone.locator("#readout")).to_be_hidden()
    expect(phone.locator("#chosen")).to_be_in_viewport()
    screen.await_text(phone, "2: +12.0 m/s ?")

    phone.get_by_role("button", name="Map").tap()
    for key in (*"+++++", *["ArrowLeft"] * 12, *"12"):
        phone.keyboard.press(key)
    until(lambda: screen.middle(screen.orange(phone)) == pytest.approx(screen.centre(phone), abs=4))


def test_space_pauses_after_a_click_on_any_control(display, page):
    display.send(*flights.products())
    page.goto(display.url)
    page.get_by_role("button", name="Track 1,").click()
    expect(page.locator("#pause")).to_have_text("Resume")
    page.keyboard.press("Space")
    expect(page.locator("#pause")).to_have_text("Pause")
    expect(page.locator("#chosen")).to_be_visible()
    page.get_by_role("button", name="Fit").click()
    page.keyboard.press("Space")
    expect(page.locator("#pause")).to_have_text("Resume")


def test_the_engineers_plots_have_their_time_freeze_and_never_outlast_their_run(display, page):
    page.goto(display.url)
    watch(display, page)
    display.send(attitude(0), *taps(0))
    note, time = page.locator("#raw-note"), page.locator("#raw-time")
    expect(note).to_contain_text("70.65% clipped")
    expect(time).to_have_text("15:06:40")
    page.keyboard.press("Space")
    display.send(attitude(1), *taps(1, clipped=0.5))
    expect(page.locator("#pitch")).to_have_text("+1.00°")
    expect(time).to_have_text("15:06:40, paused")
    expect(note).to_contain_text("70.65%")
    page.keyboard.press("Space")
    expect(note).to_contain_text("50.00%")
    display.send(attitude(9))
    expect(time).to_have_text("15:06:41, old")

    # Left with a redraw due, and opened again.
    page.evaluate("""() => {
      document.getElementById("doppler-span").dispatchEvent(new Event("change"));
      document.getElementById("first-view").click();
    }""")
    until(lambda: "tap" not in display.topics())
    page.wait_for_timeout(200)
    watch(display, page)
    expect(note).to_have_text("")
    display.send(*taps(9))
    expect(note).to_contain_text("70.65%")
    display.restart_counters()
    display.send(attitude(100))
    expect(page.locator("figcaption small:not(:empty)")).to_have_text(["15:08:20"])


def test_alerts_that_differ_only_in_a_figure_share_a_banner(display, page):
    display.send(health(*(f"The worker mti is restarted; the gap is 0.{k}1 s of data." for k in range(4))))
    page.goto(display.url)
    expect(page.locator("#sentences p")).to_have_text(
        ["The worker mti is restarted; the gap is 0.31 s of data. (4 times)"]
    )


def test_an_area_of_a_few_metres_fills_in_and_is_measured_at_the_end(display, page):
    size, pixel_m, widths_m = 200, 0.05, {"along": 0.2, "across": 0.3}
    grid = wire.Grid(
        t_ns=0,
        strip=0,
        crs="EPSG:3395",
        ground_height_m=0,
        transform=(pixel_m, 0, 2, 0, -pixel_m, 5),
        pixels=size,
    )
    grid.lines = size
    power = (0.001 + flights.point_power(size, size, 60.2, 140.4, pixel_m, widths_m)).astype(np.float32)

    def preview(rows):
        array = power.reshape(100, 2, 100, 2).mean(axis=(1, 3))
        array[rows:] = np.nan
        return wire.Preview(t_ns=0, strip=0, channel="HH", step=2, lines=100, pixels=100, array=array)

    def filled():
        return np.ptp(np.argwhere(screen.pixels(page)[:-70, :, 3] == 255), axis=0)

    page.goto(display.url)
    display.send(grid, preview(50))
    expect(page.locator("#first-view")).to_have_text("Area")
    x, y = until(lambda: screen.brightest(page))
    side = 0.8 * screen.pixels(page).shape[0]
    assert filled() == pytest.approx((side / 2, side), abs=3)
    screen.await_text(page, "2 m")
    page.locator("#view").click(position={"x": x, "y": y})
    expect(page.locator("#unmeasured")).to_contain_text("no finished pixels")
    display.send(preview(75))
    until(lambda: filled() == pytest.approx((side * 0.75, side), abs=3))

    display.send(*made.lines(grid, power))
    until(lambda: filled()[0] > side * 0.9)
    page.locator("#view").click(position={"x": x, "y": y})
    expect(page.locator("#measured-place")).to_have_text("9.02 m E 1.99 m N")
    screen.assert_measured(page, None, widths_m)


def test_every_view_and_the_report_fit_a_phone_and_a_tablet(display, phone, tmp_path):
    display.send(*flights.products(), health("A long alert, " * 30))
    phone.goto(display.url)
    phone.get_by_role("button", name="Track 2,").tap()
    for width in (360, 390, 768):
        phone.set_viewport_size({"width": width, "height": 800})
        phone.keyboard.press("1")
        phone.locator("#view").press("ArrowUp")
        expect(phone.locator("#readout")).to_be_visible()
        view, readout = (phone.locator(name).bounding_box() for name in ("#view", "#readout"))
        assert readout["x"] >= 0 and readout["y"] + readout["height"] <= view["y"] + view["height"] - 60
        assert screen.overflowing(phone) == []
        watch(display, phone)
        display.send(*taps(59))
        expect(phone.locator("#range-doppler-note")).to_contain_text("black to white")
        assert screen.overflowing(phone) == []
    assert (
        phone.evaluate("""async () => {
      const { ticks } = await import("./plot.js");
      const spans = Array.from({ length: 400 }, (_, k) => [-0.9 * 1.07 ** k, 1.07 ** k]);
      return Math.min(...spans.map((span) => ticks(span, 2).length));
    }""")
        >= 2
    )

    restart = {"worker": "mti", "cause": "was killed by SIGKILL", "gap_s": 0.52, "gap_from_ns": made.START_NS}
    alerts = [flights.clipping(60)[0] | {"cause": "GPS is lost, so the path is coasting " * 3}]
    folder = flights.write(
        tmp_path / "run", restarts=[restart], alerts=alerts, failure="a worker hung", command="x" * 300
    )
    phone.set_viewport_size({"width": 360, "height": 800})
    phone.goto((folder / "report.html").as_uri())
    assert phone.evaluate("document.documentElement.scrollWidth") == 360
    cut = "all => all.filter(each => each.getBoundingClientRect().right > 360).map(each => each.outerHTML)"
    assert phone.locator("td, svg, svg text").evaluate_all(cut) == []
    for words in (
        "The run failed: a worker hung",
        "GPS is lost",
        "mti 15:06:40.0 0.52 was killed by SIGKILL",
    ):
        expect(phone.locator("body")).to_contain_text(words, use_inner_text=True)
    expect(phone.locator("tr", has_text="placed without GPS")).to_contain_text(["≈50.0"])
