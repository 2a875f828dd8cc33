from contextlib import ExitStack, closing

import pytest


@pytest.fixture
def own():
    """Takes a process or a socket, and closes it after the test."""
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))
