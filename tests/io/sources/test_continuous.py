"""Pulses cut from a software radio's continuous recording, which is made here in closed form."""

import json
import struct

import numpy as np
import pytest

from onboard import OnboardError, wire
from onboard._io.sources import open_source
from tests.io.flights import START_NS, describe, of
from tests.stages.compress import echoes

RATE_HZ, INTERVAL, FIRST, COUNT = 20e6, 20e6 / 23_456.7, 1234.56, 200
SPAN, ECHO_AT, ECHO = 80, 311.4, 0.002 * np.exp(1j)
EDGES = FIRST + INTERVAL * np.arange(COUNT)
DESCRIPTION = """\
carrier_hz = 2.45e9
sample_rate_hz = 20e6
look = "right"
az_beamwidth_deg = 30
el_beamwidth_deg = 40
el_boresight_deg = 60
navigation = "log.csv"
waveform = { kind = "lfm", bandwidth_hz = 12e6, duration_s = 4e-6, slope = "up" }
"""
LAYOUT = 'format = "fc32"\nstart = 2026-06-01T10:00:00Z\n'
STATED = f"prf_hz = 23456.7\nfirst_pulse_s = {FIRST / RATE_HZ}\n"


def stream(edges=EDGES, if_hz=0.0, echo=ECHO):
    """Chirps made eight times too finely, and then filtered as a receiver would."""
    fine, length = 8, 172_032  # 200 pulses, and a quick transform
    signal = np.zeros(fine * length, complex)
    for amplitude, delay in ((0.5, 0.0), (echo, ECHO_AT)):
        at = np.ceil(fine * (edges + delay)).astype(int)[:, None] + np.arange(fine * SPAN)
        t = at / fine - edges[:, None] - delay
        signal[at] += amplitude * np.exp(1j * np.pi * 0.6 / SPAN * (t - SPAN / 2) ** 2)
    signal *= np.exp(2j * np.pi * if_hz / RATE_HZ / fine * np.arange(len(signal)))
    taper = np.clip((0.5 - np.abs(np.fft.fftfreq(len(signal), 1 / fine))) / 0.06, 0, 1)
    samples = np.fft.ifft(np.fft.fft(signal) * np.sin(np.pi / 2 * taper) ** 2)[::fine]
    return (samples + 2e-5 * echoes.noise(np.random.default_rng(0), length)).astype("<c8")


CLEAN = stream()


@pytest.fixture
def opened(tmp_path):
    def opened(content, layout=LAYOUT, radar="", name="a.dat"):
        (tmp_path / name).write_bytes(bytes(content))
        description = f"{DESCRIPTION}{radar}\n[pulses]\ncontinuous = true\n{layout}"
        return open_source(tmp_path / name, describe(tmp_path, description))

    return opened


def assert_holds(source, counters=range(COUNT), edges=EDGES):
    """Each pulse has its counter and its time, and compresses to the echo alone."""
    (radar, *_), batches = of(wire.Radar, list(source)), of(wire.Pulses, list(source))
    for pulses in batches:
        wire.decode(wire.encode(pulses))
    assert [each.first + n for each in batches for n in range(len(each.array))] == list(counters)
    times_ns = np.concatenate([each.pulse_t_ns for each in batches]) - START_NS
    np.testing.assert_allclose(times_ns, edges[list(counters)] / RATE_HZ * 1e9, atol=3)
    z = np.concatenate([each.array for each in batches]) @ [1, 1j]
    raw = echoes.block(radar.waveform, z).replace(radar=radar)
    out = echoes.compress(raw.replace(delay_s=np.concatenate([each.delay_s for each in batches])))
    offsets = ECHO_AT - out.sensor.ranges_m / out.sensor.gate_m
    assert np.abs(out.data[0] @ np.sinc(offsets) / ECHO - 1).max() < 0.03
    assert np.abs(out.data[0][:, np.abs(offsets) > 20]).max() < 0.1 * abs(ECHO)


@pytest.mark.parametrize("timing", ["", "prf_hz = 23500", STATED])
def test_pulses_are_found_though_their_interval_is_no_whole_number_of_samples(opened, timing):
    source = opened(CLEAN, LAYOUT + timing)
    assert_holds(source)
    assert not source.notes and "23456.7" in source.description


@pytest.mark.parametrize("timing", ["", STATED])
def test_a_receiver_may_be_tuned_beside_the_carrier(opened, timing):
    assert_holds(opened(stream(if_hz=1.234e6), LAYOUT + timing, "if_hz = 1.234e6"))


def test_uhds_integers_are_read_in_either_order(opened):
    counts = np.rint(CLEAN[:, None].view("f4") * 30_000).astype("<i2")
    for order, content in (("iq", counts), ("qi", counts[:, ::-1].copy())):
        (pulses, *_) = of(
            wire.Pulses, list(opened(content, f'iq_order = "{order}"\n' + LAYOUT.replace("fc32", "sc16")))
        )
        np.testing.assert_allclose(
            pulses.array, of(wire.Pulses, list(opened(CLEAN)))[0].array * 30_000, atol=1
        )


def test_the_direct_path_takes_out_jitter_and_the_drift_between_two_oscillators(opened):
    edges = np.floor(EDGES * (1 + 3e-6)) + 0.3  # as a transmitter that can only start on a sample
    drift = np.exp(2j * np.pi * 700 / RATE_HZ * np.arange(len(CLEAN)) + 2j)
    turned = np.exp(-2j * np.pi * 700 / RATE_HZ * ECHO_AT)  # between the direct path and the echo
    samples = stream(edges, echo=ECHO * turned) * drift
    assert_holds(opened(samples.astype("<c8")), edges=edges)


def test_pulses_that_were_not_sent_leave_a_gap(opened):
    sent = [*range(30, 100), *range(117, COUNT)]
    samples = stream(EDGES[sent])
    samples[:40] = 9  # a radio's first transient
    assert_holds(opened(samples), [each - 30 for each in sent], EDGES[30:])


def test_an_unmarked_overflow_is_named_and_the_pulses_are_found_again(opened):
    source = opened(np.delete(CLEAN, int(EDGES[90]) + np.arange(600, 803)), LAYOUT + "samples = 480")
    assert_holds(source, edges=EDGES - 203 * (np.arange(COUNT) > 90))
    assert "as if the radio overflowed" in source.notes[0]


def test_leakage_within_the_window_is_blanked(opened):
    source = opened(CLEAN, LAYOUT + "delay_s = 0\nsamples = 600")
    assert_holds(source)
    assert "blanked" in source.notes[0]
    (pulses, *_) = of(wire.Pulses, list(opened(CLEAN, LAYOUT + "delay_s = 0\nblank_s = 0")))
    assert np.abs(pulses.array).max() > 0.4


def test_reading_may_start_anywhere(opened):
    source = opened(CLEAN)
    (pulses, *_) = of(wire.Pulses, list(source.read(START_NS + round(EDGES[150] / RATE_HZ * 1e9) + 10)))
    assert pulses.first == 149 and abs(pulses.t_ns - START_NS - EDGES[149] * 50) < 3


LOST = slice(int(EDGES[70]) + 300, int(EDGES[75]) - 50)
KEPT = [*range(70), *range(75, COUNT)]


def gnuradio_header(first, samples):
    def entry(key, value):
        return b"\x09\x07\x02" + struct.pack(">H", len(key)) + key.encode() + value

    extras = entry("rx_freq", struct.pack(">Bd", 4, 2.45e9)) + b"\x06"
    entries = {
        "bytes": struct.pack(">BQ", 11, 8 * samples),
        "strt": struct.pack(">BQ", 11, 149 + len(extras)),
        "cplx": b"\0",
        "type": struct.pack(">Bi", 3, 5),
        "size": struct.pack(">Bi", 3, 8),
        "rx_time": struct.pack(">BIBQBd", 12, 2, 11, START_NS // 10**9, 4, first / RATE_HZ),
        "rx_rate": struct.pack(">Bd", 4, RATE_HZ),
        "version": struct.pack(">Bi", 3, 0),
    }
    return b"".join(entry(*each) for each in entries.items()) + b"\x06" + extras


@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.parametrize("timing", ["", STATED])
def test_gnu_radios_headers_give_the_format_the_time_and_an_overflow(opened, tmp_path, detached, timing):
    spans = [(0, 0), (0, 25_000), (25_000, LOST.start), (LOST.stop, 99_999), (99_999, len(CLEAN))]
    headers = [gnuradio_header(start, (stop - start) * (stop < len(CLEAN))) for start, stop in spans]
    if detached:
        (tmp_path / "a.dat.hdr").write_bytes(b"".join(headers))
    parts = zip(headers, spans, strict=True)
    source = opened(
        b"".join(head * (not detached) + bytes(CLEAN[slice(*span)]) for head, span in parts), timing
    )
    assert_holds(source, KEPT)
    assert f"marks {LOST.stop - LOST.start:,} samples as lost" in source.notes[0]


@pytest.mark.parametrize("timing", ["", STATED])
def test_sigmf_places_what_follows_a_loss(opened, tmp_path, timing):
    captures = [
        {"core:sample_start": 0, "core:global_index": 77, "core:datetime": "2026-06-01T10:00:00Z"},
        {"core:sample_start": LOST.start, "core:global_index": 77 + LOST.stop},
    ]
    metadata = {"global": {"core:datatype": "cf32_le"}, "captures": captures}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps(metadata))
    assert_holds(opened(np.delete(CLEAN, LOST), timing, name="a.sigmf-data"), KEPT)


@pytest.mark.parametrize(
    ("content", "layout", "words"),
    [
        (echoes.noise(np.random.default_rng(0), 50_000).astype("<c8"), "", "no steady train"),
        (np.zeros(50_000, "<c8"), "", "no steady train"),
        (CLEAN[:3], "", "no steady train"),
        (CLEAN[:1400], STATED, "too short to hold one pulse"),
        (CLEAN, "prf_hz = 11728", r"the direct path comes 23456\.7 times a second"),
        (CLEAN, "first_pulse_s = 0", "add the key prf_hz"),
        (CLEAN, "samples = 800", "no room for a window of 800"),
        (CLEAN, "pulse_header_bytes = 4", "not for a continuous recording"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_recording_that_is_not_as_described_is_refused(opened, content, layout, words):
    with pytest.raises(OnboardError, match=words):
        opened(content, LAYOUT + layout)
