"""A CPHD whose beam stays on one place, as the aperture that the `2d` method focuses."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from onboard._errors import OnboardError
from onboard._geometry.earth import to_ecef, to_geodetic
from onboard._offline.cphd.reader import CphdChannel
from onboard._offline.refocus.job import RefocusJob, with_progress
from onboard._offline.spotlight import aperture
from onboard._offline.spotlight.polar import PhaseHistory, even_size


def gather_spot(channel: CphdChannel, job: RefocusJob) -> aperture.SpotlightAperture:
    """About the SRP, or about `--region` if the whole scene is beyond the method's limits."""
    centre_m, wavenumbers = channel.srp_m[len(channel.t_ns) // 2], channel.wavenumbers
    count, depth_m = len(wavenumbers), 2 * np.pi / (wavenumbers[1] - wavenumbers[0])
    width_m, kept = max(channel.image_area_m(), depth_m), min(count, aperture.MOST_GATES)
    if job.region and (kept < count or count * len(channel.t_ns) > aperture.MOST_SAMPLES):
        centre_m = to_ecef(*job.region[:2], to_geodetic(centre_m)[2])
        kept = min(even_size(1.7 * job.region[2] / depth_m * count + 64), kept)
        width_m = kept / count * depth_m
    elif kept < count:
        share = f"{kept / count * depth_m:,.0f} m of the {depth_m:,.0f} m"
        job.alerts.add(f"only the middle {share} in range are imaged; --region picks another part")
    ranges_m = np.linalg.norm(channel.antenna_m - centre_m, axis=1)
    stop = _aperture_end(channel, centre_m, aperture.MOST_SAMPLES // kept, job.alerts.add)
    middle = stop // 2
    if job.region and not channel.window_m[middle, 0] <= ranges_m[middle] <= channel.window_m[middle, 1]:
        raise OnboardError("no echo comes from --region; it must lie in the swath that the file has saved")

    t_ns, pulses = aperture.fill_gaps(channel.t_ns[:stop])
    samples, firsts = np.zeros((len(t_ns), kept), np.complex64), range(0, stop, channel.chunk)
    for first in with_progress(firsts, len(firsts), "reading", job.progress):
        part = slice(first, min(first + channel.chunk, stop))
        spectra = channel.spectra(part, ranges_m[part])
        if kept < count:  # the gates about the centre: the same band, in coarser steps
            spectra = fft.fft(fft.ifft(spectra)[:, np.r_[: kept // 2, -(kept // 2) : 0]])
        samples[pulses[part]] = spectra
    if not samples.any():
        raise OnboardError("the file's signal is all zeros, so there is nothing to focus")
    wavenumbers = wavenumbers[0] + np.arange(kept) * (wavenumbers[1] - wavenumbers[0]) * count / kept
    antenna_m = aperture.filled_path_m(channel.antenna_m[:stop], pulses, centre_m)
    history = PhaseHistory(samples, wavenumbers, antenna_m, width_m)
    return aperture.SpotlightAperture(history, centre_m, t_ns, channel.polarisation, True, channel.tapered)


def _aperture_end(channel: CphdChannel, centre_m: np.ndarray, most: int, alert: Callable[[str], None]) -> int:
    """How many of the first vectors the method can take."""
    steps_ns, los_m = np.diff(channel.t_ns), channel.antenna_m - centre_m
    typical_ns = np.median(steps_ns)
    cosines = los_m @ los_m[0] / (np.linalg.norm(los_m, axis=1) * np.linalg.norm(los_m[0]))
    reasons = {
        "the vectors break off": steps_ns > max(aperture.LONGEST_GAP_S * 1e9, 10 * typical_ns),
        "the line of sight has turned by 40°": cosines[1:] < math.cos(aperture.WIDEST_TURN_RAD),
        "the aperture reaches the limit of its size": np.cumsum(steps_ns) >= most * typical_ns,
    }
    stops = {reason: int(holds.argmax()) + 1 for reason, holds in reasons.items() if holds.any()}
    if not stops:
        return len(channel.t_ns)
    reason = min(stops, key=stops.__getitem__)
    used_s = (channel.t_ns[stops[reason] - 1] - channel.t_ns[0]) / 1e9
    alert(f"only the first {used_s:.1f} s are used: then {reason}; --from picks another part")
    return stops[reason]
