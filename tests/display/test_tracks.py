"""Tracks and the receivers' balance on the page, live and from a finished run's folder."""

import numpy as np
import pytest
from playwright.sync_api import expect

from onboard import wire
from onboard._io.sinks.files import Files
from tests.display import screen
from tests.display.harness import until
from tests.io.sinks import made

BALANCE = {
    "receivers": [1, 3],
    "receiver_gain_db": [0, -0.92],
    "receiver_phase_deg": [0, 25.8],
    "receiver_delay_ns": [0, 1.5],
    "cancellation_db": 27.44,
}


def products():
    """A mover that crosses the strip for 60 pixels, and then heads along it."""
    grid = made.grid(pixels=400)
    yield from (grid, *made.lines(grid, np.full((200, 400), 0.01)))
    ahead_deg = made.GEOD.inv(*made.degrees(grid, 260, 100)[::-1], *made.degrees(grid, 260, 200)[::-1])[0]
    for second in range(4):
        motion = {"speed_mps": 8.04, "heading_deg": ahead_deg} if second > 1 else {}
        place = made.degrees(grid, 200 + 20 * second, 100)
        yield made.tracks(made.track_report(*place, second, 7, 12.0, **motion))
    yield wire.Detections(
        t_ns=made.START_NS, targets=[made.target(*made.degrees(grid, 230, 100), 12.0, track=7)]
    )
    yield wire.Health(
        t_ns=made.START_NS, stages={"intake": {}, "compress": {"dead_receivers": [2]}, "mti": BALANCE}
    )


@pytest.mark.parametrize("finished", [False, True])
def test_a_track_is_a_line_with_an_arrow(display, page, reopen, tmp_path, finished):
    if finished:
        files = Files(tmp_path)
        for product in products():
            files.write(product)
        files.close({})
    else:
        display.send(*products())
    page.goto(reopen(tmp_path) if finished else display.url)
    expect(page.locator("#mover-count")).to_have_text("1 track")
    expect(page.locator("#totals")).to_contain_text("Receiver 2deadReceiver 3−0.9 dB +26° +1.50 ns")
    expect(page.locator("#totals")).to_contain_text("Clutter cancelled27.4 dB")

    def drawn():
        rows, columns = np.nonzero(screen.orange(page))
        scale = (screen.pixels(page).shape[1] - 56) / 400
        return len(rows) and np.ptp(columns) == pytest.approx(60 * scale + 5, abs=3) and (rows, columns)

    rows, columns = until(drawn)
    line_row = np.median(rows[columns < columns.min() + 10])
    assert line_row - rows.min() == pytest.approx(22 + 8, abs=2)  # ahead is up
    assert columns[rows == rows.min()].mean() == pytest.approx(columns.max() - 5, abs=2)
    page.locator("#tracks button").click()
    expect(page.locator("#chosen")).to_contain_text("8.0 m/s toward 028°, ±4 m")
    assert screen.overflowing(page) == []
