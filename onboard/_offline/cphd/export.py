"""`onboard export --format cphd`: compresses the pulses, lowers their rate, and writes their spectra."""

import io
import math
import mmap
import os
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard._errors import OnboardError
from onboard._extras import require_sarkit
from onboard._io.sources import ReplaySource, play
from onboard._kernels.choice import choose
from onboard._offline.cphd.metadata import describe
from onboard._offline.cphd.pieces import PATH_ORDER, ChannelPiece
from onboard._offline.cphd.scene import ImagePlane
from onboard._offline.cphd.spool import ChannelSpool
from onboard._settings import Settings
from onboard._stages.imaging.passband import hz_per_rad
from onboard._stages.imaging.swath import find_swath, why_no_swath
from onboard._stages.prefilter import Prefilter
from onboard.pipeline import CompressedBlock, PrefilteredBlock, Sensor, build_graph
from onboard.pipeline._alerts import AlertLog
from onboard.pipeline._builtin import Context
from onboard.pipeline._graph import Level, lineage
from onboard.pipeline._group import StageGroup
from onboard.wire._messages import SECOND_NS

_SETTINGS_USED = (
    *("range_filter", "ground_height_m", "dem", "geoid_offset_m"),
    *("rx_delay_s", "time_offset_s", "ranges_m", "backend", "threads"),
)
_SWING_RAD = math.radians(0.75)  # by which the Doppler across the swath may come to spread further
_CHUNK_BYTES = 16 << 20


def export_cphd(
    source: ReplaySource, from_s: float | None, to_s: float | None, settings: Settings, out: Path
) -> tuple[str, list[Path]]:
    """Write `out` with the suffix .cphd. Returns what it holds, in words, and the file."""
    require_sarkit("--format cphd")
    path = out if out.suffix == ".cphd" else Path(f"{out}.cphd")
    if os.path.lexists(path):
        raise OnboardError(f"{path} exists already; give another --out")
    # A reader applies its own taper. One that was applied before the recording cannot be undone.
    tapered = source.level != "raw" and source.recorded_settings().weighting
    alerts = AlertLog("export")
    if settings.autofocus:
        alerts.add("a CPHD holds the navigated path, without autofocus", "`onboard refocus` sharpens it")
    settings = Settings(**{key: getattr(settings, key) for key in _SETTINGS_USED}, weighting=False)
    context = Context(settings, choose(settings.backend)[0])
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".{path.name}-", dir=path.parent) as folder:
            blocks = _blocks(play.span(source, from_s, to_s), source.level, context)
            spools, origin_ns = _spool(blocks, Path(folder), tapered, context, alerts)
            pieces = _channels(spools, alerts)
            start = datetime.fromtimestamp(origin_ns // SECOND_NS, UTC)
            _write(whole := Path(folder) / "whole", describe(pieces, start, tapered), pieces)
            whole.replace(path)
    except OSError as error:
        raise OnboardError(
            f"cannot write {path} ({error.strerror or error}); it needs room for twice its size while it is "
            "made: free some, give another --out, or export less with --from and --to"
        ) from None
    start_s = min(piece.pvps["TxTime"][0] for piece in pieces)
    return "\n".join(_in_words(piece, start_s) for piece in pieces), [path]


def _in_words(piece: ChannelPiece, start_s: float) -> str:
    first_s, last_s = piece.pvps["TxTime"][[0, -1]] - start_s
    shape = f"{piece.vectors:,} vectors of {len(piece.spool.frequencies_hz):,} samples"
    return f"channel {piece.name}: {shape}, from {first_s:.1f} to {last_s:.1f} s"


def _blocks(entries: Iterable[Any], level: Level, context: Context) -> Iterator[PrefilteredBlock]:
    """At a rate that holds the Doppler of the whole swath, since other processors follow only the SRP's."""
    graph, last = (
        build_graph(context.settings, level=level),
        "intake" if level == "prefiltered" else "attitude",
    )
    group, prefilter = StageGroup(graph, lineage(graph, last), context), Prefilter(context)
    widened: dict[Sensor, Sensor] = {}
    for maker, block in group.run(entries):
        if maker == last and isinstance(block, CompressedBlock):
            if block.sensor not in widened and block.pose and block.beam:
                spread_hz = float(np.ptp(block.beam.centroid_hz)) / 2
                spread_rad = spread_hz / hz_per_rad(block.sensor, block.pose.velocity_mps) + _SWING_RAD
                width_rad = block.sensor.az_beamwidth_rad + (0 if block.sensor.spot else 2.5 * spread_rad)
                widened = {block.sensor: replace(block.sensor, az_beamwidth_rad=min(width_rad, math.pi / 2))}
            (filtered,) = prefilter.process(block.replace(sensor=widened.get(block.sensor, block.sensor)))
            block = filtered.replace(sensor=block.sensor.monostatic())
        if maker == last and isinstance(block, PrefilteredBlock):
            yield block.replace(data=context.backend.memory.to_host(block.data))


def _spool(
    blocks: Iterable[PrefilteredBlock], folder: Path, tapered: bool, context: Context, alerts: AlertLog
) -> tuple[list[ChannelSpool], int]:
    """One for each polarisation and setting, the longest first, and the second from which they count."""
    spools: list[ChannelSpool] = []
    origin_ns, newest_ns = 0, dict[str, int]()
    for block in blocks:
        if block.pose is None or block.beam is None:
            alerts.add("pulses with no position or no ground height are left out")
            continue
        view = block.sensor, block.pose, block.beam, context.terrain
        if (swath := find_swath(*view)) is None:
            finding = why_no_swath(*view)
            alerts.add(f"pulses that show no ground are left out: {finding.cause}", finding.cure)
            continue
        if not spools:
            origin_ns = (
                int(block.t_ns.min(initial=block.pose.t_ns - SECOND_NS // 10)) // SECOND_NS * SECOND_NS
            )
        if block.rows and block.t_ns[0] <= newest_ns.get(block.channel, origin_ns):
            alerts.add("the pulses' clock steps back, which CPHD cannot hold, so some are left out")
            continue
        same = [spool for spool in spools if spool.polarisation == block.channel]
        if (spool := next((each for each in same if each.suits(block)), None)) is None:
            if same:
                alerts.add("the radar's settings change, so the file has a channel for each, such as HH-2")
            spools.append(spool := ChannelSpool(str(len(spools)), folder, block, origin_ns, tapered))
        spool.add(block, swath, context.terrain)
        newest_ns[block.channel] = int(block.t_ns.max(initial=newest_ns.get(block.channel, origin_ns)))
    if not (spools := [spool for spool in spools if spool.lit and spool.vectors > PATH_ORDER]):
        raise OnboardError(
            "the input holds no echoes from flight with a position and a ground height, so there is "
            "nothing to export; `onboard inspect` says what it holds"
        )
    longest = max(spool.vectors for spool in spools)
    return sorted(spools, key=lambda spool: spool.vectors < 0.9 * longest), origin_ns


def _channels(spools: list[ChannelSpool], alerts: AlertLog) -> list[ChannelPiece]:
    """Named by their polarisation, and numbered from its second on."""
    pieces = [piece for spool in spools for piece in ChannelPiece(spool, 0, spool.vectors).split()]
    counts = Counter[str]()
    for piece in pieces:
        counts[name := piece.name] += 1
        piece.name = f"{name}-{counts[name]}" if counts[name] > 1 else name
    if len(pieces) > len(spools):
        alerts.add(
            "the path is no single smooth curve, so it is cut into channels that overlap",
            "image each of them, or export one stretch with --from and --to",
        )
    cure, plane = "each vector's own place is right all the same", ImagePlane(pieces[0])
    if not all(piece.sensor.spot or plane.is_straight(piece.footprints) for piece in pieces):
        alerts.add("the path turns too far for CPHD's image area and dwell times, which only bound it", cure)
    if not all(piece.is_smooth for piece in pieces):
        alerts.add("the path sways too much within one aperture, of which cphdcheck will warn", cure)
    return pieces


class _PagedWriter(io.BufferedWriter):
    """sarkit writes a signal in one call. From a `mapped` file, this keeps only a chunk of it in memory."""

    mapped: mmap.mmap | None = None

    def write(self, content: Any) -> int:
        if self.mapped is None:
            return super().write(content)
        whole = np.frombuffer(content, np.uint8)
        for start in range(0, len(whole), _CHUNK_BYTES):
            super().write(whole[start : start + _CHUNK_BYTES].data)
            self.mapped.madvise(mmap.MADV_DONTNEED)
        return len(whole)


def _write(path: Path, tree: Any, pieces: Iterable[ChannelPiece]) -> None:
    import sarkit.cphd as skcphd

    with _PagedWriter(io.FileIO(path, "w")) as file:
        writer = skcphd.Writer(file, skcphd.Metadata(xmltree=tree))
        for piece in pieces:
            writer.write_pvp(piece.name, piece.pvps)
            with piece.spool.paths[0].open("rb") as spooled:
                file.mapped = mmap.mmap(spooled.fileno(), 0, access=mmap.ACCESS_READ)
            signal = np.frombuffer(file.mapped, ">c8").reshape(piece.spool.vectors, -1)
            writer.write_signal(piece.name, signal[piece.start :][: piece.vectors])
            file.mapped = None
        writer.done()
