"""Writes the output files on a thread, so that a slow disk delays no product."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.sinks.files import Files
from onboard._io.sinks.strips import WGS84, transformer

_BACKLOG_BYTES = 64 << 20


def _size_bytes(product: wire.Message) -> int:
    return 10_000 + getattr(getattr(product, "array", None), "nbytes", 0)


class FileWriter:
    """After a failure it writes no more products, and the run goes on. `problem` tells of it."""

    def __init__(self, out: Path) -> None:
        self._files = Files(out)
        self._given_bytes = self._written_bytes = 0
        self.problem: str | None = None
        self._thread = ThreadPoolExecutor(1)
        self._thread.submit(transformer, WGS84, 32631)  # PROJ opens its database now, and not in flight

    @property
    def congested(self) -> bool:
        return self._given_bytes - self._written_bytes > _BACKLOG_BYTES

    def write(self, product: wire.Message) -> None:
        self._given_bytes += _size_bytes(product)
        self._thread.submit(self._write, product)

    def stop(self) -> None:
        """Write what waits, and end the thread."""
        self._thread.shutdown()

    def close(self, summary: dict[str, Any]) -> list[Path]:
        # On the same thread, because PROJ would set its database and transformers up again for another.
        closing = self._thread.submit(self._close, summary)
        try:
            return closing.result()
        except OnboardError as error:
            self.problem = str(error)
            return []

    def _close(self, summary: dict[str, Any]) -> list[Path]:
        if self.problem:
            summary.setdefault("failure", self.problem)
        return self._files.close(summary)

    def _write(self, product: wire.Message) -> None:
        try:
            if self.problem is None:
                self._files.write(product)
        except Exception as error:
            known = isinstance(error, OnboardError)
            self.problem = str(error) if known else f"writing the files failed with {error!r}"
        self._written_bytes += _size_bytes(product)
