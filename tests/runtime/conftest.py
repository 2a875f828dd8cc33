from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.runtime.harness import owning


@pytest.fixture
def own():
    """Takes a process or a socket, and closes it after the test."""
    with owning() as own:
        yield own


@pytest.fixture(scope="module", autouse=True)
def overlapping(request, tmp_path_factory):
    """Starts those of a file's chosen tests that are `overlapped`. It gives their futures."""

    def run(body, folder):
        with owning() as own:
            body(folder, own)

    tests = [item.function for item in request.session.items if item.module is request.module]
    with ThreadPoolExecutor() as pool:
        bodies = [test.body for test in tests if hasattr(test, "body")]
        yield {body: pool.submit(run, body, tmp_path_factory.mktemp("waits")) for body in bodies}
