"""The output files on a disk that fills, fails, stalls or loses its folder."""

import csv
import errno
import json
import os
import re
import shutil
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import rasterio
from PIL import Image

from onboard import OnboardError, wire
from onboard._io import disk
from onboard._io.sinks import backlog
from onboard._io.sinks.files import Files
from onboard._runtime.supervisor.file_writer import FileWriter
from tests.io.disks import FaultyDisk
from tests.io.flights import wait_for
from tests.io.sinks import made

POWER = made.speckle(200, 300)
SECONDS = 10
KEPT = (
    "image.tif",
    "image.png",
    "detections.geojson",
    "detections.4607",
    "attitude.csv",
    "complex/strip-0-HH.tif",
)


def second(number):
    """The products of one second: 20 lines, a report and an attitude."""
    grid, t_ns, power = made.grid(), made.START_NS + number * 10**9, POWER[20 * number :][:20]
    platform = made.platform(50, 36.2)
    return [
        grid,
        wire.Attitude(t_ns=t_ns, pitch_deg=1, yaw_deg=2, valid=True, platform=platform),
        *made.lines(grid, power, 20 * number),
        *made.lines(grid, power * 1j, 20 * number),
        wire.Detections(t_ns=t_ns, targets=[made.target(50, 36.2, track=number, t_ns=t_ns)]),
    ]


def fly(files, seconds):
    for number in seconds:
        time.sleep(0.002)  # until the disk is tried again
        for product in second(number):
            files.write(product)


def close(files):
    """The summary on the disk, once the folder has been checked against it."""
    try:
        files.close({"lines": 200})
        raised = None
    except OnboardError as error:
        raised = str(error)
    summary = json.loads((files.out / "summary.json").read_text())
    assert summary.get("failure") == raised
    assert sorted(summary["files"]) == sorted(path.name for path in files.out.iterdir())
    for named in re.findall(r"(?<= )/[^\s:;,']+", f"{raised} {summary.get('notes')}"):
        assert Path(named).exists()
    for path in files.out.rglob("*.tif"):
        with rasterio.open(path) as tif:
            tif.read()
    if "image.png" in summary["files"]:
        Image.open(files.out / "image.png").load()
    assert (
        "</html>" in (files.out / "report.html").read_text() if "report.html" in summary["files"] else raised
    )
    return summary


def held(out):
    """How many image lines, reports and attitudes are in the files."""
    lines = 0
    for path in [*out.glob("image.tif")] or out.glob("strips/*"):
        with rasterio.open(path) as tif:
            lines += int(np.isfinite(tif.read(1)).any(axis=1).sum())
    rows = list(csv.DictReader((out / "attitude.csv").read_text().splitlines(keepends=True)))
    assert all(row["squint_deg"] == "" for row in rows)
    return lines, len(json.loads((out / "detections.geojson").read_text())["features"]), len(rows)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    files = Files(tmp_path_factory.mktemp("sound"))
    fly(files, range(SECONDS))
    assert "alerts" not in close(files)
    return files.out


@pytest.fixture
def faulty(tmp_path, monkeypatch):
    return FaultyDisk(tmp_path, monkeypatch)


@pytest.mark.parametrize("first", [0, 4])
@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EROFS])
def test_nothing_is_lost_to_a_fault_that_passes(tmp_path, faulty, sound, number, first):
    files = Files(tmp_path)
    fly(files, range(first))
    if number == errno.ENOSPC:
        faulty.capacity_bytes = faulty.used_bytes + 30  # which tears a record
    else:
        faulty.error = number
    fly(files, range(first, first + 3))
    faulty.capacity_bytes = faulty.error = None
    fly(files, range(first + 3, SECONDS))
    summary = close(files)
    (alert,) = summary["alerts"]
    assert ("is full" if number in (errno.ENOSPC, errno.EDQUOT) else os.strerror(number)) in alert["cause"]
    assert [(alert[key] - made.START_NS) / 1e9 for key in ("from_ns", "to_ns")] == [first, first + 2]
    assert "failure" not in summary
    for name in KEPT:
        assert (tmp_path / name).read_bytes() == (sound / name).read_bytes(), name


def test_the_ending_waits_for_a_fault_to_pass(tmp_path, faulty, sound, monkeypatch):
    monkeypatch.setattr(disk, "PATIENCE_S", 200)
    files = Files(tmp_path)
    fly(files, range(SECONDS))
    faulty.capacity_bytes = 0
    freeing = threading.Thread(
        target=lambda: wait_for(lambda: list(files.alerts)) and vars(faulty).update(capacity_bytes=None)
    )
    freeing.start()
    assert "failure" not in close(files)
    freeing.join()
    assert (tmp_path / "image.tif").read_bytes() == (sound / "image.tif").read_bytes()


@pytest.mark.parametrize("room_bytes", [0, 10, 5000, 30_000, 200_000, 500_000, 730_000, 1_000_000, 1_400_000])
def test_a_disk_that_fills_for_good_leaves_valid_files_and_the_truth(tmp_path, faulty, room_bytes):
    files = Files(tmp_path)
    faulty.capacity_bytes = faulty.used_bytes + room_bytes
    fly(files, range(SECONDS))
    summary = close(files)
    assert "is full" in summary["failure"]
    lost = [
        summary.get("unwritten", {}).get(name, 0) for name in ("strips", "detections.geojson", "attitude.csv")
    ]
    assert np.add(held(tmp_path), lost).tolist() == [200, SECONDS, SECONDS]
    assert ("image.tif could not be made" in summary["failure"]) == ("strips" in summary["files"])
    assert ("The image so far is in" in summary["failure"]) == ("strips" in summary["files"])


def test_the_summary_has_room_though_others_take_all_that_is_freed(tmp_path, faulty):
    files = Files(tmp_path)
    faulty.capacity_bytes = 0
    fly(files, range(SECONDS))
    assert close(files)["unwritten"]["strips"] == 200
    assert held(tmp_path) == (0, 1, 1)


def test_a_summary_too_long_for_its_room_is_abridged(tmp_path, faulty):
    files = Files(tmp_path)
    faulty.capacity_bytes = 0
    files.close({"lines": 0, "stages": {"mine": {"in": 0, "figure": "x" * 100_000}}})
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["lines"], summary["abridged"]) == (0, ["stages"])


def test_what_the_memory_cannot_hold_is_a_counted_gap(tmp_path, faulty, monkeypatch):
    monkeypatch.setattr(backlog, "_LIMIT_BYTES", 50_000)
    files = Files(tmp_path)
    fly(files, range(2))
    faulty.error = errno.EIO
    fly(files, range(2, 8))
    faulty.error = None
    time.sleep(0.002)
    files.write(wire.Health(t_ns=0, stages={}))
    fly(files, range(8, SECONDS))
    assert close(files)["unwritten"]["strips"] == 80
    expected = POWER.copy()
    expected[80:160] = np.nan
    with rasterio.open(tmp_path / "image.tif") as tif:
        np.testing.assert_array_equal(tif.read(1), expected)


def test_at_the_limit_on_a_files_size_the_strips_go_on_in_pieces(tmp_path, faulty):
    faulty.largest_bytes = 100_000
    files = Files(tmp_path)
    fly(files, range(SECONDS))
    summary = close(files)
    assert "limit on a file's size: image.tif could not be made" in summary["failure"]
    assert held(tmp_path) == (200, SECONDS, SECONDS)


@pytest.mark.parametrize("when", [4, SECONDS])
@pytest.mark.parametrize(("name", "index"), [("", 0), ("strips", 0), ("detections.geojson", 1)])
def test_what_is_removed_is_begun_again_and_named(tmp_path, faulty, name, index, when):
    files = Files(tmp_path / "out")
    fly(files, range(when))
    (files.out / name).unlink() if "." in name else shutil.rmtree(files.out / name)
    fly(files, range(when, SECONDS))
    assert f"{name or 'strips'} was removed" in close(files)["failure"]
    assert held(files.out)[index] == (SECONDS - when) * (20, 1)[index]


def test_a_folder_that_comes_back_loses_nothing(tmp_path, faulty, monkeypatch):
    monkeypatch.setattr(disk, "PATIENCE_S", 200)
    files = Files(tmp_path / "out")
    fly(files, range(4))
    files.out.rename(tmp_path / "away")
    fly(files, range(4, 6))
    (tmp_path / "away").rename(files.out)
    fly(files, range(6, SECONDS))
    assert "failure" not in close(files)
    assert held(files.out) == (200, SECONDS, SECONDS)


@pytest.fixture
def flowing(monkeypatch):
    """While it is clear, no write returns."""
    event, pwrite = threading.Event(), os.pwrite
    event.set()
    monkeypatch.setattr(os, "pwrite", lambda *given: event.wait() and pwrite(*given))
    monkeypatch.setattr(backlog, "_LIMIT_BYTES", 200_000)
    monkeypatch.setattr(disk, "STALLED_S", 0.05)
    yield event
    event.set()


@pytest.mark.parametrize("lossless", [False, True])
def test_a_stalled_disk_holds_back_only_a_lossless_source(tmp_path, flowing, lossless):
    writer = FileWriter(tmp_path)
    writer.lossless = lossless
    flowing.clear()
    fly(writer, range(SECONDS))
    assert writer.congested == lossless
    wait_for(lambda: any("stalled" in alert.cause for alert in writer.raised()))
    flowing.set()
    writer.close(summary := {})
    lost = summary.get("unwritten", {}).get("strips", 0)
    assert (held(tmp_path)[0], bool(lost), bool(writer.problem)) == (200 - lost, not lossless, not lossless)


def test_a_disk_that_never_answers_does_not_keep_the_run_from_ending(tmp_path, flowing, monkeypatch):
    monkeypatch.setattr(disk, "ABANDONED_S", 0.1)
    writer = FileWriter(tmp_path)
    flowing.clear()
    fly(writer, range(2))
    assert writer.close({}) == []
    assert "has stalled" in writer.problem
