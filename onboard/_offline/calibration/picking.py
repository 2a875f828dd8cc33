"""Picks bright points from unfocused range-Doppler maps, each of a glance."""

import math

import numpy as np
from scipy import fft, ndimage

from onboard._offline.calibration.echoes import HeldEchoes
from onboard._offline.calibration.scatterers import RANGE_CELLS, Scatterer, phasors

FEWEST_PULSES = 12
_MOST_GLANCES, _PARTS, _PER_PART = 96, 32, 2
_LEAST_CONTRAST = 12.0  # over the mean: about the brightest of a glance's speckle


def pick_scatterers(echoes: HeldEchoes, glance_s: float, speed_mps: float) -> list[Scatterer]:
    """The few that stand out most in each part of the flight."""
    duration_s = echoes.t_s[-1]
    count = min(int(duration_s / glance_s), _MOST_GLANCES)
    picked = []
    for middles_s in np.array_split((np.arange(count) + 0.5) * duration_s / max(count, 1), _PARTS):
        found = [each for middle_s in middles_s for each in _glance(echoes, middle_s, glance_s, speed_mps)]
        own: list[Scatterer] = []
        for _, point in sorted(found, reverse=True):
            if len(own) < _PER_PART and not any(_are_one(echoes, point, other) for other in own):
                own.append(point)
        picked += own
    return picked


def _are_one(echoes: HeldEchoes, one: Scatterer, two: Scatterer) -> bool:
    walk_m = (one.rate_mps + two.rate_mps) / 2 * (two.t_s - one.t_s)
    return abs(one.range_m + walk_m - two.range_m) < 4 * echoes.sensor.resolution_m


def _glance(
    echoes: HeldEchoes, middle_s: float, glance_s: float, speed_mps: float
) -> list[tuple[float, Scatterer]]:
    """The peaks of one range-Doppler map, each after its contrast."""
    sensor, rows = echoes.sensor, echoes.rows(middle_s, glance_s)
    data, t_s = echoes.data[rows], echoes.t_s[rows]
    if len(t_s) < FEWEST_PULSES or not data.any():
        return []
    interval_s, per_mps = float(np.ptp(t_s)) / (len(t_s) - 1), -2 / sensor.wavelength_m
    stated_hz = -per_mps * speed_mps * math.sin(sensor.squint_rad or 0.0)
    pairs = np.vdot(data[:-1], data[1:]) * np.exp(-2j * np.pi * stated_hz * interval_s)
    centroid_hz, lag_s = stated_hz + np.angle(pairs) / (2 * np.pi * interval_s), t_s - t_s.mean()
    gates = (
        np.arange(sensor.gates) + np.rint(centroid_hz / per_mps * lag_s / sensor.gate_m).astype(int)[:, None]
    )
    walked = np.take_along_axis(data, gates.clip(0, sensor.gates - 1), 1)
    walked *= phasors(-2 * np.pi * centroid_hz * lag_s)[:, None]
    power = abs(fft.fft(walked, 2 * len(t_s), axis=0)) ** 2
    offsets_hz = fft.fftfreq(len(power), interval_s)
    # The middle of the beam, whose points stay in it for long.
    lit = abs(offsets_hz) <= max(abs(per_mps) * speed_mps * sensor.az_beamwidth_rad / 3, 1.5 / glance_s)
    power, offsets_hz = power[lit], offsets_hz[lit]
    reach = math.ceil(RANGE_CELLS * sensor.resolution_m / sensor.gate_m)
    peaks = power.max(axis=0)
    contrast = peaks / (ndimage.median_filter(power.mean(axis=0), 4 * reach + 1) + 1e-4 * peaks.max())
    best = np.flatnonzero((peaks == ndimage.maximum_filter1d(peaks, reach)) & (contrast > _LEAST_CONTRAST))
    rates_mps = (centroid_hz + offsets_hz[power.argmax(axis=0)]) / per_mps
    return [(contrast[gate], Scatterer(t_s.mean(), sensor.ranges_m[gate], rates_mps[gate])) for gate in best]
