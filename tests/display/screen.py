"""Reads the page as an operator does: from its pixels and its text."""

import base64
import io
import re

import numpy as np
from PIL import Image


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
