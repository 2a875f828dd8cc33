"""Limits on the files that are read, and files that are written whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from onboard._errors import OnboardError
from onboard._text import decoding
from simulator._errors import SimulatorError


def check_size(path: Path, limit_mb: float) -> None:
    """Refuse a file that is missing or too large, before reading any of it."""
    if not path.is_file():
        raise SimulatorError(f"{path}: no such file; check the path")
    size_mb = path.stat().st_size / 1e6
    if size_mb > limit_mb:
        raise SimulatorError(f"{path}: {size_mb:.1f} MB is over the limit of {limit_mb:g} MB; cut it down")


@contextmanager
def reading(path: Path, limit_mb: float) -> Iterator[None]:
    """Checks the file's size, and turns an error of `onboard._text` into a `SimulatorError`."""
    check_size(path, limit_mb)
    try:
        yield
    except OnboardError as error:
        raise SimulatorError(str(error)) from None


def read_source(path: Path, limit_mb: float) -> str:
    """TOML or JSON text. Their parsers refuse the no-break spaces that come with text pasted from a page."""
    with reading(path, limit_mb):
        return decoding.read_text(path).replace("\u00a0", " ")


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """A place to write, which becomes `path` only if all goes well."""
    partial = path.with_name(path.name + ".partial")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise SimulatorError(f"{path}: cannot be written ({error.strerror}); choose another place") from None
    finally:
        with suppress(OSError):
            partial.unlink()
