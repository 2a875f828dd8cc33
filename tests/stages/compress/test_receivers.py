"""Several receivers: each is compressed as it would be alone, and a dead one is left out."""

import numpy as np
import pytest

from tests.stages.compress import echoes, sweeps
from tests.stages.compress.echoes import CHIRP, KU

PLACES_M = (-0.2, 0.05, 0.3)
ROWS = 24


def raw(z, waveform=CHIRP, radar=(), **more):
    """A block of (receivers, pulses, samples), laid out as the wire has them."""
    described = dict(radar) | {"receivers_m": PLACES_M[: len(z)]}
    blocks = [echoes.block(waveform, each, radar=described, **more) for each in z]
    return blocks[0].replace(batches=[np.stack([each.batches[0][0] for each in blocks], 1).swapaxes(0, 1)])


def ground(rng, receivers=2, snr=10.0):
    scene = echoes.ground(CHIRP, rng, [0] * ROWS) * np.sqrt(snr) / 500
    return 100 * (scene + echoes.noise(rng, receivers, ROWS, echoes.SAMPLES) / np.sqrt(500))


def causes(stage):
    return [alert.cause for alert in stage.statistics().alerts]


@pytest.mark.parametrize(
    ("waveform", "more", "settings"),
    [
        (KU, {"shifts": np.arange(ROWS), "counts": True}, {}),
        (CHIRP, {"late": np.arange(ROWS) % 3, "attenuation_db": np.arange(ROWS) // 12 * 6}, {}),
        (CHIRP, {}, {"ranges_m": (2300, 2900)}),
    ],
)
def test_each_receiver_is_compressed_as_if_alone(waveform, more, settings):
    z = 30 * echoes.noise(np.random.default_rng(1), 3, ROWS, echoes.SAMPLES) + [[[0]], [[90]], [[-50j]]]
    stage = echoes.stage(**settings)
    (together,) = stage.process(raw(z, waveform, **more))
    alone = [echoes.compress(echoes.block(waveform, each, **more), **settings).data[0] for each in z]
    assert together.sensor.receivers_m == PLACES_M
    np.testing.assert_array_equal(together.data, alone)
    assert (stage.counters["in"], stage.counters["out"]) == (ROWS, ROWS)


def test_real_pulses_too():
    z = 30 * np.random.default_rng(1).normal(size=(2, ROWS, echoes.SAMPLES)) + 0j
    more = {"waveform": echoes.wire.Lfm(20e6, 2e-6, "up"), "radar": {"if_hz": 25e6}}
    blocks = [raw(each, **more) for each in (z, z[:1], z[1:])]
    together, *alone = (echoes.compress(b.replace(batches=[b.batches[0][..., :1]])).data for b in blocks)
    np.testing.assert_allclose(together, np.concatenate(alone), atol=1e-4)


def swept(flight, z):
    for blocks in zip(*(flight.blocks(each) for each in z), strict=True):
        parts = zip(*(block.batches for block in blocks), strict=True)
        yield blocks[0].replace(batches=[np.stack([each[0] for each in p], 1).swapaxes(0, 1) for p in parts])


@pytest.mark.parametrize("real", [False, True])
def test_each_receivers_sweeps_are_dechirped_as_if_alone(real):
    fields = {"speed_mps": 10, "real": real, "lost": (20,), "leaks": ((3000, 5e-9),)}
    flights = [sweeps.Flight(points=((east_m, 30.0, 0.0),), **fields) for east_m in (200, 150)]
    both = sweeps.Flight(**fields, radar={"receivers_m": PLACES_M[:2]})
    blocks = sweeps.through(echoes.stage(), swept(both, [each.beats() for each in flights]))
    alone = [sweeps.rows_of(each.compressed()) for each in flights]
    np.testing.assert_allclose(np.concatenate([block.data for block in blocks], 1), alone, atol=1e-3)


@pytest.mark.parametrize("dead", [0, 1])
@pytest.mark.parametrize("kind", ["zeros", "stuck", "noise", "loud noise"])
def test_a_dead_receiver_is_named_and_left_out_until_it_has_echoes_again(dead, kind):
    rng, stage, seen = np.random.default_rng(2), echoes.stage(), []
    for step, number in enumerate([0, 1, 2, 3, 20, 45]):
        z = ground(rng)
        if step in (1, 2):
            noise = echoes.noise(rng, ROWS, echoes.SAMPLES)
            z[dead] = {"zeros": 0, "stuck": 7 - 3j, "noise": 4.5 * noise, "loud noise": 300 * noise}[kind]
        (block,) = stage.process(raw(z, number=number, pose=echoes.FLYING))
        assert block.weight.all()
        seen.append(block.sensor.receiver_indices)
        if step == 2:
            alone = echoes.compress(echoes.block(CHIRP, z[1 - dead]))
            np.testing.assert_allclose(block.data, alone.data, atol=1e-3)
            assert block.sensor.receivers_m == (PLACES_M[1 - dead],)
            assert stage.gauges()["dead_receivers"] == [dead + 1]
    assert seen == [(0, 1), *[(1 - dead,)] * 4, (0, 1)]
    assert causes(stage) == [f"receiver {dead + 1}, at {PLACES_M[dead]} m, is dead, and is left out"]


def test_a_dead_first_receiver_costs_no_sweep():
    flight, stage = sweeps.Flight(speed_mps=10, radar={"receivers_m": PLACES_M[:2]}), echoes.stage()
    blocks = sweeps.through(stage, swept(flight, [0 * flight.beats(), flight.beats()]))
    assert all(block.weight.all() for block in blocks)
    alone = sweeps.Flight(speed_mps=10).compressed()
    np.testing.assert_allclose(sweeps.rows_of(blocks[1:]), sweeps.rows_of(alone[1:]), atol=1e-3)
    assert causes(stage) == ["receiver 1, at -0.2 m, is dead, and is left out"]


@pytest.mark.parametrize("snr", [0, 0.1, 0.5, 2, 100])
def test_a_weak_receiver_or_weak_ground_is_not_dead(snr):
    rng, stage = np.random.default_rng(3), echoes.stage()
    for number in range(12):
        z = ground(rng, snr=snr)
        z[0] = 0.03 * (z[0] + 4.5 * echoes.noise(rng, ROWS, echoes.SAMPLES))  # and with twice the noise
        (block,) = stage.process(raw(z, number=number, pose=echoes.FLYING))
        assert len(block.data) == 2


def test_a_pulse_that_one_receiver_lacks_is_left_out_of_all():
    z, stage = ground(np.random.default_rng(4)), echoes.stage()
    z[1, 5] = 0
    (block,) = stage.process(raw(z))
    assert np.flatnonzero(block.weight == 0).tolist() == [5]
    assert not block.data[:, 5].any()
    assert stage.counters["blank_pulses"] == 1
