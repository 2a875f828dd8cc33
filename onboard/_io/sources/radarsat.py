"""Blocks of raw RADARSAT-1 echoes over Vancouver, as cut from the CD of Cumming and Wong (2005).

They carry no orbit. A straight line flown at the effective speed gives every point its true range
history, so the image is in focus, but its place on the map and its scale along the track are nominal.
That scale is about 6% more than the ground's. The nominal squint settles the Doppler ambiguity number,
and the fine centroid comes from the echoes.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import Geod
from scipy.io import loadmat

from onboard import wire
from onboard._errors import OnboardError
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS, curvature_radius_m, enu_axes, to_ecef
from onboard._io.sources.source import (
    BATCH_PULSES,
    ReplaySource,
    batch,
    fix_times_ns,
    front_end,
    orbit_messages,
)

ECHOES, PARAMETERS, GAINS = "CDdata1.mat", "CD_run_params.mat", "AGC_attenuation_values.mat"
SPEED_MPS = 7062.0
SQUINT_DEG = -1.6
_HEIGHT_M = 800e3
_HEADING_DEG = 345.0
_TAKE_START_NS = 1_024_193_030 * 10**9  # 16 June 2002; nominal, like the place
_TAKE_NADIR_DEG = (47.1, -130.3)
# 0.886·λ over 15 m of antenna, widened by the orbital over the effective speed, 7460 m/s over 7062.
_AZ_BEAMWIDTH_DEG = 0.202
_EL_BEAMWIDTH_DEG = 3.0
_KEYS = ("first_rg_line", "first_rg_cell", "PRF", "Fr", "f0", "c", "R0", "Kr", "Tr")


def open_block(folder: Path) -> ReplaySource:
    """The block in a folder. The gain steps are looked for there and in the folder above."""
    values = {key: float(value) for key, value in _load(folder / PARAMETERS, *_KEYS).items()}
    echoes = _load(folder / ECHOES, "data")["data"]
    if echoes.ndim != 2 or not np.iscomplexobj(echoes):
        raise OnboardError(f"{folder / ECHOES}: `data` is not a complex matrix of lines by samples")
    array = np.stack([echoes.real, echoes.imag], axis=-1).astype(np.int16, order="C")
    line = int(values["first_rg_line"]) - 1
    t_ns = _TAKE_START_NS + np.rint((line + np.arange(len(array))) / values["PRF"] * 1e9).astype(np.int64)
    delay_s = 2 * values["R0"] / values["c"] + (values["first_rg_cell"] - 1) / values["Fr"]
    middle_m = SPEED_OF_LIGHT_MPS / 2 * (delay_s + (array.shape[1] / values["Fr"] - values["Tr"]) / 2)
    radar = wire.Radar(
        t_ns=0,
        carrier_hz=values["f0"],
        sample_rate_hz=values["Fr"],
        look="right",
        az_beamwidth_deg=_AZ_BEAMWIDTH_DEG,
        el_beamwidth_deg=_EL_BEAMWIDTH_DEG,
        el_boresight_deg=_look_angle_deg(middle_m),
        # The file gives only the size of the chirp rate.
        waveform=wire.Lfm(abs(values["Kr"]) * values["Tr"], values["Tr"], "down"),
        squint_deg=SQUINT_DEG,
        lossless=True,
    )
    notes = ["RADARSAT-1 blocks carry no orbit: the track is an equivalent one and the map position nominal"]
    gains_db = _gains_db(folder, line, len(array))
    if gains_db is None:
        notes.append(f"{GAINS} is not in or above {folder}, so the receiver's gain steps stay in the image")

    def pulses() -> Iterator[wire.Pulses]:
        for first in range(0, len(array), BATCH_PULSES):
            rows = slice(first, first + BATCH_PULSES)
            steps_db = None if gains_db is None else gains_db[rows].tolist()
            yield batch(first, t_ns[rows], array[rows], delay_s=delay_s, attenuation_db=steps_db)

    return ReplaySource(
        "a RADARSAT-1 block",
        "raw",
        int(t_ns[0]),
        lambda: int(t_ns[-1]),
        lambda _: front_end(radar, pulses(), _track(t_ns)),
        notes,
    )


def _load(path: Path, *keys: str) -> dict[str, Any]:
    if not path.is_file():
        raise OnboardError(f"{path} is missing: a RADARSAT-1 block needs {ECHOES} and {PARAMETERS}")
    try:
        content = loadmat(path, variable_names=keys, squeeze_me=True)
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise OnboardError(f"{path} is not a readable MATLAB 5 file ({error}); copy it again") from None
    if missing := [key for key in keys if key not in content]:
        raise OnboardError(f"{path} has no variable {missing[0]}, so it is not part of a RADARSAT-1 block")
    return {key: content[key] for key in keys}


def _gains_db(folder: Path, line: int, lines: int) -> np.ndarray | None:
    for path in (folder / GAINS, folder.resolve().parent / GAINS):
        if path.is_file():
            gains_db = _load(path, "nom_attenuation")["nom_attenuation"].ravel()[line : line + lines]
            if len(gains_db) < lines:
                raise OnboardError(f"{path} ends before line {line + lines}: it belongs to another take")
            return gains_db.astype(float)
    return None


def _look_angle_deg(range_m: float) -> float:
    earth_m = curvature_radius_m(_TAKE_NADIR_DEG[0], math.radians(_HEADING_DEG + 90))
    orbit_m = earth_m + _HEIGHT_M
    return math.degrees(math.acos((orbit_m**2 + range_m**2 - earth_m**2) / (2 * orbit_m * range_m)))


def _track(pulse_t_ns: np.ndarray) -> list[wire.Message]:
    """A straight line in ECEF that is level at the block's middle."""
    middle_ns = int(pulse_t_ns[len(pulse_t_ns) // 2])
    flown_m = SPEED_MPS * (middle_ns - _TAKE_START_NS) / 1e9
    lon_deg, lat_deg, _ = Geod(ellps="WGS84").fwd(*_TAKE_NADIR_DEG[::-1], _HEADING_DEG, flown_m)
    heading = math.radians(_HEADING_DEG)
    velocity_mps = (
        SPEED_MPS * np.array([math.sin(heading), math.cos(heading), 0]) @ enu_axes(lat_deg, lon_deg)
    )
    t_ns = fix_times_ns(int(pulse_t_ns[0]), int(pulse_t_ns[-1]))
    position_m = to_ecef(lat_deg, lon_deg, _HEIGHT_M) + np.outer((t_ns - middle_ns) / 1e9, velocity_mps)
    return orbit_messages(t_ns, position_m, np.broadcast_to(velocity_mps, position_m.shape))
