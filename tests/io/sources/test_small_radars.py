"""Real echoes of two small radars through `replay`, against figures that were worked out elsewhere."""

import zipfile

import numpy as np
import pytest
import rasterio
from scipy.ndimage import map_coordinates

from tests.io.flights import call, run

LIGHT_MPS = 299_792_458
IMPULSE = """\
carrier_hz = 4.0e9
sample_rate_hz = 16.384e9
if_hz = 4.0e9
rx_delay_s = {rx_delay_s}
look = "left"
az_beamwidth_deg = 90
el_beamwidth_deg = 120
el_boresight_deg = 60
navigation = "{track}"
waveform = {{ kind = "compressed", bandwidth_hz = 1.8e9 }}
pulses = {{ format = "ri32", start = 0, table = "times.csv", delay_s = {delay_s} }}
"""
ARC = """\
carrier_hz = 78.96266e9
sample_rate_hz = 2.652e6
conjugate = true
look = "right"
az_beamwidth_deg = 42
el_beamwidth_deg = 30
el_boresight_deg = 90
navigation = "arm.csv"
waveform = { kind = "fmcw", bandwidth_hz = 3.925329e9, duration_s = 100.5e-6, slope = "up" }
pulses = { samples = 256, format = "ci16", iq_order = "iiqq", start = 0, prf_hz = 40, delay_s = 3.94e-6 }
"""


def impulse_pass(data, folder):
    """The arguments of `replay`. The receiver's delay and the clock's offset come with the data."""
    with zipfile.ZipFile(data / "scans.npz") as archive:
        archive.extract("samples.npy", folder)
    scans = np.load(data / "scans.npz")
    np.savetxt(folder / "times.csv", scans["t_s"], "%.6f", header="offset_s", comments="")
    delays_s = {"delay_s": 2 * scans["range_m"][0] / LIGHT_MPS, "rx_delay_s": 2 * 0.28 / LIGHT_MPS}
    (folder / "samples.toml").write_text(IMPULSE.format(track=data / "track.csv", **delays_s))
    return folder / "samples.npy", "--time-offset", 6.56, "--from", 6.5, "--to", 14.6


def fmcw_arc(data, folder):
    """The arm turns from east through north to west."""
    time_s, angle = np.arange(401) / 40, np.linspace(0, np.pi, 401)
    path = [time_s, 0.2 * np.cos(angle), 0.2 * np.sin(angle), 0 * angle, -np.degrees(angle) % 360]
    header = "time_s,east_m,north_m,up_m,heading_deg"
    np.savetxt(folder / "arm.csv", np.transpose(path), "%.6f", ",", header=header, comments="")
    (folder / "arc.toml").write_text(ARC)
    return data / "Prova_Esterna_10.bin", "--radar", folder / "arc.toml"


def brightest(arguments, out, flags):
    """The brightest pixel's place, its level over the median, and the image's power at any places."""
    run("replay", *arguments, "--out", out, *f"--ground-height 0 --looks 1 --group all {flags}".split())
    with rasterio.open(out / "image.tif") as image:
        power, transform = image.read(1), image.transform
    line, pixel = np.unravel_index(np.nanargmax(power), power.shape)

    def power_at(east_m, north_m):
        pixels, lines = ~transform @ np.broadcast_arrays(east_m, north_m)
        return map_coordinates(np.nan_to_num(power), [lines - 0.5, pixels - 0.5])

    return (
        transform @ (pixel + 0.5, line + 0.5),
        10 * np.log10(np.nanmax(power) / np.nanmedian(power)),
        power_at,
    )


def width(cut, step):
    return np.count_nonzero(cut > cut.max() / 2) * step


def test_an_impulse_radar_on_a_curved_path_focuses_its_reflector(shared_data, tmp_path):
    """The reference has no window, and ±31° of aperture, which is a resolution of 0.032 m."""
    flags = "--area-m -3,0,3,3.5 --pixel 0.02 --resolution 0.032 --no-weighting"
    arguments = impulse_pass(shared_data / "impulse-pass", tmp_path)
    (east_m, north_m), level_db, power_at = brightest(arguments, tmp_path / "out", flags)
    assert east_m == pytest.approx(1.74, abs=0.03) and north_m == pytest.approx(1.88, abs=0.03)
    steps_m = np.arange(-200, 200) * 0.001
    assert 0.75 < width(power_at(east_m + steps_m, north_m), 0.001) / 0.088 < 1.25
    assert 0.75 < width(power_at(east_m, north_m + steps_m), 0.001) / 0.116 < 1.25
    assert level_db > 35


def test_an_fmcw_radar_on_a_turning_arm_focuses_its_brightest_point(shared_data, tmp_path):
    """The reference is tapered in range, and has ±30° of the arc, which is all that this beam gives."""
    flags = "--area-m -9,0,9,9.5 --pixel 0.025 --resolution 0.01 --ranges 0.6,10"
    arguments = fmcw_arc(shared_data / "fmcw-arc", tmp_path)
    assert call("inspect", *arguments, "--strict", "--ground-height", 0, *flags.split()) == 0
    (east_m, north_m), level_db, power_at = brightest(arguments, tmp_path / "out", flags)
    range_m, angle = np.hypot(east_m, north_m), np.arctan2(north_m, east_m)
    assert range_m == pytest.approx(3.72, abs=0.04) and np.degrees(angle) == pytest.approx(104.5, abs=0.5)
    angles = angle + np.radians(np.arange(-300, 300) * 0.01)
    assert 0.75 < width(power_at(range_m * np.cos(angles), range_m * np.sin(angles)), 0.01) / 1.5 < 1.25
    assert level_db > 55
