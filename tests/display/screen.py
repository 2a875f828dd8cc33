"""Reads the page as an operator does: from its pixels and its text."""

import base64
import io
import re

import numpy as np
import pytest
from PIL import Image
from pyproj import Transformer

from tests.display.harness import until
from tests.io.sinks.made import GEOD

# Run before the page's own scripts: it notes what is written on a canvas, and when the server was last asked.
SPY = """
window.written = new Set();
const fillText = CanvasRenderingContext2D.prototype.fillText;
CanvasRenderingContext2D.prototype.fillText = function (text, ...place) {
  written.add(text);
  fillText.call(this, text, ...place);
};
const plainFetch = fetch;
window.asking = 0;
window.fetch = (...request) => {
  asking++;
  return plainFetch(...request).finally(() => ([asking, window.askedAt] = [asking - 1, performance.now()]));
};
"""


def pixels(page, name="view"):
    """A canvas as RGBA."""
    url = page.locator(f"#{name}").evaluate("canvas => canvas.toDataURL()")
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(url.split(",")[1]))), int)


def middle(mask):
    """(x, y) of the middle of a mask's box, or None."""
    found = np.argwhere(mask)
    return tuple((found.min(axis=0) + found.max(axis=0) + 1)[::-1] / 2) if len(found) else None


def orange(page, name="view"):
    """Where a canvas is orange, as a receding mover is."""
    red, green, blue, _ = np.moveaxis(pixels(page, name), 2, 0)
    return (red > 225) & (red - blue > 50) & (abs(2 * green - red - blue) < 24)


def readout(page, x, y):
    """Latitude, longitude and decibels (None for no data) under the pointer, at a point of the canvas."""
    page.mouse.move(0, 0)
    page.locator("#readout").wait_for(state="hidden")
    page.locator("#view").hover(position={"x": x, "y": y})
    page.locator("#readout").wait_for()
    text = page.locator("#readout").inner_text().replace("−", "-")
    lat, lon = (
        float(angle) * (-1 if way in "SW" else 1) for angle, way in re.findall(r"([\d.]+)° (\w)", text)
    )
    level = re.search(r"(\S+) dB", text)
    return lat, lon, level and float(level[1])


def centre(page):
    height, width, _ = pixels(page).shape
    return width / 2, height / 2


def brightest(page):
    """The middle of a point's cross of sidelobes, or None."""
    white = (pixels(page) == 255).all(axis=2)
    return tuple(np.median(np.argwhere(white), axis=0)[::-1] + 0.5) if white.any() else None


def miss_m(found, wanted):
    return GEOD.inv(found[1], found[0], wanted[1], wanted[0])[2]


def index(grid, lat, lon):
    """The pixel and the line of a place."""
    (a, b, c, d, e, f), to_map = grid.transform, Transformer.from_crs(4326, grid.crs, always_xy=True)
    return np.linalg.solve([[a, b], [d, e]], np.subtract(to_map.transform(lon, lat), (c, f)))


def settle(page):
    """Wait until a finished run's page has asked for nothing for a while, and has drawn what came."""
    page.evaluate("window.askedAt = performance.now()")
    until(lambda: page.evaluate("!window.asking && performance.now() - window.askedAt > 300"))
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


def texts(page):
    """All that has been written on a canvas."""
    return page.evaluate("[...window.written]")


def await_text(page, words):
    until(lambda: any(text == words or (len(words) > 5 and words in text) for text in texts(page)))


def overflowing(page):
    """The captions and panels that are cut, or reach beyond the window."""
    return page.locator("html, header, figcaption, figcaption *, .tools, #when, aside *").evaluate_all("""
      (all) => all
        .filter((each) => each.clientWidth && each.scrollWidth > each.clientWidth + 1)
        .map((each) => each.outerHTML.slice(0, 80))""")


def assert_measured(page, place, widths_m):
    """That the card shows an unweighted point's closed forms."""
    for name, width_m in widths_m.items():
        cells = page.locator("#measured-cuts tr", has_text=name).inner_text().replace("−", "-")
        width, pslr_db, islr_db = map(float, re.findall(r"-?[\d.]+", cells))
        assert width == pytest.approx(width_m, rel=0.01)
        assert (pslr_db, islr_db) == pytest.approx((-13.26, -10.2), abs=0.15)
    if place:
        found = map(float, re.findall(r"[\d.]+", page.locator("#measured-place").inner_text()))
        assert miss_m(tuple(found), place) < 0.03
