"""Phase histories in the MATLAB layout of AFRL's Gotcha data set."""

import math
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from onboard._errors import OnboardError
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._offline.spotlight.polar import PhaseHistory

_FIELDS = ("fp", "freq", "x", "y", "z", "r0")
_MOST_BYTES = 500e6


def find(path: Path) -> list[Path]:
    """The Gotcha files that `path` is or holds, in natural order; none if it is something else."""
    candidates = path.iterdir() if path.is_dir() else [path]
    files = [file for file in candidates if file.suffix.lower() == ".mat" and _holds_struct(file)]
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(9), file.name))


def read(files: list[Path]) -> PhaseHistory:
    """One aperture from files that follow each other. The scene frame is the files' own."""
    if sum(file.stat().st_size for file in files) > _MOST_BYTES:
        raise OnboardError(
            f"the Gotcha files hold over {_MOST_BYTES / 1e6:g} MB, which is the limit; give fewer"
        )
    parts = [_fields(file) for file in files]
    frequencies_hz = parts[0]["freq"].ravel().astype(float)
    for file, part in zip(files, parts, strict=True):
        if not np.array_equal(part["freq"], parts[0]["freq"]):
            raise OnboardError(f"{file} has other frequencies than {files[0]}; give files of one pass")
    for (before, earlier), (file, later) in pairwise(zip(files, parts, strict=True)):
        a, b = (np.column_stack([part[name].ravel() for name in "xyz"]) for part in (earlier, later))
        if len(a) > 1 and math.dist(a[-1], b[0]) > 3 * math.dist(a[-2], a[-1]):
            raise OnboardError(
                f"{file} does not follow {before}; give consecutive files of one pass and channel"
            )
    x, y, z, reference_m = (
        np.concatenate([part[name].ravel() for part in parts]).astype(float) for name in _FIELDS[2:]
    )
    # From the two ends, since single precision makes the steps uneven.
    evenly_hz = np.linspace(frequencies_hz[0], frequencies_hz[-1], len(frequencies_hz))
    samples = np.concatenate([part["fp"].T for part in parts]).astype(np.complex64)
    history = PhaseHistory(samples, 4 * np.pi / SPEED_OF_LIGHT_MPS * evenly_hz, np.stack([x, y, z], axis=1))
    # Where the stated reference range is the antenna's distance but for rounding, the distance is truer.
    excess_m = np.linalg.norm(history.antenna_m, axis=1) - reference_m
    rounding_m = 2 * np.spacing(np.float32(reference_m.max()))
    return history if np.abs(excess_m).max() <= rounding_m else history.without(excess_m)


def _holds_struct(file: Path) -> bool:
    try:
        return any((name, kind) == ("data", "struct") for name, _, kind in whosmat(file))
    except Exception:  # SciPy raises many kinds on a file that is not MATLAB's
        return False


def _fields(file: Path) -> dict[str, Any]:
    try:
        data = loadmat(file)["data"][0, 0]
        fields = {name: data[name] for name in _FIELDS}
        sound = all(np.isfinite(values).all() for values in fields.values())
    except Exception as error:
        raise OnboardError(
            f"{file} is not a whole Gotcha file ({error}); its struct needs {', '.join(_FIELDS)}"
        ) from None
    frequencies = fields["freq"].ravel()
    shapes = {(len(frequencies), fields[name].size) for name in _FIELDS[2:]}
    if not sound or shapes != {fields["fp"].shape} or not fields["fp"].size or not _rise_evenly(frequencies):
        raise OnboardError(
            f"{file} needs finite samples in fp, a row for each of 16 or more evenly rising frequencies"
            " and a column for each position"
        )
    return fields


def _rise_evenly(frequencies_hz: np.ndarray) -> bool:
    steps_hz = np.diff(frequencies_hz.astype(float))
    return len(frequencies_hz) >= 16 and bool(np.ptp(steps_hz) < 0.1 * steps_hz.min())
