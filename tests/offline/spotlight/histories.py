"""Phase histories in closed form, which share no code with the simulator or the processor."""

import numpy as np

from onboard._offline.spotlight.polar import PhaseHistory
from onboard.measure import impulse_response


def track(range_m=1000.0, pulses=384, turn_rad=0.11):
    """Level and straight along x, looking toward +y."""
    along_m = np.linspace(-0.5, 0.5, pulses) * range_m * turn_rad
    return np.column_stack([along_m, np.full(pulses, -0.8 * range_m), np.full(pulses, 0.6 * range_m)])


def band(count=192, bandwidth_hz=650e6):
    return 4 * np.pi / 299_792_458 * (1e10 + np.linspace(-0.5, 0.5, count) * bandwidth_hz)


def echoes(points_m, believed_m, true_m=None, wavenumbers=None, noise=0.0):
    """Unit points at (x, y), seen from the true track and referred to the believed one."""
    true_m, k = believed_m if true_m is None else true_m, band() if wavenumbers is None else wavenumbers
    rng, shape = np.random.default_rng(0), (len(true_m), len(k))
    samples = noise * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
    for x, y in points_m:
        excess_m = np.linalg.norm(true_m - [x, y, 0], axis=1) - np.linalg.norm(believed_m, axis=1)
        samples += np.exp(-1j * np.outer(excess_m, k))
    return PhaseHistory(samples.astype(np.complex64), k, believed_m)


def response(polar, image, point_m, pixel_m=0.05):
    """The place (x, y), the widths in x and y and the peak, on true ground about a point."""
    steps = (np.arange(121) - 60) * pixel_m
    chip = polar.sample(
        image,
        lambda i, j: np.stack(np.meshgrid(point_m[0] + steps[j], point_m[1] + steps[i]), -1),
        (121, 121),
    )
    found = impulse_response(chip, spacing=pixel_m)
    place_m = np.add(point_m, (np.array(found.position[::-1]) - 60) * pixel_m)
    return place_m, np.array([cut.width for cut in found.cuts[::-1]]), found.peak_power
