"""The grids on which a finished run made its strips."""

from pathlib import Path

import rasterio

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.recording import Recording
from onboard._io.recording.entries import decode_record
from onboard._io.sinks.image_files import STRIPS
from onboard._io.sources import is_recording
from onboard._settings import GivenGrid


def strip_files(folder: Path) -> list[Path]:
    """The first piece of each strip and channel. A run of one strip keeps only image.tif."""
    pieces = sorted((folder / STRIPS).glob("strip-*.tif"))
    return [path for path in pieces if "-from-" not in path.name] or list(folder.glob("image.tif"))


def read_grids(run: Path) -> tuple[GivenGrid, ...]:
    """From an output folder, one of its GeoTIFFs, or a recording."""
    grids: list[GivenGrid] = []
    if is_recording(run):
        messages = map(decode_record, Recording(run).records(lambda topic, _: topic == wire.Grid.topic))
        grids = [(each.crs, each.transform, each.pixels) for each in messages if isinstance(each, wire.Grid)]
    elif run.exists():
        for path in strip_files(run) if run.is_dir() else [run]:
            try:
                with rasterio.open(path) as image:
                    grids.append((str(image.crs), tuple(image.transform)[:6], image.width))
            except rasterio.RasterioIOError:
                break
    if not grids:
        raise OnboardError(
            f"{run} holds no grid: give the folder or the recording of a run that made an image"
        )
    return tuple(dict.fromkeys(grids))
