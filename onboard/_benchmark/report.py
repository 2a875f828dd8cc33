"""The benchmark's record: its JSON file, its tables and its plots."""

import math
import platform
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import msgspec
import psutil
from msgspec import Struct

from onboard import OnboardError, __version__
from onboard._benchmark.figures import BenchmarkFigure, PartResult, Plot, change
from onboard._io.pages import plot_png
from onboard._machine import cores, cpu_name
from onboard._text.decoding import read_text

JSON, TABLES = "bench.json", "bench.md"
_FORMAT_VERSION = 1
_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "pyzmq", "fastsar", "cupy-cuda12x", "cupy-cuda13x")


class BenchmarkReport(Struct, kw_only=True):
    """What bench.json holds. `load` is the system's load average as the run began."""

    format_version: int
    began: str
    quick: bool
    threads: int
    backend: str
    load: float
    machine: dict[str, str]
    versions: dict[str, str]
    parts: dict[str, PartResult]


def begin(backend: str, device: str | None, threads: int, quick: bool) -> BenchmarkReport:
    """A report with no parts yet."""
    from llvmlite import binding

    machine = {
        "processor": f"{cpu_name()} ({binding.get_host_cpu_name()})",
        "cores": str(cores()),
        "memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
    }
    versions = {"onboard": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return BenchmarkReport(
        format_version=_FORMAT_VERSION,
        began=time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        quick=quick,
        threads=threads,
        backend=backend,
        load=round(psutil.getloadavg()[0], 2),
        machine=machine | ({"device": device} if device else {}),
        versions=versions,
        parts={},
    )


def read(path: Path) -> BenchmarkReport:
    """A bench.json, or that in a folder."""
    path = path / JSON if path.is_dir() else path
    try:
        fields = msgspec.json.decode(read_text(path), type=dict)
        if isinstance(version := fields.get("format_version"), int) and version > _FORMAT_VERSION:
            raise OnboardError(f"{path} is of format {version}: upgrade onboard to read it")
        return msgspec.convert(fields, BenchmarkReport)
    except msgspec.DecodeError as error:
        raise OnboardError(f"{path} is not a {JSON} that `onboard bench` wrote: {error}") from None


def write(report: BenchmarkReport, out: Path) -> None:
    (out / JSON).write_bytes(msgspec.json.format(msgspec.json.encode(report), indent=1) + b"\n")
    sections = [heading(report), *(part_table(*part) for part in report.parts.items()), target_table(report)]
    (out / TABLES).write_text("\n\n".join(filter(None, sections)) + "\n", encoding="utf-8")


def draw(plot: Plot, path: Path) -> None:
    def curves(canvas: Any) -> None:
        panel = canvas.subplots()
        for curve in plot.curves:
            panel.plot(curve.x, curve.y, "-" if plot.joined else ".", label=curve.label)
        panel.set(xlabel=plot.x_label, ylabel=plot.y_label, title=path.stem)
        panel.set_ylim(bottom=min(panel.get_ylim()[0], 0))
        panel.grid(alpha=0.3)
        canvas.legend(loc="outside right upper")

    path.write_bytes(plot_png(curves, (9, 4)))


def heading(report: BenchmarkReport) -> str:
    machine = ", ".join(f"{name} {value}" for name, value in report.machine.items())
    versions = ", ".join(f"{name} {version}" for name, version in report.versions.items())
    lines = [
        f"Machine: {machine}; load {report.load:g}.",
        f"Versions: {versions}.",
        f"Back end: {report.backend}.",
    ]
    if report.quick:
        lines.append("This is a quick run on shrunken workloads: its figures say nothing of the targets.")
    return "\n".join(lines)


def part_table(name: str, findings: PartResult) -> str:
    rows = [[each.name, _shown(each.value, each.unit), _spread(each)] for each in findings.figures]
    table = [_table([name, "measured", "least to most"], rows)] if rows else []
    facts = findings.facts | ({name: findings.problem} if findings.problem else {})
    return "\n\n".join(filter(None, [*table, "\n".join(f"{key}: {text}" for key, text in facts.items())]))


def target_table(report: BenchmarkReport) -> str:
    rows = [
        [
            each.name,
            f"{'≥' if each.better == 'higher' else '≤'} {_shown(each.target, each.unit)}",
            _shown(each.value, each.unit),
            "met" if each.met else "missed",
        ]
        for findings in report.parts.values()
        for each in findings.figures
        if each.target is not None
    ]
    return _table(["work", "target", "measured", ""], rows) if rows and not report.quick else ""


def comparison(old: BenchmarkReport, new: BenchmarkReport) -> str:
    """What has changed beyond the noise, and what makes the two hard to compare."""
    before = {(part, each.name): each for part, findings in old.parts.items() for each in findings.figures}
    pairs = [
        (part, before[part, each.name], each)
        for part, findings in new.parts.items()
        for each in findings.figures
        if (part, each.name) in before
    ]
    rows = [
        [part, now.name, _shown(then.value, then.unit), _shown(now.value, now.unit), verdict]
        for part, then, now in pairs
        if (verdict := change(then, now))
    ]
    count = f"Since {old.began}, {len(rows)} of {len(pairs)} figures in common changed beyond the noise."
    table = [_table(["part", "figure", "before", "now", ""], rows)] if rows else []
    return "\n\n".join(["\n".join([count, *_differences(old, new)]), *table])


def _differences(old: BenchmarkReport, new: BenchmarkReport) -> Iterator[str]:
    before, now = (
        each.machine
        | each.versions
        | {"back end": each.backend, "--threads": each.threads, "--quick": each.quick}
        for each in (old, new)
    )
    for name in now | before:
        if before.get(name) != now.get(name):
            yield f"They differ in {name}: {before.get(name, 'none')} before, {now.get(name, 'none')} now."


def _shown(value: float, unit: str) -> str:
    if math.isnan(value):
        return "nothing"
    number = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{number.replace('-', '−', value < 0)} {unit}".strip()


def _spread(each: BenchmarkFigure) -> str:
    return " to ".join(_shown(end(each.samples), "") for end in (min, max)) if len(each.samples) > 1 else ""


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Markdown that also reads well as it is."""
    widths = [max(3, *map(len, column)) for column in zip(head, *rows, strict=True)]
    lines = [head, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
