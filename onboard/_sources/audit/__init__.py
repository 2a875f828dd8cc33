"""What a stream of input messages holds and what is wrong with it, for `check-source` and `inspect`."""

from onboard._sources.audit.findings import Report
from onboard._sources.audit.stream import Audit

__all__ = ["Audit", "Report"]
