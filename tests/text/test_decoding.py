import gzip

import pytest

from onboard import OnboardError
from onboard._text.decoding import read_text

TEXT = "Flüge\nlat (°)\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_text_is_read_as_any_system_saves_it(tmp_path, encoding, line_end):
    (tmp_path / "a").write_bytes((TEXT.replace("\n", line_end) + "\x1a\0\0").encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(("content", "text"), [(b"", ""), (b"\xef\xbb\xbf", ""), (b"\x81\xb0", "\x81°")])
def test_any_bytes_give_text(tmp_path, content, text):
    (tmp_path / "a").write_bytes(content)
    assert read_text(tmp_path / "a") == text


def test_a_file_that_is_missing_or_packed_is_refused(tmp_path):
    with pytest.raises(OnboardError, match="cannot read"):
        read_text(tmp_path / "a")
    (tmp_path / "a").write_bytes(gzip.compress(b"text"))
    with pytest.raises(OnboardError, match="unpack it"):
        read_text(tmp_path / "a")
