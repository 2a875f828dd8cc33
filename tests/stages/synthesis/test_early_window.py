import numpy as np
import pytest

import onboard
import simulator

GATE_M = 299_792_458 / 2e8
SKIPPED = 600  # gates between the pulse's edge and the simulator's window
TILE_PIXELS = 8 * 32  # the beam's noise can decide whether the last tile is reached


def seen_pixels(messages, skipped):
    processor, seen = onboard.Processor(), 0
    for message in messages:
        if message.topic == "pulses":
            array = np.pad(message.array, ((0, 0), (SKIPPED - skipped, 0), (0, 0)))
            header = message.header | {"delay_s": skipped * 1e-8, "samples": array.shape[1]}
            message = message._replace(header=header, array=array)
        products = processor.feed(message.frames())
        seen += sum(np.isfinite(each.array).sum() for each in products if each.topic == "image")
    return seen, processor.summary["stages"]["synthesis"]["strips"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_window_that_opens_with_the_pulse_is_imaged_like_one_that_opens_later():
    scenario = {
        "duration_s": 1,
        "radar": {"gates": 128, "near_range_m": SKIPPED * GATE_M, "pulses_per_m": 40},
        "flight": {"height_m": 700},
        "scene": {"points_per_m2": 0.3},
        "navigation": {"perfect": True},
    }
    messages = list(simulator.Flight(simulator.load(scenario)))
    (later, _), (at_once, strips) = seen_pixels(messages, 1), seen_pixels(messages, 0)
    assert later > 5000
    assert (at_once, strips) == (pytest.approx(later, abs=TILE_PIXELS), 1)
