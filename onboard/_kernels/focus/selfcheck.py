import numpy as np

from onboard._kernels import Backend
from onboard._kernels.focus import PULSE, TILE, UPSAMPLE, UPSAMPLE_TAPS, BackprojectionParameters
from onboard._kernels.selfcheck import GATES, noise


def straight_flight(spacing_m: np.ndarray, height_m: float, gates: int) -> np.ndarray:
    """The records of pulses along x, with the beam toward y and 37° from nadir."""
    pulses = np.zeros(len(spacing_m), PULSE)
    pulses["along_track_m"] = pulses["position_m"][:, 0] = np.cumsum(spacing_m)
    pulses["position_m"][:, 2], pulses["spacing_m"], pulses["weight"] = height_m, spacing_m, 1
    pulses["slot"], pulses["last_sample"] = np.arange(len(pulses)), UPSAMPLE * (gates - 1)
    pulses["heading"] = pulses["antenna_axis"] = 1, 0, 0
    pulses["boresight"], pulses["elevation_axis"] = (0, 0.6, -0.8), (0, 0.8, 0.6)
    return pulses


def level_tiles(x_m: float, y_m: np.ndarray, start_m: float, subaperture_m: float, looks: int) -> np.ndarray:
    """The records of tiles on the ground, with pixels of 1.5 m."""
    tiles = np.zeros(len(y_m), TILE)
    tiles["centre_m"][:, 0], tiles["centre_m"][:, 1], tiles["slot"] = x_m, y_m, np.arange(len(tiles))
    tiles["pixel_step_m"], tiles["line_step_m"], tiles["up"] = (0, 1.5, 0), (1.5, 0, 0), (0, 0, 1)
    tiles["start_m"], tiles["subaperture_m"], tiles["ready"] = start_m, subaperture_m, looks
    return tiles


def trial(backend: Backend, rng: np.random.Generator) -> list[np.ndarray]:
    """A flight at 1000 m, looking at ground 1000 m aside: from real pulses, and from merged ones."""
    count, found = 270, []
    pulses = straight_flight(np.full(count, 0.1), 1000, GATES)
    pulses["slot"] = (pulses["slot"] + 50) % count
    pulses["weight"][::7] = rng.choice([0, 0.1, 0.7], len(pulses[::7]))
    # The second tile is at the far edge, where some pixels see nothing. The third outlasts the pulses.
    tiles, slots = level_tiles(13.1, np.array([1000, 1080, 1000, 1000]), 1.25, 7.7, 1), np.array([2, 0, 1, 3])
    tiles["slot"], tiles["relief_m"], tiles["start_m"][2], tiles["centre_m"][3, 0] = slots, 1, 12.65, 45
    for is_complex, fewest_pulses in ((0.0, 0.0), (1.0, 0.0), (0.0, 12.0)):
        parameters = BackprojectionParameters(
            1360.0, UPSAMPLE / 1.5, 2 / 0.03, 0.54, 0.46, is_complex, fewest_pulses, 0.4, 0.0, 1e3, 1.3, 1e9
        )
        taps = None if fewest_pulses else rng.normal(size=(UPSAMPLE_TAPS, UPSAMPLE))
        echoes = backend.focus.EchoRing(count, GATES, taps)
        echoes.put(backend.memory.to_device(noise(rng, count, GATES)), 50)
        pool = backend.focus.TilePool(3, 13, parameters, np.linspace(1, 0, 64, dtype=np.float32))
        pool.reserve(4)
        pool.set_heights(slots, rng.random((4, 39), np.float32))
        tiles["summed"], tiles["ready"] = 0, 1
        pool.focus(echoes, pulses, tiles)
        if not is_complex:
            pool.reserve(5)
            tiles["summed"], tiles["ready"] = 1, 2
            pool.focus(echoes, pulses, tiles)
        values = pool.read(slots).result()
        found.append(values.pairs() if is_complex else values.power())
    return found
