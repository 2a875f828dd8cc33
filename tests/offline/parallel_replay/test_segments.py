"""A replay in segments, against one process."""

import json
import os
import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
from msgspec.structs import replace

from onboard import OnboardError, Processor, _version, wire
from onboard._io.recording import Recorder
from onboard._io.sources import open_source
from onboard._io.sources.play import PlayRequest, span
from onboard._io.sources.source import some_pulses
from onboard._offline.cluster import Workers
from onboard._offline.parallel_replay import replay_in_segments, schedule
from onboard._offline.parallel_replay.merger import SegmentMerger
from onboard._offline.parallel_replay.segment import NEVER, ReplaySegment, SegmentResult, process_segment
from onboard._stages.intake import Intake
from onboard.pipeline import Stage
from onboard.pipeline._builtin import Context
from onboard.pipeline._graph import LEVEL_STAGES
from tests.io.flights import SETTINGS, call, fly, of, process, record, wait_for
from tests.io.sinks import made


class ThreeInTurn(Workers):
    """Has the work divided for three workers, and does it here."""

    count = 3


@pytest.fixture(scope="module")
def turning():
    """A turn, lost pulses, a short outage, and movers at each boundary, which comes every six seconds."""
    return fly(
        18,
        radar__pulses_per_m=40,
        radar__gates=64,
        flight__legs=[{"duration_s": 4}, {"duration_s": 14, "turn_deg": 25}],
        reflectors=[{"at_s": [6, 12], "swath": 0.2, "clear_m": 20}],
        movers=[{"at_s": [3, 5.5, 6.1, 11.7, 15], "swath": 0.6, "radial_mps": 6, "rcs_m2": 100}],
        faults=[
            {"kind": "lose", "at_s": 4, "duration_s": 0.3},
            {"kind": "repeat", "at_s": 8, "duration_s": 0.1},
            {"kind": "gps_outage", "at_s": 0.5, "duration_s": 1},
        ],
    )


@pytest.fixture(scope="module")
def whole(turning, tmp_path_factory):
    """The folder of one process's result, and of the raw recording."""
    out = tmp_path_factory.mktemp("whole")
    process(turning, out)
    record(turning, out / "flight.mcap", roll_bytes=5e6)
    assert summary(out)["stages"]["synthesis"]["strips"] > 1 and summary(out)["pulses_lost"]
    return out


@pytest.fixture(scope="module")
def second_half(whole, tmp_path_factory):
    """The folder of one process's result from 9 s on, and of its compressed recording."""
    out = tmp_path_factory.mktemp("second_half")
    process_and_record(span(open_source(whole / "flight.mcap"), 9, None), out, "compressed")
    return out


def process_and_record(messages, out, level, settings=SETTINGS):
    """One pass gives one process's files, and the recording `flight.mcap` beside them."""
    out.mkdir(exist_ok=True)
    recorder = Recorder(out / "flight.mcap", level, settings)
    recorder.lossless = True

    class BlockRecorder(Stage):
        beside = LEVEL_STAGES[level]

        def process(self, block):
            recorder.write(block)

    with Processor(settings, out, [BlockRecorder]) as processor:
        for message in messages:
            recorder.write(message)
            for product in processor.feed(message):
                recorder.write(product)
        for product in processor.finish():
            recorder.write(product)
    recorder.close()
    return out / "flight.mcap"


def summary(out):
    return json.loads((out / "summary.json").read_text())


def in_turn(path, out, settings=SETTINGS, **keys):
    request = PlayRequest(path=str(path), **keys)
    return replay_in_segments(request, request.open(), settings, out, ThreeInTurn())


def assert_match(one, two, lines_apart=0):
    assert call("compare", one, two) == 0
    for key in ("pulses_received", "pulses_lost", "lost_by_cause", "messages_dropped", "ended_by"):
        assert summary(one)[key] == summary(two)[key]
    assert abs(summary(one)["lines"] - summary(two)["lines"]) <= lines_apart
    tracks = [
        [f["properties"]["track"] for f in json.loads((out / "detections.geojson").read_text())["features"]]
        for out in (one, two)
    ]
    assert tracks[0] == tracks[1]
    # A seam would be a few lines that differ far more than the rest.
    for path in [*one.glob("strips/*.tif")] or [one / "image.tif"]:
        with rasterio.open(path) as first, rasterio.open(two / path.relative_to(one)) as second:
            assert first.transform.almost_equals(second.transform, precision=0.02)
            assert abs(first.height - second.height) <= lines_apart
            ratio = first.read(1)[: second.height] / second.read(1)[: first.height]
        errors_db = np.ma.masked_invalid(abs(10 * np.log10(ratio)))
        assert np.ma.median(errors_db[errors_db.count(axis=1) > 100], axis=1).max() < 0.2


def test_segments_join_without_a_seam(whole, tmp_path):
    made = in_turn(whole / "flight.mcap", tmp_path)
    assert (made["segments"], made["stages"]["mti"]["out"]) == (3, 5)
    assert_match(whole, tmp_path)
    # The outage reaches into the second segment's warm-up, where it must not be counted again.
    (alert,) = (each for each in made["alerts"] if "GPS" in each["cause"])
    assert alert["source"] == "intake" and alert in summary(whole)["alerts"]
    assert made["notes"] == summary(whole)["notes"]


def test_prefiltered_pulses_give_the_same_bits_even_with_autofocus(turning, tmp_path):
    settings = replace(SETTINGS, resolution_m=1.5, looks=2, pixel_m=3.0, autofocus=True, keep_complex=True)
    until_ns = of(wire.Pulses, turning)[0].t_ns + 9 * 10**9
    messages = [each for each in turning if each.t_ns < until_ns]
    in_turn(
        process_and_record(messages, tmp_path / "one", "prefiltered", settings), tmp_path / "many", settings
    )
    for name in ("image.tif", "complex/strip-0-HH.tif", "attitude.csv", "detections.geojson"):
        assert (tmp_path / "one" / name).read_bytes() == (tmp_path / "many" / name).read_bytes()


def test_compressed_pulses_are_divided_too(second_half, tmp_path):
    assert in_turn(second_half / "flight.mcap", tmp_path)["segments"] == 2
    assert_match(second_half, tmp_path)


def test_a_span_of_a_flight_whose_range_window_moves(turning, tmp_path):
    def slid(pulses):
        gates = (pulses.t_ns - turning[0].t_ns) // (2 * 10**9)
        return replace(
            pulses, delay_s=pulses.delay_s + gates / 25e6, array=np.roll(pulses.array, -gates, axis=1)
        )

    messages = [slid(each) if isinstance(each, wire.Pulses) else each for each in turning]
    request = PlayRequest(path=str(record(messages, tmp_path / "flight.mcap")), from_s=6.5, to_s=14.5)
    process(span(request.open(), 6.5, 14.5), tmp_path / "one")
    assert in_turn(request.path, tmp_path / "many", from_s=6.5, to_s=14.5)["segments"] == 2
    assert_match(tmp_path / "one", tmp_path / "many")


def test_a_users_own_files_are_divided_too(whole, second_half, tmp_path):
    assert call("export", whole / "flight.mcap", "--out", tmp_path / "flight", "--from", 9) == 0
    assert in_turn(tmp_path / "flight.sigmf-meta", tmp_path / "many")["segments"] == 2
    assert_match(second_half, tmp_path / "many")


@pytest.mark.parametrize(
    "fault", [{"kind": "restart", "at_s": 3.1}, {"kind": "clock_step", "at_s": 3.1, "step_s": 3600}]
)
def test_a_flight_with_a_break_is_divided_too(tmp_path, fault):
    messages = fly(10, radar__pulses_per_m=40, radar__gates=64, faults=[fault])
    process(messages, tmp_path / "one")
    assert in_turn(record(messages, tmp_path / "flight.mcap"), tmp_path / "many")["segments"] > 1
    # A strip's outermost line may hold a few pixels, which a thousandth of a degree gives or takes.
    assert_match(tmp_path / "one", tmp_path / "many", lines_apart=1)


def test_a_segment_keeps_the_flights_first_channel(flight, tmp_path):
    rebatched = [
        part
        for each in flight
        for part in (
            [some_pulses(each, 0, 1), some_pulses(each, 1, 64)] if isinstance(each, wire.Pulses) else [each]
        )
    ]
    for seq, pulses in enumerate(of(wire.Pulses, rebatched)):
        pulses.seq, pulses.channel = (
            seq,
            [("VV", "HH")[(pulses.first + row) % 2] for row in range(len(pulses.array))],
        )
    request = PlayRequest(path=str(record(rebatched, tmp_path / "flight.mcap")))
    odd_ns = next(each.t_ns for each in of(wire.Pulses, rebatched) if each.first % 2 and each.first > 8000)
    segment = ReplaySegment("channels", request, SETTINGS, odd_ns, odd_ns, counters=range(0, NEVER, 4))
    assert {block.channel for block in process_segment(segment).blocks if block.primary} == {"VV"}


def test_a_clock_that_steps_back_is_not_divided(flight, tmp_path):
    assert in_turn(record(flight[:-1] + flight, tmp_path / "flight.mcap"), tmp_path / "out") is None
    assert not (tmp_path / "out").exists()


def test_a_task_holds_no_more_at_the_end_of_a_flight_than_near_its_start(whole):
    request = PlayRequest(path=str(whole / "flight.mcap"))
    source, first = request.open(), ReplaySegment("memory", request, SETTINGS)
    times = schedule.PulseTimeSpan(source.start_ns, source.find_end_ns(), False)
    segmentation, peaks = schedule.Segmentation(warm_up_s=1, length_s=2), []
    segments = list(schedule.segments(first, source, times, segmentation, Intake(Context(SETTINGS))))
    for segment in (segments[3], segments[-2]):
        tracemalloc.start()
        process_segment(segment)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]

    ten_hours = schedule.PulseTimeSpan(
        source.start_ns - 18_000 * 10**9, source.start_ns + 18_020 * 10**9, False
    )
    assert schedule.choose_segmentation(first, ten_hours, ThreeInTurn())[:2] == pytest.approx(
        (5, 60), rel=0.01
    )


def refuse(task):
    raise OnboardError(task)


def test_a_cluster_that_loses_a_worker_gives_the_same_result(whole, second_half, tmp_path, monkeypatch):
    """The cluster is the one that `--jobs 2` starts."""
    monkeypatch.chdir(whole)
    with Workers(jobs=2) as workers, ThreadPoolExecutor() as threads:
        client = workers._client
        pids = set(client.run(os.getpid).values())
        assert len(pids - {os.getpid()}) == workers.count == 2
        flags = "--from", 9, "--out", tmp_path, "--cluster", client.scheduler.address
        replay = threads.submit(call, "replay", "flight.mcap", *flags)
        wait_for(lambda: all(client.processing().values()) or replay.done())
        assert not replay.done()
        os.kill(pids.pop(), signal.SIGKILL)
        assert replay.result(300) == 0
        with pytest.raises(OnboardError, match="in words"):
            list(workers.map(refuse, ["in words"]))
        client.wait_for_workers(2, timeout=200)
        client.run(setattr, _version, "__version__", "0.0.1")
        with (
            pytest.raises(OnboardError, match=r"has onboard 0\.0\.1"),
            Workers(cluster=client.scheduler.address),
        ):
            pass
    assert summary(tmp_path)["segments"] == 2
    assert_match(second_half, tmp_path)


def test_a_track_keeps_its_number_across_a_boundary():
    def segment(start_s, movers):
        """`movers` maps a segment's own number to a latitude and the seconds at which it is reported."""
        span = {"warm_up_ns": (start_s - 5) * 10**9, "start_ns": start_s * 10**9}
        reports = [
            replace(made.track_report(lat, 36, 0, track), t_ns=second * 10**9)
            for track, (lat, seconds) in movers.items()
            for second in seconds
        ]
        products = [made.tracks(each) for each in sorted(reports, key=lambda each: each.t_ns)]
        return SegmentResult(ReplaySegment("", None, SETTINGS, **span), detections=products)

    merger, later = (
        SegmentMerger(0),
        segment(10, {0: (50.0002, range(8, 12)), 1: (50, range(7, 13)), 2: (51, [12])}),
    )
    later.detections.append(wire.Detections(t_ns=13 * 10**9, targets=[made.target(50, 36, t_ns=11 * 10**9)]))
    results = segment(0, {4: (50, range(6, 10)), 5: (50.0002, range(8, 10))}), later
    products, seconds = [each for result in results for each in merger.detections(result)], {}
    for (report,) in (each.targets for each in of(wire.Tracks, products)):
        seconds.setdefault((report.track, report.lat_deg), []).append(report.t_ns // 10**9)
    assert seconds == {(0, 50): [*range(6, 13)], (1, 50.0002): [*range(8, 12)], (2, 51): [12]}
    assert products[-1].targets[0].track == 0
