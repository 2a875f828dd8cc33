"""The attitude stage with an autopilot's orientation."""

import numpy as np
import pytest
from msgspec.structs import replace

from onboard._qualification.score import rms
from onboard.pipeline import CompressedBlock
from tests.stages import flights

ORIENTED = {"duration_s": 1.5, "navigation.orientation": True, "flight.pitch_deg": 3, "flight.yaw_deg": -6}


def biased(blocks, by_deg):
    def turned(pose):
        return pose and replace(pose, antenna_rad=tuple(pose.antenna_rad + np.radians(by_deg)))

    return [block.replace(pose=turned(block.pose)) for block in blocks]


@pytest.fixture(scope="module")
def flight():
    return flights.compressed(ORIENTED)


def test_the_echoes_trim_a_narrow_beam_and_the_trim_outlasts_them(flight):
    blocks, truth = flight
    blocks = biased(blocks, (0.8, -1.5))
    blocks[40:] = [block.replace(data=np.zeros_like(block.data)) for block in blocks[40:]]
    run = flights.process(blocks, truth, ["attitude"])
    assert all(each.valid for each in run.attitudes())
    assert rms(run.errors_deg(0, 0.9)) < 0.08 and np.abs(run.errors_deg(1.2)).max() < 0.15


def test_without_echoes_it_alone_gives_the_products_own_angles(flight):
    blocks, truth = flight
    run = flights.process(
        [block.replace(data=np.zeros_like(block.data)) for block in blocks], truth, ["attitude"]
    )
    assert len(run.errors_deg()) == 30 and np.abs(run.errors_deg()).max() < 0.02
    assert all(block.beam.measured for block in run.all(CompressedBlock))
    assert not run.attitude.statistics().alerts
