"""The parts of the benchmark, and the running of them."""

import signal
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from onboard import OnboardError
from onboard._benchmark import (
    backprojection,
    costs,
    drone,
    ending,
    growth,
    kernels,
    live,
    release,
    report,
    scaling,
    strip,
    throughput,
)
from onboard._benchmark.figures import PartResult
from onboard._benchmark.workloads import BenchmarkSetup
from onboard._io.lock import PathLock
from onboard._kernels import choice
from onboard._qualification.folder import make_writable

Part = Callable[[BenchmarkSetup], PartResult]
PARTS: dict[str, Part] = {
    "chain": throughput.chain,
    "latency": live.latency,
    "autofocus": live.autofocus,
    "rate": live.rate,
    "horn": throughput.horn,
    "x-band": throughput.x_band,
    "fine": throughput.fine,
    "drone": drone.drone,
    "receivers": throughput.receivers,
    "scaling": scaling.scaling,
    "growth": growth.growth,
    "costs": costs.costs,
    "ending": ending.ending,
    "kernels": kernels.kernels,
    "backprojection": backprojection.backprojection,
    "strip": strip.strip,
    "fine-strip": strip.fine_strip,
    "release": release.release,
    "soak": growth.soak,
}
ONLY_IF_NAMED = ("release", "soak")


def choose(names: Sequence[str]) -> dict[str, Part]:
    """The parts named, in their own order, or else the usual ones."""
    if unknown := [name for name in names if name not in PARTS]:
        raise OnboardError(f"there is no part {unknown[0]!r}; the parts are {', '.join(PARTS)}")
    wanted = names or PARTS.keys() - set(ONLY_IF_NAMED)
    return {name: part for name, part in PARTS.items() if name in wanted}


def run(
    parts: dict[str, Part],
    out: Path,
    echoes: Path | None,
    backend: str,
    threads: int,
    quick: bool,
    against: Path | None = None,
) -> tuple[report.BenchmarkReport, list[str]]:
    """Print each part's table, and keep the files in `out` up to date. Also gives the parts that failed."""
    chosen, _ = choice.choose(backend)
    if (out / report.JSON).exists():
        raise OnboardError(f"{out} holds an earlier benchmark; give a new folder as --out")
    for flag, folder in (("--out", out), ("--echoes", echoes)):
        if folder:
            make_writable(flag, folder)
    record = report.begin(chosen.name, choice.device() if chosen.name == "gpu" else None, threads, quick)
    print(report.heading(record), flush=True)
    failed = []
    with ExitStack() as stack:
        stack.callback(PathLock(out).release)
        # So that gigabytes of echoes are deleted, and the processor is ended.
        stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, lambda *_: sys.exit(143)))
        echoes = echoes or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="onboard-")))
        setup = BenchmarkSetup(echoes, chosen, threads, quick, against)
        for name, part in parts.items():
            try:
                findings = part(setup)
            except OnboardError as error:
                findings = PartResult(problem=str(error))
                failed.append(name)
            record.parts[name] = findings
            print(f"\n{report.part_table(name, findings)}", flush=True)
            report.write(record, out)
            if findings.plot:
                report.draw(findings.plot, out / f"{name}.png")
    return record, failed
