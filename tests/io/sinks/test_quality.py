"""The tags of image.tif, and quality.tif beside it, as GDAL reads them."""

import numpy as np
import pytest
import rasterio
from msgspec.structs import replace

from onboard import wire
from onboard._io.sinks import quality_runs
from onboard._io.sinks.files import Files
from onboard.wire._quality import LOOKS, MARKS, to_runs
from tests.io.sinks import made
from tests.stages.synthesis.scene import START_NS, Scene, synthesise


def written(out, products):
    """The image's tags, its bands, and the quality's by name."""
    files = Files(out)
    for product in products:
        files.write(wire.decode(wire.encode(product)))
    files.close({})
    with rasterio.open(out / "image.tif") as image, rasterio.open(out / "quality.tif") as quality:
        assert (quality.crs, quality.transform, quality.shape) == (image.crs, image.transform, image.shape)
        assert image.units == (image.tags().get("units"),) * image.count
        return image.tags(), image.read(), dict(zip(quality.descriptions, quality.read(), strict=True))


def test_a_gap_and_coasting_mark_the_pixels_whose_apertures_they_touch(tmp_path):
    scene = Scene(duration_s=6, yaw_deg=15, gates=200)
    blocks = list(scene.blocks(scene.lit_at(1, 30), 1.0))
    blocks[160:170] = [block.replace(pose=replace(block.pose, coasting=True)) for block in blocks[160:170]]
    del blocks[72:92]
    products, _ = synthesise(blocks)
    tags, (power,), quality = written(tmp_path, products)

    def at(t_s, gate):
        place = scene.place(products[0], scene.lit_at(t_s, gate)).round().astype(int)
        return [quality[f"HH {band}"][*place] for band in ("looks", "gap", "coasting")]

    for gate in (15, 185):  # squint puts these on different lines, so a line's flags could not do this
        assert [at(t_s, gate) for t_s in (1.2, 3.2, 5)] == [[3, 0, 0]] * 3
        assert at(2.05, gate) == [0, 1, 0]
        assert at(4.1, gate) == [3, 0, 1]
    assert np.array_equal(quality["HH looks"] > 0, np.isfinite(power))
    assert set(np.unique(quality["HH looks"][quality["HH gap"] == 1])) == {0, 1, 2, 3}
    start_s, stop_s = (
        (np.datetime64(tags.pop(key).removesuffix("Z"), "ns").astype(int) - START_NS) / 1e9
        for key in ("start_time", "stop_time")
    )
    assert (start_s, stop_s) == pytest.approx((0, 6), abs=0.2)
    assert tags == {
        "AREA_OR_POINT": "Area",
        "carrier_hz": "14989622900",
        "polarisation": "HH",
        "units": "sigma0",
        "resolution_m": "3",
        "slant_resolution_m": "2.5",
        "looks": "3",
    }


def test_a_pause_that_ends_the_strip_marks_the_pixels_on_both_sides_of_it(tmp_path):
    scene = Scene(duration_s=6.5)
    blocks = list(scene.blocks(scene.lit_at(1, 30), 1.0))
    products, _ = synthesise(blocks[:80] + blocks[180:])
    _, _, quality = written(tmp_path, products)
    looks, gap = (quality[f"HH {band}"][:, quality["HH gap"].shape[1] // 2] for band in ("looks", "gap"))
    middle = slice(len(looks) // 8, -len(looks) // 8)
    partial = (looks[middle] > 0) & (looks[middle] < 3)
    assert partial[: len(partial) // 2].any() and partial[len(partial) // 2 :].any()
    assert gap[middle][partial].all()
    assert not gap[: middle.start].any() and not gap[middle.stop :].any()


def patterned(grid, count, offset, channel="HH"):
    """Lines whose power is their looks, and which are coasting where those are odd."""
    line, pixel = np.indices((count, grid.pixels))
    looks = np.where(pixel < 5 + line // 9, 0, offset + (line // 40 + pixel // 70) % 300)
    quality = (looks | looks % 2 * MARKS["coasting"]).astype(np.uint16)
    yield grid
    for lines in made.lines(grid, np.where(looks, looks, np.nan), channel=channel):
        yield replace(lines, quality=to_runs(quality[lines.line :][: lines.lines]))


@pytest.mark.parametrize("turn_deg", [0, 0.3, 25])
def test_each_pixel_has_the_quality_of_the_strip_that_gave_it(tmp_path, monkeypatch, turn_deg):
    monkeypatch.setattr(quality_runs, "_HELD_RUNS", 100)
    first = replace(made.grid(pixels=400), resolution_m=3.0)
    place = made.degrees(first, 130, 410)
    second = replace(made.grid(*place, heading=30 + turn_deg, strip=1), resolution_m=2.0)
    products = [*patterned(first, 600, 1), *patterned(second, 500, 500), *patterned(second, 100, 900, "VV")]
    tags, bands, quality = written(tmp_path, products)
    assert (tags["resolution_m"], tags["polarisation"]) == ("3,2", "HH,VV")
    for channel, power in zip(("HH", "VV"), bands, strict=True):
        looks, seen = quality[f"{channel} looks"], np.isfinite(power)
        assert np.array_equal(looks > 0, seen)
        assert np.abs(power - looks)[seen].max() < 1.6  # the power is interpolated over its steps
        assert np.mean(np.abs(power - looks)[seen] < 0.01) > 0.8
        assert np.array_equal(quality[f"{channel} coasting"], looks % 2)
        assert not quality[f"{channel} gap"].any()
    assert quality["HH looks"].max() > 500


def test_lines_that_state_no_quality_have_the_grids_looks_and_their_own_flags(tmp_path):
    grid, power = replace(made.grid(), looks=LOOKS), made.speckle(700, 300)
    power[250:520] = np.nan
    products = [grid, *made.lines(grid, power[:240]), *made.lines(grid, power[200:530], 200, flags=["gap"])]
    _, _, quality = written(tmp_path, [*products, *made.lines(grid, power[600:], 600)])
    line = np.arange(700)[:, None].repeat(300, axis=1)
    assert np.array_equal(quality["HH gap"], (line >= 240) & (line < 530))
    assert np.array_equal(quality["HH looks"], LOOKS * (np.isfinite(power) & ((line < 530) | (line >= 600))))
