import numpy as np
import pytest

from onboard._benchmark.kernels import error_db
from onboard._kernels.decimate.reference import decimated_sums
from onboard._kernels.selfcheck import noise


@pytest.mark.parametrize(("gates", "bands", "threads"), [(8, 1, 1), (61, 3, 1), (203, 1, 3)])
def test_decimation_matches_its_reference(backend, gates, bands, threads):
    decimate, memory = backend.decimate, backend.memory
    rng, pulses, slots = np.random.default_rng(gates), 77, 13
    data, taps = noise(rng, pulses, gates), rng.standard_normal((pulses, 6), np.float32)
    turns, hz = rng.random(gates, np.float32), rng.uniform(-2e3, 2e3, gates).astype(np.float32)
    dt_s, band_turns = rng.random(pulses, np.float32) / 40, rng.random((bands, pulses), np.float32)
    slot = ((9 + np.arange(pulses) // 11) % slots).astype(np.int32)
    sums = decimate.FilterAccumulator(bands, slots, gates, threads)
    for part in (slice(0, 30), slice(30, pulses)):
        sums.add(data[part], turns, hz, dt_s[part], band_turns[:, part].copy(), slot[part], taps[part])
    forward, band_forward = rng.random((slots, gates), np.float32), rng.random((bands, slots), np.float32)
    out, every = memory.empty((slots * bands, gates), np.complex64), np.arange(slots, dtype=np.int32)
    sums.take(every, forward, band_forward, out)
    wanted = decimated_sums(data, turns, hz, dt_s, band_turns, slot, taps, slots)
    wanted *= np.exp(2j * np.pi * (forward[:, None] + band_forward.T[..., None]))
    assert error_db(memory.to_host(out).reshape(wanted.shape), wanted) < -80
    sums.take(every, forward, band_forward, out)
    assert not memory.to_host(out).any()


@pytest.mark.parametrize(("late_s", "most_db"), [(0, -50), (2e-5, -80)])
def test_decimation_approximates_the_taps_only_for_even_pulses(backend, late_s, most_db):
    decimate, memory = backend.decimate, backend.memory
    rng, pulses, gates = np.random.default_rng(3), 200, 29
    x = np.arange(pulses) / 62
    taps, slot = np.sinc(np.arange(-2, 4) - x[:, None] % 1).astype(np.float32), x.astype(np.int32)
    dt_s = (x / 320 + rng.normal(0, late_s, pulses)).astype(np.float32)
    turns, hz = rng.random(gates, np.float32), rng.uniform(-4e3, 4e3, gates).astype(np.float32)
    inputs = noise(rng, pulses, gates), turns, hz, dt_s, np.zeros((1, pulses), np.float32), slot, taps
    sums, out = decimate.FilterAccumulator(1, 9, gates), memory.empty((9, gates), np.complex64)
    sums.add(*inputs)
    sums.take(np.arange(9, dtype=np.int32), np.zeros((9, gates), "f4"), np.zeros((1, 9), "f4"), out)
    assert error_db(memory.to_host(out), decimated_sums(*inputs, 9)[:, 0]) < most_db
