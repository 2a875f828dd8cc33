"""Autofocus in range-Doppler frames: the X-band radar's cases, and real echoes with a wrong speed."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard import OnboardError, Settings, outputs, wire
from onboard._geometry.earth import enu_axes, to_ecef, to_geodetic
from onboard._io.sources import open_source, radarsat
from onboard._io.sources.source import Entry
from onboard._offline.stripmap.estimate import Method
from onboard._offline.stripmap.frames import lay_out
from onboard._qualification.echoes import REAL_GPS, PrefilteredFlight, Refocuser, draw_cuts, median, refocuser
from onboard._qualification.output import Picture
from onboard._qualification.row import NotRun, RowFigure, RowOutcome, row
from onboard._qualification.score import PointResponse
from onboard._qualification.trial import FlightTrials
from onboard._stages.autofocus.correction import PathCorrection

_CASES = ((4, 49), (2, 25), (1, 13), (0.5, 7))  # resolution in metres, and looks
_METHODS: tuple[Method, ...] = ("contrast", "map-drift")
_SPEED_ERROR = 0.01


@row(
    "map-drift",
    "Autofocus by map drift",
    paper="4, 2, 1 and 0.5 m with 49, 25, 13 and 7 looks (Bezvesilniy 2016)",
    order=123,
    quick=False,
    simulated=False,
)
def map_drift(trials: FlightTrials) -> RowOutcome:
    """The X-band radar flies over the landscape in moderate turbulence, with a GPS whose velocity is good
    to 0.05 m/s. The error is estimated once, and the whole swath is imaged at 2 m with 25 looks in
    range-Doppler frames, which gives the CPU time and the seams. Fragments around reflectors at four ranges
    are then imaged in each of the paper's cases, and held against the same echoes along the true path."""
    scenario = {
        "base": "x-band",
        "duration_s": 26,
        "flight": {"turbulence": "moderate"},
        "navigation": REAL_GPS,
        "reflectors": [{"along_m": [620, 680], "across_m": [1400, 2500, 3500, 4500], "clear_m": 20}],
    }
    return cases(PrefilteredFlight.fly(trials, "map-drift", scenario), _CASES)


def cases(echoes: PrefilteredFlight, wanted: Sequence[tuple[float, int]]) -> RowOutcome:
    settings = Settings(resolution_m=2, looks=25)
    with refocuser(echoes.blocks) as navigated, refocuser(echoes.along(echoes.true_path).blocks) as perfect:
        began_s = time.process_time()
        correction = navigated.estimate("map-drift").correction
        whole, _ = navigated.image("map-drift", settings, correction)
        load = (time.process_time() - began_s) / echoes.truth.duration_s
        frames = lay_out(navigated.legs[0], settings, None, lambda note: None).frames
        runs = {
            "without": (navigated, None),
            "with autofocus": (navigated, correction),
            "true path": (perfect, None),
        }
        points = {
            case: {name: _fragments(echoes, case, *run) for name, run in runs.items()} for case in wanted
        }
        claimed = perfect.estimate("map-drift").correction is not None

    figures = []
    for (resolution_m, looks), each in points.items():
        plain_m, ours_m, perfect_m = (median(some, lambda p: p.along.width) for some in each.values())
        case = f"{resolution_m:g} m, {looks} looks"
        figures += [
            RowFigure(f"{case}: without autofocus", plain_m, "m"),
            RowFigure(f"{case}: along the true path", perfect_m, "m", at_most=1.1 * resolution_m),
            RowFigure(f"{case}: with autofocus, wider by", 100 * (ours_m / perfect_m - 1), "%", at_most=15),
        ]
    steps_db = [_step_db(whole, frame.lines.start) for frame in frames[1:]] or [np.nan]
    figures += [
        RowFigure("step in brightness between frames, worst", np.max(steps_db), "dB", at_most=0.2),
        RowFigure("CPU a second of flight, to estimate and image", load, "s", at_most=1),
        RowFigure("errors claimed along the true path", claimed, at_most=0),
    ]

    def plot(canvas: Any) -> None:
        panels = canvas.subplots(1, len(points), sharey=True, squeeze=False)[0]
        for panel, ((resolution_m, looks), each) in zip(panels, points.items(), strict=True):
            for name, some in each.items():
                draw_cuts(panel, some, name)
            panel.set(title=f"{resolution_m:g} m, {looks} looks", xlim=(-4 * resolution_m, 4 * resolution_m))
        panels[0].set(ylabel="median response, dB")
        canvas.legend(handles=panels[0].lines, loc="outside lower center", ncols=3)

    return RowOutcome(figures, plot)


def _fragments(
    echoes: PrefilteredFlight, case: tuple[float, int], stored: Refocuser, correction: PathCorrection | None
) -> list[PointResponse]:
    settings = Settings(resolution_m=case[0], looks=case[1], pixel_m=min(0.4 * case[0], 1))
    points: list[PointResponse] = []
    for reflector in echoes.truth.first_crossings():
        if all(each.truth.id != reflector.id for each in points):
            lat_deg, lon_deg, _ = to_geodetic(reflector.position_m)
            picture, made = stored.image("map-drift", settings, correction, (lat_deg, lon_deg, 180))
            if (made["imaged_by"], made["looks"]) != ("range-Doppler", case[1]):
                raise OnboardError(f"the image was made by {made['imaged_by']}, with {made['looks']} looks")
            wanted = {each.id: each for each in (reflector, *echoes.within(picture))}
            points += echoes.points(picture, wanted.values(), reach_m=18)
    return points


def _step_db(picture: Picture, line: int) -> float:
    """The median change, across the swath, from the line before this one to it."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return abs(10 * float(np.log10(np.nanmedian(picture.power[line] / picture.power[line - 1]))))


@row("radarsat-autofocus", "Strip-map autofocus of real echoes", order=153, quick=False, simulated=False)
def real(trials: FlightTrials) -> RowOutcome:
    """Blocks of raw RADARSAT-1 echoes of Vancouver (Canadian Space Agency) are given a speed that is 1% too
    high and then too low, by turns. Each method images them, unweighted and with one look, with the right
    speed, with the wrong one, and after autofocus. The swath is too narrow to separate two accelerations,
    so one is fitted along the line of sight."""
    folder = trials.options.radarsat
    blocks = sorted(path.parent for path in folder.glob(f"**/{radarsat.ECHOES}")) if folder else []
    if not blocks:
        raise NotRun("it needs --radarsat DIR; docs/replay-a-flight.md says where to get the blocks")
    return recovery(blocks, _METHODS)


def recovery(blocks: Sequence[Path], methods: Sequence[Method]) -> RowOutcome:
    settings = Settings(resolution_m=1, looks=1, pixel_m=4, weighting=False)
    contrasts, directions = np.empty((len(methods), len(blocks), 3)), 0
    for number, path in enumerate(blocks):
        entries = list(open_source(path))
        spoilt = _with_scaled_speed(entries, 1 + _SPEED_ERROR * (-1) ** number)
        right_blocks, wrong_blocks = (outputs(each, "prefilter", settings) for each in (entries, spoilt))
        with refocuser(right_blocks) as right, refocuser(wrong_blocks) as wrong:
            for k, method in enumerate(methods):
                estimate = wrong.estimate(method)
                directions = max(directions, *(fit.directions for fit in estimate.fits))
                runs = (right, None), (wrong, None), (wrong, estimate.correction)
                contrasts[k, number] = [each.image(method, settings, by)[1]["contrast"] for each, by in runs]
    rights, wrongs, afters = np.moveaxis(contrasts, 2, 0)
    regained = 100 * (afters - wrongs) / (rights - wrongs)

    def plot(canvas: Any) -> None:
        panel, names = canvas.subplots(), [path.name for path in blocks]
        for k, method in enumerate(methods):
            panel.plot(names, wrongs[k] / rights[k], "x", color=f"C{k}", label=f"{method}, before")
            panel.plot(names, afters[k] / rights[k], "o", color=f"C{k}", label=f"{method}, after")
        panel.axhline(1, color="k", linewidth=1)
        panel.set(ylabel="contrast, over that at the right speed", ylim=(0, None))
        canvas.legend(loc="outside right upper")

    figures = [
        RowFigure(f"{method}: lost contrast regained, worst block", regained[k].min(), "%", at_least=90)
        for k, method in enumerate(methods)
    ]
    lost = 100 * (1 - wrongs / rights).min()
    figures.append(RowFigure("contrast lost to the wrong speed, least", lost, "%", at_least=10))
    figures.append(RowFigure("directions fitted", directions, at_least=1, at_most=1))
    return RowOutcome(figures, plot)


def _with_scaled_speed(entries: list[Entry], factor: float) -> Iterator[Entry]:
    """With the navigation's straight line flown at another speed, through the same middle."""
    fixes = [entry for entry in entries if isinstance(entry, wire.Gps)]
    middle = fixes[len(fixes) // 2]
    middle_m = to_ecef(middle.lat_deg, middle.lon_deg, middle.height_m)
    for entry in entries:
        if isinstance(entry, wire.Gps):
            offset_m = to_ecef(entry.lat_deg, entry.lon_deg, entry.height_m) - middle_m
            lat_deg, lon_deg, height_m = map(float, to_geodetic(middle_m + factor * offset_m))
            velocity_mps = np.array(entry.vel_enu_mps) @ enu_axes(entry.lat_deg, entry.lon_deg)
            east, north, up = (factor * enu_axes(lat_deg, lon_deg) @ velocity_mps).tolist()
            yield replace(
                entry, lat_deg=lat_deg, lon_deg=lon_deg, height_m=height_m, vel_enu_mps=(east, north, up)
            )
        else:
            yield entry
