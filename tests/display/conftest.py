from contextlib import ExitStack

import pytest

from tests.display import screen
from tests.display.harness import PATIENCE_S, DisplayHarness, finished_display


@pytest.fixture
def display():
    made = DisplayHarness()
    yield made
    made.close()


@pytest.fixture(scope="module")
def browser(require_program):
    from playwright.sync_api import expect, sync_playwright

    path = require_program("chromium", "chromium-browser", "google-chrome")
    expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_playwright() as playwright:
        # No name resolves, which also shows that the page needs no internet.
        flags = [
            "--disable-gpu",
            "--disable-quic",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        yield playwright.chromium.launch(executable_path=path, args=flags)


def open_page(browser, **device):
    """A page whose script errors fail the test."""
    context = browser.new_context(reduced_motion="reduce", **device)
    context.set_default_timeout(1000 * PATIENCE_S)
    context.add_init_script(screen.SPY)
    opened, errors = context.new_page(), []
    opened.on("pageerror", lambda error: errors.append(error.stack))
    yield opened
    context.close()
    assert errors == []


@pytest.fixture
def page(browser):
    yield from open_page(browser, viewport={"width": 1100, "height": 800})


@pytest.fixture
def phone(browser):
    yield from open_page(browser, viewport={"width": 390, "height": 800}, has_touch=True)


@pytest.fixture
def reopen(tmp_path_factory):
    """Serves a finished run, and gives its address."""
    with ExitStack() as stack:
        yield lambda path: stack.enter_context(finished_display(path, tmp_path_factory.mktemp("scratch")))
