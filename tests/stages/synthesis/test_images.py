import gc
import sys
from types import ModuleType

import numpy as np
import pytest
from msgspec.structs import replace

from onboard import Settings, measure, wire
from onboard._stages.prefilter import Prefilter
from onboard._stages.synthesis import Synthesis, SynthesisPlanner
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import Context
from tests.stages.synthesis.scene import RESOLUTION_M, Scene, chain, picture, stream, synthesise


def response_of(scene, point_m, **settings):
    """The point's error in place, its cut along its circle of range, and its width in slant range."""
    products, _ = synthesise(scene.blocks(point_m, 1), **settings)
    grid, image = picture(products)
    wanted, pixel_m = scene.place(grid, point_m), settings["pixel_m"]
    y, z = point_m[1], scene.height_m
    x = y * np.tan(np.radians(scene.yaw_deg))
    outward = np.array([x * y / (y * y + z * z), 1])  # at one Doppler
    directions, slant = [(y, -x), outward], outward @ (x, y) / np.hypot(*outward) / np.linalg.norm([x, y, z])
    amplitude = np.sqrt(image).astype(complex)  # interpolating the power would ring like sidelobes
    found = measure.impulse_response(amplitude, spacing=(pixel_m, pixel_m), directions=directions)
    return (
        np.hypot(*(np.array(found.position) - wanted)) * pixel_m,
        found.cuts[0],
        found.cuts[1].width * slant,
    )


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"side": -1, "lat_deg": 61, "lon_deg": -150, "heading_deg": 80, "yaw_deg": 20},
        {"lat_deg": 87, "heading_deg": 10, "yaw_deg": -12},
        {"lat_deg": 0, "lon_deg": 179.9999, "heading_deg": 95, "prf_hz": 200},
        {"beam_deg": 8, "prf_hz": 3000, "yaw_deg": 7},
    ],
)
def test_a_point_is_sharp_and_in_its_place(changes):
    scene = Scene(**changes)
    error_m, across, slant_m = response_of(
        scene, scene.lit_at(1.5, 30.3), resolution_m=2, looks=1, pixel_m=0.4
    )
    assert error_m < 0.05
    assert across.width == pytest.approx(2, rel=0.03)
    assert across.pslr_db < -35
    assert across.islr_db < -27
    assert slant_m == pytest.approx(RESOLUTION_M, rel=0.03)


@pytest.mark.parametrize("swing_deg", [-2, 2])
def test_a_fine_look_keeps_its_resolution_under_a_swinging_beam(swing_deg):
    scene = Scene(swing_deg=swing_deg)
    _, across, _ = response_of(scene, scene.lit_at(1.5, 30), resolution_m=1, looks=1, pixel_m=0.25)
    assert across.width == pytest.approx(1, rel=0.025)


@pytest.mark.parametrize(("resolution_m", "looks"), [(1, 1), (3, 3), (6, 5)])
def test_the_resolution_is_as_asked(resolution_m, looks):
    scene, settings = Scene(), {"resolution_m": resolution_m, "looks": looks}
    _, across, _ = response_of(scene, scene.lit_at(1.5, 30), pixel_m=min(resolution_m / 4, 0.8), **settings)
    assert across.width == pytest.approx(resolution_m, rel=0.03)


def test_many_looks_from_merged_pulses_fall_on_one_another():
    scene = Scene(beam_deg=8, prf_hz=2500, duration_s=5, yaw_deg=5, gates=45)
    error_m, across, _ = response_of(scene, scene.lit_at(2.5, 20), resolution_m=3, looks=45, pixel_m=0.75)
    assert error_m < 0.1
    assert across.width == pytest.approx(3, rel=0.03)


def test_without_weighting_the_sidelobes_are_a_sinc():
    scene = Scene()
    _, across, _ = response_of(
        scene, scene.lit_at(1.5, 30), resolution_m=3, looks=1, pixel_m=0.5, weighting=False
    )
    assert across.pslr_db == pytest.approx(-13.3, abs=0.6)


@pytest.mark.parametrize(
    "changes", [{}, {"swing_deg": 2}, {"yaw_deg": 22, "side": -1}, {"beam_deg": 6, "prf_hz": 1800}]
)
def test_a_point_integrates_to_its_rcs_wherever_the_beam_is(changes):
    """That is what makes the image σ⁰, and it needs no averaging of speckle."""
    scene = Scene(duration_s=7, **changes)
    points_m = scene.lit_at(np.array([1.0, 2.0, 3.0, 6.0]), np.array([50, 12, 52, 30]))
    grid, image = picture(synthesise(scene.blocks(points_m, 3), pixel_m=1.0)[0])
    for line, pixel in scene.place(grid, points_m).round().astype(int):
        rcs_m2 = image[line - 9 : line + 10, pixel - 9 : pixel + 10].sum()
        assert 10 * np.log10(rcs_m2 / 9) == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize(("yaw_deg", "t_s"), [(0, 1.5), (0, 1.56), (15, 1.53)])
def test_the_complex_image_has_the_phase_of_the_point_and_can_be_interpolated(yaw_deg, t_s):
    scene = Scene(yaw_deg=yaw_deg)
    point_m = scene.lit_at(t_s, 30.3)
    products, _ = synthesise(scene.blocks(point_m, 2), keep_complex=True)
    turned, _ = synthesise(scene.blocks(point_m, 2j), keep_complex=True)
    grid, single = picture(products, wire.ComplexImage)
    found = measure.impulse_response(single, spacing=1.5)
    assert found.position == pytest.approx(scene.place(grid, point_m), abs=0.03)
    assert found.cuts[0].width == pytest.approx(3, rel=0.1)
    assert found.cuts[0].pslr_db < -32
    assert np.nansum(np.abs(single) ** 2) * 1.5**2 == pytest.approx(4, rel=0.1)
    peak = np.nanargmax(np.abs(single))
    assert picture(turned, wire.ComplexImage)[1].flat[peak] / single.flat[peak] == pytest.approx(1j, abs=1e-3)
    np.testing.assert_array_equal(picture(products)[1], picture(synthesise(scene.blocks(point_m, 2))[0])[1])


def test_what_the_beam_cannot_give_is_replaced_by_the_nearest_and_said():
    scene = Scene(duration_s=0.5)
    _, stage = synthesise(scene.blocks(scene.lit_at(0, 0), 1), resolution_m=0.1, looks=4)
    assert stage.statistics().entry()["looks"] == 1
    assert 0.5 < stage.statistics().entry()["resolution_m"] < 0.7
    assert "cannot give 0.1 m with 4 looks" in stage.statistics().entry()["notes"][0]
    _, stage = synthesise(scene.blocks(scene.lit_at(0, 0), 1), looks=45)
    assert (stage.statistics().entry()["resolution_m"], stage.statistics().entry()["looks"]) == (3, 8)


def test_a_resolution_coarser_than_the_beam_allows_is_replaced_and_said():
    scene = Scene(duration_s=4)
    products, stage = synthesise(scene.blocks(scene.lit_at(2, 30), 1), resolution_m=50, pixel_m=1.0)
    image = picture(products)[1]
    assert "making 12.2 m" in stage.statistics().entry()["notes"][0]
    assert measure.impulse_response(image).cuts[0].width == pytest.approx(12.2, rel=0.1)
    assert 10 * np.log10(np.nansum(image)) == pytest.approx(0, abs=0.5)


def test_scattered_losses_of_most_pulses_keep_the_level_and_the_width():
    scene, rng, blocks = Scene(prf_hz=6000), np.random.default_rng(0), []
    for block in scene.blocks(scene.lit_at(1.5, 30), 1):
        kept = (rng.random(block.rows) > 0.7).astype(np.float32)
        blocks.append(replace(block, weight=kept, data=block.data * kept[:, None]))
    image = picture(synthesise(blocks, pixel_m=1.0)[0])[1]
    assert measure.impulse_response(image).cuts[0].width == pytest.approx(3, rel=0.05)
    assert 10 * np.log10(np.nansum(image)) == pytest.approx(0, abs=0.2)


def test_a_point_at_a_pixel_keeps_its_own_phase():
    scene = Scene(yaw_deg=5)
    point_m = scene.lit_at(1.5, 30)
    grid = synthesise(scene.blocks(point_m, 1))[0][0]
    pixel = scene.place(grid, point_m).round()
    for _ in range(4):
        point_m = scene.ground_m(*point_m[:2] + 1.5 * (pixel - scene.place(grid, point_m)))
    single = picture(synthesise(scene.blocks(point_m, 1j), keep_complex=True)[0], wire.ComplexImage)[1]
    assert np.angle(single[tuple(pixel.astype(int))]) == pytest.approx(np.pi / 2, abs=0.3)


def test_a_gap_is_marked_and_leaves_the_rest_in_place():
    scene = Scene(duration_s=5)
    points_m = scene.lit_at(np.array([1.0, 2.5, 4.0]), 30)
    blocks = list(scene.blocks(points_m, 1))
    grid, whole = picture(synthesise(blocks)[0])
    products, _ = synthesise(blocks[:80] + blocks[120:])
    _, image = picture(products)
    before, lost, after = (tuple(place) for place in scene.place(grid, points_m).round().astype(int))
    assert np.isnan(image[lost])
    assert [image[before], image[after]] == pytest.approx([whole[before], whole[after]], rel=0.02)
    flags = [
        message.flags for message in products[1:] if message.topic == "image" for _ in range(message.lines)
    ]
    assert [flags[line] for line, _ in (before, lost, after)] == [[], ["gap"], []]


def test_lines_made_on_a_guessed_beam_say_so():
    scene = Scene()
    blocks = list(scene.blocks(scene.lit_at(1, 30), 1))
    blocks[80:] = [replace(block, beam=replace(block.beam, measured=False)) for block in blocks[80:]]
    flags = [message.flags for message in synthesise(blocks)[0] if message.topic == "image"]
    assert (flags[0], flags[-1]) == ([], ["coasting"])


def test_lines_go_out_as_soon_as_their_last_pulse_is_in():
    scene = Scene(duration_s=4, yaw_deg=-15, gates=400)
    clock, delays_s = [], []

    def ticking():
        for block in scene.blocks(scene.lit_at(1, 30), 1):
            clock.append(int(block.t_ns[-1]))
            yield block

    for message in stream(chain(), ticking()):
        if message.topic == "image" and np.isfinite(message.array).any():
            delays_s.append((clock[-1] - message.t_ns) / 1e9)
            assert message.source_sent_ns == message.t_ns + 7
    assert len(delays_s) > 20
    assert 0 <= min(delays_s) <= max(delays_s) < BLOCK_NS / 1e9 + 0.007  # and one pre-filtered pulse


def test_a_beam_found_behind_a_wrong_guess_starts_a_new_strip():
    scene = Scene(duration_s=4)
    point_m = scene.lit_at(3, 30)
    blocks = list(scene.blocks(point_m, 2))
    blocks[:60] = [replace(b, beam=replace(b.steered(0.0, 0.3).beam, measured=False)) for b in blocks[:60]]
    grid, image = picture([product for product in synthesise(blocks)[0] if product.strip == 1])
    assert np.unravel_index(np.nanargmax(image), image.shape) == tuple(scene.place(grid, point_m).round())
    assert np.nansum(image) * 1.5**2 == pytest.approx(4, rel=0.05)


def test_a_descent_within_one_range_window_gets_a_plan_for_the_nearer_ground():
    scene = Scene(near_m=500, gates=1100, prf_hz=300, duration_s=2)
    blocks = list(scene.blocks(scene.lit_at(1, 900), 1))
    assert synthesise(blocks)[1].statistics().entry()["strips"] == 1
    blocks[40:] = [replace(block, pose=replace(block.pose, ground_height_m=800.0)) for block in blocks[40:]]
    group, tile_lines = chain(), []
    for block in blocks:
        list(group.process(block))
        tile_lines.append(group.stages["synthesis"]._take.plans[0].tile_lines)
    assert tile_lines[-1] < tile_lines[0]


def test_a_change_of_the_grounds_height_does_not_tear_the_image():
    scene = Scene(duration_s=8, prf_hz=400, sway_m=0)
    blocks = list(scene.blocks(scene.lit_at(np.arange(0.5, 7.6, 0.25), 30), 1))
    blocks[40:] = [replace(block, pose=replace(block.pose, ground_height_m=5.0)) for block in blocks[40:]]
    grid, image = picture(synthesise(blocks, looks=1, pixel_m=1.0)[0])
    lines = scene.place(grid, scene.lit_at(np.arange(0.5, 7.6, 0.25), 30))[:, 0].round().astype(int)
    pixels = [measure.impulse_response(image[line]).position[0] for line in lines]
    assert pixels[-1] - pixels[0] == pytest.approx(5 * 1500 / np.sqrt(2045**2 - 1500**2), abs=0.2)
    assert np.abs(np.diff(pixels)).max() < 1


def test_a_look_too_large_for_memory_is_refused_with_a_note(monkeypatch):
    monkeypatch.setattr("onboard._stages.imaging.limits._MOST_ECHO_BYTES", 1000)
    scene = Scene(duration_s=0.2)
    products, stage = synthesise(scene.blocks(scene.lit_at(0, 0), 1))
    assert not products
    assert "GiB of echoes at once" in stage.statistics().entry()["notes"][0]


def test_a_flight_shorter_than_a_look_says_so():
    scene = Scene(duration_s=0.1)
    _, stage = synthesise(scene.blocks(scene.lit_at(0, 0), 1), resolution_m=1, looks=1)
    assert "long enough to image" in stage.statistics().entry()["notes"][0]


def test_ground_that_the_dem_lacks_is_level_and_is_noted(shared_data):
    scene = Scene()
    blocks = list(scene.blocks(scene.lit_at(1.5, 30), 1))
    products, stage = synthesise(blocks, dem=str(shared_data / "dem" / "Rome-30m-DEM.tif"), geoid_offset_m=48)
    np.testing.assert_allclose(picture(products)[1], picture(synthesise(blocks)[0])[1], atol=1e-4)
    assert "does not cover" in stage.statistics().entry()["notes"][0]


@pytest.mark.parametrize(("resolution_m", "looks"), [(3, 3), (3, 8), (1, 1)])
def test_the_prefilter_leaves_only_faint_ghosts(resolution_m, looks):
    """The output rate is two beamwidths, so a point's ghosts lie that far ahead of it and behind."""
    scene = Scene(duration_s=6, prf_hz=2000)
    point_m = scene.lit_at(3, 30)
    grid, image = picture(synthesise(scene.blocks(point_m, 1), resolution_m=resolution_m, looks=looks)[0])
    off_m = np.abs(np.arange(len(image)) - scene.place(grid, point_m)[0]) * resolution_m / 2
    ghosts = np.nansum(image[off_m > 1.5 * np.radians(1) * 2045])
    assert 10 * np.log10(ghosts / np.nansum(image)) < -70


@pytest.mark.parametrize("changes", [{}, {"beam_deg": 8, "prf_hz": 2500}])
def test_threads_give_the_same_image(changes):
    scene = Scene(duration_s=2, yaw_deg=9, gates=150, **changes)
    blocks = list(scene.blocks(scene.lit_at(np.linspace(0.5, 1.5, 5), np.arange(10, 150, 30)), 1))
    one, three = (picture(synthesise(blocks, threads=threads, looks=7)[0])[1] for threads in (1, 3))
    assert np.nanmax(one) > 0.01
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize("changes", [{}, {"beam_deg": 8, "prf_hz": 2500}])
def test_a_checkpoint_of_the_planner_leads_to_the_same_lines(changes):
    scene = Scene(duration_s=5, yaw_deg=5, gates=45, **changes)
    prefilter, context = Prefilter(Context()), Context(Settings(keep_complex=True))
    points_m = scene.lit_at(np.arange(0, 5, 0.5), 20)
    blocks = [each for block in scene.blocks(points_m, 1) for each in prefilter.process(block)]
    planner, whole, restored = SynthesisPlanner(context), Synthesis(context), Synthesis(context)
    for block in blocks[:40]:
        list(planner.process(block.replace(data=[None])))
        list(whole.process(block))
    restored.resume(planner.checkpoint())
    pairs = [(list(whole.process(block)), list(restored.process(block))) for block in blocks[40:]]
    later = pairs[whole.memory_ns() // BLOCK_NS + 1 :]
    lines = [pair for both in later for pair in zip(*both, strict=True) if pair[0].topic != "grid"]
    assert len(lines) > 10
    for wanted, found in lines:
        assert replace(found, array=None) == replace(wanted, array=None)
        np.testing.assert_array_equal(found.array, wanted.array)


def test_memory_does_not_grow_with_the_flight():
    scene, group, sizes = Scene(duration_s=40, prf_hz=400, swing_deg=2, gates=24), chain(), []
    for number, block in enumerate(scene.blocks(scene.lit_at(0, 0), 1), 1):
        list(group.process(block))
        if number % 100 == 0:
            sizes.append(bytes_held(group.stages, set()))
    assert max(sizes[8:]) < 1.1 * max(sizes[:8])


def bytes_held(thing, seen):
    """In the arrays and containers that can be reached from it."""
    if id(thing) in seen or isinstance(thing, type | ModuleType) or callable(thing):
        return 0
    seen.add(id(thing))
    if isinstance(thing, np.ndarray):
        return thing.nbytes if thing.base is None else bytes_held(thing.base, seen)
    return sys.getsizeof(thing) + sum(bytes_held(part, seen) for part in gc.get_referents(thing))
