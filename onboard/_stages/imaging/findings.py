"""A reason why the image is missing, or is less than was asked for."""

from typing import NamedTuple

NOTHING_IMAGED = "nothing is imaged"


class Finding(NamedTuple):
    """`cause` stays the same while it holds, so figures that drift in flight go in `cure`.

    Attributes:
        fatal: Nothing is imaged.
        beyond_limit: That is because the work exceeds a stated limit.
    """

    cause: str
    cure: str | None = None
    fatal: bool = False
    beyond_limit: bool = False

    @property
    def text(self) -> str:
        return f"{self.cause}; {self.cure}" if self.cure else self.cause


def obstacle(reason: str, cure: str, beyond_limit: bool = False) -> Finding:
    return Finding(f"{NOTHING_IMAGED}: {reason}", cure, True, beyond_limit)
