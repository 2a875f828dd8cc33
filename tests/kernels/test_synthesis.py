import numpy as np
import pytest

from onboard._kernels.focus import UPSAMPLE, UPSAMPLE_TAPS, BackprojectionParameters, cuda_header
from onboard._kernels.focus.factorisation import factorise, merging_taps
from onboard._kernels.focus.reference import looks, upsampled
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
    for given, wanted in ((taps, upsampled(data, taps)), (None, data)):
        ring = focus.EchoRing(7, 37, given)
        ring.put(memory.to_device(data), 4)
        np.testing.assert_allclose(ring.samples()[[4, 5, 6, 0, 1, 2]], wanted, atol=1e-5)


@pytest.mark.parametrize(("lines", "pixels", "count"), [(1, 1, 1), (4, 16, 3), (2, 2, 4), (9, 31, 2)])
def test_looks_match_their_reference(backend, lines, pixels, count):
    focus, rng, gates = backend.focus, np.random.default_rng(count), 45
    pulses, far_away = straight_flight(rng.uniform(0.25, 0.35, 150), 2000, gates), np.array([4e6, -3e6, 3e6])
    pulses["weight"], pulses["slot"] = rng.uniform(0.2, 1, 150), (np.arange(150) + 9) % 150
    pulses["position_m"] += rng.normal(far_away, 0.01, (150, 3))
    pulses["antenna_axis"] = 0.99995, -0.01, 0
    parameters = BackprojectionParameters(
        2795.0, 4 / 1.5, 100.0, 0.54, 0.46, 0.0, 0.0, 0.4, 0.1, 1e4, 1.3, 1e9
    )
    pattern = (np.sinc(np.arange(400) / 197) ** 4).astype(np.float32)
    tiles, slots = level_tiles(42, np.array([2000]), 6, 7.3, count), np.array([2])
    tiles["centre_m"] += far_away
    tiles["pixel_step_m"], tiles["line_step_m"], tiles["slot"] = (0.1, 1.5, 0), (1.5, -0.1, 0), slots
    data, taps = noise(rng, 150, gates), rng.standard_normal((UPSAMPLE_TAPS, UPSAMPLE))
    wanted = looks(upsampled(data, taps), pulses, tiles[0], lines, pixels, parameters, pattern)
    ring = focus.EchoRing(150, gates, taps)
    ring.put(backend.memory.to_device(data), 0)

    def made(spans, **changes):
        pool = focus.TilePool(lines, pixels, parameters._replace(**changes), pattern)
        pool.reserve(3)
        for tiles["summed"], tiles["ready"] in spans:
            pool.focus(ring, pulses, tiles)
        return pool.read(slots).result()

    power = made([(0, 1), (1, count)][:count]).power()[0]
    np.testing.assert_allclose(power, np.mean(np.abs(wanted) ** 2, axis=0), rtol=0.02)
    assert error_db(made([(0, 1)], is_complex=1.0).pairs()[0], wanted[0]) < -40


def turning_flight(rng, gates):
    """Uneven pulses with a gap, on a path that turns by 6°, climbs and sways, far from the origin."""
    pulses = straight_flight(rng.uniform(0.016, 0.024, 2000), 300, gates)
    flown_m = pulses["along_track_m"]
    heading = np.stack(
        [1 + 0 * flown_m, (flown_m - 20) / 400 + 0.01 * np.sin(flown_m / 3), 0.05 + 0 * flown_m], 1
    )
    pulses["heading"] = heading / np.linalg.norm(heading, axis=1, keepdims=True)
    pulses["position_m"] = np.cumsum(pulses["heading"] * pulses["spacing_m"][:, None], 0) + np.array(
        [4e6, 0, 300]
    )
    pulses["weight"][700:760] = 0
    return pulses


def test_merged_pulses_give_the_looks_of_the_real_ones_on_a_curved_path_over_hills(backend):
    focus, rng, gates = backend.focus, np.random.default_rng(3), 96
    pulses = turning_flight(rng, gates)
    parameters = BackprojectionParameters(
        400.0, 4 / 0.5, 2 / 0.03, 0.54, 0.46, 1.0, 96.0, 0.3, 0.0, 1e3, 1.3, 1e9
    )
    tiles = level_tiles(0, rng.uniform(285, 315, 12), 0, 12, 1)
    tiles["centre_m"][:, 0], tiles["start_m"] = 4e6 + np.linspace(-30, 70, 12), np.linspace(-1, 17, 12)
    tiles["pixel_step_m"], tiles["line_step_m"], tiles["relief_m"] = (0, 0.3, 0), (0.3, 0, 0), 6
    heights_m, pattern = rng.uniform(-6, 6, (12, 16)).astype(np.float32), np.ones(512, np.float32)
    band = np.abs(np.fft.fftfreq(gates)) < 0.28
    data = np.fft.ifft(noise(rng, 2000, gates) * band).astype(np.complex64) * pulses["weight"][
        :, None
    ].astype("f4")
    taps = merging_taps(parameters.band_edge).upsample
    # Fewer pulses in a look allow more levels, but soften the window's ends more.
    for fewest_pulses, levels, limit_db in ((96.0, 2, -40), (24.0, 3, -34)):
        parameters = parameters._replace(fewest_pulses=fewest_pulses)
        assert factorise(pulses, gates, tiles, (2, 8), parameters).sets["height"].max() + 1 == levels
        ring, pool = focus.EchoRing(2000, gates, None), focus.TilePool(2, 8, parameters, pattern, 2)
        ring.put(backend.memory.to_device(data), 0)
        pool.reserve(12)
        pool.set_heights(tiles["slot"], heights_m)
        pool.focus(ring, pulses, tiles)
        fine = upsampled(data, taps)
        wanted = [
            looks(fine, pulses, tile, 2, 8, parameters, pattern, up_m)[0]
            for tile, up_m in zip(tiles, heights_m, strict=True)
        ]
        assert error_db(pool.read(np.arange(12)).result().pairs(), np.array(wanted)) < limit_db


@pytest.mark.parametrize(("pixel_m", "scale"), [(0.1, 1), (0.4, 1), (3, 1), (0.1, 0.001)])
def test_plain_back_projection_matches_a_float64_sum(backend, pixel_m, scale):
    """Also with pixels that are far apart, that lie beyond the profiles' ends, or that are 10 m away."""
    backproject = backend.backproject
    rng, pulses = np.random.default_rng(2), 70
    profiles, near_m = noise(rng, pulses, 900), 1e4 * scale - rng.uniform(40, 50, pulses)
    antenna_m = (
        np.stack([np.linspace(-50, 50, pulses), np.full(pulses, -8e3), np.full(pulses, 6e3)], 1) * scale
    )
    pixels_m = np.stack([*np.mgrid[:19, :35] * pixel_m, rng.random((19, 35))], axis=-1)
    range_m = np.linalg.norm(pixels_m - antenna_m[:, None, None], axis=-1)
    wanted = sum(
        np.interp((r - near) / 0.1, np.arange(900), profile) * np.exp(4j * np.pi * r / 0.03)
        for r, near, profile in zip(range_m, near_m, profiles, strict=True)
    )
    assert error_db(backproject.backproject(profiles, antenna_m, near_m, 0.1, 0.03, pixels_m, 2), wanted) < (
        -65 if pixel_m < 1 else -55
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
    parameters = BackprojectionParameters(90.0, 4 / 1.5, 10.0, 0.54, 0.46, 0.0, 0.0, 0.4, 0.0, 1e2, 2.0, 1e9)
    tiles, pattern = level_tiles(2, np.array([0]), 0.45, 1.5, 1), np.ones(64, np.float32)
    tiles["pixel_step_m"] = 0, 3.1 * side, 0
    data, taps = noise(rng, count, gates), rng.standard_normal((UPSAMPLE_TAPS, UPSAMPLE))
    samples, pool = focus.EchoRing(count, gates, taps), focus.TilePool(1, 64, parameters, pattern)
    samples.put(backend.memory.to_device(data), 0)
    pool.reserve(1)
    pool.focus(samples, pulses, tiles)
    (wanted,) = np.abs(looks(upsampled(data, taps), pulses, tiles[0], 1, 64, parameters, pattern)) ** 2
    np.testing.assert_allclose(pool.read(np.array([0])).result().power()[0], wanted, rtol=0.02)
    outward_m = 3.1 * (np.flatnonzero(np.isfinite(wanted)) - 31.5)
    assert (tuple(outward_m[[0, -1]]) if len(outward_m) else None) == (
        lit_m and pytest.approx(lit_m, abs=3.1)
    )
