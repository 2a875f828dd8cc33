"""A cached kernel is used again, unless anything that went into it has changed."""

import os
import subprocess
import sys

import pytest

from onboard._kernels.cpu import codelets, fingerprint, simd
from simulator._numerics import kernels

FILES = {
    "__init__.py": "",
    "limits.py": "SCALE = 2\n",
    "deep.py": "from onboard._kernels.cpu.jit import inline\n@inline\ndef base():\n    return 10\n",
    "callee.py": (
        "from onboard._kernels.cpu.jit import inline\nfrom toy import deep\n"
        "@inline\ndef plus(x):\n    return x + deep.base()\n"
    ),
    "caller.py": (
        "from numba import int64\nfrom onboard._kernels.cpu.jit import kernel\n"
        "from toy.callee import plus\nfrom toy.limits import SCALE\n"
        "@kernel(int64)\ndef run(x):\n    return SCALE * plus(x)\n"
    ),
}


def test_edits_in_other_files_reach_a_cached_kernel(tmp_path):
    package = tmp_path / "toy"
    package.mkdir()
    for name, text in FILES.items():
        (package / name).write_text(text)

    def result_and_cache_hits():
        code = "from toy.caller import run; print(run(1), len(run.stats.cache_hits))"
        path = os.pathsep.join([str(tmp_path), *sys.path])
        environment = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).split()

    assert result_and_cache_hits() == ["22", "0"]
    assert result_and_cache_hits() == ["22", "1"]
    (package / "deep.py").write_text(FILES["deep.py"].replace("10", "100"))
    assert result_and_cache_hits() == ["202", "0"]
    (package / "limits.py").write_text("SCALE = 30\n")
    assert result_and_cache_hits() == ["3030", "0"]
    assert len(list((tmp_path / "cache").rglob("*.nbc"))) == 1


@pytest.mark.parametrize("shared", [codelets, simd])
def test_an_edit_to_the_shared_plumbing_reaches_the_simulators_kernels(monkeypatch, shared):
    before, source = fingerprint.fingerprint(kernels.__name__), fingerprint._source
    assert kernels.fft_rows.py_func.__qualname__ != "fft_rows"  # it holds a fingerprint
    monkeypatch.setattr(fingerprint, "_source", lambda path: b"" if path == shared.__file__ else source(path))
    assert fingerprint.fingerprint(kernels.__name__) != before
