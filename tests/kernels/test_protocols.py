"""mypy holds each body to its protocol, but for the names of positional parameters and their defaults."""

import inspect

import pytest

from onboard._kernels import OPERATIONS, Backend


def signatures(body):
    """Of a module's own public functions, constructors and methods."""
    own = {key: each for key, each in vars(body).items() if getattr(each, "__module__", "") == body.__name__}
    own |= {key: getattr(body, key) for key in getattr(body, "__all__", ())}
    for owner, kind in list(own.items()):
        if isinstance(kind, type) and owner[0] != "_":
            own |= {f"{owner}.{key.replace('__init__', 'new')}": each for key, each in vars(kind).items()}
    return {
        key: [(p.name, p.kind, p.default) for p in inspect.signature(each).parameters.values()]
        for key, each in own.items()
        if inspect.isfunction(each) and not key.rpartition(".")[2].startswith("_")
    }


@pytest.mark.parametrize("operation", OPERATIONS)
def test_both_bodies_have_the_same_signatures(pretend, operation):
    pretend()
    assert signatures(Backend("gpu").load(operation)) == signatures(Backend("cpu").load(operation)) != {}
