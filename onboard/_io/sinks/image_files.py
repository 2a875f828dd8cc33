"""The image: strips as they are flown, and at the end their mosaic, its quality and its pictures."""

from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from onboard import wire
from onboard._io.disk import write_whole
from onboard._io.sinks import kmz, mosaic, quicklook
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.sink import Sink
from onboard._io.sinks.strips import StripFolder

STRIPS, PICTURE, _KMZ = "strips", "image.png", "flight.kmz"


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
    names = (STRIPS, "image.tif", "image-[0-9]*.tif", PICTURE, "quality.tif", "quality-[0-9]*.tif", _KMZ)
    topics = (wire.Grid, wire.Image)
    dtype = np.float32

    def __init__(self, out: Path, flight: FlightStatistics) -> None:
        super().__init__(out, flight)
        self._unwritten: dict[str, Callable[[], bytes]] | None = None  # the files that follow the mosaic
        quicklook.warm_up()

    def close(self, summary: dict[str, Any]) -> None:
        if self._unwritten is None:
            self._unwritten = self._write_mosaic()
        for name, content in list(self._unwritten.items()):
            write_whole(self.out / name, content())
            del self._unwritten[name]

    def _write_mosaic(self) -> dict[str, Callable[[], bytes]]:
        flown, path, movers = self.strips.flown, self.flight.path, self.flight.movers.values()
        tracks = self.flight.tracks.values()
        if not flown:
            shown = len(path) > 1 or movers or tracks
            return {_KMZ: partial(kmz.render, None, path, movers, tracks)} if shown else {}
        mosaics = mosaic.write_images(flown, self.out, self._step)
        shades = quicklook.shade(next(iter(mosaics)))
        if len(flown) == 1:
            self.strips.remove()  # image.tif holds the same pixels
        return {
            PICTURE: partial(quicklook.render, shades, movers),
            **{cog.path.name.replace("image", "quality"): each.content for cog, each in mosaics.items()},
            _KMZ: partial(kmz.render, shades, path, movers, tracks),
        }

    def _step(self) -> None:
        self.steps += 1

    @property
    def lacking(self) -> str:
        return "image.tif" if self._unwritten is None else " and ".join(self._unwritten)

    def paths(self, present: Collection[str]) -> list[Path]:
        return sorted(super().paths(present), key=lambda path: path == self.path)
