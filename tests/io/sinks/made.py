"""Products made from closed forms."""

import math

import numpy as np
from pyproj import Geod, Transformer

from onboard import wire

START_NS = 1_750_000_000 * 10**9
GEOD = Geod(ellps="WGS84")


def grid(lat=50.0, lon=36.2, heading=30.0, *, strip=0, epsg=32637, pixels=300, pixel_m=1.5, side=1):
    """A strip whose first corner is at a place, with lines advancing along a grid heading."""
    x, y = Transformer.from_crs(4326, epsg, always_xy=True).transform(lon, lat)
    sin, cos = (pixel_m * f(math.radians(heading)) for f in (math.sin, math.cos))
    transform = (side * cos, sin, x, -side * sin, cos, y)
    return wire.Grid(
        t_ns=START_NS, strip=strip, crs=f"EPSG:{epsg}", ground_height_m=0, transform=transform, pixels=pixels
    )


def degrees(of, pixel, line):
    """Latitude and longitude of a place in a grid."""
    a, b, c, d, e, f = of.transform
    to_degrees = Transformer.from_crs(of.crs, 4326, always_xy=True)
    return to_degrees.transform(a * pixel + b * line + c, d * pixel + e * line + f)[::-1]


def lines(of, array, first=0, channel="HH", batch=50, flags=()):
    kind = wire.ComplexImage if np.iscomplexobj(array) else wire.Image
    for start in range(0, len(array), batch):
        part = array[start : start + batch].astype("c8" if kind is wire.ComplexImage else "f4")
        yield kind(
            t_ns=START_NS + (first + start) * 30_000_000,
            strip=of.strip,
            line=first + start,
            lines=len(part),
            pixels=of.pixels,
            channel=channel,
            flags=list(flags),
            array=part,
        )


def speckle(count, pixels, mean=0.03, seed=0):
    return np.random.default_rng(seed).exponential(mean, (count, pixels)).astype(np.float32)


def platform(lat, lon, track=30.0):
    footprint = [GEOD.fwd(lon, lat, track + 90, distance)[1::-1] for distance in (1000, 3000)]
    return wire.Platform(
        lat_deg=lat,
        lon_deg=lon,
        height_m=2100,
        track_deg=track,
        speed_mps=50,
        climb_mps=-1.5,
        coasting=False,
        footprint=footprint,
    )


def track_report(lat, lon, second=0, track=1, radial=5.0, **more):
    t_ns, more = START_NS + second * 10**9, {"sigma_m": 4.0, "range_m": 3100, "snr_db": 21} | more
    return wire.TrackReport(track=track, t_ns=t_ns, lat_deg=lat, lon_deg=lon, radial_mps=radial, **more)


def tracks(*reports):
    return wire.Tracks(t_ns=reports[0].t_ns, targets=list(reports))


def target(lat, lon, radial=5.0, track=1, t_ns=START_NS, **more):
    return wire.Target(
        track=track, t_ns=t_ns, lat_deg=lat, lon_deg=lon, range_m=3100, radial_mps=radial, snr_db=21, **more
    )
