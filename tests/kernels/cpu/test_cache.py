"""A cached kernel is used again, unless anything that went into it has changed."""

import errno
import os
import resource
import subprocess
import sys

import numba
import pytest

from onboard._kernels.cpu import codelets, fingerprint, jit, simd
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


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives a kernel as a new process would load it, and whether it came from the cache in `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def load(kind=numba.int64):
        def triple(value):
            return 3 * value

        triple.__module__ = jit.__name__
        compiled = jit.kernel(kind)(triple)
        assert compiled(7 if kind == numba.int64 else 0.5) == (21 if kind == numba.int64 else 1.5)
        return bool(compiled.stats.cache_hits)

    return load


def flip_a_bit(content):
    middle = len(content) // 3
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda old: old[:-40], lambda old: bytes(len(old)), flip_a_bit]
)
def test_a_damaged_file_is_compiled_and_stored_again(load, tmp_path, suffix, damage):
    load()
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [load(), load()] == [False, True]


def test_a_disk_that_fills_between_the_index_and_the_code(load, tmp_path):
    load()
    next(tmp_path.rglob("*.nbi")).unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (next(tmp_path.rglob("*.nbc")).stat().st_size // 2, limits[1]))
    try:
        assert not load(numba.float64)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert any(tmp_path.rglob("*.nbi"))  # which names the integers' code as that for floats
    assert [load(numba.float64), load(numba.float64)] == [False, True]


def test_with_nowhere_to_write_a_kernel_is_compiled_each_time(load, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "read-only")

    monkeypatch.setattr(os, "makedirs", refuse)
    assert [load(), load()] == [False, False]
