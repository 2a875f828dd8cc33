"""`onboard compare` must see each kind of difference, and nothing else."""

import json
import shutil

import numpy as np
import pytest
import rasterio

from tests.io.flights import call, process


@pytest.fixture(scope="module")
def one(flight, tmp_path_factory):
    out = tmp_path_factory.mktemp("one")
    process(flight, out)
    return out


def image(change):
    def edit(out):
        with rasterio.open(out / "image.tif") as file:
            pixels, transform, crs, names = file.read(1), file.transform, file.crs, file.descriptions
        pixels, transform = change(pixels, transform)
        shape = {"height": pixels.shape[0], "width": pixels.shape[1], "count": 1, "dtype": "float32"}
        with rasterio.open(
            out / "image.tif", "w", "GTiff", **shape, crs=crs, transform=transform, nodata=np.nan
        ) as file:
            file.write(pixels, 1)
            file.descriptions = names

    return edit


def without_the_reflector(pixels, transform):
    return np.where(pixels == np.nanmax(pixels), np.nanmedian(pixels), pixels), transform


def with_a_lost_line(pixels, transform):
    pixels[len(pixels) // 2] = np.nan
    return pixels, transform


def padded(pixels, transform):
    return np.pad(pixels, 3, constant_values=np.nan), transform @ rasterio.Affine.translation(-3, -3)


def mover(key, step):
    def edit(out):
        content = json.loads((out / "detections.geojson").read_text())
        content["features"][0]["properties"][key] += step
        (out / "detections.geojson").write_text(json.dumps(content))

    return edit


def invalid(out):
    rows = (out / "attitude.csv").read_text().splitlines()
    rows[40:44] = [row.partition(",")[0] + ",,,0," for row in rows[40:44]]
    (out / "attitude.csv").write_text("\n".join(rows))


def squint(out):
    *rows, last = (out / "attitude.csv").read_text().splitlines()
    head, angle, sigma = last.rsplit(",", 2)
    (out / "attitude.csv").write_text("\n".join([*rows, f"{head},{float(angle) + 0.02},{sigma}"]))


def without_sigma(out):
    """As earlier releases wrote it."""
    rows = (out / "attitude.csv").read_text().splitlines()
    (out / "attitude.csv").write_text("\n".join(row.rpartition(",")[0] for row in rows))


@pytest.mark.parametrize(
    ("edit", "differs"),
    [
        (image(lambda pixels, transform: (pixels * 1.01, transform)), None),
        (without_sigma, None),
        (image(padded), None),
        (mover("track", 7), None),
        (image(lambda pixels, transform: (pixels * 1.05, transform)), "image.tif: mean difference"),
        (
            image(lambda pixels, to_map: (pixels, to_map @ rasterio.Affine.translation(1, 0))),
            "image.tif: RMS difference",
        ),
        (image(without_the_reflector), "image.tif: worst pixel"),
        (image(with_a_lost_line), "image.tif: pixels in only one"),
        (lambda out: (out / "image.tif").unlink(), "image.tif: is in only one"),
        (invalid, "attitude: rows valid in only one"),
        (squint, "attitude: worst angle"),
        (mover("lat_deg", 2e-5), "detections: worst position"),
        (mover("lat_deg", 1e-2), "detections: in only one"),
        (mover("radial_mps", 0.1), "detections: worst speed"),
    ],
)
def test_each_difference_is_found_by_its_own_check(one, tmp_path, capsys, edit, differs):
    two = shutil.copytree(one, tmp_path / "two")
    edit(two)
    for pair in ((one, two), (two, one)):
        assert call("compare", *pair, "--json") == (1 if differs else 0)
        failed = [
            check["what"] for check in json.loads(capsys.readouterr().out)["checks"] if not check["agrees"]
        ]
        assert differs in failed if differs else not failed


def test_the_tolerances_can_be_set(one, tmp_path):
    two = shutil.copytree(one, tmp_path / "two")
    image(lambda pixels, transform: (pixels * 1.01, transform))(two)
    assert call("compare", one, two, "--exact") == 1
    assert call("compare", one, two, "--level-db", 0.04) == 1
    assert call("compare", one, two, "--level-db", 0.05) == 0


@pytest.mark.parametrize("name", ["summary.json", "image.tif", "attitude.csv", "detections.geojson"])
def test_a_damaged_folder_is_neither_agreement_nor_difference(one, tmp_path, name):
    two = shutil.copytree(one, tmp_path / "two")
    (two / name).write_text("not\nthis")
    assert call("compare", one, two) == 2
    assert call("compare", one, tmp_path / "nowhere") == 2
