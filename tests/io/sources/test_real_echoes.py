"""Real satellite echoes through the whole chain, against figures that were worked out elsewhere."""

import json

import h5py
import numpy as np
import pytest
import rasterio
from msgspec.structs import replace
from pyproj import Transformer
from scipy.optimize import fsolve
from scipy.spatial.transform import Rotation, Slerp

import onboard
from onboard import wire
from onboard._geometry.earth import enu_axes, to_ecef, to_geodetic
from onboard._io.sources import open_source
from onboard.measure import impulse_response
from onboard.pipeline import build_graph
from onboard.pipeline._builtin import Context
from onboard.pipeline._graph import lineage
from onboard.pipeline._group import StageGroup
from tests.io.flights import call, process

C = 299_792_458
PRF_HZ, COLUMN_M, SPEED_MPS, WAVELENGTH_M = 1256.98, 4.6383, 7062, C / 5.3e9
SAMPLE_RATE_HZ, CHIRP_SAMPLES = 32.317e6, 1350
# Column 0's range, the baseband centroid, the centroid used, and each bright point's line, column
# and widths in both, from the reference focusing that comes with the data.
BLOCKS = {
    "english-bay": (
        *(993_521.2, 485.5, -7056),
        [(581.69, 373.50, 1.07, 1.01), (869.06, 144.31, 1.34, 1.00), (738.00, 243.31, 1.00, 0.93)],
    ),
    "ferry-terminals": (993_150.1, 525.6, -7016, [(952.06, 119.25, 1.17, 0.96), (815.75, 198.0, 1.16, 0.97)]),
    "airport": (993_567.5, 529.0, -7013, [(678.62, 450.25, 1.26, 0.97), (779.19, 326.75, 1.17, 0.97)]),
    "stanley-park": (997_231.8, 499.9, -7042, [(1072.88, 394.88, 1.07, 0.94), (466.06, 393.12, 1.09, 0.96)]),
    "squamish": (1_000_896.1, 548.8, -6993, [(666.44, 538.00, 1.17, 1.08), (710.62, 437.88, 1.10, 0.96)]),
}


def state(messages, t_ns):
    """Position and velocity in ECEF, from the nearest fix."""
    fix = min((m for m in messages if isinstance(m, wire.Gps)), key=lambda m: abs(m.t_ns - t_ns))
    velocity = np.array(fix.vel_enu_mps) @ enu_axes(fix.lat_deg, fix.lon_deg)
    return to_ecef(fix.lat_deg, fix.lon_deg, fix.height_m) + velocity * (t_ns - fix.t_ns) / 1e9, velocity


def ground_point(position, velocity, range_m, axis, sine):
    """Where, on the right, the ellipsoid meets a range and a cone about an axis."""
    side = np.cross(velocity, position)
    guess = position * (
        1 - 0.82 * range_m / np.linalg.norm(position)
    ) + 0.56 * range_m * side / np.linalg.norm(side)

    def misfit(place):
        los_m = to_ecef(*place, 0.0) - position
        return [np.linalg.norm(los_m) - range_m, los_m @ axis - sine * range_m]

    return to_ecef(*fsolve(misfit, to_geodetic(guess)[:2], xtol=1e-12), 0.0)


def centroid_hz(messages):
    batches = [m for m in messages if isinstance(m, wire.Pulses)]
    gains = [10 ** (np.reshape(m.attenuation_db or 0, (-1, 1)) / 20) for m in batches]
    echoes = np.concatenate([(m.array @ [1, 1j]) * gain for m, gain in zip(batches, gains, strict=True)])
    interval_s = (batches[-1].pulse_t_ns[-1] - batches[0].t_ns) / 1e9 / (len(echoes) - 1)
    return np.angle(np.vdot(echoes[:-1], echoes[1:])) / (2 * np.pi * interval_s)


def around(message, columns):
    """A message with only the samples that compress to within 64 columns of some columns."""
    if not isinstance(message, wire.Pulses):
        return message
    first = int(min(columns)) - 64
    array = np.ascontiguousarray(message.array[:, first : int(max(columns)) + 64 + CHIRP_SAMPLES])
    delay_s = message.delay_s + first / SAMPLE_RATE_HZ
    return replace(message, array=array, samples=array.shape[1], delay_s=delay_s)


@pytest.mark.parametrize("block", BLOCKS)
def test_radarsat_points_have_the_reference_widths_and_spacing(shared_data, tmp_path, block):
    near_m, baseband_hz, used_hz, points = BLOCKS[block]
    source = open_source(shared_data / "radarsat1" / block)
    messages = list(source)
    assert "nominal" in source.notes[0]
    assert centroid_hz(messages) == pytest.approx(baseband_hz, abs=0.1)

    if block == "english-bay":  # the others spare the processes, and the swath far from their points
        flags = ["--resolution", 1, "--looks", 1, "--pixel", 4.5, "--no-weighting", "--complex"]
        assert call("replay", shared_data / "radarsat1" / block, "--out", tmp_path, *flags) == 0
    else:
        settings = onboard.Settings(resolution_m=1, looks=1, pixel_m=4.5, weighting=False, keep_complex=True)
        process([around(each, [point[1] for point in points]) for each in messages], tmp_path, settings)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["pulses_received"], summary["pulses_lost"]) == (1536, 0)
    with rasterio.open(tmp_path / "complex" / "strip-0-HH.tif") as file:
        image, to_pixel = file.read(1), ~file.transform
        to_map = Transformer.from_crs("EPSG:4326", file.crs, always_xy=True)

    def index(line, column):
        position, velocity = state(messages, source.start_ns + round(line / PRF_HZ * 1e9))
        sine = used_hz * WAVELENGTH_M / (2 * SPEED_MPS)
        point = ground_point(position, velocity, near_m + column * COLUMN_M, velocity / SPEED_MPS, sine)
        lat_deg, lon_deg, _ = to_geodetic(point)
        return np.array(to_pixel @ to_map.transform(lon_deg, lat_deg))[::-1] - 0.5

    offsets = []
    for line, column, *widths in points:
        expected = index(line, column)
        steps = np.array([index(line + 1, column), index(line, column + 1)]) - expected
        response = impulse_response(image, expected, directions=steps, search_pixels=3)
        found = [cut.width / np.linalg.norm(step) for cut, step in zip(response.cuts, steps, strict=True)]
        offsets.append(np.linalg.solve(steps.T, response.position - expected))
        print(block, line, column, "widths", np.round(found, 2), widths, "offset", offsets[-1].round(2))
        assert found == pytest.approx(widths, rel=0.15)
    # The reference centres its chirp on sample 674, where half the duration is 674.62.
    assert np.array(offsets) == pytest.approx(np.tile([0, -0.62], (len(points), 1)), abs=0.25)
    assert np.ptp(offsets, axis=0).max() < 1


def test_alos_squint_agrees_with_the_recorded_attitude(shared_data):
    (path,) = (shared_data / "alos").glob("*.h5")
    messages = list(open_source(path))
    assert centroid_hz(messages) == pytest.approx(60.0, abs=0.1)
    graph = build_graph(onboard.Settings())
    stages = StageGroup(graph, lineage(graph, "attitude"), Context())
    outputs = [output for message in messages for output in stages.process(message)] + list(stages.finish())
    attitudes = [output for _, output in outputs if isinstance(output, wire.Attitude)]
    with h5py.File(path) as file:
        recorded = file["science/LSAR/RRSD/lowRateTelemetry/attitude"]
        turn = Slerp(
            recorded["time"][()], Rotation.from_quat(np.roll(recorded["quaternions"][()], -1, axis=1))
        )
        range_m = file["science/LSAR/RRSD/swaths/frequencyA/txH/slantRange"][1769 // 2]

    assert len(attitudes) >= 9
    for attitude in attitudes:
        position, velocity = state(messages, attitude.t_ns)
        antenna_y = turn(attitude.t_ns % (86_400 * 10**9) / 1e9).apply([0, 1, 0])
        los_m = ground_point(position, velocity, range_m, antenna_y, 0) - position
        closing_mps = los_m @ velocity / range_m
        assert 2 * closing_mps / (C / 1.27e9) == pytest.approx(49.4, abs=3)
        expected_deg = np.degrees(np.arcsin(closing_mps / np.linalg.norm(velocity)))
        assert attitude.squint_deg == pytest.approx(expected_deg, abs=0.02)
        assert not attitude.valid and "narrow" in attitude.reason
