"""Reading scenarios, and refusing bad ones before the flight."""

import random
import re
from pathlib import Path

import msgspec
import pytest

from simulator import Flight, SimulatorError, load
from simulator._scenario import schema
from simulator._scenario.loading import shipped
from tests.simulator.reference import LOG

TEXT = 'duration_s = 2.5\n\n[flight]\nspeed_mps = 60\nturbulence = "light"\n'


@pytest.mark.parametrize("name", shipped())
def test_each_shipped_scenario_can_be_flown(name):
    assert Flight(load(name)).truth(1)["reflectors"]


def test_every_commented_example_in_the_starting_file_is_valid(tmp_path):
    text = re.sub(
        r"^# (?=\[\[|\w+ = )(?!log|picture|dem)", "", shipped()["ku"].read_text(), flags=re.MULTILINE
    )
    (tmp_path / "all.toml").write_text(text)
    scenario = Flight(load(tmp_path / "all.toml")).scenario
    assert (len(scenario.movers), len(scenario.faults), len(scenario.flight.legs)) == (1, 1, 2)


def test_the_manual_names_every_key_and_fault():
    (page,) = (Path(__file__).parents[3] / "docs").rglob("scenarios.md")
    manual, tables = page.read_text("utf-8"), [*schema.ScenarioTable.__subclasses__(), schema.MoverSettings]
    words = {key for table in tables for key in table.__struct_fields__} - {"name"}
    words |= set(schema.Fault.__annotations__["kind"].__args__)
    assert [word for word in sorted(words) if not re.search(rf"[`.\[]{word}\b", manual)] == []


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        ("# 5°\n" + TEXT).encode("cp1252"),
    ],
)
def test_a_scenario_is_read_as_people_save_it(tmp_path, saved):
    (tmp_path / "s.toml").write_bytes(saved)
    scenario = load(tmp_path / "s.toml")
    assert (scenario.duration_s, scenario.flight.speed_mps, scenario.flight.turbulence) == (2.5, 60, "light")


def test_a_base_is_merged_and_its_files_lie_beside_it(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "a.toml").write_text('base = "x-band"\n[scene]\ndem = "d.tif"\n')
    (tmp_path / "b.toml").write_text('base = "sub/a.toml"\n[radar]\ngates = 99\n')
    scenario = load(tmp_path / "b.toml", {"reflectors.0.rcs_m2": 5, "flight.turbulence": None})
    assert (scenario.radar.gates, scenario.radar.wavelength_m) == (99, 0.03)
    assert scenario.flight.turbulence == "calm"
    assert (scenario.scene.dem, scenario.reflectors[0].rcs_m2) == (str(tmp_path / "sub" / "d.tif"), 5)
    assert msgspec.convert(msgspec.to_builtins(scenario), type(scenario)) == scenario


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[flight]\nspead_mps = 5", "unknown key flight.spead_mps; did you mean speed_mps?"),
        ("gates = 5", "it belongs in [radar]"),
        ("[radar]\nseed = 5", "at the top of the file"),
        ("[flight]\nspeed_mps = 900", "flight.speed_mps = 900 will not do; give a number from 0 up to 350"),
        ("[flight]\nspeed_mps = nan", "flight.speed_mps = NaN will not do"),
        ("[flight]\nturbulence = 'rough'", '"moderate"'),
        ("[[reflectors]]\nat_s = 1\nswath = [0.5, 9]", "reflectors[0].swath[1] = 9 will not do"),
        ("duration_s = 2,5", "decimal point"),
        ("duration_s = 1e300", "give at most"),
        ("version = 2", "version = 2 will not do"),
        ("", "holds no settings"),
        ("base = 'KU'", "base = KU: no such scenario"),
        ("base = 'bad.toml'", "leads back"),
        ("#" * 1_100_000, "over the limit of 1 MB"),
        ("[radar]\nnear_range_m = 300", "short of the ground; give radar.near_range_m of about 2200"),
        ("[radar]\nnear_range_m = 20000", "give radar.max_prf_hz of at most"),
        ("[radar]\nsample_rate_hz = 2e7", "give at least 5e+07"),
        ("[radar]\nspot = { range_m = 1500 }", "must exceed the height"),
        ("[radar]\nbatch = 4096", "over 16 MiB"),
        ("[flight]\nlegs = [{ duration_s = 2, turn_deg = 180 }]", "flight.legs[0] needs"),
        ("[flight]\nwind_mps = 60", "must be under the speed"),
        ("[scene]\npoints_per_m2 = 500", "40,000,000 scatterers"),
        ("[scene]\nkind = 'picture'", "scene.picture must name a file"),
        ("[[reflectors]]\nat_s = 1", "reflectors[0]: give its place"),
        ("[[reflectors]]\nat_s = 1\nrange_m = 1000", "does not meet the ground"),
        ("[[movers]]\nat_s = 1\nswath = 0.5", "movers[0]: give its motion"),
        ("[[faults]]\nat_s = 1", "faults[0] needs the key kind"),
        ("[[faults]]\nkind = 'lose'\nstep_s = 1", "step_s does not apply"),
        ("[[faults]]\nkind = 'clock_step'\nat_s = 1\nstep_s = 1\nduration_s = 2", "no duration_s"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_scenario_is_refused_with_its_file_its_key_and_what_would_do(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(SimulatorError) as caught:
        Flight(load(tmp_path / "bad.toml"))
    assert "bad.toml" in str(caught.value)
    assert message in str(caught.value)


FILES = {
    "s.toml": """duration_s = 1
radar = { gates = 64, near_range_m = 2950, prf_hz = 1000, attenuation_db = [[0.5, 6]] }
flight = { log = "log.csv", start_s = 8, turbulence = { gust_mps = 0.5 } }
scene = { kind = "empty" }
reflectors = [{ at_s = [0, 1], swath = 0.5 }]
movers = [{ geojson = "r.json", speed_mps = 5 }]
faults = [{ kind = "lose", at_s = 0.5, duration_s = 0.1, every_s = 0.3 }]
""",
    "log.csv": LOG,
    "r.json": """{"type": "Feature", "properties": {"rcs_m2": 20},
"geometry": {"type": "LineString", "coordinates": [[36.33, 49.9], [36.331, 49.901]]}}""",
}


@pytest.mark.parametrize("name", FILES)
def test_a_spoiled_file_is_refused_in_words_or_laid_out(tmp_path, name):
    for each, text in FILES.items():
        (tmp_path / each).write_text(text)
    Flight(load(tmp_path / "s.toml"))
    refused = 0
    for seed in range(100):
        rng, content = random.Random(seed), bytearray(FILES[name].encode())
        at = rng.randrange(len(content))
        junk = rng.choice([b"", b"9" * 25, b"-", b"e99", b"nan", b'"', b",", b"\n", b"0", rng.randbytes(3)])
        content[at : at + rng.choice([0, 1, 6])] = junk
        (tmp_path / name).write_bytes(content)
        try:
            Flight(load(tmp_path / "s.toml"))
        except SimulatorError as error:
            assert str(tmp_path) in str(error), seed
            refused += 1
    assert refused > 20
