"""The qualification's two files: a page that needs nothing else, and the same figures as JSON."""

import base64
import json
import math
import platform
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

from onboard import OnboardError, __version__
from onboard._kernels.choice import choose
from onboard._qualification.folder import make_writable
from onboard._qualification.row import Row
from onboard._qualification.run import Result
from onboard._qualification.trial import Plan

HTML, JSON = "qualification.html", "qualification.json"
_FORMAT_VERSION = 1
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530 }
body { max-width: 76rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100% } code { background: #eef1f4; padding: .1em .3em }
th, td { text-align: left; vertical-align: top; padding: .25rem .6rem }
tbody { border-top: 1px solid #c9d1d9 } td.value { white-space: nowrap }
.holds { color: #17693a } .fails { color: #b3261e; font-weight: 600 } .short { color: #8a5a00 }
.plots { display: flex; flex-wrap: wrap; gap: 1rem } figure { margin: 0; flex: 1 1 30rem; max-width: 50rem }
img { width: 100% } figcaption { color: #57606a } h2 { margin-top: 2.2rem; font-size: 1.15rem }
"""
_PREFACE = """Each row is flown by the simulator, in a process of its own, through the real stages.
Unless it says otherwise it uses the Ku radar at 50 m/s and 2000 m over ground of σ⁰ −15 dB.
The verdict is that with perfect navigation and known roll. The realistic column is what a user gets from
a GPS good to 1.5 m and 0.02 m/s and an altimeter good to 5 m, with roll unknown; it decides nothing."""

_Results = dict[tuple[str, bool], Result]


def claim(out: Path) -> None:
    """Make the folder, unless it holds an earlier report or cannot be written."""
    make_writable("--out", out)
    if found := next((name for name in (HTML, JSON, "flights") if (out / name).exists()), None):
        raise OnboardError(f"{out} holds an earlier report ({found}); give a new folder as --out")


def lines(result: Result) -> str:
    """A result, for the terminal."""
    verdict = "realistic navigation" if result.realistic else result.verdict.replace("fails", "FAILS")
    text = f"{result.key}: {verdict} ({result.problem or f'{result.wall_s:.0f} s'})"
    for figure in result.figures:
        line = (
            f"    {figure.name:52} {figure.shown:>12}   {figure.wanted:16}{'' if figure.holds else 'missed'}"
        )
        text += "\n" + line.rstrip()
    return text


def write(out: Path, rows: Sequence[Row], results: Sequence[Result], plan: Plan, command: str) -> list[Path]:
    """Write both files, for the rows that have a result."""
    found = {(result.key, result.realistic): result for result in results}
    done = [row for row in rows if (row.key, False) in found]
    failed = [row.key for row in done if found[row.key, False].verdict == "fails"]
    record = {
        "version": _FORMAT_VERSION,
        "onboard": __version__,
        "command": command,
        "machine": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "backend": choose("auto")[0].name,
        "seed": plan.seed,
        "quick": plan.quick,
        "failed": failed,
        "unfinished": [row.key for row in rows if row not in done],
        "rows": [_row_record(row, found) for row in done],
    }
    (out / JSON).write_text(json.dumps(record, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    (out / HTML).write_text(_page(record, done, found), encoding="utf-8")
    return [out / HTML, out / JSON]


def _row_record(row: Row, found: _Results) -> dict[str, Any]:
    record: dict[str, Any] = {"key": row.key, "title": row.title, "paper": row.paper, "method": row.method}
    for column, realistic in (("perfect", False), ("realistic", True)):
        result = found.get((row.key, realistic))
        record[column] = result and {
            "verdict": result.verdict,
            "problem": result.problem,
            "wall_s": round(result.wall_s, 1),
            "figures": [
                vars(figure)
                | {
                    "value": float(figure.value) if math.isfinite(figure.value) else None,
                    "holds": figure.holds,
                }
                for figure in result.figures
            ],
        }
    return record


def _page(record: dict[str, Any], rows: Sequence[Row], found: _Results) -> str:
    held = sum(found[row.key, False].verdict == "holds" for row in rows)
    headline = f"{held} of {len(rows) + len(record['unfinished'])} rows hold."
    for label, keys in (("Failed", record["failed"]), ("Interrupted before", record["unfinished"])):
        headline += f" {label}: {', '.join(keys)}." if keys else ""
    columns = ("Row", "Paper", "Figure", "Required", "Ours", "Realistic", "Verdict")
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>onboard qualification</title><style>{_STYLE}</style>
<h1>Qualification of onboard {escape(record["onboard"])}</h1>
<p class="{"fails" if record["failed"] or record["unfinished"] else "holds"}">{escape(headline)}</p>
<p><code>{escape(record["command"])}</code> on {escape(record["machine"])},
back end {record["backend"]}</p>
<p>{_PREFACE}</p>
<table><thead><tr>{"".join(f"<th>{name}</th>" for name in columns)}</tr></thead>
{"".join(_lines(row, found[row.key, False], found.get((row.key, True))) for row in rows)}</table>
{"".join(_section(row, found) for row in rows)}
</html>
"""


def _lines(row: Row, perfect: Result, realistic: Result | None) -> str:
    others = {figure.name: figure for figure in realistic.figures} if realistic else {}
    lines = []
    for figure in perfect.figures:
        other = others.get(figure.name)
        lines.append(
            f'<td>{escape(figure.name)}</td><td class="value">{escape(figure.wanted)}</td>'
            f'<td class="value {"" if figure.holds else "fails"}">{escape(figure.shown)}</td>'
            f'<td class="value {"short" if other and not other.holds else ""}">'
            f"{escape(other.shown) if other else 'see below' if realistic else '–'}</td>"
        )
    lines = lines or [f'<td colspan="4">{escape(perfect.problem or "")}</td>']
    span = f'rowspan="{len(lines)}"'
    lines[0] = (
        f'<th {span}><a href="#{row.key}">{escape(row.title)}</a></th><td {span}>{escape(row.paper)}</td>'
        f'{lines[0]}<td {span} class="{perfect.verdict}">{perfect.verdict}</td>'
    )
    return f"<tbody>{''.join(f'<tr>{line}</tr>' for line in lines)}</tbody>\n"


def _section(row: Row, found: _Results) -> str:
    plots = ""
    for caption, realistic in (("Perfect navigation", False), ("Realistic navigation", True)):
        result = found.get((row.key, realistic))
        if result and result.plot_png:
            source = "data:image/png;base64," + base64.b64encode(result.plot_png).decode()
            plots += f'<figure><img alt="{escape(row.title)}" src="{source}">'
            plots += f"<figcaption>{caption if row.simulated else ''}</figcaption></figure>"
        elif result and row.simulated:
            plots += f"<p>{caption}: {escape(result.problem or '')}</p>"
    return (
        f'<h2 id="{row.key}">{escape(row.title)} <code>{row.key}</code></h2>'
        f'<p>{escape(row.method)}</p><div class="plots">{plots}</div>\n'
    )
