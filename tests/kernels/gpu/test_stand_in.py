"""The stand-in offers only what CuPy has, refuses what CuPy refuses, and exposes faults in the kernels."""

import ast
import inspect
import re
from functools import reduce
from importlib import import_module

import numpy as np
import pytest

from onboard._kernels import Backend, selfcheck
from tests.kernels.conftest import on_gpus
from tests.kernels.gpu import stand_in
from tests.kernels.gpu.host import KernelFault
from tests.kernels.gpu.stand_in import calls

GPU = Backend("gpu")


def parameters(function):
    """(name, default) of the positional parameters, and of the keyword-only ones."""
    try:
        found = [p for p in inspect.signature(function).parameters.values() if not str(p).startswith("*")]
        listed = [(p.name, p.kind == p.KEYWORD_ONLY, p.default) for p in found if p.name != "self"]
    except ValueError:  # Cython leaves the signature, with its C types, in the docstring
        listed, by_keyword = [], False
        for text in re.match(r"[\w.]+\((.*)\)", function.__doc__)[1].split(", "):
            name, _, default = text.partition("=")
            if name not in ("", "self") and not name.startswith("*"):
                value = ast.literal_eval(default) if default else inspect.Parameter.empty
                listed.append((name.partition(":")[0].split()[-1], by_keyword, value))
            by_keyword |= name.startswith("*")
    return [[(name, value) for name, only, value in listed if only == wanted] for wanted in (False, True)]


def assert_same_call(ours, real):
    (positional, keywords), (real_positional, real_keywords) = parameters(ours), parameters(real)
    assert positional == real_positional[: len(positional)], real
    assert all(pair in real_keywords for pair in keywords), real
    left_out = [
        name for name, value in real_positional[len(positional) :] if value is inspect.Parameter.empty
    ]
    assert not left_out, real


@pytest.mark.parametrize(("module", "name"), [(m, n) for m, names in stand_in.OFFERED.items() for n in names])
def test_each_call_has_the_signature_of_the_real_one(real_cupy, module, name):
    if module.startswith("cupyx"):
        real = getattr(import_module(module), name)
    else:
        real = reduce(getattr, [*module.split(".")[1:], name], real_cupy)
    ours = stand_in.offer(module, name)
    if not callable(ours):
        assert ours == real or name == "__version__"
    elif not isinstance(ours, type):
        assert_same_call(ours, real)
    else:
        assert issubclass(real, ours.__base__)
        for member, value in vars(ours).items():
            if member == "__init__":
                assert_same_call(ours, real)
            elif member == "__call__" or not member.startswith("_"):
                assert hasattr(real, member)
                if callable(value):
                    assert_same_call(value, getattr(real, member))


def test_the_comparison_of_signatures_can_fail(real_cupy):
    for wrong in (
        lambda array, stream=None: 0,
        lambda arr, stream=0: 0,
        lambda: 0,
        lambda arr, *, wait=True: 0,
    ):
        with pytest.raises(AssertionError):
            assert_same_call(wrong, real_cupy.ndarray.set)


@on_gpus
def test_host_and_device_arrays_do_not_mix(backend):
    import cupy

    on_host, on_device = np.zeros((2, 3), np.float32), cupy.zeros((2, 3), np.float32)
    for misuse in (
        lambda: np.asarray(on_device),
        lambda: on_host + on_device,
        lambda: on_host.__setitem__(..., on_device),
        lambda: on_device.__setitem__(..., on_host),
        lambda: on_device.set(on_host.astype(float)),
        lambda: on_device.set(on_host[:1]),
        lambda: backend.decimate._KERNELS.launch(
            "take", (1,), (1,), on_host, 0, 0, None, 0, None, None, None
        ),
    ):
        with pytest.raises((TypeError, ValueError)):
            misuse()


@on_gpus
def test_a_strided_array_is_not_launched(backend):
    block = backend.memory.zeros((4, 6), np.complex64)[:, ::2]
    with pytest.raises(ValueError, match="contiguous"):
        backend.centroid.correlate(block, block, np.zeros((1, 1, 2), "i4"), np.ones((1, 1), "c8"))


def fault_of(operation):
    """What the comparison with the CPU says of one operation."""
    return selfcheck.check(operation).fault


def changed(old, new):
    return lambda code: code.replace(old, new) if "correlate" in code else code


def test_a_dropped_barrier_is_caught(pretend):
    pretend(edit=changed("__syncthreads();", ""))
    assert "from the CPU's result" in fault_of("centroid")


def test_a_barrier_that_only_some_threads_reach_is_caught(pretend):
    pretend(edit=changed("__syncthreads();", "if (gate < gates) __syncthreads();"))
    with pytest.raises(KernelFault, match="only some threads of correlate"):
        selfcheck.trial("centroid", GPU)


@pytest.mark.parametrize(
    ("old", "new", "report"),
    [
        ("== 0 && gate < gates", "== 0 && gate <= gates", "heap-buffer-overflow"),
        ("share < SHARES", "share <= SHARES", "out of bounds"),
    ],
)
def test_an_index_past_the_end_is_caught(pretend, old, new, report):
    pretend(sanitized=True, edit=changed(old, new))
    with pytest.raises(KernelFault, match=report):
        selfcheck.trial("centroid", GPU)


def test_an_array_of_the_wrong_type_is_caught(pretend):
    pretend()
    block = GPU.memory.zeros((4, 6), np.complex64)
    with pytest.raises(TypeError, match=r"pairs of correlate is int32\*, but was given device int64"):
        GPU.centroid.correlate(block, block, np.zeros((1, 1, 2), "i8"), np.ones((1, 1), "c8"))


@pytest.mark.parametrize(("wait", "backwards"), [("wait_event", False), ("synchronize", True)])
def test_a_dropped_wait_between_streams_is_caught(pretend, monkeypatch, wait, backwards):
    pretend(backwards=backwards)
    assert fault_of("compress") is None
    get = calls.ndarray.get
    monkeypatch.setattr(
        calls.ndarray, "get", lambda array, **how: (calls.card.main.run(), get(array, **how))[1]
    )
    monkeypatch.setattr(calls.Stream, wait, lambda *_: None)
    assert "from the CPU's result" in fault_of("compress")
