"""A run on another's grid, and a pre-filter of a fixed factor."""

import numpy as np
import pytest
from msgspec.structs import replace

import onboard
from onboard import wire
from onboard._io.run_grids import read_grids
from tests.io.flights import of, process
from tests.runtime import radar

CPU = onboard.Settings(backend="cpu")


def frames(messages):
    return [message.frames() for message in messages]


FLIGHT = frames(radar.flight(4))


@pytest.fixture(scope="module")
def grids(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    process(FLIGHT, out, replace(CPU, pixel_m=2))
    return read_grids(out)


def grid_of(flight, grids, **more):
    grid = of(wire.Grid, process(flight, settings=onboard.Settings(backend="cpu", grids=grids, **more)))[0]
    return np.reshape(grid.transform, (2, 3)), grid.pixels


def test_a_run_takes_the_grid_and_its_pixel_though_its_ranges_differ(grids):
    ((_, transform, pixels),) = grids
    affine, width = grid_of(FLIGHT, grids, rx_delay_s=3e-9)
    assert (affine.ravel(), width) == (pytest.approx(transform, abs=1e-6), pixels)
    assert abs(grid_of(FLIGHT, (), rx_delay_s=3e-9, pixel_m=2)[0] - affine).max() > 0.1


def test_a_later_start_is_whole_pixels_away(grids):
    given = np.reshape(grids[0][1], (2, 3))
    affine, _ = grid_of(frames(radar.flight(4, from_s=1.01)), grids)
    pixel, line = np.linalg.solve(given[:, :2], affine[:, 2] - given[:, 2])
    assert (pixel, line) == pytest.approx((0, round(line)), abs=1e-5)
    assert line == pytest.approx(1.01 * radar.SPEED / 2, abs=2)


def test_a_grid_that_does_not_fit_is_named(grids, caplog):
    assert np.hypot(*grid_of(FLIGHT, grids, pixel_m=3)[0][:, 0]) == pytest.approx(3)
    assert "a strip has a grid of its own" in caplog.text


@pytest.mark.parametrize("factor", [1, 3, 7])
def test_a_fixed_factor_keeps_the_times_of_every_so_manyth_pulse(factor, caplog):
    blocks = onboard.outputs(FLIGHT, "prefilter", replace(CPU, decimation=factor))
    pulses, rest_ns = np.divmod(np.concatenate([each.t_ns for each in blocks]) - radar.START_NS, 500_000)
    assert len(pulses) > 0.99 * 8000 / factor
    assert not rest_ns.any() and not (pulses % factor).any() and (np.diff(pulses) == factor).all()
    assert ("give --decimation 5 or less" in caplog.text) == (factor == 7)


def test_a_fixed_factor_images_the_reflector_in_its_place(tmp_path):
    process(FLIGHT, tmp_path, replace(CPU, decimation=4))
    assert radar.miss_m(tmp_path, 1) < 1.5
