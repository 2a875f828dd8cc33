"""The one place where a user's file becomes text."""

import io
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from onboard._errors import OnboardError
from onboard._text.containers import HEAD_BYTES, container_of

logging.getLogger("bs4.dammit").setLevel(logging.ERROR)  # it warns falsely of an empty file


def decode(content: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16 or UTF-32 with a byte-order mark, or Windows-1252."""
    from bs4.dammit import UnicodeDammit  # takes 70 ms, and most processes read no text

    # Latin-1 accepts any bytes, so the library never goes on to guess from statistics.
    return _tidy(UnicodeDammit(content, user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup or "")


def _tidy(text: str) -> str:
    # Loggers pad a file with NULs, and DOS ends one with Ctrl-Z.
    text = text.replace("\0", "").replace("\r\n", "\n").rstrip("\x1a")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def read_text(path: Path) -> str:
    """The decoded file. Raises `OnboardError` if it cannot be read, or is a workbook or an archive."""
    return "".join(read_pieces(path, -1))


def read_pieces(path: Path, characters: int) -> Iterator[str]:
    """As `read_text`, in whole lines of about so many characters together, or all at once for -1."""
    from bs4.dammit import EncodingDetector

    try:
        with path.open("rb") as file:
            head = file.peek(HEAD_BYTES)[:HEAD_BYTES]
            if container := container_of(head):
                raise OnboardError(f"{path} is {container.name}: {container.cure or 'save it as plain text'}")
            _, marked = EncodingDetector.strip_byte_order_mark(head)
            wide = marked not in (None, "utf-8")  # then a line does not end at a byte
            with io.TextIOWrapper(file, marked if wide else "latin-1", "replace", newline="") as text:
                while piece := text.read(characters) + text.readline(characters):
                    yield _tidy(piece.removeprefix("\ufeff")) if wide else decode(piece.encode("latin-1"))
    except OSError as error:
        raise OnboardError(f"cannot read {path}: {error.strerror}") from None
