"""The folders that the qualification and the benchmark write in."""

import tempfile
from pathlib import Path

from onboard._errors import OnboardError


def make_writable(flag: str, folder: Path) -> None:
    """Make the folder that `flag` names, unless it is there, and try writing in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OnboardError(f"cannot write in {folder} ({cause}); give another {flag}") from None
