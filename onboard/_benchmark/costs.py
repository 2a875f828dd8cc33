"""What a command costs beside the processing: reading a long log, and refusing absurd work.

Each is a whole command on a short file of noise, so its start is counted too. The long log has a million
rows at 100 Hz, with the pulses in its middle. Its cost is that beyond a log of 2,000 rows.
"""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from onboard import OnboardError
from onboard._benchmark.figures import PartResult, figure
from onboard._benchmark.workloads import BenchmarkSetup
from onboard._qualification.trial import last_line
from onboard._runtime.processes import python

_START_S, _FIX_HZ, _SHORT_ROWS = 1_780_000_000, 100, 2000
_PULSES, _SAMPLES = 2000, 1024
_DESCRIPTION = """
carrier_hz = 10e9
sample_rate_hz = {rate_hz}
look = "right"
az_beamwidth_deg = 3
el_beamwidth_deg = 40
el_boresight_deg = 55
waveform = {{ kind = "lfm", bandwidth_hz = 50e6, duration_s = 2e-6, slope = "up" }}
pulses = {{ samples = {samples}, format = "ci16", start = {start_ns}, prf_hz = 1000, delay_s = 9e-6 }}
"""


class _CommandCost(NamedTuple):
    wall_s: float
    peak_mb: float


def costs(setup: BenchmarkSetup) -> PartResult:
    """A log of a million rows, and the refusal of work beyond the limits."""
    with tempfile.TemporaryDirectory(dir=setup.echoes) as name:
        folder = Path(name)
        noise = np.random.default_rng(0).normal(0, 20, (_PULSES, _SAMPLES, 2))
        noise.astype("<i2").tofile(folder / "flight.iq")
        for file, rate_hz in (("flight.toml", 60e6), ("slow.toml", 60e3)):
            text = _DESCRIPTION.format(rate_hz=rate_hz, samples=_SAMPLES, start_ns=_START_S * 10**9)
            (folder / file).write_text(text)
        _write_log(folder / "short.csv", _SHORT_ROWS)
        _write_log(folder / "long.csv", setup.size(10**6, 20_000))
        short, long = (_cost(folder, 0, "inspect", "--nav", log) for log in ("short.csv", "long.csv"))
        replay = ("replay", "--nav", "short.csv", "--out", "out")
        pixel = _cost(folder, 1, *replay, "--pixel", "0.01")
        rate = _cost(folder, 1, *replay, "--radar", "slow.toml")
    return PartResult(
        [
            figure("a log of a million rows: time", "s", long.wall_s - short.wall_s, "lower", 10),
            figure("a log of a million rows: memory", "MB", long.peak_mb - short.peak_mb, "lower", 300),
            figure("refusing a pixel of 0.01 m", "s", pixel.wall_s, "lower"),
            figure("refusing a sample rate of 60 kHz", "s", rate.wall_s, "lower"),
            figure("either refusal's peak memory", "MB", max(pixel.peak_mb, rate.peak_mb), "lower"),
        ]
    )


def _write_log(path: Path, rows: int) -> None:
    """Due north at 50 m/s, 1,000 m above the ground."""
    with path.open("w") as file:
        file.write("unix_s,lat_deg,lon_deg,height_m,vel_east_mps,vel_north_mps,vel_up_mps,agl_m\n")
        for row in range(rows):
            t_s = (row - rows // 2) / _FIX_HZ
            file.write(f"{_START_S + t_s:.2f},{45 + 50 * t_s / 111_152:.9f},7.5,1300.0,0.0,50.0,0.0,1000.0\n")


def _cost(folder: Path, expected_status: int, command: str, *flags: str) -> _CommandCost:
    began_s, log = time.perf_counter(), folder / "log"
    with log.open("wb") as file:
        arguments = python("onboard", command, "flight.iq", *flags)
        child = subprocess.Popen(arguments, cwd=folder, stdout=file, stderr=file)
        watched, peak_bytes = psutil.Process(child.pid), 0
        while child.poll() is None:  # the kernel's own peak would count this process, from before the exec
            peak_bytes = max(peak_bytes, watched.memory_info().rss)
            time.sleep(0.005)
    said = last_line(log.read_text(encoding="utf-8", errors="replace"), child.returncode)
    if child.returncode != expected_status or (expected_status and "limit" not in said):
        raise OnboardError(f"`onboard {command} {' '.join(flags)}` ended with: {said}")
    return _CommandCost(time.perf_counter() - began_s, peak_bytes / 1e6)
