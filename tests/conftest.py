import os
import shutil
from pathlib import Path

import pytest

# Flights that the tests of several folders share.
pytest_plugins = ["tests.io.fixtures", "tests.offline.stripmap.fixtures"]


def pytest_addoption(parser):
    parser.addoption("--require-data", action="store_true", help="fail a test of real data that would skip")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and "shared_data" in item.fixturenames and item.config.getoption("--require-data"):
        report.outcome, report.longrepr = "failed", f"a test of real data skipped: {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real radar, GNSS and terrain files, which the project does not ship."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def require_program():
    """Finds the first of some programs. Without any, the test skips; in CI it fails."""

    def find(*names):
        for name in names:
            if path := shutil.which(name):
                return path
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not installed")

    return find
