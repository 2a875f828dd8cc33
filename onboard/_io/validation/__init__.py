"""What a stream of input messages holds and what is wrong with it, for `check-source` and `inspect`."""

from onboard._io.validation.findings import Report
from onboard._io.validation.stream import Audit

__all__ = ["Audit", "Report"]
