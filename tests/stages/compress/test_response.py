"""What a point and uniform ground become, for each waveform and each key of the protocol."""

import msgspec
import numpy as np
import pytest

from onboard import wire
from onboard._stages.compress import predict_sensor
from tests.stages.compress.echoes import (
    CHIPS,
    CHIRP,
    DELAY_S,
    EVERY_SHIFT,
    GATE_M,
    KU,
    LIGHT_MPS,
    RATE_HZ,
    SAMPLES,
    block,
    compress,
    decibels,
    ground,
    measure,
    noise,
    points,
    stage,
)


def replica(samples):
    return wire.Replica(np.asarray(samples, "<c8").tobytes())


T = np.arange(400) - 199.5
WAVEFORMS = {
    "code": KU,
    "code of odd chips": wire.BinaryPhase(CHIPS, 43.7e6),
    "code of one sample a chip": wire.BinaryPhase(CHIPS, 100e6),
    "up": CHIRP,
    "down, the whole band": wire.Lfm(100e6, 5.125e-6, "down"),
    "short chirp": wire.Lfm(65e6, 0.6e-6, "up"),
    "replica off centre": replica(3 * np.exp(1j * np.pi * 0.7 / 400 * T**2 + 0.3j * T)),
    "compressed": wire.Compressed(80e6),
}


def mean_response(waveform, gate, amplitude=1.0, **settings):
    shifts = EVERY_SHIFT if isinstance(waveform, wire.BinaryPhase) else [0]
    echoes = compress(block(waveform, points(waveform, gate, amplitude, shifts), shifts=shifts), **settings)
    return echoes.sensor, echoes.data[0].mean(axis=0)


@pytest.mark.parametrize("name", WAVEFORMS)
@pytest.mark.parametrize("weighting", [True, False])
def test_a_point_is_where_and_what_the_sensor_says(name, weighting):
    sensor, row = mean_response(WAVEFORMS[name], 480.3, 50 * np.exp(1j), weighting=weighting)
    found = measure(row)
    assert found["gate"] == pytest.approx(480.3, abs=0.02)
    assert found["peak"] == pytest.approx(50 * np.exp(1j), rel=0.008)
    assert found["width"] * GATE_M == pytest.approx(sensor.resolution_m, rel=0.02)
    assert found["area"] * GATE_M == pytest.approx(sensor.range_area_m, rel=0.01)
    offset = np.abs(np.fft.fftfreq(len(row))) / (sensor.bandwidth_hz / RATE_HZ / 2)
    energy = np.abs(np.fft.fft(row)) ** 2
    assert energy[offset <= 0.98].sum() < 0.99 * energy.sum() < energy[offset <= 1.02].sum()
    if weighting:
        assert found["pslr_db"] < (-33 if "one sample" in name else -35)
        assert sensor.resolution_m <= 3


def test_an_unweighted_chirp_gives_a_sinc():
    found = measure(mean_response(CHIRP, 500, weighting=False)[1])
    assert found["width"] == pytest.approx(0.886 / 0.8, rel=0.03)
    assert found["pslr_db"] == pytest.approx(-13.3, abs=0.3)


@pytest.mark.parametrize("range_filter", ["short", "long"])
def test_a_fixed_shift_counts_its_sidelobes_in_the_area(range_filter):
    raw = block(KU, points(KU, 512, shifts=[9] * 3), shifts=9)
    echoes = compress(raw, range_filter=range_filter)
    found = measure(echoes.data[0][0])
    assert found["area"] * GATE_M == pytest.approx(echoes.sensor.range_area_m, rel=0.04)
    assert (found["islr_db"] < -12) == (range_filter == "long")


def test_a_shift_that_starts_to_vary_is_followed():
    compressor = stage()
    for number, shifts in enumerate([[0], [-3, 700, 4]]):
        (echoes,) = compressor.process(block(KU, points(KU, 100, 1, shifts), shifts=shifts, number=number))
        np.testing.assert_allclose(echoes.data[0][:, 100], 1, atol=0.002)


def test_the_gain_is_the_radar_equation():
    calibration = wire.Calibration(peak_power_w=100, gain_db=30, loss_db=4, counts_per_sqrt_w=2e6)
    range_m = DELAY_S * LIGHT_MPS / 2 + 200 * GATE_M
    watts = 100 * 1000**2 * (LIGHT_MPS / 13.8e9) ** 2 * 5.0 / (4 * np.pi) ** 3 / range_m**4 / 10**0.4
    echoes = compress(block(CHIRP, points(CHIRP, 200, 2e6 * watts**0.5), radar={"calibration": calibration}))
    assert echoes.sensor.ranges_m[200] == pytest.approx(range_m)
    assert abs(echoes.data[0][0, 200]) ** 2 * range_m**4 / echoes.sensor.gain == pytest.approx(5.0, rel=0.005)
    assert compress(block(CHIRP, points(CHIRP, 200))).sensor.gain is None


@pytest.mark.parametrize("range_filter", ["short", "long"])
def test_uniform_ground_has_the_stated_power_to_the_edges(range_filter):
    rng, power = np.random.default_rng(2), 0
    for _ in range(24):
        echoes = compress(
            block(KU, ground(KU, rng, EVERY_SHIFT), shifts=EVERY_SHIFT), range_filter=range_filter
        )
        power += np.abs(echoes.data[0].mean(axis=0)) ** 2 / 24 / (echoes.sensor.range_area_m / GATE_M)
    assert abs(10 * np.log10(power.mean())) < 0.15
    assert np.abs(10 * np.log10([power[:128].mean(), power[-128:].mean()])).max() < 0.4


def test_the_long_filter_has_low_sidelobes_for_little_loss():
    sensor, row = mean_response(KU, 512.4, range_filter="long")
    found = measure(row)
    assert sensor.resolution_m < 3
    assert found["pslr_db"] < -35
    assert found["islr_db"] < -27
    raw = block(KU, noise(np.random.default_rng(3), 255, SAMPLES), shifts=EVERY_SHIFT)
    long, matched = compress(raw, range_filter="long").data[0], compress(raw, weighting=False).data[0]
    assert decibels(long[:, 400:600], matched) < 2.5


def test_the_long_filter_lowers_the_floor_of_the_code():
    range_m = 2100 + GATE_M * np.arange(-500, SAMPLES)
    incidence = np.arccos(np.minimum(2000 / range_m, 0.999))
    pattern = np.sinc(0.886 * np.sin(incidence - np.radians(42)) / np.radians(40)) ** 4
    power = (range_m > 2000) * pattern / (range_m / 2000) ** 3 / np.sin(incidence)
    rng = np.random.default_rng(4)
    blocks = [block(KU, ground(KU, rng, EVERY_SHIFT, power), shifts=EVERY_SHIFT) for _ in range(8)]

    def rejection_db(range_filter):
        data = np.array([compress(raw, range_filter=range_filter).data[0][:, :1024] for raw in blocks])
        steady, floor = (a.reshape(8, 8, -1).mean((0, 2)) for a in (np.abs(data.mean(1)) ** 2, data.var(1)))
        # At 200 pulses a metre the 1° beam gathers the steady part into 1/160 of the spectrum.
        azimuth = np.linspace(-4, 4, 801)
        share = 2 * np.radians(1) / 0.02174 * np.trapezoid(np.sinc(0.886 * azimuth) ** 4, azimuth) / 200
        return 10 * np.log10(steady / floor / share)

    long = rejection_db("long")
    assert np.median(long) > 35 > np.median(rejection_db("short")) > 25
    assert long.min() > 30


@pytest.mark.parametrize(("waveform", "range_filter"), [(KU, "short"), (KU, "long"), (CHIRP, "short")])
@pytest.mark.parametrize("cut", [slice(0, 12), slice(-12, None)])
def test_an_echo_cut_by_one_edge_leaves_nothing_at_the_other(waveform, range_filter, cut):
    z = np.zeros((3, SAMPLES), complex)
    z[:, cut] = 1000 * noise(np.random.default_rng(5), 12)
    data = np.abs(compress(block(waveform, z, shifts=[1, 2, 3]), range_filter=range_filter).data[0])
    assert data[:, slice(-400, None) if cut.start == 0 else slice(400)].max() < 1e-3 < data.max()


def test_only_whole_echoes_have_gates():
    assert compress(block(KU, points(KU, 5))).sensor.gates == SAMPLES - 510
    assert compress(block(wire.Compressed(8e7), points(KU, 5))).sensor.gates == SAMPLES


@pytest.mark.parametrize("conjugate", [False, True])
def test_the_receiver_is_undone(conjugate):
    late, attenuation_db, shifts = np.array([0, 0, 0, 3, -20.4, 7.25]), np.arange(6) * 3.0, np.arange(6)
    z = points(KU, [200.2, 700], [900, 500j], shifts, late)
    times_s = DELAY_S + (late[:, None] + np.arange(SAMPLES)) / RATE_HZ
    sent = (z.conj() if conjugate else z) * np.exp(2j * np.pi * 7.3e6 * times_s)
    radar = {"if_hz": 7.3e6, "conjugate": conjugate, "rx_delay_s": 1e-6}
    sent *= 10 ** (-attenuation_db[:, None] / 20)
    raw = block(KU, sent, shifts=shifts, late=late, attenuation_db=attenuation_db, radar=radar, counts=True)
    echoes, plain = (
        compress(raw),
        compress(block(KU, points(KU, [200.2, 700], [900, 500j], shifts), shifts=shifts)),
    )
    assert echoes.whole_gates == (8, 1026 - 21)
    assert not echoes.data[0][:, :8].any()
    assert not echoes.data[0][:, -21:].any()
    assert decibels((echoes.data[0] - plain.data[0])[:, 8:-21], plain.data[0]) < -45
    assert echoes.sensor.near_m == pytest.approx((DELAY_S - 1e-6) * LIGHT_MPS / 2)
    assert compress(raw, rx_delay_s=0.0).sensor.near_m == pytest.approx(DELAY_S * LIGHT_MPS / 2)


def test_the_gates_follow_a_window_only_when_it_has_gone_far():
    compressor, sensors = stage(), []
    for number, late in enumerate([0, 100, 400]):
        (echoes,) = compressor.process(block(CHIRP, points(CHIRP, 600, late=late), late=late, number=number))
        sensors.append(echoes.sensor)
        range_m = echoes.sensor.ranges_m[np.abs(echoes.data[0]).argmax()]
        assert range_m == pytest.approx(DELAY_S * LIGHT_MPS / 2 + 600 * GATE_M)
    assert sensors[0] == sensors[1] != sensors[2]


@pytest.mark.parametrize(("late", "first_gate"), [(0, 0), (100, 0), (400, 400)])
def test_resumed_gates_stay_unless_the_window_has_gone_far(late, first_gate):
    compressor = stage()
    compressor.resume(DELAY_S * LIGHT_MPS / 2)
    (echoes,) = compressor.process(block(CHIRP, points(CHIRP, 600, late=late), late=late))
    assert echoes.sensor.near_m == pytest.approx(DELAY_S * LIGHT_MPS / 2 + first_gate * GATE_M)
    assert np.abs(echoes.data[0]).argmax() == 600 - first_gate


def test_one_wild_delay_costs_one_pulse():
    compressor = stage()
    (echoes,) = compressor.process(block(CHIRP, points(CHIRP, 600, shifts=[0] * 3), late=[0, 1e7, 0]))
    assert (echoes.weight.tolist(), echoes.whole_gates, compressor.counters["lost"]) == (
        [1, 0, 1],
        (0, 1036),
        1,
    )


def test_batching_and_threads_do_not_show():
    rng = np.random.default_rng(6)
    shifts, weight = rng.integers(255, size=100), np.ones(100, np.float32)
    weight[[0, 40, 41]] = 0
    z = ground(KU, rng, shifts)[weight > 0] + 9 + 40 * np.exp(0.5j * np.arange(SAMPLES))
    z[17, 300:310] = 2000
    raw = block(KU, z, shifts=shifts, weight=weight, counts=True)
    whole = compress(raw)
    split = msgspec.structs.replace(raw, batches=np.split(raw.batches[0], [1, 2, 17, 64], axis=1))
    np.testing.assert_array_equal(compress(split, threads=3).data[0], whole.data[0])
    assert (whole.data[0].any(axis=1) == (weight > 0)).all()


@pytest.mark.parametrize(
    ("waveform", "samples", "words"),
    [
        (KU, 400, "lasts 511 samples"),
        (wire.Lfm(1e8, 1.0, "up"), 64, "lasts 100000001 samples"),
        (wire.BinaryPhase((1.0, -1.0) * 30_000, 1e11), 256, "memory"),
        (replica(np.zeros(20)), 64, "zeros"),
        (replica([1, np.nan]), 64, "not finite"),
        (wire.BinaryPhase((1.0, np.inf), 1e7), 64, "not finite"),
    ],
)
def test_an_unusable_waveform_loses_its_pulses_and_says_why(waveform, samples, words):
    compressor = stage()
    raw = block(waveform, np.ones((4, samples)), shifts=np.arange(4))
    assert not list(compressor.process(raw))
    (alert,) = compressor.statistics().alerts
    assert predict_sensor(raw, compressor.settings) == (alert.cause, alert.cure)
    assert compressor.counters["lost"] == 4
    assert words in compressor.statistics().entry()["notes"][0]
    assert list(compressor.process(block(CHIRP, points(CHIRP, 5), epoch_ns=1)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("range_filter", ["short", "long"])
@pytest.mark.parametrize(
    ("waveform", "samples"),
    [
        (wire.Compressed(1e3), 1),
        (wire.Compressed(1e11), 7),
        (wire.Lfm(1e11, 1e-9, "up"), 9),
        (wire.Lfm(1e3, 1e-6, "down"), 300),
        (wire.BinaryPhase((1.0,), 1e11), 2),
        (wire.BinaryPhase((1.0,) * 13, 1e7), 700),
        (wire.BinaryPhase((1.0, -1.0), 1e8), 65_536),
        (wire.BinaryPhase((1.0, -1.0), 1e11), 100),
        (replica([1j]), 3),
        (KU, 511),
    ],
)
def test_odd_radars_give_finite_echoes(waveform, samples, range_filter):
    raw = block(waveform, noise(np.random.default_rng(7), 5, samples), shifts=np.arange(5), pose=object())
    echoes = compress(raw, range_filter=range_filter)
    assert np.isfinite(echoes.data[0]).all()
    assert echoes.weight.all()
    assert predict_sensor(raw, stage(range_filter=range_filter).settings) == echoes.sensor
    assert 0 < echoes.sensor.resolution_m < np.inf
    assert 0 < echoes.sensor.range_area_m < np.inf
