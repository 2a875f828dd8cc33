"""Findings, gathered by kind, and the report that shows them."""

import json
import re
from collections import Counter
from typing import Any

import msgspec

from onboard._io.junit import JunitCase
from onboard._text.escaping import printable

_MOST_KINDS = 60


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

    Attributes:
        faults: Departures from the protocol, and damage.
        no_image: Why a run would make no image at all.
        warnings: What is allowed, but is worth a look.
        checks: A stream's faults again, by the check that found them.
    """

    facts: dict[str, str] = {}
    figures: dict[str, Any] = {}
    faults: list[str] = []
    warnings: list[str] = []
    no_image: list[str] = []
    checks: dict[str, list[str]] = {}

    def text(
        self, faults_heading: str, all_well: str, sound: str = "It is neither damaged nor malformed"
    ) -> str:
        """The last line is `all_well`, or begins with `sound` if something short of a fault was found."""
        width = max(map(len, self.facts), default=0)
        lines = [f"{name:<{width}}  {fact}" for name, fact in self.facts.items()]
        for heading, found in (
            (faults_heading, [text for text in self.faults if text not in self.no_image]),
            ("Why there would be no image", self.no_image),
            ("Worth a look", self.warnings),
        ):
            if found:
                lines += ["", f"{heading}:", *(f"- {text}" for text in found)]
        if not self.faults:
            but = "it cannot be imaged as it is" if self.no_image else "see above" if self.warnings else None
            lines += ["", f"{sound}, but {but}." if but else all_well]
        return "\n".join(map(printable, lines))

    def junit_cases(self) -> list[JunitCase]:
        """A front-end on a bench follows the protocol and yet cannot be imaged, so that case is skipped."""
        cases = [
            JunitCase(name, "failure" if found else None, "\n".join(found))
            for name, found in self.checks.items()
        ]
        reasons, warnings = "\n".join(self.no_image), "\n".join(self.warnings)
        return [*cases, JunitCase("it can be imaged", "skipped" if reasons else None, reasons, warnings)]

    def json(self) -> str:
        """It is ASCII, so that it holds nothing that a terminal would obey."""
        found = {"faults": self.faults, "no_image": self.no_image, "warnings": self.warnings}
        return json.dumps(msgspec.json.decode(msgspec.json.encode(self.figures | found)), indent=2)
