import json
import re
import subprocess
import sys

SCENARIO = """
duration_s = 5
radar = { gates = 160, pulses_per_m = 40, near_range_m = 2600 }
navigation = { perfect = true }
reflectors = [{ at_s = 2.5, swath = 0.3, rcs_m2 = 1000, clear_m = 20 }]
movers = [{ at_s = 2.5, swath = 0.7, radial_mps = -7, rcs_m2 = 30 }]
"""


def demo(folder, *flags):
    command = [sys.executable, "-m", "onboard", "demo", *flags]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_the_demo_names_its_files_and_scores_them(tmp_path):
    (tmp_path / "small.toml").write_text(SCENARIO)
    done = demo(tmp_path, "--scenario", "small.toml", "--max-backlog", "60")
    assert done.returncode == 0, done.stderr
    assert "the display is at http://127.0.0.1:" in done.stderr
    (folder,) = (tmp_path / "runs").iterdir()
    assert {path.name for path in folder.iterdir()} == set(re.findall(r"runs/\S+/(\S+)", done.stdout))
    assert json.loads((folder / "summary.json").read_text())["pulses_lost"] == 0
    assert float(re.search(r"map error +([\d.]+) m", done.stdout)[1]) < 0.5
    assert "1 found of 1" in done.stdout


def test_a_wrong_scenario_is_named_and_leaves_no_folder(tmp_path):
    done = demo(tmp_path, "--scenario", "kuu", "--no-display", "--quiet")
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert "kuu" in line
    assert not list(tmp_path.glob("runs/*"))
