"""What the user is told when there is no GPU, or it is wrong, or it is full."""

import os
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest

from onboard import OnboardError
from onboard._cli import invoke
from onboard._kernels import OPERATIONS, Backend, choice, selfcheck
from tests.kernels.conftest import HAS_DEVICE
from tests.kernels.gpu.stand_in import calls


@pytest.fixture(autouse=True)
def driver(monkeypatch):
    monkeypatch.setattr(choice, "_has_driver", lambda: True)


def assert_refused(words):
    backend, reason = choice.choose("auto")
    assert backend.name == "cpu"
    assert words in reason
    with pytest.raises(OnboardError, match="cannot use a GPU") as refusal:
        choice.choose("gpu")
    assert words in str(refusal.value)


def raising(error):
    def call(*_):
        raise error

    return call


def wrong_sign(code):
    return code.replace("conjugate(a) * b", "a * conjugate(b)")


def test_a_gpu_that_passes_is_chosen_unless_the_cpu_is_asked_for(pretend):
    card = pretend()
    assert choice.choose("cpu") == (Backend("cpu"), "as asked")
    assert not card.launches
    assert choice.choose("auto") == (Backend("gpu"), "Stand-in (sm_87, 1 GiB) passed the self-check")


@pytest.mark.parametrize(
    ("has_driver", "has_cupy", "words"),
    [
        (True, False, "CuPy is not installed: in onboard's clone, pip install '.[cuda12]'"),
        (False, True, "no NVIDIA driver: install it"),
        (False, False, "no NVIDIA driver, nor CuPy"),
    ],
)
def test_what_is_missing_is_named(monkeypatch, has_driver, has_cupy, words):
    monkeypatch.setattr(choice, "_has_driver", lambda: has_driver)
    monkeypatch.setattr(choice, "find_spec", lambda _: has_cupy or None)
    assert_refused(words)


@pytest.mark.parametrize(
    ("name", "error", "words"),
    [
        ("getDeviceProperties", calls.CUDARuntimeError("cudaErrorNoDevice"), "there is no device"),
        (
            "nvrtc_getVersion",
            RuntimeError("no libnvrtc.so.12"),
            "NVRTC does not load (no libnvrtc.so.12): in onboard's clone, pip install",
        ),
        (
            "cufft_getVersion",
            ImportError("no libcufft.so.11"),
            "cuFFT does not load (no libcufft.so.11): in onboard's clone, pip install",
        ),
    ],
)
def test_what_does_not_start_is_named(pretend, monkeypatch, name, error, words):
    monkeypatch.setattr(calls, name, raising(error))
    pretend()
    assert_refused(words)


@pytest.mark.skipif(HAS_DEVICE, reason="there is a working driver")
def test_the_real_cupy_without_a_working_driver_gives_advice(real_cupy):
    with pytest.raises(OnboardError, match=r"driver is too old|there is no device"):
        choice.device()


@pytest.mark.parametrize("fault", ["none", "read-only", "full"])
def test_cupy_keeps_its_kernels_in_memory_if_their_folder_cannot_take_them(real_cupy, tmp_path, fault):
    script = f"""
import resource
from onboard import OnboardError
from onboard._kernels import choice
if {fault == "full"}:
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
try:
    choice.device()
except OnboardError as error:
    assert "CuPy does not load" not in str(error)
from cupy.cuda import compiler
print(compiler._get_bool_env_variable("CUPY_CACHE_IN_MEMORY", False))
"""
    variables = {key: value for key, value in os.environ.items() if not key.startswith("CUPY_CACHE")}
    variables["HOME"] = os.devnull if fault == "read-only" else str(tmp_path)
    printed = subprocess.check_output([sys.executable, "-B", "-c", script], env=variables, text=True)
    assert printed.strip() == str(fault != "none")


def test_a_card_that_is_too_old_for_nvrtc_13_is_sent_to_cuda12(pretend, monkeypatch, capsys):
    properties = {"name": b"Volta", "major": 7, "minor": 0, "totalGlobalMem": 1 << 30}
    monkeypatch.setattr(calls, "getDeviceProperties", lambda _: properties)
    monkeypatch.setattr(calls, "nvrtc_getVersion", lambda: (13, 0))
    pretend()
    assert_refused("NVRTC 13 cannot compile for sm_70")
    assert invoke(["doctor", "--backend", "gpu"]) == 1
    assert "pip install '.[cuda12]'" in capsys.readouterr().out
    properties["minor"] = 5
    choice.check_compiler()


def test_a_gpu_that_computes_wrongly_is_refused_loudly(pretend, monkeypatch):
    pretend(edit=wrong_sign)
    warnings = []
    monkeypatch.setattr(choice.logging.getLogger("onboard"), "warning", lambda *parts: warnings.append(parts))
    assert_refused("failed the self-check of centroid")
    assert len(warnings) == 1
    assert "NOT USING THE GPU" in warnings[0][0]


def test_running_out_of_memory_names_the_setting(pretend):
    pretend(memory_bytes=4 << 20)
    gpu = Backend("gpu")
    for make, advice in (
        (lambda: gpu.focus.EchoRing(999, 999, np.ones((12, 4))), "--looks"),
        (lambda: gpu.decimate.FilterAccumulator(23, 99_999), "fewer samples"),
        (lambda: gpu.spectra.Spectra(1024, 999), "fewer samples"),
        (lambda: gpu.compress.Compressor(np.ones((255, 3072)), 3000, None, 1.0), "--range-filter"),
        (lambda: gpu.memory.empty((999, 999), np.complex64), "fewer samples"),
    ):
        with pytest.raises(OnboardError, match=f"no memory left .*{advice}"):
            make()


def test_the_real_errors_of_a_full_device_are_recognised(real_cupy, pretend):
    cuda, others = real_cupy.cuda, real_cupy.cuda.runtime.CUDARuntimeError(700)
    errors = cuda.memory.OutOfMemoryError(1, 1), cuda.runtime.CUDARuntimeError(2), cuda.cufft.CuFFTError(2)
    pretend()
    for error in (*errors, others):
        expected = pytest.raises(type(others) if error is others else OnboardError)
        with expected, import_module("onboard._kernels.gpu.device").memory_for("this", "do that"):
            raise error


def test_the_doctor_reports_each_operation(pretend, capsys):
    pretend()
    assert invoke(["doctor", "--backend", "gpu"]) == 0
    lines = {line[:14].strip(): line[14:] for line in capsys.readouterr().out.splitlines()}
    assert {"onboard", "python", "system", "processor", "memory", "packages", "cpu", "cuda"} < set(lines)
    assert all(float(lines[name].removesuffix(" dB")) < selfcheck.LIMIT_DB for name in OPERATIONS)
    assert lines["auto chooses"] == "gpu"


def test_the_doctor_fails_for_a_wrong_gpu_and_for_none_only_if_one_is_asked_for(pretend, monkeypatch, capsys):
    pretend(edit=wrong_sign)
    assert invoke(["doctor"]) == 1
    assert "  centroid    FAILS" in capsys.readouterr().out
    monkeypatch.setattr(choice, "_has_driver", lambda: False)
    assert [invoke(["doctor"]), invoke(["doctor", "--backend", "gpu"])] == [0, 1]
    assert "not usable: there is no NVIDIA driver" in capsys.readouterr().out


def test_everything_else_imports_without_cupy():
    script = """
import importlib, pathlib, sys
import onboard
sys.modules["cupy"] = sys.modules["cupyx"] = None
root = pathlib.Path(onboard.__file__).parent
for path in root.rglob("*.py"):
    name = ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")
    if ".gpu" not in name and name != "onboard.__main__":
        importlib.import_module(name)
print(onboard.Processor().summary["backend"])
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "cpu", result.stderr
