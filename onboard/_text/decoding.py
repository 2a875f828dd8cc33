"""The one place where a user's file becomes text."""

import logging
import re
from pathlib import Path

from onboard._errors import OnboardError

_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # zip or xlsx, xls, gzip

logging.getLogger("bs4.dammit").setLevel(logging.ERROR)  # it warns falsely of an empty file


def decode(content: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16 or UTF-32 with a byte-order mark, or Windows-1252."""
    from bs4.dammit import UnicodeDammit  # takes 70 ms, and most processes read no text

    # Latin-1 accepts any bytes, so the library never goes on to guess from statistics.
    text = UnicodeDammit(content, user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup or ""
    # Loggers pad a file with NULs, and DOS ends one with Ctrl-Z.
    return re.sub(r"\r+\n?", "\n", text.replace("\0", "")).rstrip("\x1a")


def read_text(path: Path) -> str:
    """The decoded file. Raises `OnboardError` if it cannot be read, or is a workbook or an archive."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise OnboardError(f"cannot read {path}: {error.strerror}") from None
    if content.startswith(_ARCHIVE_SIGNATURES):
        raise OnboardError(f"{path} is a workbook or an archive: save or unpack it as plain text")
    return decode(content)
