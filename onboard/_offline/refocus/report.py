"""What `onboard refocus` says of its work: the error as a table and a plot, and the report."""

from html import escape
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from onboard._io.sinks.record_files import to_json
from onboard._offline.refocus.job import Outcome

_STYLE = """
:root { color-scheme: dark; font: 15px/1.5 system-ui, sans-serif; background: #0d1117; color: #dde3ea }
body { max-width: 80rem; margin: 2rem auto; padding: 0 1rem } img { max-width: 100% }
.pair { display: flex; gap: 1rem } figure { margin: 1rem 0; flex: 1 } figcaption, th { color: #9aa7b5 }
th, td { padding: .1rem 1.6rem .1rem 0; text-align: left; font-weight: 400 }
"""
_UNITS = {"m": "m", "mps": "m/s", "mps2": "m/s²", "rad": "rad", "s": "s"}


def verdict(outcome: Outcome) -> str:
    if not outcome.found:
        return "Found nothing to correct: the image after is the image before."
    before, after = (float(outcome.figures[f"contrast_{when}"]) for when in ("before", "after"))
    change = f"went from {before:.4g} to {after:.4g}"
    if after < before:
        return f"Found an error and removed it, but the contrast {change}: compare the two images."
    return f"Found an error and removed it. The contrast {change}."


def write(out: Path, outcome: Outcome, facts: dict[str, Any]) -> dict[str, Any]:
    """Write error.csv, error.png, report.html and, last, report.json. Returns the content of that."""
    table = np.column_stack(list(outcome.error.values()))
    np.savetxt(out / "error.csv", table, "%.9g", ",", header=",".join(outcome.error), comments="")
    _plot(outcome.error, out / "error.png")
    content = {"found": outcome.found, "verdict": verdict(outcome), **outcome.figures, **facts}
    content["notes"] = list(dict.fromkeys([*facts["notes"], *outcome.notes]))
    (out / "report.html").write_text(_page(content), encoding="utf-8")
    (out / "report.json").write_bytes(msgspec.json.format(to_json(content), indent=2) + b"\n")
    return content


def _plot(error: dict[str, np.ndarray], path: Path) -> None:
    """A panel for each unit."""
    import matplotlib.figure

    abscissa, *names = error
    units = list(dict.fromkeys(name.rpartition("_")[2] for name in names))
    canvas = matplotlib.figure.Figure(figsize=(10, 1 + 2.2 * len(units)), layout="constrained")
    panels = canvas.subplots(len(units), sharex=True, squeeze=False)[:, 0]
    for name in names:
        label, _, unit = name.rpartition("_")
        panels[units.index(unit)].plot(error[abscissa], error[name], linewidth=1, label=label)
    for panel, unit in zip(panels, units, strict=True):
        panel.set(ylabel=_UNITS.get(unit, unit))
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
    panels[0].set(title="The estimated error: true less navigated")
    panels[-1].set(xlabel="time, s" if abscissa == "t_s" else abscissa)
    canvas.savefig(path, dpi=100)


def _page(content: dict[str, Any]) -> str:
    rows = "".join(
        f"<tr><th>{key}</th><td>{f'{value:.4g}' if isinstance(value, float) else escape(str(value))}</td>"
        "</tr>"
        for key, value in content.items()
        if key not in ("verdict", "notes", "settings")
    )
    pair = "".join(
        f'<figure><a href="{name}.png"><img src="{name}.png" alt="The image {name} autofocus"></a>'
        f"<figcaption>{name.title()}</figcaption></figure>"
        for name in ("before", "after")
    )
    notes = "".join(f"<li>{escape(note)}</li>" for note in content["notes"])
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><link rel="icon" href="data:,">'
        f"<title>onboard: autofocus</title><style>{_STYLE}</style>\n<body><h1>Autofocus</h1>"
        f'<p>{content["verdict"]}</p><ul>{notes}</ul><div class="pair">{pair}</div>\n'
        f'<img src="error.png" alt="The estimated error"><table>{rows}</table></body></html>\n'
    )
