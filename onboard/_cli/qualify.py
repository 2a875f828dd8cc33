from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from onboard import OnboardError
from onboard._cli.inputs import Junit
from onboard._cli.options import split_commas


class Judge(StrEnum):
    PERFECT = "perfect"
    REALISTIC = "realistic"


def command(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="A folder for the two reports.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer and shorter flights.")] = False,
    seed: Annotated[int, typer.Option(min=0, max=2**31 - 1, metavar="N", help="Draws other flights.")] = 1,
    seeds: Annotated[
        int, typer.Option(min=1, max=1000, metavar="N", help="So many from --seed on, each in DIR/seed-K.")
    ] = 1,
    row: Annotated[
        list[str] | None, typer.Option(metavar="KEY", help="Run only this row. Repeat it, or use commas.")
    ] = None,
    list_rows: Annotated[bool, typer.Option("--list", help="Name the rows and stop.")] = False,
    realistic: Annotated[
        bool | None, typer.Option(help="Also fly with a real GPS and altimeter. On, unless --quick.")
    ] = None,
    judge: Annotated[
        Judge, typer.Option(help="The navigation whose verdict sets the exit status.")
    ] = Judge.PERFECT,
    alos: Annotated[Path | None, typer.Option(metavar="FILE", help="Raw ALOS echoes, for their row.")] = None,
    gotcha: Annotated[Path | None, typer.Option(metavar="DIR", help="Gotcha files, for their rows.")] = None,
    radarsat: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder of RADARSAT-1 blocks, for their row.")
    ] = None,
    scenes: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The SAR chip and the photograph, for attitude.")
    ] = None,
    dems: Annotated[Path | None, typer.Option(metavar="DIR", help="The two DEMs to lay them on.")] = None,
    flight_logs: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The two aircraft's logs to fly over those.")
    ] = None,
    keep: Annotated[bool, typer.Option("--keep", help="Keep every flight's files, in DIR/flights.")] = False,
    jobs: Annotated[int, typer.Option(metavar="N", help="Spread rows and seeds over Dask workers.")] = 1,
    cluster: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Or on this Dask scheduler.")] = None,
    junit: Junit = None,
) -> None:
    """Fly seeded scenarios, and hold the results against the papers' figures. Fails if a row does."""
    from onboard._io.junit import write_junit
    from onboard._offline.cluster import Workers
    from onboard._qualification import report, run
    from onboard._qualification.trial import QualificationOptions

    keys = split_commas(row)
    rows = run.choose(keys, quick)
    if list_rows:
        for each in rows:
            print(f"{each.key:20} {each.title}")
        return
    if out is None:
        raise typer.BadParameter("a folder for the reports is needed", param_hint="--out")
    by_realistic = judge is Judge.REALISTIC
    if by_realistic and realistic is False:
        raise typer.BadParameter("it needs the flights that --no-realistic leaves out", param_hint="--judge")
    real = {"alos": alos, "gotcha": gotcha, "radarsat": radarsat}
    real |= {"scenes": scenes, "dems": dems, "flight-logs": flight_logs}
    real_paths = {name: path.resolve() for name, path in real.items() if path}
    for name, path in real_paths.items():
        if not (path.is_file() if name == "alos" else path.is_dir()):
            kind = "file" if name == "alos" else "folder"
            raise OnboardError(
                f"--{name} {real[name]} is not a {kind}; docs/replay-a-flight.md describes the data"
            )
    paths = {name.replace("-", "_"): path for name, path in real_paths.items()}
    workers = Workers(jobs, cluster)
    folders = {}
    for number in range(seed, seed + seeds):
        folder = out / f"seed-{number}" if seeds > 1 else out
        report.claim(folder)
        kept = folder.resolve() / "flights" if keep else None
        folders[QualificationOptions(number, quick, keep=kept, **paths)] = folder
    realistic = by_realistic or not quick if realistic is None else realistic
    flags = " --quick" * quick + " --judge realistic" * by_realistic + f" --row {','.join(keys)}" * bool(keys)
    flags += "".join(f" --{name} {real[name]}" for name in real_paths)
    results: dict[QualificationOptions, list[run.RowResult]] = {}
    try:
        with workers:
            print(f"Flying {len(rows)} row{'s' * (len(rows) > 1)}.", flush=True)
            for options, result in run.run(rows, list(folders), realistic, workers):
                if options not in results:
                    print(f"Seed {options.seed}")
                results.setdefault(options, []).append(result)
                print(report.lines(result), flush=True)
    finally:
        for options, found in results.items():
            again = f"onboard qualify --seed {options.seed}{flags}"
            print("Wrote", *report.write(folders[options], rows, found, options, again, by_realistic))
        if junit:
            cases = (
                report.junit_case(
                    row, results.get(options, ()), options.seed if seeds > 1 else None, by_realistic
                )
                for options in folders
                for row in rows
            )
            write_junit(junit, "onboard qualify", list(cases))
    failures = [
        f"{', '.join(failed)}; see {folders[options] / report.HTML}"
        for options, found in results.items()
        if (
            failed := [
                key
                for key, each in run.deciding(rows, found, by_realistic).items()
                if each.verdict == "fails"
            ]
        )
    ]
    if failures:
        raise OnboardError(f"failed: {'. And '.join(failures)}")
