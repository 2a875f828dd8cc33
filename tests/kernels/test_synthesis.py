import numpy as np
import pytest

from onboard._kernels.focus import UPSAMPLE, UPSAMPLE_TAPS, BackprojectionParameters, cuda_header
from onboard._kernels.focus.reference import look_power, upsampled
from onboard._kernels.focus.selfcheck import level_tiles, straight_flight
from onboard._kernels.selfcheck import noise


def error_db(got, wanted):
    return 20 * np.log10(np.linalg.norm(got - wanted) / np.linalg.norm(wanted))


def test_the_cuda_header_has_the_present_records_and_radiometry():
    assert cuda_header.HEADER.read_text() == cuda_header.header(), cuda_header.__doc__


def test_upsampling_matches_its_reference_around_the_ring(backend):
    focus, memory = backend.focus, backend.memory
    rng = np.random.default_rng(1)
    data, taps = noise(rng, 6, 37), rng.standard_normal((UPSAMPLE_TAPS, UPSAMPLE))
    samples = focus.EchoRing(4, 2, 37, taps)
    samples.put(memory.to_device(data), 2)
    stored = memory.to_host(samples.ring)[[2, 3, 0]]
    assert error_db(stored.reshape(6, -1), upsampled(data, taps)) < -120


@pytest.mark.parametrize(
    ("lines", "pixels", "looks", "bands"), [(1, 1, 1, 1), (4, 16, 3, 1), (2, 2, 4, 15), (9, 31, 2, 1)]
)
def test_looks_match_their_reference(backend, lines, pixels, looks, bands):
    focus, memory = backend.focus, backend.memory
    rng, count, gates = np.random.default_rng(looks), 150, 45
    pulses, far_away = (
        straight_flight(rng.uniform(0.25, 0.35, count), 2000, gates),
        np.array([4e6, -3e6, 3e6]),
    )
    pulses["weight"], pulses["slot"] = rng.uniform(0.2, 1, count), (np.arange(count) + 9) % count
    pulses["position_m"] += rng.normal(far_away, 0.01, (count, 3))
    pulses["antenna_axis"] = 0.99995, -0.01, 0
    parameters = BackprojectionParameters(
        2795.0, 4 / 1.5, 100.0, 0.54, 0.46, float(looks), 0.002 * (bands > 1), 1e4, 1.3, 1e9
    )
    pattern = (np.sinc(np.arange(400) / 197) ** 4).astype(np.float32)
    tiles = level_tiles(42, np.array([2000]), 6, 7.3, 0)
    tiles["centre_m"] += far_away
    tiles["pixel_step_m"], tiles["line_step_m"], tiles["slot"] = (0.1, 1.5, 0), (1.5, -0.1, 0), 2
    data, taps = noise(rng, count * bands, gates), rng.standard_normal((UPSAMPLE_TAPS, UPSAMPLE))
    samples, pool = (
        focus.EchoRing(count, bands, gates, taps),
        focus.TilePool(lines, pixels, parameters, pattern),
    )
    samples.put(memory.to_device(data), 0)
    pool.reserve(3)
    for summed, ready in ((0, 1), (1, looks + 1)):
        tiles["summed"], tiles["ready"] = summed, ready
        pool.focus(samples, pulses, tiles)
    fine = upsampled(data, taps).reshape(count, bands, -1).squeeze()
    wanted = look_power(fine, pulses, tiles[0], lines, pixels, parameters, pattern)
    np.testing.assert_allclose(pool.power(np.array([2]))[0], wanted.mean(0), rtol=0.02)
    middle = np.abs(pool.middle_look(np.array([2]))[0]) ** 2
    np.testing.assert_allclose(middle, wanted[looks // 2], rtol=0.02, atol=1e-3 * wanted.mean())


def test_plain_back_projection_matches_a_float64_sum(backend):
    backproject = backend.backproject
    rng, pulses = np.random.default_rng(2), 70
    profiles, near_m = noise(rng, pulses, 900), rng.uniform(9950, 9960, pulses)
    antenna_m = np.stack([np.linspace(-50, 50, pulses), np.full(pulses, -8e3), np.full(pulses, 6e3)], 1)
    pixels_m = np.stack([*np.mgrid[:19, :35] * 0.4, rng.random((19, 35))], axis=-1)
    range_m = np.linalg.norm(pixels_m - antenna_m[:, None, None], axis=-1)
    wanted = sum(
        np.interp((r - near) / 0.1, np.arange(900), profile) * np.exp(4j * np.pi * r / 0.03)
        for r, near, profile in zip(range_m, near_m, profiles, strict=True)
    )
    assert (
        error_db(backproject.backproject(profiles, antenna_m, near_m, 0.1, 0.03, pixels_m, 2), wanted) < -65
    )


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    ("boresight_deg", "lit_m"), [(15, (10, 75)), (45, (43, 96)), (-5, None), (170, None)]
)
def test_unlit_pixels_match_their_reference(backend, side, boresight_deg, lit_m):
    """One tile reaches from 97 m on the other side of the track to as far on this one, from 100 m up."""
    focus, rng, count, gates = backend.focus, np.random.default_rng(0), 40, 40
    pulses, look = straight_flight(np.full(count, 0.1), 100, gates), np.radians(boresight_deg)
    pulses["boresight"] = 0, side * np.sin(look), -np.cos(look)
    pulses["elevation_axis"] = 0, side * np.cos(look), np.sin(look)
    parameters = BackprojectionParameters(90.0, 4 / 1.5, 10.0, 0.54, 0.46, 1.0, 0.0, 1e2, 2.0, 1e9)
    tiles, pattern = level_tiles(2, np.array([0]), 0.45, 1.5, 2), np.ones(64, np.float32)
    tiles["pixel_step_m"] = 0, 3.1 * side, 0
    data, taps = noise(rng, count, gates), rng.standard_normal((UPSAMPLE_TAPS, UPSAMPLE))
    samples, pool = focus.EchoRing(count, 1, gates, taps), focus.TilePool(1, 64, parameters, pattern)
    samples.put(backend.memory.to_device(data), 0)
    pool.reserve(1)
    pool.focus(samples, pulses, tiles)
    (wanted,) = look_power(upsampled(data, taps), pulses, tiles[0], 1, 64, parameters, pattern)
    np.testing.assert_allclose(pool.power(np.array([0]))[0], wanted, rtol=0.02)
    np.testing.assert_array_equal(np.isnan(pool.middle_look(np.array([0]))[0]), np.isnan(wanted))
    outward_m = 3.1 * (np.flatnonzero(np.isfinite(wanted)) - 31.5)
    assert (tuple(outward_m[[0, -1]]) if len(outward_m) else None) == (
        lit_m and pytest.approx(lit_m, abs=3.1)
    )
