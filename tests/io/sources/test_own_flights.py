"""A user's own files: plain I/Q or SigMF, a description of the radar, and a navigation log."""

import json
import random
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import sigmf
from msgspec.structs import replace

from onboard import OnboardError, wire
from onboard._io.navigation_logs.log import read_navigation
from onboard._io.sources import open_source
from onboard._io.sources.description import RADAR_KEYS
from tests.io.flights import SETTINGS, START_NS, call, fly, lines, of, process, record
from tests.io.navigation_logs.receivers import nav_pvt, nmea

DESCRIPTION = """\
carrier_hz = {radar.carrier_hz}
sample_rate_hz = 25e6
look = "right"
az_beamwidth_deg = 1
el_beamwidth_deg = 40
el_boresight_deg = 42
navigation = "log.csv"

[waveform]
kind = "lfm"
bandwidth_hz = 20e6
duration_s = 2e-6
slope = "up"

[pulses]
samples = {pulses.samples}
format = "ci16"
start = 2026-06-01T10:00:00Z
prf_hz = 2000
delay_s = {pulses.delay_s}
"""


@pytest.fixture(scope="module")
def chirped():
    """Two seconds past a reflector, at a fixed PRF."""
    chirp = {"kind": "lfm", "bandwidth_hz": 20e6, "duration_s": 2e-6}
    reflector = {"at_s": 1, "swath": 0.5, "clear_m": 30}
    return fly(2, radar__waveform=chirp, radar__prf_hz=2000, reflectors=[reflector], navigation__perfect=True)


def samples(messages):
    return np.concatenate([pulses.array for pulses in of(wire.Pulses, messages)])


def times_ns(messages):
    return [t_ns for pulses in of(wire.Pulses, messages) for t_ns in pulses.pulse_t_ns]


def csv_log(fixes):
    rows = [",".join(map(str, [f.t_ns, f.lat_deg, f.lon_deg, f.height_m, *f.vel_enu_mps])) for f in fixes]
    return "\n".join(["t_ns,lat_deg,lon_deg,height_m,vel_east_mps,vel_north_mps,vel_up_mps", *rows, ""])


@pytest.fixture
def folder(chirped, tmp_path):
    """flight.iq, flight.toml and log.csv."""
    samples(chirped).tofile(tmp_path / "flight.iq")
    text = DESCRIPTION.format(radar=of(wire.Radar, chirped)[0], pulses=of(wire.Pulses, chirped)[0])
    (tmp_path / "flight.toml").write_text(text)
    (tmp_path / "log.csv").write_text(csv_log(of(wire.Gps, chirped)))
    return tmp_path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def brightest_m(products):
    """On the map."""
    image, grid = (
        np.concatenate([each.array for each in of(wire.Image, products)]),
        of(wire.Grid, products)[0],
    )
    assert np.nanmax(image) > 100 * np.nanmedian(image)
    line, pixel = np.unravel_index(np.nanargmax(image), image.shape)
    return np.reshape(grid.transform, (2, 3)) @ [pixel + 0.5, line + 0.5, 1]


@pytest.mark.parametrize("kind", ["csv", "nmea", "ubx"])
def test_plain_samples_image_the_reflector_with_each_kind_of_log(chirped, folder, kind):
    fixes = of(wire.Gps, chirped)
    logs = {"csv": csv_log(fixes).encode(), "nmea": nmea(fixes), "ubx": b"".join(map(nav_pvt, fixes))}
    (folder / "log").write_bytes(logs[kind])
    source = open_source(folder / "flight.iq", navigation=folder / "log")
    assert source.needs_ground
    settings = replace(SETTINGS, ground_height_m=150.0)
    assert brightest_m(process(source, None, settings)) == pytest.approx(
        brightest_m(process(chirped)), abs=3.1
    )


def test_replay_asks_for_the_ground_where_the_log_has_none(folder, capsys):
    assert call("replay", folder / "flight.iq", "--out", folder / "out") == 1
    assert "--ground-height" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "kind", "zero"), [("ci16_be", ">i2", 0), ("cf64", "<f8", 0), ("cu16", "<u2", 32767.5)]
)
def test_formats_and_headers(chirped, folder, name, kind, zero):
    stored = (samples(chirped).astype(float) + np.ceil(zero)).astype(kind)
    (folder / "flight.iq").write_bytes(b"x" * 100 + b"".join(b"header" + row.tobytes() for row in stored))
    edit(folder / "flight.toml", '"ci16"', f'"{name}"\nfile_header_bytes = 100\npulse_header_bytes = 6')
    source = open_source(folder / "flight.iq")
    assert np.array_equal(samples(source), stored.astype(float) - zero)
    assert times_ns(source) == times_ns(chirped)
    assert not source.notes


def test_a_table_gives_each_pulse_its_own_figures(chirped, folder):
    counters = [7 + row + 10 * (row >= 100) for row in range(4000)]
    rows = [f"{counter},{counter % 31},{'HV'[counter % 2] * 2},{counter % 3}" for counter in counters]
    (folder / "pulses.csv").write_text("\n".join(["counter,shift,channel,attenuation_db", *rows]))
    edit(folder / "flight.toml", "prf_hz", 'table = "pulses.csv"\nprf_hz')
    batches = of(wire.Pulses, open_source(folder / "flight.iq"))
    assert times_ns(batches) == [START_NS + (counter - 7) * 500_000 for counter in counters]
    for pulses in batches:
        own = range(pulses.first, pulses.first + len(pulses.array))
        assert pulses.shift == [counter % 31 for counter in own]
        assert pulses.channel == ["HV"[counter % 2] * 2 for counter in own]
        assert pulses.attenuation_db == [counter % 3 for counter in own]


def test_channels_keep_their_turns_through_a_lost_pulse(folder):
    (folder / "pulses.csv").write_text(
        "\n".join(["counter", *(str(7 + row + (row >= 100)) for row in range(4000))])
    )
    edit(folder / "flight.toml", "prf_hz", 'table = "pulses.csv"\nchannel = ["HH", "VV"]\nprf_hz')
    for pulses in of(wire.Pulses, open_source(folder / "flight.iq")):
        assert pulses.channel[0] == ("VV", "HH")[pulses.first % 2]


def test_curly_quotes_are_understood_but_kept_in_a_files_name(folder):
    edit(folder / "flight.toml", '"right"', "“left”")
    assert of(wire.Radar, open_source(folder / "flight.iq"))[0].look == "left"
    edit(folder / "flight.toml", "“left”", '"left"')
    edit(folder / "flight.toml", "log.csv", (folder / "log.csv").rename(folder / "Ann’s log.csv").name)
    assert of(wire.Gps, open_source(folder / "flight.iq"))


def test_a_time_offset_brings_log_and_pulses_together(folder):
    edit(folder / "flight.toml", "10:00:00Z", "11:00:00Z")
    with pytest.raises(OnboardError, match=r"no fix falls among the pulses.*of this flight.*--time-offset"):
        open_source(folder / "flight.iq")
    topics = [message.topic for message in open_source(folder / "flight.iq", time_offset_s=-3600)]
    middle = topics[len(topics) // 2 :][:10]
    assert "gps" in middle and "pulses" in middle


def test_a_log_that_ends_early_is_named_with_its_whole_span(folder):
    rows = [f"{START_NS + second * 10**9},45,{7 + second / 2000},1000" for second in range(-60, 1)]
    (folder / "log.csv").write_text("\n".join(["t_ns,lat_deg,lon_deg,height_m", *rows, ""]))
    (note,) = [each for each in open_source(folder / "flight.iq").notes if "covers only some" in each]
    assert "runs from 2026-06-01T09:59:00.000Z to 2026-06-01T10:00:00.000Z" in note
    assert "--time-offset" in note and "format" not in note


def test_pulses_that_outlast_the_whole_log_cast_doubt_on_their_layout(folder):
    edit(folder / "flight.toml", '"ci16"', '"ci8"')
    edit(folder / "flight.toml", "prf_hz = 2000", "prf_hz = 1000")
    assert any("check prf_hz, samples and format" in each for each in open_source(folder / "flight.iq").notes)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("carrier_hz", "carier_hz", "did you mean carrier_hz"),
        ("prf_hz = 2000", "", "add the key prf_hz"),
        ("prf_hz = 2000", "prf_hz = 2000\nlook = 'left'", r"move it above the first \[table\]"),
        ('look = "right"', "", "add the key look"),
        ("az_beamwidth_deg = 1", "az_beamwidth_deg = -1", "az_beamwidth_deg"),
        ("10:00:00Z", "10:00:00", "needs a date, a time and a zone"),
        ("2026-06-01", "2926-06-01", "between the years"),
        ('"ci16"', '"int16"', "the format 'int16' is not known"),
        ('"lfm"', '"chirp"', "waveform.kind must be one of"),
        ("25e6", "25 MHz", "not valid TOML.*line 2"),
        ("20e6", "20", "waveform.bandwidth_hz: .* in hertz"),
        ("delay_s = ", "delay_s = 40 # ", "pulses.delay_s: .* in seconds"),
        ("log.csv", "other.csv", "cannot read the navigation log"),
    ],
)
def test_a_fault_in_the_description_is_named(folder, old, new, words):
    edit(folder / "flight.toml", old, new)
    with pytest.raises(OnboardError, match=words):
        open_source(folder / "flight.iq")


def foreign_sigmf(chirped, folder, each_pulse):
    """As the SigMF library writes it, with one capture or one for each pulse."""
    (folder / "flight.iq").rename(folder / "flight.sigmf-data")
    file = sigmf.SigMFFile(
        data_file=folder / "flight.sigmf-data",
        global_info={"core:datatype": "ci16_le", "core:sample_rate": 25e6},
    )
    count, carrier_hz = samples(chirped).shape[1], of(wire.Radar, chirped)[0].carrier_hz
    start = datetime(2026, 6, 1, 10, tzinfo=UTC)
    file.add_capture(0, {"core:datetime": f"{start:%FT%T.%f}Z", "core:frequency": carrier_hz})
    file.tofile(folder / "flight.sigmf-meta")
    stated = ["carrier_hz", "sample_rate_hz", "format", "start"]
    if each_pulse:
        stated += ["samples", "prf_hz"]
        metadata = json.loads((folder / "flight.sigmf-meta").read_text())
        metadata["captures"] += [
            {
                "core:sample_start": row * count,
                "core:datetime": f"{start + timedelta(seconds=row / 2000):%FT%T.%f}Z",
            }
            for row in range(1, 4000)
        ]
        (folder / "flight.sigmf-meta").write_text(json.dumps(metadata))
    rest = [
        line for line in (folder / "flight.toml").read_text().splitlines() if line.split(" ")[0] not in stated
    ]
    (folder / "flight.toml").write_text("\n".join(rest))
    return file


@pytest.mark.parametrize("name", ["flight", "flight.sigmf-meta", "flight.sigmf-data", "flight.sigmf"])
def test_anybodys_sigmf_needs_only_what_it_does_not_state(chirped, folder, name):
    file = foreign_sigmf(chirped, folder, each_pulse=name == "flight.sigmf-meta")
    if name == "flight.sigmf":
        file.archive(folder / name)
    source = open_source(folder / name)
    assert np.array_equal(samples(source), samples(chirped))
    assert times_ns(source) == times_ns(chirped)
    assert of(wire.Radar, source)[0].carrier_hz == of(wire.Radar, chirped)[0].carrier_hz


def test_an_export_is_valid_sigmf_and_replays_bit_for_bit(flight, products, recording, tmp_path):
    assert call("export", recording, "--out", tmp_path / "copy") == 0
    meta = tmp_path / "copy.sigmf-meta"
    validator = Path(sys.executable).with_name("sigmf_validate")
    done = subprocess.run([validator, meta], capture_output=True, text=True, timeout=200)
    assert (done.returncode, "warning" in done.stderr.lower()) == (0, False), done.stderr
    read = sigmf.fromfile(meta, autoscale=False).read_samples()
    assert np.array_equal(read, (samples(flight) @ [1, 1j]).ravel())
    assert lines(process(open_source(meta))) == lines(products)
    assert call("export", recording, "--out", tmp_path / "copy") == 1
    assert meta.stat().st_size


def test_a_description_changes_an_exports_radar_key_by_key(chirped, folder):
    assert call("export", folder / "flight.iq", "--out", folder / "copy", "--to", 0.01) == 0
    (folder / "mend.toml").write_text('waveform = { slope = "down" }')
    radar = of(wire.Radar, open_source(folder / "copy.sigmf-meta", folder / "mend.toml"))[0]
    assert radar.waveform == wire.Lfm(20e6, 2e-6, "down")
    edit(folder / "flight.toml", 'kind = "lfm"', "")
    with pytest.raises(OnboardError, match="waveform: add the key kind"):
        open_source(folder / "flight.iq")


def test_an_export_keeps_a_change_of_waveform_and_a_gap(flight, tmp_path):
    radar, batches = of(wire.Radar, flight)[0], of(wire.Pulses, flight)[:8]
    replica = wire.Replica(np.exp(1j * np.arange(20.0) ** 2).astype("<c8").tobytes())
    changed = replace(radar, waveform=replica, t_ns=batches[5].t_ns, seq=1)
    sent = [radar, *of(wire.Gps, flight), *batches[:2], *batches[3:5], changed, *batches[5:]]
    assert call("export", record(sent, tmp_path / "a.mcap"), "--out", tmp_path / "a") == 0
    read = list(open_source(tmp_path / "a.sigmf-meta"))
    assert [each.first for each in of(wire.Pulses, read)] == [each.first for each in of(wire.Pulses, sent)]
    again = next(each for each in of(wire.Radar, read) if each.waveform == replica)
    assert [getattr(again, key) for key in ("t_ns", *RADAR_KEYS)] == [
        getattr(changed, key) for key in ("t_ns", *RADAR_KEYS)
    ]


def test_an_export_whose_clock_steps_back_is_not_replayed(tmp_path):
    stepped = fly(0.4, scene__kind="empty", faults=[{"kind": "clock_step", "at_s": 0.2, "step_s": -5}])
    assert call("export", record(stepped, tmp_path / "a.mcap"), "--out", tmp_path / "a") == 0
    with pytest.raises(OnboardError, match="its clock steps back"):
        open_source(tmp_path / "a.sigmf-meta")


ROWS = [
    "t_ns,lat_deg,lon_deg,height_m\n1780308000500000000,-33.5,-70.25,1524\n",
    "\ufeffFlight 7\n\nUTC;Latitude (°);Longitude (°);Height [m]\r\n"
    "2026-06-01 10:00:00,5;-33,5;-70,25;1524,0\r\n;;;\r\n",
    "date\ttime\tlat\tlon\theight_ft\n1 Jun 2026\t12:00:00.5+02:00\t33.5 S\t70.25 W\t5000\n",
    'unix_s,lat,lon,msl_m\n1780308000.5,−33.5,−70.25,"1,500.0"\n1780308001,0,0,\n',
    "time lat lon height\ns deg deg m\n1780308000.5  -33.5  -70.25  1524\n1780308001 -33.5",
    "unix_s,lat,N/S,lon,E/W,height_m\n1780308000.5,33.5,S,70.25,W,1524\n",
    "unix_s,lat,lon,height_m\n1780308000.5,-33.5 S,W -70.25,1524\n",
    "unix_s,lat,lon,msl_m\n1780308000,0,0,0\n1780308000.5,-33.5,-70.25,1500\n",
    "time,lat,lon,height\ns,deg,deg,feet\n1780308000.5,-33.5,-70.25,5000\ntime,lat,lon,height\n",
]


@pytest.mark.parametrize("text", ROWS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_is_read_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "log.csv").write_bytes(text.encode(encoding))
    (fix,) = read_navigation(tmp_path / "log.csv", 0, 24.0, [])
    assert (fix.t_ns, fix.lat_deg, fix.lon_deg) == (START_NS + 500_000_000, -33.5, -70.25)
    assert fix.height_m == pytest.approx(1524)


def test_a_row_of_units_completes_the_velocitys_names(tmp_path):
    text = "unix_s,lat,lon,height,speed,course,vel_up\ns,deg,deg,m,km/h,deg,m/s\n1780308000,1,2,3,180,90,2"
    (tmp_path / "log.csv").write_text(text)
    (fix,) = read_navigation(tmp_path / "log.csv", 0, None, [])
    assert fix.vel_enu_mps == pytest.approx((50, 0, 2), abs=1e-9)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("unix_s,lat,lon,height\ns,rad,rad,m\n1780308000,0.8,0.6,3", "latitude.*in degrees"),
        ("utc,lat,lon,height_m\n01/02/2026 10:00:00,1,2,3", "line 2.*either way round"),
        ("unix_s,lat,lon,alt_m\n1780308000,1,2,3", "--geoid-offset"),
        ("unix_s,lat,lon,height\n1780308000,1,2,3", "height has no unit"),
        ("unix_s,lat,lon,height_m\n1780308000,91,2,3", "line 2.*lat_deg"),
        ("unix_s,lat,lon,height_m\n1780308000,1,5,2,5,3,5", "line 2 has more cells"),
        ("t_ns,lat,lon,height_m\n" + "".join(f"1.78031E+18,1,2,{n}\n" for n in range(9)), "lost digits"),
    ],
)
def test_a_table_that_could_mean_two_things_is_refused(tmp_path, text, words):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(OnboardError, match=words):
        read_navigation(tmp_path / "log.csv", 0, None, [])


@pytest.mark.parametrize(
    ("name", "count", "top_ft"),
    [("log_110701_131851_KGFK.csv", 6203, 3848), ("log_220417_125002_LFQA.csv", 2760, 4684)],
)
def test_real_avionics_logs(shared_data, name, count, top_ft):
    fixes = read_navigation(shared_data / "flight-logs" / name, 0, None, [])
    assert len(fixes) == count
    assert max(fix.height_m for fix in fixes) == pytest.approx(top_ft * 0.3048)


def spoil(path, rng):
    content = bytearray(path.read_bytes())
    for _ in range(rng.choice([1, 1, 4])):
        at = rng.randrange(min(len(content), 1500))
        junk = rng.choice(
            [b"", b"9" * 25, b"-", b"e99", b"nan", b'"', b",", b"\n", b"0", b"[]", rng.randbytes(3)]
        )
        content[at : at + rng.choice([0, 1, 6])] = junk
    path.write_bytes(content)


@pytest.mark.parametrize("name", ["flight.toml", "log.csv", "flight.sigmf-meta", "copy.sigmf-meta"])
def test_a_spoiled_file_is_refused_in_words_or_gives_sound_messages(chirped, folder, name):
    (folder / "log.csv").write_text(csv_log(of(wire.Gps, chirped)[::10]))
    opened = folder / (name if "sigmf" in name else "flight.iq")
    if name == "copy.sigmf-meta":
        assert call("export", folder / "flight.iq", "--out", folder / "copy", "--to", 0.002) == 0
    if name == "flight.sigmf-meta":
        foreign_sigmf(chirped, folder, each_pulse=False)
    original, refused = (folder / name).read_bytes(), 0
    for seed in range(150):
        (folder / name).write_bytes(original)
        spoil(folder / name, random.Random(seed))
        try:
            for message in open_source(opened):
                assert wire.decode(wire.encode(message))
                if isinstance(message, wire.Pulses):
                    break
        except OnboardError as error:
            assert str(folder) in str(error) or "--navigation" in str(error), seed
            refused += 1
    assert refused > 20
