import numpy as np
import pytest
from msgspec.structs import replace

from onboard._stages.imaging.passband import response
from onboard._stages.prefilter.decimator import Decimator, PulseMetadata
from onboard._stages.prefilter.stage import Prefilter
from onboard.pipeline._builtin import Context
from tests.stages.synthesis.scene import Scene

RATE_HZ = 160.0
CENTROID_HZ = np.linspace(-700, 1900, 11).astype(np.float32)


def filtered(offset_hz, block=97):
    """A tone at an offset from each gate's centroid, on uneven pulses: the output over the tone itself."""
    count = np.arange(4000)
    t_ns = ((count + 20 * np.sin(count / 200)) / 4000 * 1e9).astype(np.int64)

    def tone(at_ns):
        return np.exp(2j * np.pi * np.outer(at_ns / 1e9, CENTROID_HZ + np.float64(offset_hz))).astype(
            np.complex64
        )

    decimator, outputs, samples = Decimator(len(CENTROID_HZ)), [], []
    sums = decimator.new_filter(Context().backend, 1)
    for times in np.split(t_ns, range(block, len(t_ns), block)):
        weight, position_m = np.ones(len(times), np.float32), np.outer(times, [1, 2, 3]) / 1e7
        out, passes = decimator.push(
            PulseMetadata(times, times, times, weight, position_m), CENTROID_HZ, RATE_HZ
        )
        data = np.empty((len(out.t_ns), len(CENTROID_HZ)), np.complex64)
        for each in passes:
            each.run(sums, tone(times), data)
        outputs.append(out)
        samples.append(data)
    out = PulseMetadata(*map(np.concatenate, zip(*outputs, strict=True)))
    np.testing.assert_allclose(out.position_m, np.outer(out.t_ns, [1, 2, 3]) / 1e7, atol=1e-6)
    assert (out.last_pulse_ns - out.t_ns) / 1e9 * RATE_HZ == pytest.approx(3, abs=0.06)
    return (np.concatenate(samples) / tone(out.t_ns))[3:]


@pytest.mark.parametrize("block", [1, 97, 4000])
@pytest.mark.parametrize("offset", [0, -0.25, 0.2])
def test_the_passband_keeps_its_level_and_the_central_phase(offset, block):
    np.testing.assert_allclose(filtered(offset * RATE_HZ, block=block), 1, atol=0.01)


@pytest.mark.parametrize("offset", [0.76, -0.9, 1.25, 4.1])
def test_what_would_alias_into_the_beam_is_45_db_down(offset):
    assert np.abs(filtered(offset * RATE_HZ)).max() < 10 ** (-45 / 20)


@pytest.mark.parametrize("offset", [0.07, -0.33, 0.47])
def test_the_filter_has_the_stated_response(offset):
    assert np.abs(filtered(offset * RATE_HZ) - response(np.array(offset))).max() < 0.005


def test_pulses_too_slow_to_decimate_pass_unchanged():
    scene = Scene(prf_hz=200, duration_s=0.5)
    blocks, stage = list(scene.blocks(scene.lit_at(0.2, 30), 1)), Prefilter(Context())
    outputs = [output for block in blocks for output in stage.process(block)]
    assert all(
        np.shares_memory(out.data, block.data) and out.passband_hz == np.inf
        for out, block in zip(outputs, blocks, strict=True)
    )


def test_lost_pulses_lower_the_weight_as_they_lower_the_echo():
    scene, stage, outputs = Scene(prf_hz=4000, duration_s=0.5), Prefilter(Context()), []
    for block in scene.blocks(scene.lit_at(0.25, 30), 1):
        kept = (np.arange(block.first, block.first + block.rows) % 4 > 0).astype(np.float32)
        outputs += stage.process(replace(block, weight=kept, data=block.data * kept[:, None]))
    np.testing.assert_allclose(np.concatenate([output.weight for output in outputs])[3:], 0.75, atol=0.01)
    assert sum(output.pulses for output in outputs) == 1500
