"""Front-ends: recordings, other radars' files and GNSS receivers, turned into wire messages."""

from pathlib import Path

from onboard._errors import OnboardError
from onboard._sources.source import Source

__all__ = ["Source", "open_source"]


def open_source(path: str | Path) -> Source:
    """Whatever `onboard replay` takes, recognised by its content."""
    from onboard._sources import alos, radarsat

    path = Path(path)
    if path.is_dir():
        return radarsat.open_block(path)
    if path.suffix == ".h5":
        return alos.open_alos(path)
    raise OnboardError(f"{path} is not a RADARSAT-1 block or an ALOS file")
