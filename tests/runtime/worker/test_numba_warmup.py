from numba import int64

from onboard._kernels.cpu.jit import kernel
from onboard._runtime.worker.numba_warmup import unless_it_compiles


def test_the_fork_server_loads_cached_kernels_and_compiles_none(monkeypatch, tmp_path):
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    loaded = []

    def load():
        @kernel(int64)
        def double(value):
            return 2 * value

        loaded.append(double(4))

    with unless_it_compiles():
        load()
    assert not loaded
    load()
    with unless_it_compiles():
        load()
    assert loaded == [8, 8]
