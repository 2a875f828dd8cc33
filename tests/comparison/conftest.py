import json

import pytest

from tests.io.flights import call


@pytest.fixture
def compare(capsys):
    """Gives the exit status, and the JSON or else the error."""

    def run(*arguments):
        capsys.readouterr()
        status = call("compare", *arguments, "--json")
        printed = capsys.readouterr()
        return status, json.loads(printed.out) if status < 2 else printed.err

    return run
