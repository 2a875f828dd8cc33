"""The kernels under the real NVRTC."""

import re
from importlib import import_module

import pytest

from onboard._kernels import OPERATIONS, Backend, selfcheck
from onboard._kernels.gpu.source import kernel_names, source
from tests.kernels.gpu import nvrtc

# Outside these, no float64 may stand in a kernel: it runs 32 or 64 times slower on these devices.
USING_FLOAT64 = {"focus", "backproject", "area"}


@pytest.fixture(scope="module")
def compiled(real_cupy):
    ptx = "".join(nvrtc.build(real_cupy, source(file), "compute_75")[1] for file in nvrtc.FILES)
    return nvrtc.parameters(ptx)


@pytest.mark.parametrize("architecture", ["sm_75", "sm_87", "sm_89"])
@pytest.mark.parametrize("file", nvrtc.FILES)
def test_kernels_compile_without_warnings_spills_or_local_memory(real_cupy, file, architecture):
    report, ptx = nvrtc.build(real_cupy, source(file), architecture)
    assert "warning" not in report
    frames = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", report)
    assert frames == [("0", "0", "0")] * len(kernel_names(source(file)))
    assert max(map(int, re.findall(r"Used (\d+) registers", report))) <= 128
    assert max(map(int, re.findall(r"(\d+) bytes smem", report)), default=0) <= 16384
    assert (".f64" in ptx) == (file in USING_FLOAT64)


def test_the_inner_loop_of_back_projection_has_no_float64(real_cupy):
    alone = """
    extern "C" __global__ void alone(const float2* echoes, const Ready* ready, int n, float x, float2* sums) {
        project(echoes, x, ready, n, {x, x, x}, x, x, sums);
    }"""
    ptx = nvrtc.build(real_cupy, source("backproject") + alone, "compute_75")[1]
    (body,) = (entry for entry in ptx.split(".entry ") if entry.startswith("alone"))
    assert "sin.approx" in body
    assert ".f64" not in body


def test_the_self_check_launches_every_kernel_with_the_types_that_it_was_compiled_for(compiled, pretend):
    card = pretend()
    for operation in OPERATIONS:
        selfcheck.trial(operation, Backend("gpu"))
    assert {name for name, _ in card.launches} == set(compiled)
    assert not nvrtc.mismatches(card.launches, compiled)


def test_an_argument_of_the_wrong_type_is_caught(compiled, pretend, monkeypatch):
    card, gpu = pretend(), Backend("gpu")
    monkeypatch.setattr(
        import_module("onboard._kernels.gpu.device"), "_argument", lambda value: value
    )  # Python's int is 64 bits wide
    with pytest.raises(TypeError, match="held of correlate is int32, but was given host int64"):
        selfcheck.trial("centroid", gpu)
    assert nvrtc.mismatches(card.launches, compiled) == {"correlate"}
