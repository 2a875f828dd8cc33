"""report.html: one page that needs no other file.

Its plots are SVG paths, made here, since importing Matplotlib would delay the end of every run.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import cycle, pairwise
from typing import Any

from onboard._io.disk import write_whole
from onboard._io.pages import load_page
from onboard._io.sinks.flight_statistics import FlightStatistics, Series
from onboard._io.sinks.image_files import PICTURE
from onboard._io.sinks.sink import Sink

_PAGE = load_page("_io/sinks/report.html.jinja")  # compiled before the run, and not at its end
# Okabe and Ito's colours, which stay distinct in every kind of colour blindness.
_COLOURS = ("#56b4e9", "#e69f00", "#f0e442", "#cc79a7", "#009e73", "#d55e00", "#0072b2", "#bbbbbb")
_MOST_MOVERS = 100
_ENDINGS = {
    "end": "the end of the flight",
    "interrupt": "Ctrl-C",
    "terminate": "SIGTERM",
    "hangup": "SIGHUP",
    "idle_timeout": "--idle-timeout",
}
_TOTALS = {
    "seconds of data": "data_s",
    "seconds taken": "wall_s",
    "CPU seconds": "cpu_s",
    "pulses": "pulses_received",
    "lost": "pulses_lost",
    "lines": "lines",
    "MB at most": "peak_memory_mb",
}
_LATENCY_PARTS = {
    "earlier": ("awaiting fixes, and in earlier stages", "#6b7785"),
    "queue": ("in its queue", _COLOURS[1]),
    "work": ("at work", _COLOURS[0]),
}
_Band = list[tuple[float, float, float]]  # seconds, and the least and the greatest value then


class ReportSink(Sink):
    names = ("report.html",)
    reserve_bytes = 128 << 10

    def close(self, summary: dict[str, Any]) -> None:
        picture = path.read_bytes() if (path := self.out / PICTURE).exists() else None
        write_whole(self.path, _render(summary, self.flight, picture).encode())


def _render(summary: Mapping[str, Any], flight: FlightStatistics, picture: bytes | None) -> str:
    """`picture` is a PNG. What the summary lacks is shown as a dash, or left out."""
    summary = defaultdict(lambda: None, summary)

    def entries(key: str) -> Any:
        return (summary[key] or {}).items()

    return _PAGE.render(
        summary=summary,
        flight=flight,
        picture=picture,
        totals={name: summary[key] for name, key in _TOTALS.items()} | {"mover reports": flight.reports},
        ended_by=_ENDINGS.get(summary["ended_by"], summary["ended_by"]),
        alerts=list(map(_alert_row, sorted(summary["alerts"] or (), key=lambda each: each["from_ns"] or 0))),
        restarts=[
            (each["worker"], _precise_clock(each.get("gap_from_ns")), each["gap_s"], each["cause"])
            for each in summary["restarts"] or ()
        ],
        movers=_mover_rows(flight),
        lost=[row for row in entries("lost_by_cause") if row[1]],
        refused=[row for row in entries("refused_by_cause") if row[1]],
        latencies=[
            (topic, *(round(1000 * histogram.quantile(share)) for share in (0.5, 0.99, 1.0)))
            for topic, histogram in flight.latency_histogram_s.items()
        ],
        stages=[(name, *map(state.get, ("in", "out", "lost", "cpu_s"))) for name, state in entries("stages")],
        settings=[(name, None if value is None else str(value)) for name, value in entries("settings")],
        attitude_plot=_plot(flight.angles_deg, "degrees"),
        latency_plot=_plot(flight.latency_s, "seconds"),
        latency_bars=_latency_bars(summary["stage_latency_s"]),
        load_plot=_plot(flight.load, "load"),
    )


def _clock(t_ns: int, form: str = "%H:%M:%S") -> str:
    return datetime.fromtimestamp(t_ns // 10**9, UTC).strftime(form)


def _precise_clock(t_ns: int | None) -> str | None:
    """A time is 0 if no pulse had come by then."""
    return f"{_clock(t_ns)}.{t_ns // 10**8 % 10}" if t_ns else None


def _alert_row(alert: Mapping[str, Any]) -> tuple[Any, ...]:
    span = map(_precise_clock, (alert["from_ns"], alert["to_ns"]))
    return *span, alert["count"], alert["source"], alert["cause"], alert["cure"]


def _mover_rows(flight: FlightStatistics) -> list[tuple[str, ...]]:
    strongest = sorted(flight.movers.values(), key=lambda target: -target.snr_db)[:_MOST_MOVERS]
    return [
        (
            str(target.track),
            _clock(target.t_ns),
            *(
                f"≈{each:.3f}" if target.coasting else f"{each:.6f}"
                for each in (target.lat_deg, target.lon_deg)
            ),
            f"{target.range_m:.0f}",
            f"{target.radial_mps:+.2f}",
            f"{target.snr_db:.0f}",
            "placed without GPS" if target.coasting else "",
        )
        for target in sorted(strongest, key=lambda target: target.t_ns)
    ]


def _ticks(low: float, high: float, most: int) -> list[float]:
    decade = 10 ** math.floor(math.log10((high - low) / most))
    step = decade * next(factor for factor in (1, 2, 5, 10, 20) if (high - low) / (factor * decade) <= most)
    return [step * k for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _plot(all_series: Mapping[str, Series], unit: str) -> dict[str, Any] | None:
    """Each series against data time, as the band between its least and greatest, broken where it has none.

    Places are in percent of the area within the axes, which takes the window's width.
    """
    bands = {
        name: [((index + 0.5) * series.width_ns / 1e9, *span) for index, span in sorted(series.bins.items())]
        for name, series in all_series.items()
        if series.bins
    }
    if not bands:
        return None
    times_s, lows, highs = zip(*(point for band in bands.values() for point in band), strict=True)
    start_s, span_s = min(times_s), max(max(times_s) - min(times_s), 1.0)
    low, high = min(0, *lows), max(0, *highs)
    high += max(high - low, 1e-3) * 0.05

    def x(t_s: float) -> float:
        return round((t_s - start_s) / span_s * 100, 2)

    def y(value: float) -> float:
        return round((high - value) / (high - low) * 100, 1)

    def outline(piece: _Band) -> str:
        upper = [f"{x(t_s)},{y(greatest)}" for t_s, _, greatest in piece]
        lower = [f"{x(t_s)},{y(least)}" for t_s, least, _ in reversed(piece)]
        return f"M{' '.join(upper + lower)}Z"

    return {
        "title": f"{unit}, against seconds from {_clock(round(start_s * 1e9), '%Y-%m-%d %H:%M:%S')} UTC",
        "x_ticks": [(x(start_s + t_s), f"{t_s:g}") for t_s in _ticks(0, span_s, 7)],
        "y_ticks": [(y(value), f"{value:g}") for value in _ticks(low, high, 6)],
        "bands": [
            (name, colour, "".join(map(outline, _pieces(band))))
            for (name, band), colour in zip(bands.items(), cycle(_COLOURS))
        ],
    }


def _latency_bars(stages_s: Mapping[str, Mapping[str, float]] | None) -> dict[str, Any] | None:
    """A bar for each stage, made of the mean parts of its latency."""
    if not stages_s:
        return None
    longest_ms = max(1000 * sum(each[part] for part in _LATENCY_PARTS) for each in stages_s.values()) or 1.0
    bars = []
    for stage, figures_s in stages_s.items():
        parts_ms = [1000 * figures_s[part] for part in _LATENCY_PARTS]
        widths = [round(each / longest_ms * 100, 2) for each in parts_ms]
        bars.append((stage, widths, *(round(each, 1) for each in (*parts_ms, 1000 * figures_s["p99"]))))
    return {"parts": list(_LATENCY_PARTS.values()), "bars": bars}


def _pieces(band: _Band) -> list[_Band]:
    """The band, cut where its points are much further apart than usual."""
    steps_s = [later[0] - earlier[0] for earlier, later in pairwise(band)]
    longest_s = 4 * sorted(steps_s)[len(steps_s) // 2] if steps_s else 0
    cuts = [index for index, step_s in enumerate(steps_s, start=1) if step_s > longest_s]
    return [band[start:stop] for start, stop in pairwise([0, *cuts, len(band)])]
