"""Autopilots' logs give the estimator's path and the orientation, in UTC and above the ellipsoid."""

import socket
import sys
from itertools import islice

import numpy as np
import pytest

from onboard import OnboardError, Settings, wire
from onboard._io.navigation_logs import mavlink
from onboard._io.navigation_logs.log import read_navigation
from onboard._io.navigation_logs.readings import VELOCITY, columns_of
from onboard._io.sources import gnss
from onboard._runtime import Options
from onboard._runtime.supervisor.prepare import name_sources
from onboard._text.times import written_time_ns
from tests.io.navigation_logs import autopilots
from tests.io.navigation_logs.autopilots import GEOID_M, START_NS, dataflash, px4_topics, tlog, ulog

LOGS = {"ulog": lambda: ulog(px4_topics()), "bin": dataflash, "tlog": lambda: tlog(autopilots.mavlink(40))}


@pytest.fixture
def read(tmp_path):
    def read(content, geoid_offset_m=None, span_ns=None):
        (tmp_path / "log").write_bytes(content)
        notes = []
        return read_navigation(tmp_path / "log", START_NS, geoid_offset_m, notes, span_ns).topics, " ".join(
            notes
        )

    return read


def assert_is_the_flight(topics, fixes, higher_m=0.0, late_s=0.0):
    """To 2 cm, which is 2.5 ms of the flight. The receiver's own fixes are 2 m too high."""
    gps = topics["gps"]
    place_m, velocity_mps, _ = autopilots.circling((gps["t_ns"] - START_NS) / 1e9 - late_s)
    lat_deg, lon_deg, sea_m = autopilots.degrees(place_m)
    assert len(gps["t_ns"]) == fixes
    np.testing.assert_allclose([gps["lat_deg"], gps["lon_deg"]], [lat_deg, lon_deg], rtol=0, atol=2e-7)
    np.testing.assert_allclose(gps["height_m"], sea_m + GEOID_M + higher_m, rtol=0, atol=0.02)
    for key, true_mps in zip(VELOCITY, velocity_mps.T[[1, 0, 2]] * [[1], [1], [-1]], strict=True):
        if key != "up_mps" or not higher_m:
            np.testing.assert_allclose(gps[key], true_mps, atol=0.01)
    angles = topics["orientation"]
    true_deg = autopilots.circling((angles["t_ns"] - START_NS) / 1e9 - late_s)[2]
    found_deg = np.stack([angles[key] for key in ("roll_deg", "pitch_deg", "heading_deg")], -1)
    assert len(found_deg) >= min(fixes, 2000) and abs((found_deg - true_deg + 180) % 360 - 180).max() < 0.02


@pytest.mark.parametrize(
    ("write", "fixes"),
    [
        (LOGS["ulog"], 800),
        (lambda: ulog(px4_topics(old=True, local_hz=200)), 4000),
        (LOGS["bin"], 400),
        (lambda: dataflash(geoid="AEl"), 400),
        (LOGS["tlog"], 400),
        (lambda: b"".join(each for _, each in autopilots.mavlink(40)), 400),
    ],
)
def test_the_estimators_path_is_read_with_the_logs_own_clock_and_geoid(read, write, fixes):
    topics, notes = read(write())
    assert_is_the_flight(topics, fixes)
    assert notes == ""


def test_px4s_global_position_serves_where_the_local_has_no_reference(read):
    topics = px4_topics()
    topics["vehicle_local_position"]["bool xy_global"] = 0
    assert_is_the_flight(read(ulog(topics))[0], 200)


def test_the_fixes_stand_in_where_the_estimator_has_no_position(read):
    topics = px4_topics()
    del topics["vehicle_global_position"]
    topics["vehicle_local_position"]["bool xy_valid"] = np.arange(800) >= 400
    found, notes = read(ulog(topics))
    assert_is_the_flight(found, 200, higher_m=2)
    assert "the receiver's fixes are used" in notes
    assert_is_the_flight(read(ulog(topics), span_ns=(START_NS + 199 * 10**8, 2**62))[0], 400)
    found, notes = read(tlog(autopilots.mavlink(without=[33])))
    assert_is_the_flight(found, 50, higher_m=2)
    assert "the receiver's fixes are used" in notes


def test_a_receiver_that_learns_the_leap_seconds_late_is_put_right(read):
    topics = px4_topics()
    topics["vehicle_gps_position"]["uint64_t time_utc_usec"][:120] += 2_000_000
    found, notes = read(ulog(topics))
    assert_is_the_flight(found, 800)
    assert "steps by 2.0 s" in notes


def test_mavlink_1_needs_the_geoid_typed(read):
    content = tlog(autopilots.mavlink(version=1))
    assert_is_the_flight(read(content, GEOID_M)[0], 100)
    assert "give --geoid-offset" in read(content)[1]


def test_without_system_time_the_ground_stations_clock_is_used_and_doubted(read):
    topics, notes = read(tlog(autopilots.mavlink(without=[2]), late_s=0.3))
    assert_is_the_flight(topics, 100, late_s=0.3)
    assert "SYSTEM_TIME" in notes


def test_one_of_two_vehicles_is_followed(read):
    other = [(utc_us + 1, each) for utc_us, each in autopilots.mavlink(sender=(2, 1))]
    topics, notes = read(tlog(sorted(autopilots.mavlink() + other, key=lambda each: each[0])))
    assert_is_the_flight(topics, 100)
    assert "only system 1" in notes


@pytest.mark.parametrize("kind", LOGS)
def test_a_log_that_is_cut_loses_only_its_last_message(read, kind):
    content = LOGS[kind]()
    whole = sum(len(each["t_ns"]) for each in read(content)[0].values())
    for cut in (1, 5, 11):
        assert sum(len(each["t_ns"]) for each in read(content[:-cut])[0].values()) >= whole - 1
    topics, _ = read(content[: len(content) // 2 + 7])
    assert topics["gps"]["t_ns"][-1] - START_NS == pytest.approx(20e9, abs=0.3e9)


@pytest.mark.parametrize("kind", LOGS)
def test_a_log_goes_on_after_damage_and_prints_nothing(read, kind, capfd):
    content = bytearray(LOGS[kind]())
    content[len(content) // 2 : len(content) // 2 + 512] = bytes(512)
    topics, notes = read(content)
    assert topics["gps"]["t_ns"][-1] - START_NS > 39.8e9 and ("damaged" in notes or kind == "tlog")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", LOGS)
def test_any_damage_gives_a_log_or_a_cause(read, kind):
    content, rng = LOGS[kind]()[:20_000], np.random.default_rng(0)
    for _ in range(60):
        damaged = np.frombuffer(content[: rng.integers(8, len(content))], np.uint8).copy()
        damaged[rng.integers(8, min(len(damaged), rng.choice([1500, 20_000])) + 1, 8) - 1] = rng.integers(256)
        try:
            assert len(read(damaged.tobytes())[0]["gps"]["t_ns"])
        except OnboardError as error:
            assert "log" in str(error)


def unfixed():
    topics = px4_topics(2)
    topics["vehicle_gps_position"]["uint8_t fix_type"] = 2
    return ulog(topics)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda: b"ULog\x01\x12\x35\x01", "begins as a PX4 ULog, but cannot be read"),
        (lambda: ulog({"vehicle_attitude": px4_topics(2)["vehicle_attitude"]}), "no vehicle_gps_position"),
        (unfixed, "no 3-D fix"),
        (lambda: dataflash(2)[:200], "ArduPilot log with no GPS"),
        (lambda: tlog(autopilots.mavlink(2, without=[24, 33])), "no dated 3-D position.*40 ATTITUDE"),
    ],
)
def test_a_log_with_no_path_is_refused_with_the_cause(read, write, cause):
    with pytest.raises(OnboardError, match=cause):
        read(write())


@pytest.mark.parametrize(
    ("kind", "library"), [("ulog", "pyulog"), ("bin", "pymavlink"), ("tlog", "pymavlink")]
)
def test_a_missing_library_is_asked_for(read, monkeypatch, kind, library):
    for name in (library, "pymavlink.DFReader"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(OnboardError, match=rf"needs {library}: .*pip install '.\[autopilot\]'$"):
        read(LOGS[kind]())


def test_a_real_ulog(shared_data, read):
    topics, notes = read((shared_data / "autopilot/sample_log_small.ulg").read_bytes())
    gps = topics["gps"]
    assert (len(gps["t_ns"]), len(topics["orientation"]["t_ns"]), notes) == (32, 1298, "")
    assert (gps["t_ns"][0], gps["lat_deg"][0], gps["lon_deg"][0]) == (
        1618986658600345000,
        63.4170622,
        10.4082151,
    )
    assert gps["height_m"][0] == pytest.approx(106.766, abs=0.002)
    # The estimator's own heading, which it logs beside the quaternion.
    assert topics["orientation"]["heading_deg"][[0, -1]] == pytest.approx(
        np.degrees([0.2426, 0.0346]), abs=0.05
    )


def test_a_real_ardupilot_flight_of_2015_keeps_to_its_fixes_with_17_leap_seconds(shared_data, read):
    from pymavlink import DFReader

    path = shared_data / "autopilot/log171.bin"
    topics, _ = read(path.read_bytes(), 20.0)
    reader = DFReader.DFReader_binary(str(path))
    fixes = [each for each in iter(lambda: reader.recv_match(type="GPS"), None) if each.Status >= 3]
    first_ns = written_time_ns("2015-11-21T23:44:25.4Z")  # week 1871, at 603,882.4 s
    t_ns = first_ns + 10**6 * (np.array([each.TimeMS for each in fixes]) - 603_882_400)
    gps = topics["gps"]
    assert len(fixes) == 1038 and len(gps["t_ns"]) > 2000 and len(topics["orientation"]["t_ns"]) == 2383
    north_m = 111e3 * (np.interp(t_ns, gps["t_ns"], gps["lat_deg"]) - [each.Lat for each in fixes])
    up_m = np.interp(t_ns, gps["t_ns"], gps["height_m"]) - [each.Alt for each in fixes]
    # Without the receiver's delay of 0.2 s, the first would be 0.6 m.
    assert np.std(north_m) < 0.45 and np.median(up_m) == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize("piece_bytes", [1, 7, 4096])
def test_mavlink_is_read_in_any_pieces_among_noise_and_through_a_reboot(piece_bytes):
    rng, notes = np.random.default_rng(0), []
    stream = b"".join(each + rng.bytes(3) for _, each in autopilots.mavlink(6) * 2)
    reader = mavlink.MavlinkReader(lambda: 0, None, notes.append)
    found = [
        each
        for at in range(0, len(stream), piece_bytes)
        for each in reader.feed(stream[at : at + piece_bytes])
    ]
    assert_is_the_flight(as_topics(found), 120)
    assert not notes


def as_topics(readings):
    kinds = wire.Gps, wire.Orientation
    return {
        kind.topic: columns_of([each for each in readings if isinstance(each, kind)], kind) for kind in kinds
    }


def over_udp(frames, said, count):
    """What `--gps udp://` makes of some frames."""
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        with socket.socket(type=socket.SOCK_DGRAM) as free:
            free.bind(("127.0.0.1", 0))
            address = free.getsockname()
        receiver, listen = (
            f"udp://127.0.0.1:{address[1]}",
            gnss._from_datagrams(f"udp://127.0.0.1:{address[1]}"),
        )
        gnss.check(receiver)
        assert next(listen) == b""
        sender.sendto(b"".join(each for _, each in frames), address)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(gnss, "_bytes", lambda _: islice(listen, 3))
            return list(islice(gnss.fixes(receiver, None, said.append), count))


def test_an_autopilot_over_udp():
    said = []
    assert_is_the_flight(as_topics(over_udp(autopilots.mavlink(3), said, 61)), 30)
    assert said[0].endswith("has a fix")


@pytest.mark.parametrize(
    ("installed", "advice"), [(True, "stream GLOBAL_POSITION_INT"), (False, "[autopilot]")]
)
def test_an_autopilot_that_gives_no_fix_is_advised_on(monkeypatch, installed, advice):
    monkeypatch.setattr(gnss, "_SILENCE_S", 0.15)
    monkeypatch.setattr(mavlink, "is_installed", lambda: installed)
    assert not over_udp(autopilots.mavlink(3, without=[24, 33]), said := [], 1)
    assert advice in said[0]


def test_a_log_that_begins_at_rest_tells_the_height_of_its_take_off(tmp_path):
    def climbing(t_s):
        down = np.outer(t_s, [0, 0, -1])
        return down * t_s[:, None] / 2, down, 0 * down

    heights_m = []
    for flight in (climbing, autopilots.circling):
        (tmp_path / "log").write_bytes(ulog(px4_topics(4, flight)))
        late_ns = START_NS + 3 * 10**9
        heights_m.append(read_navigation(tmp_path / "log", 0, None, [], (late_ns, 2**62)).rest_height_m)
    assert heights_m == [pytest.approx(autopilots.SEA_M + GEOID_M), None]


def test_listening_beyond_loopback_needs_the_users_word():
    """Naming the sources opens no socket."""
    receiver = "udp://0.0.0.0:14550"
    with pytest.raises(OnboardError, match="--insecure"):
        name_sources([], Settings(), Options(gps=receiver))
    assert name_sources([], Settings(), Options(gps=receiver, insecure=True))
