"""The image: strips as they are flown, and at the end their mosaic and its picture."""

from pathlib import Path
from typing import Any

import numpy as np

from onboard import wire
from onboard._io.disk import write_whole
from onboard._io.sinks import mosaic, quicklook
from onboard._io.sinks.cog import Cog
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.sink import Sink
from onboard._io.sinks.strips import StripFolder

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

    def entries(self, product: wire.Grid | wire.Image | wire.ComplexImage) -> int:
        return 0 if isinstance(product, wire.Grid) else product.lines

    def forget_removed(self) -> bool:
        return self.strips.forget_removed()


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
        self._cogs: list[Cog] = []
        quicklook.font()  # loaded now, and not while the user waits for the files

    def close(self, summary: dict[str, Any]) -> None:
        if not self._cogs:
            if not (flown := self.strips.flown):
                return
            self._cogs = mosaic.write_images(flown, self.out, self._step)
            if len(flown) == 1:
                self.strips.remove()  # image.tif holds the same pixels
        write_whole(self.out / PICTURE, quicklook.render(self._cogs[0], self.flight.movers.values()))

    def _step(self) -> None:
        self.steps += 1

    @property
    def lacking(self) -> str:
        return PICTURE if self._cogs else "image.tif"

    def paths(self) -> list[Path]:
        return sorted(super().paths(), key=lambda path: path == self.path)
