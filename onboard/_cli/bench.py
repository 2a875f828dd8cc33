import time
from pathlib import Path
from typing import Annotated

import typer

from onboard import OnboardError
from onboard._cli.options import BackendName, split_commas


def command(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the JSON, tables and plots; a new one if unset.")
    ] = None,
    part: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run only this part. Repeat it, or use commas.")
    ] = None,
    list_parts: Annotated[bool, typer.Option("--list", help="Name the parts and stop.")] = False,
    compare: Annotated[
        Path | None, typer.Option(metavar="OLD.json", help="Show what has changed beyond the noise.")
    ] = None,
    echoes: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the simulated echoes here, and use them again.")
    ] = None,
    backend: Annotated[BackendName, typer.Option(help="Where the kernels run.")] = BackendName.auto,
    threads: Annotated[
        int, typer.Option(min=0, max=256, metavar="N", help="For each heavy stage; 0 chooses from the cores.")
    ] = 0,
    quick: Annotated[
        bool, typer.Option("--quick", help="Shrink every workload, to try the benchmark out.")
    ] = False,
) -> None:
    """Measure throughput, latency and memory on this machine, beside scipy.fft and fastsar."""
    from onboard._benchmark import report, run

    if list_parts:
        for name, measure in run.PARTS.items():
            print(f"{name:16}{measure.__doc__}{' Only if named.' * (name in run.ONLY_IF_NAMED)}")
        return
    parts = run.choose(split_commas(part))
    old = report.read(compare) if compare else None
    out = out or Path(time.strftime("bench-%Y%m%d-%H%M%S"))
    record, failed = run.run(parts, out, echoes, backend.value, threads, quick)
    for text in filter(None, [report.target_table(record), old and report.comparison(old, record)]):
        print(f"\n{text}")
    print(f"\nWrote {out / report.JSON}, {report.TABLES} and the plots.")
    if failed:
        raise OnboardError(f"could not measure {', '.join(failed)}: {record.parts[failed[0]].problem}")
