import numpy as np
import pytest

from onboard._benchmark.kernels import error_db
from onboard._kernels.decimate.reference import decimated_sums
from onboard._kernels.selfcheck import noise


@pytest.mark.parametrize(("gates", "threads"), [(8, 1), (61, 1), (203, 3)])
def test_decimation_matches_its_reference(backend, gates, threads):
    decimate, memory = backend.decimate, backend.memory
    rng, pulses, slots = np.random.default_rng(gates), 77, 13
    data, taps = noise(rng, pulses, gates), rng.standard_normal((pulses, 6), np.float32)
    turns, hz = rng.random(gates, np.float32), rng.uniform(-2e3, 2e3, gates).astype(np.float32)
    dt_s = rng.random(pulses, np.float32) / 40
    slot = ((9 + np.arange(pulses) // 11) % slots).astype(np.int32)
    sums = decimate.FilterAccumulator(slots, gates, threads)
    for part in (slice(0, 30), slice(30, pulses)):
        sums.add(data[part], turns, hz, dt_s[part], slot[part], taps[part])
    forward = rng.random((slots, gates), np.float32)
    out, every = memory.empty((slots, gates), np.complex64), np.arange(slots, dtype=np.int32)
    sums.take(every, forward, out)
    wanted = decimated_sums(data, turns, hz, dt_s, slot, taps, slots)
    wanted *= np.exp(2j * np.pi * forward)
    assert error_db(memory.to_host(out), wanted) < -80
    sums.take(every, forward, out)
    assert not memory.to_host(out).any()


@pytest.mark.parametrize(("late_s", "most_db"), [(0, -50), (2e-5, -80)])
def test_decimation_approximates_the_taps_only_for_even_pulses(backend, late_s, most_db):
    decimate, memory = backend.decimate, backend.memory
    rng, pulses, gates = np.random.default_rng(3), 200, 29
    x = np.arange(pulses) / 62
    taps, slot = np.sinc(np.arange(-2, 4) - x[:, None] % 1).astype(np.float32), x.astype(np.int32)
    dt_s = (x / 320 + rng.normal(0, late_s, pulses)).astype(np.float32)
    turns, hz = rng.random(gates, np.float32), rng.uniform(-4e3, 4e3, gates).astype(np.float32)
    inputs = noise(rng, pulses, gates), turns, hz, dt_s, slot, taps
    sums, out = decimate.FilterAccumulator(9, gates), memory.empty((9, gates), np.complex64)
    sums.add(*inputs)
    sums.take(np.arange(9, dtype=np.int32), np.zeros((9, gates), "f4"), out)
    assert error_db(memory.to_host(out), decimated_sums(*inputs, 9)) < most_db
