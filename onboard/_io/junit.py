"""Results as JUnit XML, which build servers show."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple
from xml.etree import ElementTree

from onboard._errors import OnboardError
from onboard._text.escaping import printable


class JunitCase(NamedTuple):
    """One that passed has no `outcome`. `message` says why it did not, and `output` has its figures."""

    name: str
    outcome: Literal["failure", "error", "skipped"] | None = None
    message: str = ""
    output: str = ""
    time_s: float = 0.0


def write_junit(path: Path, suite: str, cases: Sequence[JunitCase]) -> None:
    outcomes = [case.outcome for case in cases]
    totals = {
        "tests": str(len(cases)),
        "failures": str(outcomes.count("failure")),
        "errors": str(outcomes.count("error")),
        "skipped": str(outcomes.count("skipped")),
        "time": f"{sum(case.time_s for case in cases):.3f}",
    }
    root = ElementTree.Element("testsuites", totals)
    parent = ElementTree.SubElement(root, "testsuite", totals, name=suite)
    for case in cases:
        element = ElementTree.SubElement(
            parent, "testcase", classname=suite, name=_valid(case.name), time=f"{case.time_s:.3f}"
        )
        if case.outcome:
            message = _valid(case.message)
            ElementTree.SubElement(element, case.outcome, message=message).text = message
        if case.output:
            ElementTree.SubElement(element, "system-out").text = _valid(case.output)
    ElementTree.indent(root)
    path.parent.mkdir(parents=True, exist_ok=True)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


@contextmanager
def errors_to_junit(path: Path | None, suite: str) -> Iterator[None]:
    """If a command cannot do its checks, the file gets the cause, in place of any earlier results."""
    try:
        yield
    except OnboardError as error:
        if path:
            write_junit(path, suite, [JunitCase(suite, "error", str(error))])
        raise


def _valid(text: str) -> str:
    """ElementTree escapes markup, but passes on the characters that XML forbids."""
    lines = map(printable, text.split("\n"))
    return "\n".join(lines).replace("\ufffe", r"\ufffe").replace("\uffff", r"\uffff")
