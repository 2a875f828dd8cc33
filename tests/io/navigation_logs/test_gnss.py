"""Fixes from a receiver's bytes: real logs, made-up faults, a pseudo-terminal and TCP."""

import json
import math
import os
import random
import socket
import termios
import threading
import tty
from datetime import datetime
from itertools import islice

import pytest
import zmq
from msgspec.structs import replace

from onboard import OnboardError, wire
from onboard._io.navigation_logs.fixes import FixReader
from onboard._io.recording import Recording
from onboard._io.sources import gnss, open_source
from tests.io.flights import FLAGS, command, of, wait_for
from tests.io.navigation_logs.receivers import gga, nav_pvt, nmea, rmc, sentence, tpv


def utc_ns(text):
    return int(datetime.fromisoformat(text + "Z").timestamp()) * 10**9


# The number of fixes; then the first and the last, with their heights above the ellipsoid; the top speed.
LOGS = {
    "NmeaSampleData.txt": (
        4469,
        ("2005-09-25 23:52:34", 39.4328367, -119.7655900, 1378.6 - 22.1),
        ("2005-09-26 02:56:32", 39.4416783, -119.7699767, 1366.7 - 22.0),
        30.09,
    ),
    "TrimbleR2SampleData.txt": (
        34,
        ("2017-12-20 23:56:47", 34.0578604, -117.1968212, 403.600 - 32.133),
        ("2017-12-20 23:57:20", 34.0578346, -117.1968219, 402.401 - 32.133),
        1.47,
    ),
    "220114_0121.ubx": (
        661,
        ("2022-01-14 01:22:15", 64.8150938, -147.8808844, 142.991),
        ("2022-01-14 01:33:15", 64.8372582, -147.8067128, 147.5),
        17.83,
    ),
    "pygpsdata-MIXED.log": (
        39,
        ("2020-10-23 11:33:15", 53.4506691, -2.2402964, 75.699),
        ("2020-10-23 11:33:53", 53.4506629, -2.2403097, 79.492),
        0.31,
    ),
    "pygpsdata-rtcm3.log": (
        157,
        ("2022-02-08 08:41:59", 32.0658325, 34.7738190, 54.6 + 17.5),
        ("2022-02-08 08:44:35", 32.0658325, 34.7738190, 54.6 + 17.5),
        0.0,
    ),
}
MIDNIGHT_NS = utc_ns("2027-01-01 00:00:00")
FIXES = [
    wire.Gps(
        t_ns=MIDNIGHT_NS + step * 200_000_000,
        lat_deg=-33.5 + step * 1e-4,
        lon_deg=-70.25,
        height_m=2000.0 + step,
        vel_enu_mps=(-30.0, 40.0, 5.0),
    )
    for step in range(-10, 10)
]


def read(content, piece_bytes=None, geoid_offset_m=None, notes=None, near_ns=0):
    reader = FixReader(lambda: near_ns, geoid_offset_m, [].append if notes is None else notes.append)
    step = piece_bytes or len(content)
    fixes = [fix for at in range(0, len(content), step) for fix in reader.feed(content[at : at + step])]
    return [*fixes, *reader.finish()]


def assert_are(found, sent):
    assert [fix.t_ns for fix in found] == [fix.t_ns for fix in sent]
    for one, two in zip(found, sent, strict=True):
        assert (one.lat_deg, one.lon_deg) == pytest.approx((two.lat_deg, two.lon_deg), abs=1e-7)
        assert one.height_m == pytest.approx(two.height_m, abs=1e-3)


def assert_is_log(fixes, name):
    count, *ends, top_mps = LOGS[name]
    assert len(fixes) == count
    for fix, (utc, lat_deg, lon_deg, height_m) in zip((fixes[0], fixes[-1]), ends, strict=True):
        assert abs(fix.t_ns - utc_ns(utc)) < 2e6
        assert (fix.lat_deg, fix.lon_deg) == pytest.approx((lat_deg, lon_deg), abs=1e-7)
        assert fix.height_m == pytest.approx(height_m, abs=1e-3)
    speeds_mps = [math.hypot(*fix.vel_enu_mps[:2]) for fix in fixes if fix.vel_enu_mps]
    assert max(speeds_mps) == pytest.approx(top_mps, abs=0.01)
    assert sorted({fix.t_ns for fix in fixes}) == [fix.t_ns for fix in fixes]


def take(receiver, count, send):
    """Some fixes of a live receiver, for which `send` is called once its port is open."""
    arriving = gnss._bytes(receiver)
    assert next(arriving) == b""  # opening a port empties it
    threading.Thread(target=send, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gnss, "_bytes", lambda _: arriving)
        fixes = list(islice(gnss.fixes(receiver, None, print), count))
    arriving.close()
    return fixes


@pytest.fixture
def terminal():
    """A pseudo-terminal's name, and the file that stands for the receiver on it."""
    master, slave = os.openpty()
    tty.setraw(slave)
    with os.fdopen(master, "wb") as file:
        yield os.ttyname(slave), file
    os.close(slave)


@pytest.mark.parametrize("name", LOGS)
def test_a_real_log_on_a_pseudo_terminal(shared_data, terminal, name):
    (device, receiver), content = terminal, (shared_data / "gnss" / name).read_bytes()
    gnss.check(device)
    assert_is_log(take(device, LOGS[name][0], lambda: (receiver.write(content), receiver.flush())), name)


def test_real_logs_over_tcp_through_a_lost_connection(shared_data):
    names, said = ["TrimbleR2SampleData.txt", "pygpsdata-MIXED.log"], []
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve():
            for name in names:
                with server.accept()[0] as connection:
                    connection.sendall((shared_data / "gnss" / name).read_bytes())

        threading.Thread(target=serve, daemon=True).start()
        arriving = gnss.fixes(f"tcp://127.0.0.1:{server.getsockname()[1]}", None, said.append)
        for name in names:
            assert_is_log(list(islice(arriving, LOGS[name][0])), name)
        arriving.close()
    assert "has a fix" in said[0] and "trying again" in said[1] and "has a fix" in said[2]


def test_a_port_that_refuses_its_settings_is_tried_again(terminal, monkeypatch):
    def refuse(*_):
        monkeypatch.undo()
        raise termios.error(5, "Input/output error")

    monkeypatch.setattr(termios, "tcsetattr", refuse)
    error, data = islice(gnss._bytes(f"{terminal[0]}:115200"), 2)
    assert isinstance(error, OSError) and data == b""


def test_nmea_crosses_midnight_and_has_no_vertical_speed():
    found = read(nmea(FIXES))
    assert_are(found, FIXES)
    assert found[0].vel_enu_mps == pytest.approx((-30, 40, None), abs=1e-3)


def test_ubx_has_the_vertical_speed_and_wins_over_nmea():
    found = read(b"".join(nav_pvt(fix) + nmea([fix]) for fix in FIXES))
    assert_are(found, FIXES)
    assert {(fix.vel_enu_mps, fix.position_sigma_m, fix.velocity_sigma_mps) for fix in found} == {
        ((-30, 40, 5), 1.5, 0.02)
    }


def test_nmea_takes_over_when_ubx_stops():
    found = read(b"".join(nmea([fix]) + nav_pvt(fix) for fix in FIXES[:5]) + nmea(FIXES[5:]))
    assert_are(found[-8:], FIXES[-8:])
    assert len({fix.t_ns for fix in found}) == len(found)


def test_gga_alone_takes_the_nearest_day_and_says_so():
    notes = []
    assert_are(read(b"".join(map(gga, FIXES)), notes=notes, near_ns=MIDNIGHT_NS + 3600 * 10**9), FIXES)
    assert "no date" in notes[0]


def test_a_missing_geoid_is_given_or_warned_of():
    content, notes = b"".join(gga(fix, geoid_m=None) + rmc(fix) for fix in FIXES), []
    assert read(content, geoid_offset_m=-17.5)[0].height_m == FIXES[0].height_m - 17.5
    assert read(content, notes=notes)[0].height_m == FIXES[0].height_m
    assert "--geoid-offset" in notes[0]


def test_a_geoid_of_zero_is_a_missing_one():
    content, typed, untyped = b"".join(gga(fix, geoid_m=0.0) + rmc(fix) for fix in FIXES), [], []
    assert read(content, geoid_offset_m=45.0, notes=typed)[0].height_m == FIXES[0].height_m + 45
    assert read(content, notes=untyped)[0].height_m == FIXES[0].height_m
    assert "is added" in typed[0] and "give --geoid-offset" in untyped[0]


def test_a_stated_geoid_wins_over_a_typed_one_and_a_disagreement_is_noted():
    near, far = [], []
    assert_are(read(nmea(FIXES), geoid_offset_m=32.0, notes=near), FIXES)
    assert_are(read(nmea(FIXES), geoid_offset_m=-30.0, notes=far), FIXES)
    assert not near and "its sign" in far[0]


def test_the_short_nav_pvt_of_a_ublox_7_has_no_flag_in_its_reserved_bytes():
    assert read(b"".join(nav_pvt(fix, flags3=1, length=84) for fix in FIXES)) == read(
        b"".join(map(nav_pvt, FIXES))
    )


@pytest.mark.parametrize("late_ms", [0, 100])
@pytest.mark.parametrize(
    ("one", "two"),
    [
        (lambda fix: gga(fix, "GP") + rmc(fix, "GP"), lambda fix: gga(fix, "GL") + rmc(fix, "GL")),
        (lambda fix: gga(fix, "GN") + rmc(fix, "GN"), lambda fix: gga(fix, "GP") + rmc(fix, "GP")),
        (nav_pvt, lambda fix: nmea([fix])),
        (tpv, lambda fix: tpv(fix, device="/dev/ttyUSB0")),
    ],
    ids=["talkers", "GN", "UBX", "gpsd"],
)
def test_one_of_two_receivers_is_followed(one, two, late_ms):
    others = [replace(fix, t_ns=fix.t_ns + late_ms * 10**6, lon_deg=fix.lon_deg + 1e-4) for fix in FIXES]
    content, notes = b"".join(one(fix) + two(other) for fix, other in zip(FIXES, others, strict=True)), []
    assert_are(read(content, notes=notes), FIXES)
    assert one is nav_pvt or "two receivers" in notes[0]


def test_a_receiver_that_changes_its_talker_loses_no_fix():
    notes, talkers = [], [f"G{letter}" for letter in "PPPNNPNPPL" * 2]
    content = b"".join(gga(*each) + rmc(*each) for each in zip(FIXES, talkers, strict=True))
    assert_are(read(content, notes=notes), FIXES)
    assert not notes


@pytest.mark.parametrize("changes", [{}, {"altHAE": None, "geoidSep": None}], ids=["new", "old"])
def test_gpsd_is_asked_for_its_fixes(changes):
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve():
            with server.accept()[0] as connection:
                connection.sendall(b'{"class":"VERSION","release":"3.25","proto_major":3}\r\n')
                name, _, options = connection.recv(200).strip().rstrip(b";").partition(b"=")
                if name == b"?WATCH" and json.loads(options) == {"enable": True, "json": True}:
                    connection.sendall(b"".join(tpv(fix, **changes) for fix in FIXES))

        threading.Thread(target=serve, daemon=True).start()
        arriving = gnss.fixes(f"tcp://127.0.0.1:{server.getsockname()[1]}", 30.0, print)
        found = list(islice(arriving, len(FIXES)))
        arriving.close()
    assert_are(found, FIXES)
    assert found[0].vel_enu_mps == (-30, 40, 5)


def test_a_receiver_that_dies_without_closing_is_connected_to_again_and_sent_nothing(monkeypatch):
    assert gnss._SILENCE_S + gnss._CONNECT_TIMEOUT_S + 1 < 10
    monkeypatch.setattr(gnss, "_SILENCE_S", 0.2)
    connections = []
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve():
            for half in (FIXES[:10], FIXES[10:]):
                connections.append(server.accept()[0])
                connections[-1].sendall(b"".join(map(nav_pvt, half)))

        threading.Thread(target=serve, daemon=True).start()
        arriving = gnss.fixes(f"tcp://127.0.0.1:{server.getsockname()[1]}", None, print)
        assert_are(list(islice(arriving, len(FIXES))), FIXES)
        arriving.close()
    for connection in connections:
        with connection:
            assert connection.recv(1) == b""


def test_mixed_talkers_give_the_combined_solution_once():
    content = b"".join(
        gga(replace(fix, lat_deg=0.5), "GP") + gga(fix, "GN") + rmc(fix, "GN") + sentence("GLGSV,1,1,00")
        for fix in FIXES
    )
    assert_are(read(content), FIXES)


@pytest.mark.parametrize(
    "spoiled",
    [
        lambda fix: gga(fix, quality=0) + rmc(fix, status="V"),
        lambda fix: gga(fix, quality=6) + rmc(fix),
        lambda fix: sentence("GPGGA,,,,,,0,00,99.99,,,,,,") + sentence("GPRMC,,V,,,,,,,,,,N"),
        lambda fix: gga(fix).replace(b",S,", b",N,") + rmc(fix),
        lambda fix: gga(fix)[:30],
        lambda fix: nav_pvt(fix, fix_type=2),
        lambda fix: nav_pvt(fix)[:-1] + b"\0",
        lambda fix: nav_pvt(fix)[:40],
        lambda fix: gga(fix) + rmc(fix, status="V"),
        lambda fix: nav_pvt(fix, valid=3),
        lambda fix: nav_pvt(fix, valid=6),
        lambda fix: nav_pvt(fix, valid=5),
        lambda fix: nav_pvt(fix, flags=0),
        lambda fix: nav_pvt(fix, flags3=1),
        lambda fix: nav_pvt(fix, fix_type=1),
        lambda fix: tpv(fix, mode=2),
        lambda fix: tpv(fix, status=5),
    ],
    ids=[
        *("no fix", "dead reckoning", "empty", "checksum", "cut", "2-D", "UBX checksum", "UBX cut", "void"),
        *(
            "unresolved",
            "no date",
            "no time",
            "not OK",
            "no place",
            "UBX reckoned",
            "gpsd 2-D",
            "gpsd reckoned",
        ),
    ],
)
def test_a_lost_or_spoiled_fix_costs_only_itself(spoiled):
    assert_are(read(nmea(FIXES[:7]) + spoiled(FIXES[7]) + nmea(FIXES[8:])), FIXES[:7] + FIXES[8:])


def test_a_fix_is_sent_without_waiting_for_the_next():
    reader = FixReader(lambda: 0, None, print)
    delays = [
        index - FIXES.index(next(f for f in FIXES if f.t_ns == found.t_ns))
        for index, fix in enumerate(FIXES)
        for found in reader.feed(nmea([fix]))
    ]
    assert delays == [1] + [0] * (len(FIXES) - 1)


@pytest.mark.parametrize("seed", range(30))
def test_noise_and_any_cutting_invent_no_fix(seed):
    rng = random.Random(seed)
    frames = [rng.choice([nmea([fix]), nav_pvt(fix)]) if seed % 2 else nmea([fix]) for fix in FIXES]
    content = bytearray(b"".join(frame + rng.randbytes(rng.choice([0, 40])) for frame in frames))
    for _ in range(5):
        content[rng.randrange(len(content))] = rng.randrange(256)
    found = read(bytes(content), near_ns=MIDNIGHT_NS)
    assert_are(found, [fix for fix in FIXES if fix.t_ns in {each.t_ns for each in found}])
    assert len(found) >= (len(FIXES) - 5 if seed % 2 == 0 else 4)
    assert read(bytes(content), rng.choice([1, 7, 100]), near_ns=MIDNIGHT_NS) == found


@pytest.mark.parametrize("seed", range(30))
def test_any_field_under_a_good_checksum_is_survived(seed):
    rng, content = random.Random(seed), b""
    for line in nmea(FIXES).decode().splitlines():
        fields = line[1:-3].split(",")
        fields[rng.randrange(1, len(fields))] = rng.choice(
            ["", "nan", "-1", "9" * 30, "1e400", "x", "240000", "0"]
        )
        content += sentence(",".join(fields[: rng.choice([None, None, 5])]))
    for fix in read(content, near_ns=MIDNIGHT_NS):
        assert wire.decode(wire.encode(fix))


@pytest.mark.parametrize(
    ("receiver", "words"),
    [
        ("/dev/no-such-port:9600", "no such device"),
        ("COM3", "no such device"),
        ("tcp://127.0.0.1", "HOST:PORT"),
        (__file__, "not a device"),
    ],
)
def test_a_receiver_that_cannot_work_is_refused(receiver, words):
    with pytest.raises(OnboardError, match=words):
        gnss.check(receiver)


def test_a_run_with_a_receiver_a_second_source_and_a_pulse_clock_18_s_ahead(
    flight, products, terminal, tmp_path, start
):
    (device, receiver), ahead_ns = terminal, 18 * 10**9
    path, fixes = tmp_path / "flight.mcap", of(wire.Gps, flight)
    flags = ["--gps", f"{device}:115200", "--time-offset", -18, "--max-backlog", 200, "--record", path]
    with zmq.Context() as context, context.socket(zmq.XPUB) as radar, context.socket(zmq.XPUB) as sensors:
        for each in (radar, sensors):
            each.linger = 0
            flags += ["--source", f"tcp://127.0.0.1:{each.bind_to_random_port('tcp://127.0.0.1')}"]
        run = start(command("run", "--out", tmp_path, "--group", "all", *flags, *FLAGS))
        assert radar.poll(300_000) and sensors.poll(300_000)
        send_fixes(receiver, fixes, path)
        heights = of(wire.Altimeter, flight)
        for message in heights:
            sensors.send_multipart(wire.encode(message))
        wait_for(lambda: sum(each.topic == "altimeter" for each in Recording(path).records()) == len(heights))
        for message in of(wire.Radar | wire.Pulses | wire.End, flight):
            if isinstance(message, wire.Radar | wire.Pulses):
                message = replace(message, t_ns=message.t_ns + ahead_ns)
            if isinstance(message, wire.Pulses):
                message.pulse_t_ns = [t_ns + ahead_ns for t_ns in message.pulse_t_ns]
            radar.send_multipart(wire.encode(message))
        assert run.wait(300) == 0
    assert_are(of(wire.Gps, open_source(path))[-len(fixes) :], fixes)
    (feature,) = json.loads((tmp_path / "detections.geojson").read_text())["features"]
    target = of(wire.Detections, products)[0].targets[0]
    assert feature["geometry"]["coordinates"] == pytest.approx([target.lon_deg, target.lat_deg], abs=3e-5)
    assert json.loads((tmp_path / "summary.json").read_text())["lines"] > 50


def send_fixes(receiver, fixes, recording):
    """Send fixes from before the flight until one is recorded, and then the flight's own."""

    def recorded():
        return [record.t_ns for record in Recording(recording).records() if record.topic == "gps"]

    def write(fix):
        receiver.write(nav_pvt(fix))
        receiver.flush()

    early = (replace(fixes[0], t_ns=fixes[0].t_ns - step * 10**8) for step in range(20_000, 100, -1))
    wait_for(lambda: write(next(early)) or (recording.exists() and recording.stat().st_size and recorded()))
    for fix in fixes:
        write(fix)
    wait_for(lambda: fixes[-1].t_ns in recorded())
