import pytest

from tests.display.harness import PATIENCE_S, DisplayHarness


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


@pytest.fixture
def page(browser):
    """A page whose script errors fail the test."""
    context = browser.new_context(viewport={"width": 1100, "height": 700}, reduced_motion="reduce")
    context.set_default_timeout(1000 * PATIENCE_S)
    opened, errors = context.new_page(), []
    opened.on("pageerror", lambda error: errors.append(error.stack))
    yield opened
    context.close()
    assert errors == []
