"""Findings, gathered by kind, and the report that shows them."""

import re
from collections import Counter
from typing import Any

import msgspec

_MOST_KINDS = 60


def printable(text: str) -> str:
    """Text from a file or a socket, with nothing in it that a terminal would obey."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


class FindingCounter:
    """Sentences that differ only in their numbers are one finding: its first wording, with a count."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}
        self._counts: Counter[str] = Counter()

    def add(self, text: str) -> None:
        text = printable(text[:400])
        kind = re.sub(r"-?\d[\d,.e+]*", "", text)
        if kind in self._first or len(self._first) < _MOST_KINDS:
            self._first.setdefault(kind, text)
            self._counts[kind] += 1

    def lines(self) -> list[str]:
        counted = ((text, self._counts[kind]) for kind, text in self._first.items())
        return [text if count == 1 else f"{text} ({count:,} times)" for text, count in counted]


class StreamReport(msgspec.Struct):
    """`facts` are for people, and `figures` for programs.

    `faults` are departures from the protocol or damage; `warnings` are allowed but will spoil the result.
    """

    facts: dict[str, str] = {}
    figures: dict[str, Any] = {}
    faults: list[str] = []
    warnings: list[str] = []

    def text(self, faults_heading: str, no_faults: str) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [f"{name:<{width}}  {fact}" for name, fact in self.facts.items()]
        for heading, found in ((faults_heading, self.faults), ("Worth a look", self.warnings)):
            if found:
                lines += ["", f"{heading}:", *(f"- {text}" for text in found)]
        return "\n".join(map(printable, lines if self.faults else [*lines, "", no_faults]))

    def json(self) -> str:
        content = {**self.figures, "faults": self.faults, "warnings": self.warnings}
        return msgspec.json.format(msgspec.json.encode(content)).decode()
