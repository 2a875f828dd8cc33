"""Images on different grids: a correct one passes, and a wrong level or place does not."""

import shutil

import pytest
import rasterio
from msgspec.structs import replace

from tests.comparison.test_folders import image
from tests.io.flights import SETTINGS, call, process, record


@pytest.fixture(scope="module")
def folders(flight, tmp_path_factory):
    """One flight's images, with pixels of 2 and of 1.9 m."""
    folders = tmp_path_factory.mktemp("a"), tmp_path_factory.mktemp("b")
    for folder, pixel_m in zip(folders, (2.0, 1.9), strict=True):
        process(flight, folder, replace(SETTINGS, pixel_m=pixel_m))
    return folders


def test_a_correct_image_passes_and_the_output_says_how(folders, capsys):
    assert call("compare", *folders) == 0
    assert "by the means of patches and the places of 1 point" in capsys.readouterr().out
    assert call("compare", *folders, "--exact") == 1


@pytest.mark.parametrize(
    ("change", "differs"),
    [
        (lambda pixels, to_map: (pixels * 1.2, to_map), "mean difference"),
        (
            lambda pixels, to_map: (pixels, to_map @ rasterio.Affine.translation(0, 0.8)),
            "worst place of a point",
        ),
        (lambda pixels, to_map: (pixels.clip(max=1), to_map), "points in only one"),
        (lambda pixels, to_map: (pixels[:-20], to_map), "pixels in only one"),
    ],
)
def test_a_wrong_image_does_not(folders, compare, tmp_path, change, differs):
    image(change)(wrong := shutil.copytree(folders[1], tmp_path / "wrong"))
    status, found = compare(folders[0], wrong)
    assert status == 1 and f"image.tif: {differs}" in [
        one["what"] for one in found["checks"] if not one["agrees"]
    ]


@pytest.mark.parametrize("given_as", ["folder", "recording"])
def test_with_the_others_grid_the_pixels_are_compared(
    flight, recording, folders, compare, tmp_path, given_as
):
    other = folders[1]
    if given_as == "recording":
        other = record(flight, tmp_path / "b.mcap", "prefiltered", replace(SETTINGS, pixel_m=1.9))
    assert call("replay", recording, "--grid", other, "--group", "all", "--out", tmp_path / "out") == 0
    status, found = compare(folders[1], tmp_path / "out")
    assert status == 0 and "different_grids" not in found["stages"]["synthesis"]
