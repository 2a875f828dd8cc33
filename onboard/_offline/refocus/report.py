"""What `onboard refocus` says of its work: the error as a table and a plot, and the report."""

from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from onboard._io.pages import load_page, plot_png
from onboard._json import to_json
from onboard._offline.refocus.job import RefocusResult

_UNITS = {"m": "m", "mps": "m/s", "mps2": "m/s²", "rad": "rad", "s": "s"}


def verdict(outcome: RefocusResult) -> str:
    if not outcome.found:
        return "Found nothing to correct: the image after is the image before."
    before, after = (float(outcome.figures[f"contrast_{when}"]) for when in ("before", "after"))
    change = f"went from {before:.4g} to {after:.4g}"
    if after < before:
        return f"Found an error and removed it, but the contrast {change}: compare the two images."
    return f"Found an error and removed it. The contrast {change}."


def write(out: Path, outcome: RefocusResult, facts: dict[str, Any]) -> dict[str, Any]:
    """Write error.csv, error.png, report.html and, last, report.json. Returns the content of that."""
    table = np.column_stack(list(outcome.error.values()))
    np.savetxt(out / "error.csv", table, "%.9g", ",", header=",".join(outcome.error), comments="")
    units = list(dict.fromkeys(name.rpartition("_")[2] for name in list(outcome.error)[1:]))
    plot = plot_png(partial(_plot, outcome.error, units), (10, 1 + 2.2 * len(units)))
    (out / "error.png").write_bytes(plot)
    content = {"found": outcome.found, "verdict": verdict(outcome), **outcome.figures, **facts}
    figures = [item for item in content.items() if item[0] not in ("verdict", "notes", "settings")]
    page = load_page("_offline/refocus/report.html.jinja").render(content, figures=figures)
    (out / "report.html").write_text(page, encoding="utf-8")
    (out / "report.json").write_bytes(msgspec.json.format(to_json(content), indent=2) + b"\n")
    return content


def _plot(error: dict[str, np.ndarray], units: list[str], canvas: Any) -> None:
    """A panel for each unit."""
    abscissa, *names = error
    panels = canvas.subplots(len(units), sharex=True, squeeze=False)[:, 0]
    for name in names:
        label, _, unit = name.rpartition("_")
        panels[units.index(unit)].plot(error[abscissa], error[name], linewidth=1, label=label)
    for panel, unit in zip(panels, units, strict=True):
        panel.set(ylabel=_UNITS.get(unit, unit))
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
    panels[0].set(title="The estimated error: true less navigated")
    panels[-1].set(xlabel="time, s" if abscissa == "t_s" else abscissa)
