"""Movers inside the clutter's band, with two receivers and with one."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from onboard import Processor, wire
from onboard._qualification.row import RowFigure, RowOutcome, row
from onboard._qualification.rows.attitude import COARSE
from onboard._qualification.score import MoverMatch, match_report, rms
from onboard._qualification.trial import FlightTrials, Messages, ScenarioTable
from onboard._qualification.truth import BeamCrossing, Truth
from onboard.pipeline import CompressedBlock, Stage
from onboard.pipeline._blocks import first_receiver

# A 4° beam, whose clutter band reaches ±1.7 m/s, swinging a little.
WIDE_BEAM: ScenarioTable = {
    "radar": {
        "receivers_m": [-0.14, 0.14],
        "az_beamwidth_deg": 4,
        "pulses_per_m": 40,
        "near_range_m": 2900,
        "gates": 256,
        "format": "cf32",
        "waveform": {"kind": "lfm", "bandwidth_hz": 80e6, "duration_s": 1e-6},
    },
    "flight": {
        "pitch_deg": 2,
        "yaw_deg": -4,
        "wobble": {
            "pitch_deg": [0.25, 5],
            "yaw_deg": [0.5, 7],
            "along_m": [0.8, 11],
            "across_m": [1, 9],
            "up_m": [0.7, 7],
        },
    },
    "scene": {"wind_spread_mps": 0.1, "points_per_m2": 0.25},
}
_SLOWEST_MPS, _SLOW_MPS = 0.4, 1.6
_SPEEDS_MPS = [0.2, 0.3, *[_SLOWEST_MPS] * 4, 0.7, 1.0, 1.3, _SLOW_MPS, 1.8, 2.0, 2.4, 3.0, 3.9]
_CLEAR_OF_ENDS_S = 4.0  # so that a mover's passage lies within the flight


class _OneReceiver(Stage):
    after = "compress"

    def process(self, block: CompressedBlock) -> Iterator[CompressedBlock]:
        yield first_receiver(block)


@dataclass
class TrackLog:
    """What one processor put on `tracks`, each with the time of the last pulse that it had been given."""

    reports: list[dict[str, Any]] = field(default_factory=list)
    gauges: dict[str, Any] = field(default_factory=dict)

    def add(self, products: list[Any], now_ns: int) -> None:
        for product in products:
            if isinstance(product, wire.Tracks):
                self.reports += [
                    msgspec.structs.asdict(each) | {"now_ns": now_ns} for each in product.targets
                ]

    def passes(self, truth: Truth) -> tuple[dict[int, list[MoverMatch]], int]:
        """Each found mover's reports, and the number of tracks that are false or a mover's second."""
        tracks: dict[int, list[MoverMatch]] = defaultdict(list)
        for report in self.reports:
            tracks[report["track"]].append(match_report(report, truth))
        passes = {}
        for matches in reversed(tracks.values()):
            if (mover := matches[-1].mover) and abs(matches[-1].speed_error_mps) < 0.5:
                passes[mover.id] = matches
        return passes, len(tracks) - len(passes)


def _fly(
    trials: FlightTrials, name: str, scenario: ScenarioTable, *chains: list[Stage]
) -> tuple[list[TrackLog], Truth]:
    """The same echoes through a processor for each of `chains`, the stages that are added to it."""

    def take(messages: Messages) -> list[TrackLog]:
        logs, now_ns = [TrackLog() for _ in chains], 0
        with ExitStack() as stack:
            processors = [stack.enter_context(Processor(COARSE, None, stages)) for stages in chains]
            for frames in messages:
                if isinstance(message := wire.decode(frames), wire.Pulses):
                    now_ns = message.pulse_t_ns[-1]
                for log, processor in zip(logs, processors, strict=True):
                    log.add(processor.feed(frames), now_ns)
            for log, processor in zip(logs, processors, strict=True):
                log.add(processor.finish(), now_ns)
                log.gauges = processor.summary["stages"]["mti"]
        return logs

    return trials.listen(name, scenario, take)


def _slow_flight(trials: FlightTrials) -> tuple[list[TrackLog], Truth]:
    duration_s, repeats = (12, 2) if trials.quick else (40, 12)
    rng = np.random.default_rng([trials.options.seed, 4])
    speeds_mps = rng.permutation(np.outer(_SPEEDS_MPS, (-1) ** np.arange(repeats)).ravel())
    times_s = rng.uniform(_CLEAR_OF_ENDS_S, duration_s - _CLEAR_OF_ENDS_S, len(speeds_mps))
    movers = [
        {"at_s": t_s, "swath": share, "radial_mps": speed_mps, "rcs_m2": 10}
        for t_s, share, speed_mps in zip(
            times_s, np.linspace(0.05, 0.95, len(times_s)), speeds_mps, strict=True
        )
    ]
    scenario = WIDE_BEAM | {"seed": 4, "duration_s": duration_s, "movers": movers}
    return _fly(trials, "slow-movers", scenario, [], [_OneReceiver()])


def _first_crossings(truth: Truth) -> dict[int, BeamCrossing]:
    return {mover.id: mover for mover in reversed(truth.movers)}


def _nominal_mps(mover: BeamCrossing) -> float:
    return min(_SPEEDS_MPS, key=lambda speed_mps: abs(speed_mps - abs(mover.radial_mps)))


@row("slow-movers", "Slow movers, with two receivers", order=92, group="receivers")
def slow_movers(trials: FlightTrials) -> RowOutcome:
    """Two receivers lie 0.28 m apart under a 4° beam, with mismatches that the processor is not told. The
    ground is uniform, at −15 dB, and the wind gives it 0.1 m/s of spread. Targets of 10 m² approach and
    recede at 0.2 to 3.9 m/s, the blind speed. One is found if its track's last report lies within 60 m and
    0.5 m/s. The same echoes are also processed with the first receiver alone."""
    logs, truth = trials.once(_slow_flight)
    movers = _first_crossings(truth)
    speeds_mps, nominal_mps = np.unique(_SPEEDS_MPS), np.array([*map(_nominal_mps, movers.values())])
    (two, extra), (one, _) = (log.passes(truth) for log in logs)
    shares = {
        name: np.array(
            [100 * np.isin([*movers], [*found])[nominal_mps == each].mean() for each in speeds_mps]
        )
        for name, found in (("two receivers", two), ("one receiver", one))
    }

    def plot(canvas: Any) -> None:
        panel = canvas.subplots()
        panel.axhline(90, color="0.8")
        for name, share in shares.items():
            panel.plot(speeds_mps, share, "o-", label=name)
        panel.set(xlabel="radial speed, m/s", ylabel="found, %", xlim=(0, None))
        panel.legend()

    count, at = int((nominal_mps == _SLOWEST_MPS).sum()), np.searchsorted(speeds_mps, _SLOWEST_MPS)
    needs_mps = speeds_mps[np.minimum.accumulate(shares["one receiver"][::-1])[::-1] >= 90]
    figures = [
        RowFigure(f"found at {_SLOWEST_MPS} m/s, of {count}", shares["two receivers"][at], "%", at_least=90),
        RowFigure("one receiver finds 90% from", needs_mps[0] if len(needs_mps) else math.nan, "m/s"),
        RowFigure("twins and false tracks", extra, at_most=0),
        RowFigure("clutter's cancellation", logs[0].gauges["cancellation_db"] or math.nan, "dB"),
    ]
    return RowOutcome(figures, plot)


@row("slow-mover-tracks", "Slow movers' tracks", order=93, group="receivers")
def slow_mover_tracks(trials: FlightTrials) -> RowOutcome:
    """Of the same flight, the tracks of the movers at 0.4 to 1.6 m/s. Each pass's last report is held against
    the truth at its own time. A first report's time is that of the last pulse that the processor had been
    given, less the time at which the beam's centre first reached the mover."""
    (log, _), truth = trials.once(_slow_flight)
    movers = _first_crossings(truth)
    passes = {
        number: matches
        for number, matches in log.passes(truth)[0].items()
        if _SLOWEST_MPS <= _nominal_mps(movers[number]) <= _SLOW_MPS
    }
    last = [matches[-1] for matches in passes.values()]
    along_m = np.array([match.along_error_m for match in last])
    late_s = [truth.seconds(matches[0].report["now_ns"]) - movers[key].t_s for key, matches in passes.items()]

    def plot(canvas: Any) -> None:
        panel = canvas.subplots()
        panel.axhspan(-8, 8, color="0.9")
        for number, matches in passes.items():
            times_s = truth.seconds([match.report["t_ns"] for match in matches]) - movers[number].t_s
            panel.plot(times_s, [match.along_error_m for match in matches], ".-", linewidth=0.5)
        panel.set(xlabel="time from the beam's centre, s", ylabel="error along track, m")

    figures = [
        RowFigure("along-track error, RMS", rms(along_m), "m", at_most=8),
        RowFigure("speed error, RMS", rms([match.speed_error_mps for match in last]), "m/s", at_most=0.13),
        RowFigure("the latest first report", max(late_s, default=math.nan), "s", at_most=1.5),
        RowFigure("error over `sigma_m`, RMS", rms(along_m / [match.report["sigma_m"] for match in last])),
    ]
    return RowOutcome(figures, plot)


@row("slow-false-tracks", "False tracks over a town, with two receivers", order=94)
def slow_false_tracks(trials: FlightTrials) -> RowOutcome:
    """The same radar and wind for two minutes (in the quick run, 10 s) over an endless town with no traffic.
    Every track is false. So that a detector without its second receiver cannot pass, the clutter must be
    cancelled."""
    town = {
        "seed": 5,
        "duration_s": 10 if trials.quick else 120,
        "scene": WIDE_BEAM["scene"] | {"kind": "town"},
    }
    (log,), truth = _fly(trials, "slow-false-tracks", WIDE_BEAM | town, [])
    tracks = {report["track"]: report for report in log.reports}

    def plot(canvas: Any) -> None:
        panel, times_s = canvas.subplots(), truth.seconds([each["t_ns"] for each in tracks.values()])
        panel.plot(times_s, [each["radial_mps"] for each in tracks.values()], "rx")
        panel.set(xlabel="time, s", ylabel="false tracks' radial speed, m/s", xlim=(0, truth.duration_s))

    figures = [
        RowFigure(
            "false tracks", len(tracks) * 60 / truth.duration_s, "a minute", at_most=math.nextafter(1, 0)
        ),
        RowFigure("clutter's cancellation", log.gauges["cancellation_db"] or math.nan, "dB", at_least=10),
    ]
    return RowOutcome(figures, plot)
