"""Asks for an optional package before the work that needs it begins."""

from onboard._errors import OnboardError


def require_sarkit(needed_by: str) -> None:
    try:
        import sarkit.cphd
        import sarkit.sicd  # noqa: F401
    except ImportError:
        raise OnboardError(
            f"{needed_by} needs sarkit: in onboard's clone, run pip install '.[formats]'"
        ) from None
