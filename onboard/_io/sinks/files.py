"""A run's output folder."""

import errno
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.sinks import mosaic, quicklook, report
from onboard._io.sinks.flight_statistics import History
from onboard._io.sinks.record_files import Logs
from onboard._io.sinks.strips import Strips
from onboard._json import to_json

log = logging.getLogger("onboard")

_OURS = (
    "summary.json",
    "image.tif",
    "image-[0-9]*.tif",
    "image.png",
    "detections.geojson",
    "detections.4607",
    "attitude.csv",
    "report.html",
    "strips",
    "complex",
)


def claim(out: Path) -> None:
    """Make the folder, unless it is there.

    Raises:
        OnboardError: if it holds an earlier run or cannot be written.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OnboardError(f"cannot make the folder {out} ({cause}); give another --out") from None
    if not os.access(out, os.R_OK | os.W_OK | os.X_OK):
        raise OnboardError(f"cannot write in {out}; change its permissions or give another --out")
    if found := next((path for pattern in _OURS for path in out.glob(pattern)), None):
        raise OnboardError(f"{out} holds an earlier run ({found.name}); give a new folder as --out")


class Files:
    """Writes products as they come, and at the end what needs the whole flight.

    Nothing is made before the first product, so a run that fails to start leaves the folder free.
    Both methods raise `OnboardError` if the disk is full or fails. What was written stays readable,
    and `close` may still be called after `write` has failed.
    """

    def __init__(self, out: Path) -> None:
        claim(out)
        self.out = out
        self._strips = Strips(out / "strips", np.float32)
        self._complex = Strips(out / "complex", np.complex64)
        self._logs, self._history = Logs(out), History()
        quicklook.font()

    def write(self, message: wire.Message) -> None:
        """Take any product. A strip's grid must come before its lines."""
        self._history.add(message)
        with self._explained():
            if isinstance(message, wire.Grid):
                self._strips.describe(message)
                self._complex.describe(message)
            elif isinstance(message, wire.Image):
                self._strips.add(message)
            elif isinstance(message, wire.ComplexImage):
                self._complex.add(message)
            elif isinstance(message, wire.Attitude):
                self._logs.add_attitude(message)
            elif isinstance(message, wire.Detections):
                self._logs.add_detections(message)

    def close(self, summary: dict[str, Any]) -> list[Path]:
        """Finish the folder, and return its files and subfolders. summary.json comes last."""
        summary_path, report_path = self.out / "summary.json", self.out / "report.html"
        with self._explained():
            try:
                logs = self._logs.close()
                images, picture = self._write_images()
                report_path.write_text(report.render(summary, self._history, picture), encoding="utf-8")
            finally:
                summary_path.write_bytes(msgspec.json.format(to_json(summary), indent=2) + b"\n")
        folders = [strips.folder for strips in (self._strips, self._complex) if strips.folder.is_dir()]
        return [*images, *folders, *logs, report_path, summary_path]

    def _write_images(self) -> tuple[list[Path], bytes | None]:
        strips = self._strips.flown
        if not strips:
            log.warning("no image lines were made, so there is no image.tif or image.png")
            return [], None
        cogs = mosaic.write_images(strips, self.out)
        if len(strips) == 1:
            self._strips.remove()  # image.tif holds the same pixels
        picture, picture_path = (
            quicklook.render(cogs[0], self._history.movers.values()),
            self.out / "image.png",
        )
        picture_path.write_bytes(picture)
        return [*(cog.path for cog in cogs), picture_path], picture

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                problem = f"the disk that holds {self.out} is full; free some space or give another --out"
            else:
                problem = f"cannot write in {self.out} ({error.strerror}); check the disk"
            kept = f". The image so far is in {self._strips.folder}" if self._strips.folder.is_dir() else ""
            raise OnboardError(problem + kept) from None
