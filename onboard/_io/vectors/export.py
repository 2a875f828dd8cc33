"""Writes one stage's input, output and coefficients.

The chain always runs from the first pulse, so a span holds the very numbers that the whole flight gives.
"""

import glob
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.disk import refuse_existing
from onboard._io.sources import ReplaySource
from onboard._io.sources.play import PulseSpan
from onboard._io.sources.sigmf import ARCHIVE, DATA, META
from onboard._io.vectors import tables
from onboard._io.vectors.chain import PartialChain
from onboard._io.vectors.tables import VectorRows
from onboard._io.vectors.writing import SpooledTable
from onboard._settings import Settings
from onboard._stages.compress.filters import FilterDesignError
from onboard.pipeline import Block, RawBlock, build_graph
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._graph import LEVEL_STAGES, Node
from onboard.pipeline._loading import read_spec
from onboard.wire._messages import SECOND_NS

_ROLES = ("input", "output", "complex", "coefficients", "centroid")
_LONGEST_LAG_NS = 5 * SECOND_NS  # of a stage's products behind the blocks that it takes


def export_vectors(
    source: ReplaySource,
    stage: str | None,
    settings: Settings,
    stages: Sequence[str],
    span: PulseSpan,
    name: Path,
    as_npz: bool,
) -> tuple[str, list[Path]]:
    """Write NAME.ROLE for each role. Returns what came out of the stage, in words, and the files.

    When the gates, the radar or the strip change, a role goes on in NAME.ROLE-2. Nothing is overwritten,
    and an export that fails leaves nothing behind.
    """
    stem = name.with_suffix("") if name.suffix in (META, DATA, ARCHIVE, ".npz") else name
    if stem.is_dir():
        raise OnboardError(f"{stem} is a folder: give a name for the files, such as {stem / 'vectors'}")
    for role in _ROLES:
        refuse_existing(stem.parent.glob(f"{glob.escape(stem.name)}.{role}*{'.npz' if as_npz else META}"))
    if stages and not stage:
        graph = build_graph(settings, stages, source.level)
        stage = next(node.name for node in graph.values() if node.stage == read_spec(stages[-1]).text)
    chain = PartialChain(source.level, stage, settings, stages)
    stem.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=stem.parent, prefix=".onboard-") as scratch:
        spools: dict[str, list[SpooledTable]] = {role: [] for role in _ROLES}
        for role, rows in _tables(chain.node, chain.run(source), settings, span):
            table = next((each for each in reversed(spools[role]) if each.takes(rows)), None)
            if table is None:
                table = SpooledTable(Path(scratch, f"{role}-{len(spools[role])}"), rows)
                spools[role].append(table)
            table.add(rows)
        if not any(table.rows for table in spools["input"] + spools["output"]):
            raise OnboardError(
                "no pulse reaches the stage, or lies between --from and --to; "
                "`onboard inspect` says what there is"
            )
        made = Path(scratch, "made")
        made.mkdir()
        more: dict[str, Any] = {"settings": msgspec.json.encode(settings).decode()}
        if span != PulseSpan():
            more |= {"from_ns": span.first_ns, "to_ns": span.last_ns}
        for role, parts in spools.items():
            for number, table in enumerate(parts, start=1):
                write = table.write_npz if as_npz else table.write_sigmf
                write(str(made / f"{stem.name}.{role}") + f"-{number}" * (number > 1), **more)
                table.remove()
        paths = sorted(stem.with_name(path.name) for path in made.iterdir())
        refuse_existing(paths)
        for path in paths:
            (made / path.name).rename(path)
    count = sum(table.rows for table in spools["output"])
    return f"{count:,} rows out of {stage or LEVEL_STAGES[source.level]}", paths


def _tables(
    node: Node, outputs: Iterator[tuple[str, Any]], settings: Settings, span: PulseSpan
) -> Iterator[tuple[str, VectorRows]]:
    builtin = node.name if node.builtin else None
    grids: dict[int, wire.Grid] = {}
    designed: set[Any] = set()

    def within(role: str, rows: VectorRows) -> Iterator[tuple[str, VectorRows]]:
        if len((rows := rows.within(*span)).data):
            yield role, rows

    if node.name == "mti":  # no mover is a result too
        yield "output", tables.target_rows([])
    if builtin == "prefilter" and settings.decimation != 1:
        yield "coefficients", tables.prefilter_tap_rows(settings.decimation)
    for maker, item in outputs:
        role = "output" if maker == node.name else "input"
        if isinstance(item, wire.Grid):
            grids[item.strip] = item
        elif isinstance(item, wire.Image | wire.ComplexImage):
            role = "output" if isinstance(item, wire.Image) else "complex"
            yield from within(role, tables.image_rows(item, grids[item.strip]))
        elif isinstance(item, wire.Detections) and node.name != "intake":
            yield from within(role, tables.target_rows(item.targets))
        elif isinstance(item, wire.Attitude) and node.name == "attitude":
            yield from within(role, tables.attitude_rows([item]))
        elif isinstance(item, Block) and item.rows:
            if item.t_ns[0] > span.last_ns + (
                BLOCK_NS if maker == node.name != "attitude" else _LONGEST_LAG_NS
            ):
                return
            if not (maker == node.name == "attitude"):  # which passes the pulses on unchanged
                for rows in tables.block_rows(item, maker, settings):  # type: ignore[arg-type]
                    yield from within(role, rows)
            if not np.any((span.first_ns <= item.t_ns) & (item.t_ns < span.last_ns)):
                continue
            if maker == ("attitude" if node.name == "attitude" else node.upstream):
                yield from (("centroid", rows) for rows in tables.centroid_rows(item))
            if builtin == "compress" and isinstance(item, RawBlock) and _has_filter(item):
                key = item.radar.waveform, item.radar.sample_rate_hz, item.samples
                if key not in designed:
                    designed.add(key)
                    yield "coefficients", _range_filter(item, settings, len(designed))


def _has_filter(block: RawBlock) -> bool:
    """A sweep is compressed by a Fourier transform."""
    return bool(block.batches) and not isinstance(block.radar.waveform, wire.Fmcw)


def _range_filter(block: RawBlock, settings: Settings, number: int) -> VectorRows:
    try:
        rows = tables.range_filter_rows(block, settings)
    except FilterDesignError as error:
        raise OnboardError(": ".join(error.args)) from None
    return rows._replace(constants=rows.constants | {"filter": number})
