"""`onboard export --format cphd`: compresses the pulses, lowers their rate, and writes their spectra."""

import io
import math
import mmap
import os
import tempfile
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
from onboard._offline.cphd.scene import ImagePlane
from onboard._offline.cphd.spool import PVP, ChannelSpool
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
    *("rx_delay_s", "time_offset_s", "backend", "threads"),
)
_SWING_RAD = math.radians(0.75)  # by which the Doppler across the swath may come to spread further
_CHUNK_BYTES = 16 << 20
_PATH_ORDER, _PATH_MISFIT = 5, 1.0  # as cphdcheck wants them, in metres and in metres a second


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
    settings = Settings(**{key: getattr(settings, key) for key in _SETTINGS_USED}, weighting=False)
    context, alerts = Context(settings, choose(settings.backend)[0]), AlertLog("export")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".{path.name}-", dir=path.parent) as folder:
            blocks = _blocks(play.span(source, from_s, to_s), source.level, context, alerts)
            spools, origin_ns = _spool(blocks, Path(folder), tapered, context, alerts)
            _check_path(spools[0], alerts)
            start = datetime.fromtimestamp(origin_ns // SECOND_NS, UTC)
            _write(whole := Path(folder) / "whole", describe(spools, start, tapered), spools)
            whole.replace(path)
    except OSError as error:
        raise OnboardError(
            f"cannot write {path} ({error.strerror or error}); it needs room for twice its size while it is "
            "made: free some, give another --out, or export less with --from and --to"
        ) from None
    counts = (
        f"{each.vectors:,} vectors of {len(each.frequencies_hz):,} samples in {each.name}" for each in spools
    )
    return ", ".join(counts), [path]


def _blocks(
    entries: Iterable[Any], level: Level, context: Context, alerts: AlertLog
) -> Iterator[PrefilteredBlock]:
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
            block = filtered.replace(sensor=block.sensor)
        if maker == last and isinstance(block, PrefilteredBlock):
            yield block.replace(data=context.backend.memory.to_host(block.data))
    if lost := group.stages["intake"].counters["lost"]:
        alerts.add(f"{lost} pulses are missing from the input")


def _spool(
    blocks: Iterable[PrefilteredBlock], folder: Path, tapered: bool, context: Context, alerts: AlertLog
) -> tuple[list[ChannelSpool], int]:
    """The channels, with the longest first, and the whole second from which their times count."""
    spools: list[ChannelSpool] = []
    origin_ns, newest_ns = 0, dict[str, int]()
    for block in blocks:
        if block.pose is None or block.beam is None:
            alerts.add("pulses with no position or no ground height are left out")
            continue
        if (swath := find_swath(block.sensor, block.pose, block.beam, context.terrain)) is None:
            alerts.add("pulses are left out", why_no_swath(block.sensor, block.pose, context.terrain).text)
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
            name = f"{block.channel}-{len(same) + 1}" if same else block.channel
            spools.append(spool := ChannelSpool(name, folder, block, origin_ns, tapered))
        spool.add(block, swath, context.terrain)
        newest_ns[block.channel] = int(block.t_ns.max(initial=newest_ns.get(block.channel, origin_ns)))
    if not (spools := [spool for spool in spools if spool.lit and spool.vectors > _PATH_ORDER]):
        raise OnboardError(
            "the input holds no echoes from flight with a position and a ground height, so there is "
            "nothing to export; `onboard inspect` says what it holds"
        )
    longest = max(spool.vectors for spool in spools)
    return sorted(spools, key=lambda spool: spool.vectors < 0.9 * longest), origin_ns


def _check_path(spool: ChannelSpool, alerts: AlertLog) -> None:
    cure = "each vector's own place is right; for a file that other tools take whole, use --from and --to"
    if not spool.sensor.spot and not ImagePlane(spool).is_straight(spool.footprints):
        alerts.add("the path turns too far for CPHD's image area and dwell times, which only bound it", cure)
    elif len(spool.footprints) > 2 * _PATH_ORDER:
        t_s = np.array([each.t_s for each in spool.footprints])
        states = np.array([np.r_[each.position_m, each.velocity_mps] for each in spool.footprints])
        terms = np.polynomial.legendre.legvander(2 * (t_s - t_s[0]) / np.ptp(t_s) - 1, _PATH_ORDER)
        misfits = states - terms @ np.linalg.lstsq(terms, states)[0]
        if np.linalg.norm(misfits.reshape(-1, 3), axis=1).max() > _PATH_MISFIT:
            alerts.add("the path sways too much for one smooth curve, of which cphdcheck will warn", cure)


class _PagedWriter(io.BufferedWriter):
    """sarkit writes a signal in one call. From a `mapped` file, this keeps only a chunk of it in memory."""

    mapped: mmap.mmap | None = None

    def write(self, content: Any) -> int:
        if self.mapped is None:
            return super().write(content)
        for start in range(0, len(self.mapped), _CHUNK_BYTES):
            super().write(np.frombuffer(content, np.uint8)[start : start + _CHUNK_BYTES].data)
            self.mapped.madvise(mmap.MADV_DONTNEED)
        return len(self.mapped)


def _write(path: Path, tree: Any, spools: Iterable[ChannelSpool]) -> None:
    import sarkit.cphd as skcphd

    with _PagedWriter(io.FileIO(path, "w")) as file:
        writer = skcphd.Writer(file, skcphd.Metadata(xmltree=tree))
        for spool in spools:
            writer.write_pvp(spool.name, np.memmap(spool.paths[1], PVP, "r"))
            with spool.paths[0].open("rb") as signal:
                file.mapped = mmap.mmap(signal.fileno(), 0, access=mmap.ACCESS_READ)
            writer.write_signal(spool.name, np.frombuffer(file.mapped, ">c8").reshape(spool.vectors, -1))
            file.mapped = None
            spool.paths[0].unlink()
        writer.done()
