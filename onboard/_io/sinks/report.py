"""report.html: one page that needs no other file and runs no script."""

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from html import escape
from itertools import pairwise
from typing import Any

from onboard._io.sinks.flight_statistics import History, Series

_STYLE = """
:root { color-scheme: dark; font: 15px/1.5 system-ui, sans-serif; background: #0d1117; color: #dde3ea }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; margin-bottom: 0 } h2 { font-size: 1.1rem; margin: 2.2rem 0 .6rem }
p, th { color: #9aa7b5 } img, svg { display: block; max-width: 100%; max-height: 90vh }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .6rem 0 }
th, td { padding: .2rem 1.6rem .2rem 0; text-align: left; border-bottom: 1px solid #232b36; font-weight: 400 }
pre { background: #161c25; padding: .8rem; border-radius: 6px; white-space: pre-wrap }
svg text { fill: #9aa7b5; font-size: 13px } svg line { stroke: #232b36 }
.figures { display: flex; flex-wrap: wrap; gap: .6rem 2.4rem; margin: 1.2rem 0 }
.figures b { display: block; font-size: 1.4rem; font-weight: 500; color: #dde3ea }
.figures div { color: #9aa7b5 }
"""
# Okabe and Ito's colours, which stay distinct in every kind of colour blindness.
_COLOURS = ("#56b4e9", "#e69f00", "#f0e442", "#cc79a7", "#009e73", "#d55e00", "#bbbbbb")
_WIDTH, _HEIGHT, _LEFT, _TOP, _BOTTOM = 960, 240, 56, 28, 28
_MOST_ROWS = 100


def render(summary: Mapping[str, Any], history: History, picture: bytes | None) -> str:
    sections = {
        "Notes": _notes(summary),
        "Image": _image(picture),
        "Movers": _movers(history),
        "Attitude": _attitude(history),
        "Losses": _losses(summary),
        "Latency": _latency(history),
        "Stages": _stages(summary, history),
        "Settings": _settings(summary),
    }
    body = "".join(f"<h2>{title}</h2>\n{content}\n" for title, content in sections.items() if content)
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f"<title>onboard: flight report</title><style>{_STYLE}</style>\n"
        f"<body><h1>Flight report</h1>{_headline(summary, history)}\n{body}</body></html>\n"
    )


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return "–" if value is None else escape(str(value))


def _table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    body = "".join("<tr>" + "".join(f"<td>{_text(cell)}</td>" for cell in row) + "</tr>\n" for row in rows)
    titles = "".join(f"<th>{title}</th>" for title in head)
    return f"<table><tr>{titles}</tr>\n{body}</table>" if body else ""


def _clock(t_ns: int, form: str) -> str:
    return datetime.fromtimestamp(t_ns // 10**9, UTC).strftime(form)


def _headline(summary: Mapping[str, Any], history: History) -> str:
    figures = {
        "seconds of data": summary.get("data_s"),
        "seconds taken": summary.get("wall_s"),
        "CPU seconds": summary.get("cpu_s"),
        "pulses": summary.get("pulses_received"),
        "lost": summary.get("pulses_lost"),
        "lines": summary.get("lines"),
        "mover reports": history.reports,
    }
    cells = "".join(f"<div><b>{_text(value)}</b>{name}</div>" for name, value in figures.items())
    ending = f"Back end: {_text(summary.get('backend'))}. Ended by: {_text(summary.get('ended_by'))}."
    return f'<p>{ending}</p><div class="figures">{cells}</div>'


def _notes(summary: Mapping[str, Any]) -> str:
    items = "".join(f"<li>{_text(note)}</li>" for note in summary.get("notes") or ())
    return items and f"<ul>{items}</ul>"


def _image(picture: bytes | None) -> str:
    if picture is None:
        return "<p>No image lines were made. Imaging needs pulses, a GPS fix, a ground height and flight.</p>"
    source = "data:image/png;base64," + base64.b64encode(picture).decode()
    return f'<img alt="The radar image, north up, with the movers marked" src="{source}">'


def _movers(history: History) -> str:
    if not history.movers:
        return "<p>None were found.</p>"
    strongest = sorted(history.movers.values(), key=lambda target: -target.snr_db)[:_MOST_ROWS]
    rows = [
        (
            str(target.track),
            _clock(target.t_ns, "%H:%M:%S"),
            f"{target.lat_deg:.6f}",
            f"{target.lon_deg:.6f}",
            f"{target.range_m:.0f}",
            f"{target.radial_mps:+.2f}",
            f"{target.snr_db:.0f}",
        )
        for target in sorted(strongest, key=lambda target: target.t_ns)
    ]
    which = (
        "Each track's" if len(rows) == len(history.movers) else f"Of the {len(rows)} strongest tracks, the"
    )
    head = ("track", "UTC", "latitude", "longitude", "range, m", "radial speed, m/s", "SNR, dB")
    return f"<p>{which} strongest report. A positive speed is away from the radar.</p>{_table(head, rows)}"


def _attitude(history: History) -> str:
    valid = (
        f"<p>Pitch and yaw were known in {history.valid_attitudes:,} of {history.attitudes:,} estimates.</p>"
    )
    return valid + _plot(history.angles_deg, "degrees")


def _losses(summary: Mapping[str, Any]) -> str:
    lost, refused = (
        _table((title, "count"), [row for row in (summary.get(key) or {}).items() if row[1]])
        for title, key in (
            ("pulses lost, by cause", "lost_by_cause"),
            ("refused, by cause", "refused_by_cause"),
        )
    )
    counts = _text(summary.get("pulses_lost")), _text(summary.get("messages_refused"))
    return f"<p>Pulses lost: {counts[0]}. Messages refused: {counts[1]}.</p>{lost}{refused}"


def _latency(history: History) -> str:
    if not history.latency_s:
        return "<p>Not measured: that needs a source that stamps its pulses with sent_ns.</p>"
    rows = [
        (topic, *(f"{1000 * spread.quantile(share):,.0f}" for share in (0.5, 0.99, 1.0)))
        for topic, spread in history.latency_spread_s.items()
    ]
    return (
        "<p>From the sending of a product's last pulse to the product's publication.</p>"
        + _table(("product", "median, ms", "99th percentile, ms", "most, ms"), rows)
        + _plot(history.latency_s, "seconds")
    )


def _stages(summary: Mapping[str, Any], history: History) -> str:
    stages = summary.get("stages") or {}
    rows = [
        (name, *(state.get(key) for key in ("in", "out", "lost", "cpu_s"))) for name, state in stages.items()
    ]
    return _table(("stage", "in", "out", "lost", "CPU seconds"), rows) + _plot(history.load, "load")


def _settings(summary: Mapping[str, Any]) -> str:
    command = f"<pre>{_text(summary['command'])}</pre>" if summary.get("command") else ""
    version = f"<p>onboard {_text(summary['version'])}</p>" if summary.get("version") else ""
    rows = [
        (name, None if value is None else str(value))
        for name, value in (summary.get("settings") or {}).items()
    ]
    return version + command + _table(("setting", "value"), rows)


def _ticks(low: float, high: float, most: int) -> list[float]:
    decade = 10 ** math.floor(math.log10((high - low) / most))
    step = decade * next(factor for factor in (1, 2, 5, 10, 20) if (high - low) / (factor * decade) <= most)
    return [step * k for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _plot(all_series: Mapping[str, Series], unit: str) -> str:
    """Each series against data time, as the band between its least and greatest, broken where it has none."""
    curves = {
        name: [((index + 0.5) * series.width_ns / 1e9, *span) for index, span in sorted(series.bins.items())]
        for name, series in all_series.items()
        if series.bins
    }
    points = [point for curve in curves.values() for point in curve]
    if not points:
        return ""
    start_s = min(point[0] for point in points)
    span_s = max(max(point[0] for point in points) - start_s, 1.0)
    low, high = min(0, *(point[1] for point in points)), max(0, *(point[2] for point in points))
    high += max(high - low, 1e-3) * 0.05

    def x(t_s: float) -> float:
        return round(_LEFT + (t_s - start_s) / span_s * (_WIDTH - _LEFT - 20), 1)

    def y(value: float) -> float:
        return round(_TOP + (high - value) / (high - low) * (_HEIGHT - _TOP - _BOTTOM), 1)

    since = _clock(round(start_s * 1e9), "%Y-%m-%d %H:%M:%S")
    parts = [f'<text x="0" y="14">{unit}, against seconds from {since} UTC</text>']
    for value in _ticks(low, high, 6):
        parts.append(f'<line x1="{_LEFT}" x2="{_WIDTH - 20}" y1="{y(value)}" y2="{y(value)}"/>')
        parts.append(f'<text x="{_LEFT - 8}" y="{y(value) + 4}" text-anchor="end">{value:g}</text>')
    for t_s in _ticks(0, span_s, 10):
        parts.append(f'<text x="{x(start_s + t_s)}" y="{_HEIGHT - 8}" text-anchor="middle">{t_s:g}</text>')
    for number, (name, curve) in enumerate(curves.items()):
        colour, path = _COLOURS[number % len(_COLOURS)], ""
        for run in _runs(curve):
            outline = [(t_s, most) for t_s, _, most in run] + [
                (t_s, least) for t_s, least, _ in reversed(run)
            ]
            path += "M" + " ".join(f"{x(t_s)},{y(value)}" for t_s, value in outline) + "Z"
        stroke = f'stroke="{colour}" stroke-width="1.5" stroke-linejoin="round" stroke-linecap="round"'
        parts.append(f'<path d="{path}" fill="{colour}" fill-opacity=".4" {stroke}/>')
        left = _WIDTH - 82 * (len(curves) - number)
        parts.append(f'<text x="{left}" y="14" style="fill:{colour}">{escape(name)}</text>')
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{unit}">{"".join(parts)}</svg>'


def _runs(curve: list[tuple[float, float, float]]) -> list[list[tuple[float, float, float]]]:
    """The curve, cut where its points are much further apart than usual."""
    steps_s = [later[0] - earlier[0] for earlier, later in pairwise(curve)]
    longest_s = 4 * sorted(steps_s)[len(steps_s) // 2] if steps_s else 0
    runs = [curve[:1]]
    for point, step_s in zip(curve[1:], steps_s, strict=True):
        if step_s > longest_s:
            runs.append([])
        runs[-1].append(point)
    return runs
