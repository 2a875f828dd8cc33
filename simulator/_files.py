"""Read text files as people save them, and write files whole."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from simulator._errors import SimulatorError


def check_size(path: Path, limit_mb: float) -> None:
    """Refuse a file that is missing or too large, before reading any of it."""
    if not path.is_file():
        raise SimulatorError(f"{path}: no such file; check the path")
    size_mb = path.stat().st_size / 1e6
    if size_mb > limit_mb:
        raise SimulatorError(f"{path}: {size_mb:.1f} MB is over the limit of {limit_mb:g} MB; cut it down")


def read_text(path: Path, limit_mb: float) -> str:
    """The file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    check_size(path, limit_mb)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SimulatorError(f"{path}: cannot be read ({error.strerror})") from None
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ").rstrip("\x00\x1a")


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if raw[1:4:2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if raw[0:4:2] == b"\0\0" else "utf-8-sig"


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
