"""The factorised complex image, against a float64 sum over every pulse of the same apertures."""

import numpy as np
import pytest
import rasterio
import scipy.signal
from msgspec.structs import replace

from onboard import Settings, wire
from onboard._kernels.focus import UPSAMPLE
from onboard._kernels.focus.factorisation import factorise
from onboard._kernels.focus.reference import looks
from onboard._kernels.selfcheck import noise
from onboard._stages.prefilter import Prefilter
from onboard._stages.synthesis import Synthesis, SynthesisPlanner
from onboard._stages.synthesis.image_former import FocusStep
from onboard.pipeline._builtin import Context
from tests.stages.synthesis.scene import Scene, picture

FINER = 16  # samples for each gate in the reference, by a Fourier transform


def speckle(scene):
    """Pre-filtered blocks of white Doppler, so that whatever can alias does. A tenth of a second is lost."""
    rng, prefilter, blocks = np.random.default_rng(0), Prefilter(Context()), []
    fade = scipy.signal.windows.tukey(scene.gates, 0.2).astype(np.float32)
    sensor = replace(scene.sensor, bandwidth_hz=83e6)  # sampled at 1.2 times its band, and weighted
    share = np.abs(np.fft.fftfreq(scene.gates)) / 0.415
    taper = (share < 1) * (0.58 + 0.42 * np.cos(np.pi * share)).astype(np.float32)
    for number, block in enumerate(scene.blocks(scene.lit_at(0, 0), 0)):
        weight = block.weight * (not 60 <= number < 64)
        data = np.fft.ifft(noise(rng, block.rows, scene.gates) * taper) * fade * weight[:, None]
        blocks += prefilter.process(replace(block, data=data[None], weight=weight, sensor=sensor))
    return blocks


def hills(path, scene):
    """Slopes of up to 40°."""
    north, east = np.mgrid[:700, :700] * 1e-4
    heights_m = 25 * np.sin(north * 3000) * np.sin(east * 2000)
    corner = rasterio.Affine(1e-4, 0, scene.lon_deg - 0.035, 0, -1e-4, scene.lat_deg + 0.035)
    with rasterio.open(path, "w", "GTiff", 700, 700, 1, "EPSG:4326", corner, "float32") as file:
        file.write(heights_m.astype(np.float32), 1)
    return str(path)


@pytest.mark.parametrize(
    ("changes", "resolution_m", "on_hills", "levels"),
    [
        ({"beam_deg": 6, "prf_hz": 1800}, 0.5, False, 1),
        ({"beam_deg": 6, "prf_hz": 1800, "sway_m": 6, "yaw_deg": 15, "side": -1}, 0.5, True, 1),
        ({"beam_deg": 12, "prf_hz": 1500, "sway_m": 3, "height_m": 600, "near_m": 900}, 0.12, True, 2),
    ],
)
def test_the_error_is_40_db_below_the_image(changes, resolution_m, on_hills, levels, tmp_path):
    scene = Scene(gates=60, duration_s=3.5, **changes)
    dem, blocks = hills(tmp_path / "dem.tif", scene) if on_hills else None, speckle(scene)
    context = Context(Settings(resolution_m=resolution_m, looks=1, pixel_m=0.4, keep_complex=True, dem=dem))
    stage = Synthesis(context)
    products = [each for block in blocks for each in stage.process(block)] + list(stage.finish())
    image = picture([each for each in products if each.strip == 0], wire.ComplexImage)[1]

    echoes = np.concatenate([block.data[0] for block in blocks]).astype(complex)
    planner, heights_m, found, wanted, depths, given = SynthesisPlanner(context), {}, [], [], set(), 0
    for block in blocks:
        given += block.rows
        for step in planner.process(block):
            if not isinstance(step, FocusStep) or not step.former.plan.complex or step.former.strip.number:
                continue
            plan, pulses = step.former.plan, step.former.buffer.pulses.copy()
            shape = plan.tile_lines, plan.tile_pixels
            if step.heights_m is not None:
                heights_m.update(zip(step.placed["slot"], step.heights_m, strict=True))
            if not len(step.work):
                continue
            depths.add(
                factorise(pulses, scene.gates, step.work, shape, plan.parameters).sets["height"].max() + 1
            )
            samples = scipy.signal.resample(echoes[given - len(pulses) : given], FINER * scene.gates, axis=1)
            parameters = plan.parameters._replace(
                samples_per_m=plan.parameters.samples_per_m * FINER / UPSAMPLE
            )
            pulses["slot"] = np.arange(len(pulses))
            for tile in step.work[:: len(step.work) // 4 + 1]:
                made = image[tile["row"] * shape[0] :, tile["column"] * shape[1] :][: shape[0], : shape[1]]
                if made.shape == shape and np.isfinite(made).all():
                    up_m = heights_m.get(tile["slot"], 0.0)
                    found.append(made.ravel())
                    wanted.append(looks(samples, pulses, tile, *shape, parameters, plan.pattern, up_m)[0])
    assert plan.factorised and max(depths) >= levels and len(found) > 10
    error_db = 20 * np.log10(np.linalg.norm(np.subtract(found, wanted)) / np.linalg.norm(wanted))
    assert error_db < -40
