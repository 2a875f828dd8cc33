"""Wireshark's decoder, which shares nothing with ours, must find what the GeoJSON says."""

import json
import re
import subprocess
from datetime import UTC, datetime
from xml.etree import ElementTree

import numpy as np
import pytest
from msgspec.structs import replace

import onboard
from onboard import wire
from onboard._io.sinks.files import Files
from tests.io.flights import SETTINGS, fly, of, process
from tests.io.sinks import made

PLACES = [(50.1, 36.2), (-33.9, 151.2), (40.7, -113.9), (-34.6, -58.4), (0.0001, -0.0001), (-17.0, 179.9999)]
BEFORE_MIDNIGHT_NS = int(datetime(2025, 12, 31, 23, 59, 10, tzinfo=UTC).timestamp()) * 10**9


def dissect(tshark, path):
    """Each packet's fields: by name, a list of (raw value, Wireshark's text)."""
    listing = subprocess.run([tshark, "-n", "-r", path, "-T", "pdml"], capture_output=True, check=True).stdout
    assert b"malformed" not in listing.lower()
    packets = []
    for packet in ElementTree.fromstring(listing):
        packets.append({})
        for field in packet.iter("field"):
            text = field.get("showname", "").partition(": ")[2]
            packets[-1].setdefault(field.get("name").removeprefix("s4607."), []).append(
                (field.get("show"), text)
            )
    return packets


def numbers(packet, name):
    return [float(re.match(r"[-\d.]+", text)[0]) for _, text in packet[name]]


def assert_place(packet, prefix, index, lat, lon, metres):
    found = numbers(packet, f"{prefix}.lon")[index], numbers(packet, f"{prefix}.lat")[index]
    assert made.GEOD.inv(*found, lon, lat)[2] < metres


def test_tshark_reads_what_the_geojson_holds(tmp_path, require_program):
    files = Files(tmp_path)
    for index, (lat, lon) in enumerate(PLACES):
        t_ns = BEFORE_MIDNIGHT_NS + index * 20_000_000_000
        targets = [
            made.target(lat + 0.01, lon, -99.99, t_ns=t_ns - 2_000_400_000, height_m=-20.0),
            made.target(lat, lon - 0.01, 0.54, t_ns=t_ns),
            made.target(lat, lon, -0.54, t_ns=t_ns),
        ]
        files.write(wire.Detections(t_ns=t_ns, targets=targets, platform=made.platform(lat, lon, 200)))
    files.close({})
    packets = dissect(require_program("tshark"), tmp_path / "detections.4607")

    assert not any("_ws.expert" in packet for packet in packets)
    assert {packet["version"][0][0] for packet in packets} == {"30"}
    assert [packet["seg.type"][0][0] for packet in packets[:3]] == ["1", "5", "2"]
    assert [packet["seg.size"][0][0] for packet in packets[:2]] == ["44", "73"]
    day = [int(packets[0][f"mission.{part}"][0][0]) for part in ("year", "month", "day")]
    midnight_ms = datetime(*day, tzinfo=UTC).timestamp() * 1000
    dwells = [packet for packet in packets if "dwell.time" in packet]
    reports = [(dwell, index) for dwell in dwells for index in range(int(dwell["dwell.count"][0][0]))]
    features = json.loads((tmp_path / "detections.geojson").read_text())["features"]
    assert len(features) == 18
    for (dwell, index), feature in zip(reports, features, strict=True):
        assert_place(dwell, "dwell.rpt", index, *feature["geometry"]["coordinates"][::-1], 0.02)
        truth = feature["properties"]
        assert midnight_ms + int(dwell["dwell.time"][0][0]) == pytest.approx(truth["t_ns"] / 1e6, abs=0.5)
        assert int(dwell["dwell.rpt.radial"][index][0]) == round(100 * truth["radial_mps"])
        assert int(dwell["dwell.rpt.snr"][index][0]) == 21
    for earlier, dwell, (lat, lon) in zip(dwells[::2], dwells[1::2], PLACES, strict=True):
        assert_place(dwell, "dwell.sensor", 0, lat, lon, 0.02)
        assert_place(earlier, "dwell.sensor", 0, *made.GEOD.fwd(lon, lat, 200, -100)[1::-1], 0.05)
        assert_place(dwell, "dwell.da", 0, *made.GEOD.fwd(lon, lat, 290, 2000)[1::-1], 0.05)
        assert numbers(dwell, "dwell.track") == pytest.approx([200], abs=0.01)
        assert dwell["dwell.sensor.alt"][0][0] == "210000"
        assert earlier["dwell.rpt.height"][0][0] == "-20"


def test_a_flight_without_movers_leaves_a_readable_file(tmp_path, require_program):
    files = Files(tmp_path)
    files.write(wire.Detections(t_ns=BEFORE_MIDNIGHT_NS, targets=[]))
    files.close({})
    (packet,) = dissect(require_program("tshark"), tmp_path / "detections.4607")
    assert packet["mission.year"][0][0] == "2025"


def written(out, products):
    files = Files(out)
    for product in products:
        files.write(product)
    files.close({})
    return out / "detections.4607"


def test_dwells_cover_the_searched_ground_and_describe_the_radar(flight, products, tmp_path, require_program):
    radar, times_ns = (
        of(wire.Radar, flight)[0],
        [t for each in of(wire.Pulses, flight) for t in each.pulse_t_ns],
    )
    packets = dissect(require_program("tshark"), written(tmp_path, products))
    assert not any("_ws.expert" in packet for packet in packets)
    assert {packet["exind"][0][1] for packet in packets} == {"Operation, Simulated Data (1)"}
    dwells = [packet for packet in packets if "dwell.time" in packet]
    (found,) = (dwell for dwell in dwells if dwell["dwell.count"][0][0] != "0")
    prf_hz = 1e9 / np.median(np.diff(times_ns))
    assert int(found["dwell.rpt.wrap"][0][0]) == pytest.approx(
        100 * 3e8 / radar.carrier_hz * prf_hz / 4, rel=0.02
    )
    for dwell in dwells:
        assert numbers(dwell, "dwell.da.angle") == pytest.approx([radar.az_beamwidth_deg / 2], abs=0.003)

    times_ms = [int(dwell["dwell.time"][0][0]) for dwell in dwells]
    assert times_ms == sorted(times_ms) and times_ms[-1] - times_ms[0] > 3000
    places = {
        name: [
            np.array([numbers(dwell, f"dwell.{name}.{axis}")[0] for dwell in dwells])
            for axis in ("lon", "lat")
        ]
        for name in ("da", "sensor")
    }
    widths_m = made.GEOD.inv(*places["da"], *places["sensor"])[2] * np.radians(radar.az_beamwidth_deg)
    assert (made.GEOD.line_lengths(*places["da"]) < widths_m[1:]).all()


def test_the_order_in_which_the_workers_report_changes_nothing(products, tmp_path):
    attitudes, reports = of(wire.Attitude, products), of(wire.Detections, products)
    orders = [products, [*attitudes, *reports], [attitudes[0], *reports, *attitudes[1:]]]
    assert len({written(tmp_path / str(n), order).read_bytes() for n, order in enumerate(orders)}) == 1


def test_a_radar_that_does_not_call_itself_simulated_is_real(flight, tmp_path, require_program):
    process([replace(m, simulated=None) if isinstance(m, wire.Radar) else m for m in flight[:300]], tmp_path)
    packets = dissect(require_program("tshark"), tmp_path / "detections.4607")
    assert {packet["exind"][0][0] for packet in packets} == {"0"} and "dwell.time" in packets[-1]


@pytest.mark.parametrize(("prf_hz", "searched"), [(200, False), (400, True)])
def test_only_ground_that_was_searched_has_dwells(prf_hz, searched):
    with onboard.Processor(SETTINGS) as processor:
        products = [p for message in fly(1.5, radar__prf_hz=prf_hz) for p in processor.feed(message)]
    assert bool(processor.summary["stages"]["mti"]["spectra"]) == searched
    assert any(each.platform.searching for each in of(wire.Attitude, products) if each.platform) == searched


def test_this_reading_of_tshark_agrees_with_another_producer(shared_data, require_program):
    (path,) = (shared_data / "stanag4607").glob("*.4607")
    dwell = next(packet for packet in dissect(require_program("tshark"), path) if "dwell.rpt.lat" in packet)
    assert_place(dwell, "dwell.rpt", 0, 40.704068, 246.120066 - 360, 0.2)
    assert (dwell["dwell.time"][0][0], dwell["dwell.rpt.radial"][0][0]) == ("28809150", "1412")
