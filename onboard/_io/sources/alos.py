"""Raw ALOS PALSAR echoes with their orbit, in the NISAR level 0B HDF5 layout of JPL's ISCE3.

Only the antenna's angle from nadir is taken from the recorded attitude. The squint is left to the
echoes, so that it can be held against the satellite's own.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import KroghInterpolator
from scipy.spatial.transform import Rotation

from onboard import wire
from onboard._errors import OnboardError
from onboard._extras import importing
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS, enu_axes, to_geodetic
from onboard._io.sources.source import (
    BATCH_PULSES,
    ReplaySource,
    batch,
    fix_times_ns,
    front_end,
    orbit_messages,
)

_ANTENNA_M = (8.9, 3.1)
_TRANSMIT = "science/LSAR/RRSD/swaths/frequencyA/txH"
_TELEMETRY = "science/LSAR/RRSD/lowRateTelemetry"


def open_alos(path: Path) -> ReplaySource:
    """The HH echoes of a file."""
    with importing("alos", f"{path} is HDF5, which needs h5py"):
        import h5py
    try:
        with h5py.File(path) as file:
            if file["science/LSAR/identification/missionId"][()] != b"ALOS":
                raise KeyError("its mission is not ALOS")
            transmit = file[_TRANSMIT]
            t_ns = _times_ns(transmit["UTCtime"])
            if len(transmit["rxH/HH"]) != len(t_ns):
                raise ValueError("it has not one time for each pulse")
            delay_s = 2 * float(transmit["slantRange"][0]) / SPEED_OF_LIGHT_MPS
            levels = transmit["rxH/BFPQLUT"][()].astype(np.float32)
            fix_ns = fix_times_ns(int(t_ns[0]), int(t_ns[-1]))
            states = _orbit(file[f"{_TELEMETRY}/orbit"], fix_ns)
            radar = _radar(file, int(fix_ns[len(fix_ns) // 2]), states[0][len(fix_ns) // 2])
    except (OSError, KeyError, ValueError, IndexError) as error:
        raise OnboardError(
            f"{path} is HDF5, but not raw ALOS echoes in the level 0B layout: {error}"
        ) from None

    def pulses() -> Iterator[wire.Pulses]:
        with h5py.File(path) as file:
            for first in range(0, len(t_ns), BATCH_PULSES):
                codes = file[f"{_TRANSMIT}/rxH/HH"][first : first + BATCH_PULSES]
                array = np.stack([levels[codes["r"]], levels[codes["i"]]], axis=-1)
                # The converters' offset would pull the Doppler centroid toward zero.
                array -= array.mean(axis=(0, 1), dtype=np.float64).astype(np.float32)
                yield batch(first, t_ns[first : first + BATCH_PULSES], array, delay_s=delay_s)

    return ReplaySource(
        "raw ALOS PALSAR echoes",
        "raw",
        int(t_ns[0]),
        lambda: int(t_ns[-1]),
        lambda _: front_end(radar, pulses(), orbit_messages(fix_ns, *states)),
        ["the ground is taken to lie on the ellipsoid, unless --ground-height or --dem says otherwise"],
    )


def _times_ns(dataset: Any) -> np.ndarray:
    units = dataset.attrs["units"]
    units = units.decode() if isinstance(units, bytes) else units
    epoch = np.datetime64(re.sub("^seconds since ", "", units).replace(" ", "T"), "ns").astype(np.int64)
    return epoch + np.rint(dataset[()] * 1e9).astype(np.int64)


def _orbit(orbit: Any, t_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ECEF positions and velocities, from the Hermite polynomial through the four nearest states."""
    known_ns = _times_ns(orbit["time"])
    if not known_ns[0] <= t_ns[0] <= t_ns[-1] <= known_ns[-1]:
        raise ValueError("its orbit does not cover its pulses")
    middle_ns = t_ns[len(t_ns) // 2]
    near = np.sort(np.argsort(abs(known_ns - middle_ns))[:4])
    states = np.stack([orbit["position"][()][near], orbit["velocity"][()][near]], axis=1)
    curve = KroghInterpolator(np.repeat((known_ns[near] - middle_ns) / 1e9, 2), states.reshape(-1, 3))
    return curve((t_ns - middle_ns) / 1e9), curve.derivative((t_ns - middle_ns) / 1e9)


def _radar(file: Any, t_ns: int, position_m: np.ndarray) -> wire.Radar:
    transmit, attitude = file[_TRANSMIT], file[f"{_TELEMETRY}/attitude"]
    carrier_hz, slope, duration_s, spacing_m = (
        float(transmit[key][()])
        for key in ("centerFrequency", "chirpSlope", "chirpDuration", "slantRangeSpacing")
    )
    quaternion = attitude["quaternions"][np.argmin(abs(_times_ns(attitude["time"]) - t_ns))]
    boresight = Rotation.from_quat(np.roll(quaternion, -1)).apply([0, 0, 1])
    up = enu_axes(*to_geodetic(position_m)[:2])[2]
    az_deg, el_deg = (math.degrees(0.886 * SPEED_OF_LIGHT_MPS / carrier_hz / size) for size in _ANTENNA_M)
    return wire.Radar(
        t_ns=0,
        carrier_hz=carrier_hz,
        sample_rate_hz=SPEED_OF_LIGHT_MPS / (2 * spacing_m),
        look="left" if file["science/LSAR/identification/lookDirection"][()].lower() == b"left" else "right",
        az_beamwidth_deg=az_deg,
        el_beamwidth_deg=el_deg,
        el_boresight_deg=math.degrees(math.acos(-boresight @ up)),
        waveform=wire.Lfm(abs(slope) * duration_s, duration_s, "up" if slope > 0 else "down"),
        squint_deg=0.0,  # the satellite is steered to zero Doppler
        lossless=True,
    )
