"""The qualification's two files: a page that needs nothing else, and the same figures as JSON."""

import json
import math
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from onboard import OnboardError, __version__
from onboard._io.junit import JunitCase
from onboard._io.lock import PathLock
from onboard._io.pages import load_page
from onboard._kernels.choice import choose
from onboard._qualification.folder import make_writable
from onboard._qualification.row import QualificationRow
from onboard._qualification.run import RowResult, deciding
from onboard._qualification.trial import QualificationOptions

HTML, JSON = "qualification.html", "qualification.json"
_FORMAT_VERSION = 1


def claim(out: Path) -> PathLock:
    """Make the folder and lock it, unless it is in use, holds an earlier report or cannot be written."""
    make_writable("--out", out)
    lock = PathLock(out)
    if found := next((name for name in (HTML, JSON, "flights") if (out / name).exists()), None):
        lock.release()
        raise OnboardError(f"{out} holds an earlier report ({found}); give a new folder as --out")
    return lock


def lines(result: RowResult) -> str:
    """A result, for the terminal."""
    verdict = result.verdict.replace("fails", "FAILS") + " with realistic navigation" * result.realistic
    text = f"{result.key}: {verdict} ({result.problem or f'{result.wall_s:.0f} s'})"
    for figure in result.figures:
        missed = "" if figure.holds else "missed"
        text += f"\n    {figure.name:52} {figure.shown:>12}   {figure.wanted:16}{missed}".rstrip()
    return text


def junit_case(
    row: QualificationRow, results: Iterable[RowResult], seed: int | None, realistic: bool
) -> JunitCase:
    """A row's verdict, from those of a seed's results that are its own. It has none after an interruption."""
    name = row.key if seed is None else f"{row.key}, seed {seed}"
    own = [each for each in results if each.key == row.key]
    if not (judged := deciding([row], own, realistic).get(row.key)):
        return JunitCase(name, "error", "the run ended before this row")
    missed = (
        f"{each.name} is {each.shown}, and must be {each.wanted}" for each in judged.figures if not each.holds
    )
    return JunitCase(
        name,
        "skipped" if judged.skipped else "failure" if judged.verdict == "fails" else None,
        judged.problem or "; ".join(missed),
        "\n".join(map(lines, own)),
        sum(each.wall_s for each in own),
    )


def write(
    out: Path,
    rows: Sequence[QualificationRow],
    results: Sequence[RowResult],
    options: QualificationOptions,
    command: str,
    realistic: bool,
) -> list[Path]:
    """Write both files, for the rows that have a result. `realistic` says which column is judged."""
    found = {(result.key, result.realistic): result for result in results}
    done = [
        (row, found[row.key, False], found.get((row.key, True))) for row in rows if (row.key, False) in found
    ]
    verdicts = {key: each.verdict for key, each in deciding(rows, results, realistic).items()}
    record = {
        "version": _FORMAT_VERSION,
        "onboard": __version__,
        "command": command,
        "machine": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "backend": choose("auto")[0].name,
        "seed": options.seed,
        "quick": options.quick,
        "judge": "realistic" if realistic else "perfect",
        "failed": [key for key, verdict in verdicts.items() if verdict == "fails"],
        "unfinished": [row.key for row in rows if row.key not in verdicts],
        "rows": [
            {"key": row.key, "title": row.title, "paper": row.paper, "method": row.method}
            | {"perfect": _record(perfect), "realistic": noisy and _record(noisy)}
            for row, perfect, noisy in done
        ],
    }
    (out / JSON).write_text(json.dumps(record, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    page, held = load_page("_qualification/report.html.jinja"), list(verdicts.values()).count("holds")
    (out / HTML).write_text(
        page.render(record=record, rows=done, held=held, total=len(rows)), encoding="utf-8"
    )
    return [out / HTML, out / JSON]


def _record(result: RowResult) -> dict[str, Any]:
    figures = [
        vars(each) | {"value": float(each.value) if math.isfinite(each.value) else None, "holds": each.holds}
        for each in result.figures
    ]
    wall_s = round(result.wall_s, 1)
    return {"verdict": result.verdict, "problem": result.problem, "wall_s": wall_s, "figures": figures}
