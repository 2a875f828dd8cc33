import numpy as np

from onboard._kernels import Backend
from onboard._kernels import tables as t
from onboard._kernels.selfcheck import GATES, noise


def trial(backend: Backend, rng: np.random.Generator) -> list[np.ndarray]:
    """A flight along x at 1000 m, looking at ground 1000 m aside, through a bank of three bands."""
    count, lean = 270, np.sqrt(0.5)
    optics = t.Optics(1360.0, t.UPSAMPLE / 1.5, 2 / 0.03, 0.54, 0.46, 2.0, 0.0061, 1000.0, 1.3, 1e9)
    rows = np.zeros((count, t.ROW_COLUMNS))
    rows[:, t.ROW_ODOMETER_M] = rows[:, t.ROW_POSITION_M] = 0.1 * np.arange(count)
    rows[:, t.ROW_SLOT] = (np.arange(count) + 50) % count
    rows[:, [t.ROW_SPACING_M, t.ROW_WEIGHT, t.ROW_FURTHEST]] = 0.1, 1, t.UPSAMPLE * (GATES - 1)
    rows[::7, t.ROW_WEIGHT] = rng.choice([0, 0.1, 0.7], len(rows[::7]))
    rows[:, [t.ROW_POSITION_M + 2, t.ROW_HEADING, t.ROW_AXIS]] = 1000, 1, 1
    rows[:, t.ROW_BORESIGHT : t.ROW_RISE + 3] = 0, lean, -lean, 0, lean, lean
    tiles = np.zeros((3, t.TILE_COLUMNS))
    tiles[:, : t.TILE_UP + 3] = 13, 1000, 0, 0, 1.5, 0, 1.5, 0, 0, 0, 0, 1
    tiles[:, [t.TILE_START_M, t.TILE_SEGMENT_M, t.TILE_READY]] = 1.1, 7.7, 2
    tiles[1, [t.TILE_CENTRE_M + 1, t.TILE_SLOT]] = 1080, 2  # at the far edge, where some nodes see nothing
    tiles[2, [t.TILE_START_M, t.TILE_SLOT]] = 12.55, 1  # its aperture ends after the last row
    samples = backend.focus.Samples(count, 3, GATES, rng.normal(size=(t.UPSAMPLE_TAPS, t.UPSAMPLE)))
    samples.put(backend.memory.to_device(noise(rng, 3 * count, GATES)), 50)
    pool = backend.focus.Tiles(3, 13, optics, np.linspace(1, 0, 64, dtype=np.float32))
    slots = np.array([2, 0, 1])
    pool.reserve(3)
    pool.raise_nodes(slots, rng.random((3, 39), np.float32))
    pool.focus(samples, rows, tiles)
    pool.reserve(5)
    tiles[:, [t.TILE_DONE, t.TILE_READY]] = 2, 3
    pool.focus(samples, rows, tiles)
    return [pool.power(slots), pool.middle_look(slots)]
