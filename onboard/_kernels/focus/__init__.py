"""Multi-look back-projection onto the tiles of a strip. Vectors are ECEF.

Pulses are upsampled four times in range, and read with linear interpolation. Phase and migration come
from the true range between the antenna and each pixel. A tile's aperture is cut into looks + 1
sub-apertures, and look k is made of sub-apertures k and k + 1, so each is summed once for the two looks
that share it. The result is the same for any number of threads. radiometry.py scales the looks to σ⁰.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from onboard._kernels.memory import DeviceArray

UPSAMPLE, UPSAMPLE_TAPS = 4, 12
CENTROIDS = 65
# A tile passes from one Doppler band to the next over this many pulses. The two bands give a point
# beside the tile different gains, and a sudden change would spread that point along the track.
FADE_PULSES = 4

FAINTEST_PULSE = 0.3  # a pulse is divided by its weight, or by this if that is less
# A look counts only with these shares of its pulses and of a full beam, and fully from the last on.
LEAST_PRESENT, LEAST_LIT, WELL_LIT = 0.6, 0.01, 0.1
# Ground is lit up to this x of the one-way elevation amplitude sinc(x), where its echo is 20 dB down. Further
# out, correcting the pattern would publish raised noise as σ⁰.
FURTHEST_OFF_BORESIGHT = 0.738
STEEPEST = 0.1  # the tangent of the least incidence that is imaged: at nadir, range resolves nothing
LEAST_OUTWARD = -0.02  # the boresight's part toward the side looked at: with less, the other side is brighter

# The float32 planes of a tile's state, each with an entry for every pixel.
SUM_POWER, SUM_WEIGHT = 0, 1  # the weighted sum of the looks' power, and the sum of their weights
MIDDLE_RE, MIDDLE_IM = 2, 3  # the middle look
OPEN_RE, OPEN_IM = 4, 5  # the look that is half made: its sum,
OPEN_GAIN = 6  # the power that a σ⁰ of one would give it,
OPEN_LIT, OPEN_PRESENT = 7, 8  # and its shares of a full beam and of its pulses
HEIGHT_M = 9  # above the tile's plane
PLANES = 10


def _pulse_record(real: str) -> list[tuple[Any, ...]]:
    return [
        ("along_track_m", "f8"),  # the distance flown
        ("position_m", "f8", 3),
        ("slot", "i4"),  # of its samples, in the ring
        ("weight", real),
        ("spacing_m", real),  # the length of the path that it stands for
        ("first_sample", real),  # the first and last upsampled samples that hold a whole echo
        ("last_sample", real),
        ("heading", real, 3),  # the unit velocity
        ("antenna_axis", real, 3),  # the antenna's long axis
        ("boresight", real, 3),
        ("elevation_axis", real, 3),  # the direction in which the look angle grows at the boresight
        ("centroid", real, CENTROIDS),  # the cosine between heading and beam centre, evenly over the swath
    ]


PULSE = np.dtype(
    [*_pulse_record("f8"), ("t_ns", "i8"), ("last_pulse_ns", "i8"), ("sent_ns", "i8")], align=True
)
GPU_PULSE = np.dtype(_pulse_record("f4"), align=True)  # float64 is slow on a GPU
TILE = np.dtype(
    [
        ("centre_m", "f8", 3),
        ("pixel_step_m", "f8", 3),  # toward the side looked at
        ("line_step_m", "f8", 3),
        ("up", "f8", 3),
        ("start_m", "f8"),  # the along-track distance at which its aperture starts
        ("subaperture_m", "f8"),
        ("summed", "i4"),  # how many sub-apertures are in its state,
        ("ready", "i4"),  # and how many have all their pulses
        ("slot", "i4"),  # of its state, in the pool
        ("row", "i4"),  # its place among the strip's tiles
        ("column", "i4"),
    ],
    align=True,
)


class BackprojectionParameters(NamedTuple):
    """The constants of synthesis for one radar. All are floats."""

    near_m: float
    samples_per_m: float  # after upsampling
    turns_per_m: float  # 2/λ
    window_mean: float  # a look's window is mean ± swing·cos(π·share of the sub-aperture)
    window_swing: float
    looks: float
    band_step: float  # between Doppler bands, in the cosine of the angle from the heading; 0 without a bank
    pattern_per_sine: float  # entries of the pattern table for each unit of sine off the beam's centre
    elevation_scale: float  # the one-way elevation amplitude is sinc(scale·sine)
    gain: float  # K·A·λ/2, as in radiometry.py


class UpsampledEchoes(Protocol):
    ring: DeviceArray  # (slots, bands, gates × UPSAMPLE)

    def put(self, data: DeviceArray, slot: int) -> None:
        """Store `data` (pulses × bands, gates) from `slot` on, around the ring.

        Sample UPSAMPLE·g + p is Σ taps[j, p]·data[g + j + 1 − UPSAMPLE_TAPS/2], with zeros off the ends.
        """


class LookIntegrator(Protocol):
    """Holds each tile's state in a slot while its looks are being made."""

    def reserve(self, slots: int) -> None:
        """Enlarge the pool, keeping what it holds."""

    def set_heights(self, slots: np.ndarray, heights_m: np.ndarray) -> None:
        """Set the heights (tiles, pixels) of the pixels above their tiles' planes."""

    def focus(self, echoes: Any, pulses: np.ndarray, tiles: np.ndarray) -> None:
        """Add the sub-apertures from `summed` up to `ready` to each tile's looks. The first clears its slot.

        Args:
            echoes: This back end's `EchoRing`.
            pulses: `PULSE` records, in order of distance flown.
            tiles: `TILE` records.
        """

    def power(self, slots: np.ndarray, looks: np.ndarray | None = None) -> np.ndarray:
        """The mean of the looks, (tiles, pixels) float32 on the host; NaN where there were none.

        `looks`, a uint16 array of that shape, is given the sum of their weights, rounded up.
        """

    def middle_look(self, slots: np.ndarray) -> np.ndarray:
        """(tiles, pixels) complex64 on the host; NaN where it was not made."""


class FocusKernels(Protocol):
    def EchoRing(self, slots: int, bands: int, gates: int, taps: np.ndarray) -> UpsampledEchoes:
        """A ring of `slots` pulses, each of `bands`, upsampled by `taps` (UPSAMPLE_TAPS, UPSAMPLE)."""

    def TilePool(
        self,
        lines: int,
        pixels: int,
        parameters: BackprojectionParameters,
        pattern: np.ndarray,
        threads: int = 1,
    ) -> LookIntegrator:
        """An empty pool of tiles of `lines` × `pixels`.

        `pattern` is the two-way azimuth power pattern, from the beam's centre outward. It ends with zeros.
        """


if TYPE_CHECKING:  # mypy checks both bodies against the protocol
    from onboard._kernels.focus import cpu, gpu

    _bodies: list[FocusKernels] = [cpu, gpu]
