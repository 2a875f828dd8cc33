"""The page of a finished run in Chromium, from its folder, its recording, and those of earlier releases."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from onboard import OnboardError, wire
from onboard._display.flight_map import FlightMap
from onboard._display.rasters import RasterFile
from onboard._display.stored_run import StoredRun
from onboard._display.timeline import Timeline
from tests.display import flights, screen
from tests.display.harness import until
from tests.io.sinks import made

RELEASED = Path(__file__).parents[1] / "released" / "0.1.0"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return flights.write(tmp_path_factory.mktemp("finished") / "a run")


def form(name, folder, tmp_path):
    if name == "recording":
        return folder.with_suffix(".mcap")
    copy = shutil.copytree(folder, tmp_path / "copy")
    if name == "earlier folder":
        (copy / "timeline.jsonl").unlink()
    return copy


def events(timeline):
    """Each one's kind, and its seconds from the start."""
    start_s = made.START_NS / 1e9
    return [(each.kind, each.from_s - start_s, each.to_s - start_s) for each in timeline.fields()["events"]]


@pytest.mark.parametrize("name", ["folder", "recording"])
def test_the_time_line_has_each_episode_when_it_was(folder, tmp_path, name):
    found = events(StoredRun(form(name, folder, tmp_path), tmp_path).timeline)
    assert [each[0] for each in found] == ["alert", "gap", "alert", "gap", "beam assumed", "coasting"]
    wanted = (5, 5), flights.HOLE_S, (21, 21), flights.SEAM_S, flights.UNSTEERED_S, flights.OUTAGE_S
    np.testing.assert_allclose([each[1:] for each in found], wanted, atol=0.31)


def test_an_earlier_folder_has_its_gaps_from_its_holes(folder, tmp_path):
    found = events(StoredRun(form("earlier folder", folder, tmp_path), tmp_path).timeline)
    assert [each[0] for each in found] == ["alert", "gap", "gap"]
    np.testing.assert_allclose(
        [each[1:] for each in found], [(5, 21), flights.HOLE_S, flights.SEAM_S], atol=0.31
    )


@pytest.mark.parametrize("name", ["recording", "earlier folder"])
def test_a_click_on_the_time_line_jumps_there_and_the_pixels_are_the_files(
    folder, tmp_path, reopen, page, name
):
    page.goto(reopen(form(name, folder, tmp_path)))
    expect(page.locator("#link")).to_have_text("Finished")
    expect(page.locator("#mover-count")).to_have_text("2 tracks")
    expect(page.locator("#health")).to_contain_text("2,000")

    lanes = page.locator("#timeline")
    lanes.click(position={"x": 56 + (lanes.bounding_box()["width"] - 66) * 12 / 60 + 3, "y": 45})
    expect(page.locator("#pitch")).to_have_text("+1.20°")
    expect(page.locator("#chosen")).to_contain_text("Track 1 at 15:06:52")
    x, y = screen.centre(page)
    until(lambda: screen.middle(screen.orange(page)) == pytest.approx((x, y), abs=1.5))
    assert screen.miss_m(screen.readout(page, x, y), flights.place(*flights.MOVERS[1])) < 1.5

    page.get_by_role("button", name="Later event").click()
    screen.await_text(page, "gap")
    screen.settle(page)
    lat, lon, level = screen.readout(page, x, y)
    assert level is None and screen.miss_m((lat, lon), flights.place(15.3)) < 3

    for key in "+++":
        page.keyboard.press(key)
    for view in "12":  # the strip's own file, and image.tif
        page.keyboard.press(view)
        if view == "2":
            page.get_by_role("button", name="Earlier event").click()
            screen.settle(page)
            for key in "+" * 7:
                page.keyboard.press(key)
        screen.settle(page)
        for at in ((x - 50, y - 90), (x + 77, y + 101)):
            lat, lon, level = screen.readout(page, *at)
            pixel, line = screen.index(flights.FIRST, lat, lon)
            near = flights.power()[int(line - 0.1) : int(line + 1.1), int(pixel - 0.1) : int(pixel + 1.1)]
            assert np.abs(10 * np.log10(near) - level).min() < 0.06


def test_a_click_measures_a_point_and_says_when_there_is_none(folder, reopen, page):
    page.goto(reopen(folder))
    expect(page.locator("#clock")).to_have_text("15:07:40")
    page.get_by_label("Scroll back").fill("0.2")
    x, y = until(lambda: screen.settle(page) or screen.brightest(page))
    page.locator("#view").click(position={"x": x + 4, "y": y - 3})
    screen.assert_measured(page, made.degrees(flights.FIRST, *flights.POINT), flights.WIDTHS_M)
    expect(page.locator("#measured-level")).to_contain_text("Peak σ⁰ 30.0 dB")

    page.locator("#view").click(position={"x": 100, "y": 40})
    expect(page.locator("#unmeasured")).to_contain_text("no point here stands 13 dB above its surroundings")
    expect(page.locator("#measured")).to_be_hidden()
    page.get_by_role("button", name="Track 2,").click()
    expect(page.locator("#unmeasured")).to_be_hidden()


def test_a_recording_opens_on_the_first_channel_as_its_folder_does(tmp_path, reopen, page):
    ground = flights.power()[:10]
    lines = [each for name in ("VV", "HV") for each in made.lines(flights.FIRST, ground, channel=name)]
    page.goto(reopen(flights.write(tmp_path / "run", [flights.FIRST, *lines]).with_suffix(".mcap")))
    expect(page.locator("#channel option")).to_have_text(["VV", "HV"])


def test_it_plays_and_shows_the_alerts_health_and_attitude_of_its_time(folder, reopen, page):
    page.goto(reopen(folder))
    expect(page.locator("#reopen")).to_contain_text(f"onboard display '{folder}'")
    expect(page.locator("#banner")).to_be_hidden()
    page.get_by_role("button", name="Some samples clip").first.click()
    expect(page.get_by_role("alert")).to_have_text("Some samples clip.")
    expect(page.locator("#stages td")).to_have_text(["mti", "", "42%", "720", "50 ms"])
    page.keyboard.press("Space")
    expect(page.locator("#banner")).to_be_hidden()
    page.keyboard.press("Space")
    expect(page.locator("#pause")).to_have_text("Play")
    page.keyboard.press("3")
    until(lambda: screen.orange(page, "angles").sum() > 100)
    screen.await_text(page, "no pulses")


def test_a_failed_or_killed_run_and_damaged_files_are_called_so(folder, tmp_path, reopen, page):
    failed = flights.write(
        tmp_path / "failed", [], ended_by="failure", failure="<b>a worker hung", no_image="no fix"
    )
    page.goto(reopen(failed))
    expect(page.locator("#link")).to_have_text("Failed")
    expect(page.locator("#sentences p").first).to_have_text("The run failed: <b>a worker hung")
    expect(page.locator("#empty")).to_have_text("No image: no fix")

    killed = shutil.copytree(folder, tmp_path / "killed")
    for name in ("summary.json", "image.tif"):
        (killed / name).unlink()
    (killed / "timeline.jsonl").write_bytes((folder / "timeline.jsonl").read_bytes()[:-9])
    (killed / "strips" / "strip-0-HH.tif").write_bytes(b"II")
    page.goto(reopen(killed))
    expect(page.locator("#link")).to_have_text("Unfinished")
    expect(page.locator("#sentences")).to_contain_text("strip-0-HH.tif cannot be read")
    expect(page.locator("#sentences")).to_contain_text("1 lines of timeline.jsonl are damaged")
    screen.settle(page)
    assert screen.readout(page, *screen.centre(page))[2] < -15


@pytest.mark.parametrize("name", ["raw", "compressed", "prefiltered"])
def test_the_recordings_of_release_0_1_0_open(tmp_path, name):
    run = StoredRun(RELEASED / f"{name}.mcap", tmp_path)
    assert (run.outcome.ended_by, run.notes) == ("end", [])
    (strip,) = run.strips
    assert strip.lines == run.outcome.stages["synthesis"]["out"]
    assert run.attitudes and run.map.fields()["path"]


def test_a_recordings_taps_are_made_again(reopen, page):
    page.goto(reopen(RELEASED / "raw.mcap") + "#engineer")
    expect(page.locator("#raw-note")).to_contain_text("clipped")
    expect(page.locator("#real-beam-note")).to_have_text("after the pre-filter")
    screen.await_text(page, "slant range, m")


def test_what_is_no_run_is_refused_with_the_cause(folder, tmp_path):
    (tmp_path / "empty.mcap").touch()
    for path, words in (
        (tmp_path / "nothing", "there is no"),
        (tmp_path, "neither a run's folder nor a recording"),
        (folder / "image.tif", f"try {folder}"),
        (folder.parent, f"try {folder}"),
        (tmp_path / "empty.mcap", "empty.mcap"),
        (flights.write(tmp_path / "idle", []).with_suffix(".mcap"), "holds no products"),
    ):
        with pytest.raises(OnboardError, match=words):
            StoredRun(path, tmp_path)


def test_a_coarse_tile_has_the_mean_of_its_pixels_in_their_place(folder):
    raster, power = RasterFile(folder / "image.tif"), flights.power()
    fields, tile = raster.tile("HH", 3, 0, 0)
    assert tile.shape == (250, 50)
    np.testing.assert_allclose(tile[:60], power[:480].reshape(60, 8, 50, 8).mean(axis=(1, 3)), rtol=1e-4)
    corner, across, along = (fields["tile"][key] for key in ("corner", "across", "along"))
    np.testing.assert_allclose(
        raster.places.indices(corner + 30 * across + 200 * along)[:, 0], [240, 1600], atol=0.01
    )


def followed(messages):
    timeline = Timeline(flight_map := FlightMap())
    for message in messages:
        flight_map.add(message)
        timeline.add(message)
    return timeline


@pytest.mark.parametrize("step_s", [-86_400, -20, 3600])
def test_a_clock_that_steps_leaves_the_time_line_in_order(step_s):
    messages = list(flights.products())
    for message in messages[len(messages) * 2 // 3 :]:
        message.t_ns += step_s * 10**9
        if isinstance(message, wire.Image):
            message.beam_t_ns = message.t_ns
    timeline = followed(messages)
    assert np.diff(timeline.span["span_s"])[0] == pytest.approx(60, abs=1)
    assert events(timeline)[-1][1:] == pytest.approx(flights.OUTAGE_S, abs=0.7)
    assert timeline.events[-1].t_s == pytest.approx(flights.stamp(45 + step_s) / 1e9, abs=0.4)


def test_lines_that_trail_by_minutes_keep_their_times():
    """As those of a parallel replay do."""
    messages = list(flights.products())
    later = [wire.Attitude(t_ns=flights.stamp(t), pitch_deg=0, yaw_deg=0, valid=True) for t in range(60, 300)]
    trailing = sorted([*messages, *later], key=lambda each: isinstance(each, wire.Grid | wire.Image))
    assert events(followed(trailing)) == events(followed(messages))
