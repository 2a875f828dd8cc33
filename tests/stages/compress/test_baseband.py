"""Real samples of pulses, and the choice of ranges."""

import numpy as np
import pytest
import scipy.signal

from onboard import wire
from onboard._settings import Settings
from onboard._stages.compress import predict_sensor
from onboard.pipeline._serialization import pack, samples_of, unpack
from tests.stages.compress.echoes import (
    CHIPS,
    CHIRP,
    DELAY_S,
    GATE_M,
    LIGHT_MPS,
    RATE_HZ,
    SAMPLES,
    block,
    compress,
    measure,
    points,
    stage,
)

NARROW = wire.Lfm(12e6, 5e-6, "down")
REPLICA = wire.Replica(
    (scipy.signal.windows.hann(64) * np.exp(0.01j * (np.arange(64) - 32) ** 2)).astype("c8").tobytes()
)
GATE, AMPLITUDE = 400.3, 300 * np.exp(0.7j)


def real_block(waveform, if_hz, late=(0.0,), conjugate=False, counts=False, **radar):
    z = points(waveform, GATE, AMPLITUDE, late=late)
    z = np.fft.ifft(np.fft.fft(z) * (np.abs(np.fft.fftfreq(SAMPLES)) < 0.25))  # the receiver's filter
    times_s = DELAY_S + (np.reshape(late, (-1, 1)) + np.arange(SAMPLES)) / RATE_HZ
    x = ((z.conj() if conjugate else z) * np.exp(2j * np.pi * if_hz * times_s)).real + 25
    radar |= {"if_hz": if_hz, "conjugate": conjugate}
    raw = block(waveform, x, late=late, counts=counts, radar=radar)
    return raw.replace(batches=[raw.batches[0][..., :1].copy()])


@pytest.mark.parametrize(
    ("waveform", "if_hz", "conjugate"),
    [
        (NARROW, 25e6, False),
        (NARROW, 11.3e6, True),
        (NARROW, 70e6, False),  # folded, and so mirrored
        (NARROW, 1.3217e9, False),  # the carrier itself, undersampled
        (NARROW, -30e6, False),
        (wire.Lfm(46e6, 5e-6, "up"), 25e6, False),
        (wire.Compressed(20e6), 22e6, False),
        (wire.BinaryPhase(CHIPS[:63], 10e6), 25e6, False),
        (REPLICA, 25e6, False),
    ],
)
def test_a_point_in_real_samples_has_its_range_amplitude_and_phase(waveform, if_hz, conjugate):
    raw = real_block(waveform, if_hz, late=(0.0, 0.0, 2.4), conjugate=conjugate, counts=True)
    echoes = compress(raw)
    assert echoes.sensor == predict_sensor(raw, Settings())
    for row in echoes.data[0]:
        found = measure(row)
        range_m = echoes.sensor.near_m + found["gate"] * echoes.sensor.gate_m
        assert range_m == pytest.approx(
            DELAY_S * LIGHT_MPS / 2 + GATE * GATE_M, abs=0.02 * echoes.sensor.gate_m
        )
        assert abs(found["peak"] / AMPLITUDE - 1) < 0.02


def test_real_samples_are_thinned_to_their_band_and_keep_its_sidelobes():
    echoes = compress(real_block(NARROW, 25e6))
    assert echoes.sensor.gate_m == pytest.approx(6 * GATE_M)
    assert measure(echoes.data[0, 0])["pslr_db"] < -35


@pytest.mark.parametrize("if_hz", [0.0, 4e6, 47e6, 100e6])
def test_a_band_that_overlaps_its_mirror_image_is_refused(if_hz):
    compressor = stage()
    assert list(compressor.process(real_block(NARROW, if_hz))) == [] and compressor.counters["lost"] == 1
    assert "overlap its mirror image" in compressor.statistics().alerts[0].cause


def test_real_samples_that_clip_are_counted():
    compressor, raw = stage(), real_block(NARROW, 25e6, full_scale_counts=310)
    list(compressor.process(raw))
    assert compressor.counters["clipped_samples"] == (np.abs(raw.batches[0]) >= 310).sum() > 0


def test_a_block_of_real_samples_survives_a_link_and_a_users_stage():
    raw = real_block(NARROW, 25e6, late=(0.0, 0.0))
    for copy in (
        unpack(pack(raw), samples_of(raw)),
        raw.replace(data=raw.data),
        raw.replace(data=raw.data.real),
    ):
        np.testing.assert_array_equal(copy.batches[0], raw.batches[0], strict=True)


@pytest.mark.parametrize("ranges_m", [(2500, 2900), (0, 2900), (2500, 1e5)])
def test_ranges_keeps_only_the_gates_within_it(ranges_m):
    raw = block(CHIRP, points(CHIRP, GATE, AMPLITUDE), radar={"rx_delay_s": 1e-7})
    whole, part = compress(raw), compress(raw, ranges_m=ranges_m)
    kept = (whole.sensor.ranges_m >= ranges_m[0]) & (whole.sensor.ranges_m <= ranges_m[1])
    assert part.sensor == predict_sensor(raw, Settings(ranges_m=ranges_m)) and not kept.all()
    np.testing.assert_allclose(part.sensor.ranges_m, whole.sensor.ranges_m[kept])
    np.testing.assert_allclose(part.data, whole.data[..., kept], atol=0.01 * abs(AMPLITUDE))


def test_the_wanted_ranges_stay_put_while_the_window_moves():
    compressor, found = stage(ranges_m=(2600, 2800)), []
    for number, late in enumerate((0.0, 150.5, -200.0)):
        raw = block(CHIRP, points(CHIRP, GATE, late=late), late=late, number=number)
        (echoes,) = compressor.process(raw)
        found.append((echoes.sensor.near_m, measure(echoes.data[0, 0])["gate"]))
    np.testing.assert_allclose(found, [found[0]] * 3, atol=0.02)


def test_ranges_outside_the_window_are_refused_with_those_that_it_holds():
    cause, cure = predict_sensor(block(CHIRP, points(CHIRP, GATE)), Settings(ranges_m=(10, 20)))
    assert "no gate lies within --ranges" in cause and "from 2,098.5 to 3,650.0 m" in cure
