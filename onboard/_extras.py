"""Asks for an optional package before the work that needs it begins."""

from collections.abc import Iterator
from contextlib import contextmanager

from onboard._errors import OnboardError


def how_to_install(extra: str) -> str:
    return f"in onboard's clone, run pip install '.[{extra}]'"


@contextmanager
def importing(extra: str, need: str) -> Iterator[None]:
    """Around the import of an extra's package. `need` says what needs which package."""
    try:
        yield
    except ImportError:
        raise OnboardError(f"{need}: {how_to_install(extra)}") from None


def require_sarkit(needed_by: str) -> None:
    with importing("formats", f"{needed_by} needs sarkit"):
        import sarkit.cphd
        import sarkit.sicd  # noqa: F401
