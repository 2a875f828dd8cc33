"""Which back end runs the kernels."""

from onboard._errors import OnboardError
from onboard._kernels import Backend


def choose(wanted: str) -> tuple[Backend, str]:
    """The back end for "auto", "cpu" or "gpu", and why."""
    if wanted == "gpu":
        raise OnboardError("this build has no GPU kernels: use --backend cpu")
    return Backend("cpu"), "asked for" if wanted == "cpu" else "this build has no GPU kernels"
