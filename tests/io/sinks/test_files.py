import csv
import json
import re
from contextlib import nullcontext

import numpy as np
import pytest

from onboard import OnboardError, wire
from onboard._io.sinks.files import SINKS, Files, claim
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.record_files import AppendingSink
from tests.io.sinks import made


def attitude(index, pitch=1.25, yaw=-2.5, **more):
    t_ns = made.START_NS + index * 50_000_000
    return wire.Attitude(t_ns=t_ns, pitch_deg=pitch, yaw_deg=yaw, valid=pitch is not None, **more)


def test_claim_takes_a_new_or_unrelated_folder(tmp_path):
    claim(tmp_path / "a" / "b")
    (tmp_path / "a" / "b" / "notes.txt").touch()
    Files(tmp_path / "a" / "b")
    claim(tmp_path / "a" / "b")  # a run that never started leaves it free


@pytest.mark.parametrize("name", ["summary.json", "image.tif", "attitude.csv", "strips"])
def test_claim_refuses_an_earlier_run(tmp_path, name):
    (tmp_path / name).write_text("kept")
    with pytest.raises(OnboardError, match=f"earlier run .{name}.*--out"):
        claim(tmp_path)
    assert (tmp_path / name).read_text() == "kept"


@pytest.mark.parametrize("below", ["", "folder"])
def test_claim_refuses_a_file(tmp_path, below):
    (tmp_path / "file").touch()
    with pytest.raises(OnboardError, match="cannot make the folder"):
        claim(tmp_path / "file" / below)


def test_a_new_file_is_one_sink_and_one_line(tmp_path, monkeypatch):
    class YawSink(AppendingSink):
        names, topics = ("yaw.txt",), (wire.Attitude,)

        def write(self, product):
            self.append(f"{product.yaw_deg}\n".encode())

    monkeypatch.setattr("onboard._io.sinks.files.SINKS", (*SINKS, YawSink))
    files = Files(tmp_path)
    files.write(made.grid())
    files.write(attitude(0))
    paths = files.close({})
    paths.remove(tmp_path / "yaw.txt")
    assert (tmp_path / "yaw.txt").read_text() == "-2.5\n"
    for path in paths:
        path.unlink()
    with pytest.raises(OnboardError, match=r"earlier run .yaw\.txt"):
        claim(tmp_path)


@pytest.mark.parametrize("grid", [made.grid(strip=1), made.grid(pixels=200)], ids=["strip", "width"])
def test_lines_that_no_grid_describes_are_refused(tmp_path, grid):
    files = Files(tmp_path)
    files.write(grid)
    with pytest.raises(OnboardError, match="strip 0 follow no grid"):
        files.write(next(made.lines(made.grid(), made.speckle(5, 300))))


def test_logs_are_whole_after_every_write(tmp_path):
    files = Files(tmp_path)
    for count in (1, 2, 3):
        targets = [made.target(np.float64(-12.5), 181.0, np.float32(-3.5), count), made.target(1, 2)]
        files.write(wire.Detections(t_ns=0, targets=targets))
        features = json.loads((tmp_path / "detections.geojson").read_text())["features"]
        assert len(features) == 2 * count
    assert features[-2]["geometry"] == {"type": "Point", "coordinates": [-179.0, -12.5]}
    assert features[-2]["properties"] == {
        "track": 3,
        "t_ns": made.START_NS,
        "lat_deg": -12.5,
        "lon_deg": 181.0,
        "range_m": 3100,
        "radial_mps": -3.5,
        "snr_db": 21,
    }
    files.write(attitude(0, sigma_deg=0.04))
    files.write(attitude(1, None, None, squint_deg=0.5))
    assert list(csv.reader((tmp_path / "attitude.csv").read_text().splitlines())) == [
        ["t_ns", "pitch_deg", "yaw_deg", "valid", "squint_deg", "sigma_deg"],
        [str(made.START_NS), "1.25000", "-2.50000", "1", "", "0.04000"],
        [str(made.START_NS + 50_000_000), "", "", "0", "0.50000", ""],
    ]


def test_a_run_with_no_image_ends_well_and_says_so(tmp_path, caplog):
    paths = Files(tmp_path).close({"lines": np.int64(0), "wall_s": float("nan")})
    assert sorted(paths) == sorted(tmp_path.iterdir())
    assert json.loads((tmp_path / "summary.json").read_text()) == {
        "lines": 0,
        "wall_s": None,
        "latency_s": {},
        "files": [path.name for path in paths],
    }
    assert json.loads((tmp_path / "detections.geojson").read_text())["features"] == []
    assert "No image lines were made" in (tmp_path / "report.html").read_text()
    assert not (tmp_path / "image.tif").exists()


def test_a_folder_that_another_run_holds_is_refused(tmp_path):
    first = Files(tmp_path)
    with pytest.raises(OnboardError, match=r"another run is using .*--out"):
        Files(tmp_path)
    first.release()
    assert not list(tmp_path.iterdir())
    Files(tmp_path)


@pytest.mark.parametrize(
    ("ended_by", "pulses", "free"), [("interrupt", 0, True), ("terminate", 1, False), ("end", 0, False)]
)
def test_a_folder_is_free_again_after_a_run_that_was_stopped_before_any_pulse(
    tmp_path, ended_by, pulses, free
):
    paths = Files(tmp_path).close({"ended_by": ended_by, "pulses_received": pulses, "pulses_lost": 0})
    with nullcontext() if free else pytest.raises(OnboardError, match="earlier run"):
        claim(tmp_path)
    assert sorted(tmp_path.iterdir()) == ([] if free else sorted(paths))


def test_the_report_stands_alone_and_keeps_text_as_text(tmp_path):
    grid, files = made.grid(), Files(tmp_path)
    movers = wire.Detections(t_ns=0, targets=[made.target(*made.degrees(grid, 9, 9), -7.25)])
    stamped = [attitude(i, source_sent_ns=10**9, sent_ns=10**9 + (i + 1) * 10**6) for i in range(100)]
    health = wire.Health(t_ns=made.START_NS, stages={"<i>": {"load": 0.5}, "mti": {"in": 1, "load": None}})
    for message in (grid, *made.lines(grid, made.speckle(50, 300)), movers, health, *stamped):
        files.write(message)
    files.close(
        {
            "pulses_lost": 1234,
            "lost_by_cause": {"overload": 1234},
            "refused_by_cause": {"<script>alert(1)</script>": 2},
            "settings": {"resolution_m": 2.125},
            "command": "onboard run --resolution 2.125",
        }
    )
    page = (tmp_path / "report.html").read_text()
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "<script" not in page
    assert "<i>" not in page
    assert page.count('<svg role="img"') == 3
    text = re.sub(r"<[^>]*>", " ", page)
    for wanted in (
        r"overload +1,234",
        r"attitude +50 +99 +100",
        r"-7\.25",
        r"--resolution 2\.125",
        "100 of 100",
    ):
        assert re.search(wanted, text), wanted


def test_history_is_bounded_and_keeps_the_extremes():
    history = FlightStatistics()
    for index in range(20_000):
        history.add(attitude(index, 9.0 if index == 777 else 1.0))
        history.add(wire.Detections(t_ns=0, targets=[made.target(1, 2, track=index)]))
    bins = history.angles_deg["pitch"].bins
    assert len(bins) <= 600
    assert len(history.movers) <= 2500
    assert max(greatest for _, greatest in bins.values()) == 9.0


@pytest.mark.parametrize("step_s", [-86_400, 3600])
def test_plots_stay_on_one_time_axis_when_the_clock_steps(step_s):
    history = FlightStatistics()
    history.add(wire.Health(t_ns=0, stages={"intake": {"in": 50, "load": 0.1}}))
    for index in [*range(200), *range(20 * step_s, 20 * step_s + 200)]:
        history.add(message := attitude(index))
        history.add(wire.Health(t_ns=message.t_ns, stages={"mti": {"in": 1, "load": 0.5}}))
    for series in (history.angles_deg["pitch"], history.load["mti"]):
        times_s = (np.array(list(series.bins)) * series.width_ns - made.START_NS) / 1e9
        assert (times_s.min(), times_s.max()) == pytest.approx((0, 19.9), abs=0.1)
