"""The SIMD, FFT and cache code uses numba's internals, which any release may change."""

import re
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[3]
# The newest releases that tests/kernels has passed with.
TESTED = {"numba": Version("0.68"), "llvmlite": Version("0.50")}


@pytest.mark.parametrize("package", TESTED)
def test_an_install_takes_no_release_after_the_tested_one(package):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    allowed = {each.name: each.specifier for each in map(Requirement, listed)}[package]
    assert metadata.version(package) in allowed
    assert f"{TESTED[package].major}.{TESTED[package].minor + 1}" not in allowed


def test_only_three_modules_import_the_internals():
    # llvmlite's `binding` only describes the processor, for reports, and numba documents its `event`.
    internal = re.compile(
        r"(from|import) (numba\.(?!core import event$)\w|numba import .*extending"
        r"|llvmlite(?! import binding$))",
        re.M,
    )
    sources = [*ROOT.glob("onboard/**/*.py"), *ROOT.glob("simulator/**/*.py")]
    users = {path for path in sources if internal.search(path.read_text("utf-8"))}
    assert users == {ROOT / "onboard/_kernels/cpu" / name for name in ("simd.py", "codelets.py", "cache.py")}
