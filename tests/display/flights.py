"""A flight of products whose every fault is known, and the files that a run would make of it.

It flies at 50 m/s, with a line of 1.5 m each 30 ms, for 60 s.
"""

from functools import cache

import numpy as np

from onboard import Settings, wire
from onboard._io.recording import Recorder
from onboard._io.sinks.files import Files
from tests.io.sinks import made

PIXELS, PIXEL_M, LINE_S = 400, 1.5, 0.03
POINT = 150.3, 300.6  # pixel and line, of the first strip
WIDTHS_M = {"along": 6.0, "across": 7.5}
HOLE_S, SEAM_S, OUTAGE_S, UNSTEERED_S, CLIPPED_S = (15, 15.6), (30, 33), (45, 48), (33, 34.5), (5, 21)
MOVERS = {1: (12, 100), 2: (46.5, 300)}  # each track's time and pixel
FIRST = made.grid(pixels=PIXELS)
SECOND = made.grid(*made.degrees(FIRST, 0, SEAM_S[1] / LINE_S), strip=1, pixels=PIXELS)


def stamp(time_s):
    return made.START_NS + round(time_s * 1e9)


def place(time_s, pixel=PIXELS / 2):
    return made.degrees(FIRST, pixel, time_s / LINE_S)


def point_power(lines, pixels, line, pixel, pixel_m=PIXEL_M, widths_m=WIDTHS_M):
    """An unweighted response of 30 dB, whose peak lies so far from the first corner."""
    along, across = (
        np.sinc(0.8859 * (np.arange(count) + 0.5 - at) * pixel_m / widths_m[name]) ** 2
        for count, at, name in ((lines, line, "along"), (pixels, pixel, "across"))
    )
    return 1000 * np.outer(along, across)


@cache
def power():
    """Of all the ground, on the first strip's grid."""
    ground = made.speckle(2000, PIXELS, mean=0.001) + point_power(2000, PIXELS, *POINT[::-1])
    ground[round(HOLE_S[0] / LINE_S) : round(HOLE_S[1] / LINE_S)] = np.nan
    return ground.astype(np.float32)


def clipping(time_s):
    times = [each for each in CLIPPED_S if each <= time_s]
    span = {"from_ns": stamp(times[0]), "to_ns": stamp(times[-1]), "count": len(times)} if times else None
    return [{"source": "compress", "cause": "some samples clip", "cure": None} | span] if span else []


def products():
    ground = power()
    for line in range(0, 2000, 10):
        time_s, end_s = round(line * LINE_S, 3), round((line + 10) * LINE_S, 3)

        def within(span_s, time_s=time_s):
            return span_s[0] <= time_s < span_s[1]

        if within(SEAM_S):
            continue
        platform = made.platform(*place(time_s, -700))
        platform.coasting = within(OUTAGE_S)
        yield wire.Attitude(
            t_ns=stamp(time_s), pitch_deg=time_s / 10, yaw_deg=2, valid=True, platform=platform
        )
        grid, first = (FIRST, line) if time_s < SEAM_S[0] else (SECOND, line - round(SEAM_S[1] / LINE_S))
        if not first:
            grid.t_ns = stamp(time_s)
            yield grid
        flags = ["gap"] * within(HOLE_S) + ["coasting"] * (within(OUTAGE_S) or within(UNSTEERED_S))
        (image,) = made.lines(grid, ground[line : line + 10], first, flags=flags)
        image.t_ns = image.beam_t_ns = stamp(end_s)
        yield image
        for track, (seen_s, pixel) in MOVERS.items():
            if seen_s == time_s:
                target = made.target(
                    *place(seen_s, pixel), 12.0, track, stamp(seen_s), coasting=platform.coasting
                )
                yield wire.Detections(t_ns=stamp(seen_s), targets=[target])
        if line % 30 == 0:
            alerts = [each for each in clipping(time_s) if each["to_ns"] > stamp(time_s - 10)]
            stages = {"mti": {"lost": line, "load": 0.42, "latency_s": 0.05}}
            sentences = ["Some samples clip."] * len(alerts)
            yield wire.Health(t_ns=stamp(time_s), stages=stages, alerts=sentences, alert_spans=alerts)


def summary(**more):
    stages = {"mti": {"lost": 2000}, "synthesis": {"calibrated": True}}
    return {"ended_by": "end", "lines": 1900, "alerts": clipping(60), "stages": stages} | more


def write(folder, messages=None, **more):
    """The folder, and beside it the recording."""
    files, recorder = Files(folder), Recorder(folder.with_suffix(".mcap"), "raw", Settings())
    for message in products() if messages is None else messages:
        files.write(message)
        recorder.write(message)
    recorder.close(summary(**more))
    files.close(summary(**more))
    return folder
