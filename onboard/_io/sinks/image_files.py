"""The image: strips as they are flown, and at the end their mosaic and its picture."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from onboard import wire
from onboard._io.sinks import mosaic, quicklook
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.sink import Sink
from onboard._io.sinks.strips import StripFolder

log = logging.getLogger("onboard")

STRIPS, PICTURE = "strips", "image.png"


class StripSink(Sink):
    """A folder of strips. A strip's grid must come before its lines."""

    dtype: type

    def __init__(self, out: Path, flight: FlightStatistics) -> None:
        super().__init__(out, flight)
        self.strips = StripFolder(self.path, self.dtype)

    def write(self, product: wire.Grid | wire.Image | wire.ComplexImage) -> None:
        if isinstance(product, wire.Grid):
            self.strips.describe(product)
        else:
            self.strips.add(product)

    def close(self, summary: dict[str, Any]) -> list[Path]:
        return [self.path] if self.path.is_dir() else []


class ComplexImageSink(StripSink):
    """Resampling would spoil its phase, so the complex image stays in strips."""

    names = ("complex",)
    topics = (wire.Grid, wire.ComplexImage)
    dtype = np.complex64


class ImageSink(StripSink):
    names = (STRIPS, "image.tif", "image-[0-9]*.tif", PICTURE)
    topics = (wire.Grid, wire.Image)
    dtype = np.float32

    def __init__(self, out: Path, flight: FlightStatistics) -> None:
        super().__init__(out, flight)
        quicklook.font()  # loaded now, and not while the user waits for the files

    def close(self, summary: dict[str, Any]) -> list[Path]:
        if not (flown := self.strips.flown):
            log.warning("no image lines were made, so there is no image.tif or image.png")
            return []
        cogs = mosaic.write_images(flown, self.out)
        if len(flown) == 1:
            self.strips.remove()  # image.tif holds the same pixels
        (self.out / PICTURE).write_bytes(quicklook.render(cogs[0], self.flight.movers.values()))
        return [*(cog.path for cog in cogs), self.out / PICTURE, *super().close(summary)]
