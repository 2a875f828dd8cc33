"""Multi-look back-projection onto the tiles of a strip. Vectors are ECEF.

Pulses are upsampled four times in range, and read with linear interpolation. Phase and migration come
from the true range between the antenna and each pixel. A tile's aperture is cut into looks + 1
sub-apertures, and look k is made of sub-apertures k and k + 1, so each is summed once for the two looks
that share it. Where a look has many pulses, factorisation.py first merges them into a few virtual ones for
each small group of tiles. radiometry.py scales the looks to σ⁰. Threads do not change the result.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from onboard._kernels.memory import DeviceArray
from onboard._kernels.pending import Pending

UPSAMPLE, UPSAMPLE_TAPS = 4, 12
MERGE_TAPS = 8  # how many virtual pulses each pulse adds to
TAP_PHASES = 1024  # the tables that merge pulses have a row for each such part of a step
ILLUMINATION_STEPS = 6  # in the integral of the beam's pattern over a sub-aperture

FAINTEST_PULSE = 0.3  # a pulse is divided by its weight, or by this if that is less
# A look counts only with these shares of its pulses and of a full beam, and fully from the last on.
LEAST_PRESENT, LEAST_LIT, WELL_LIT = 0.6, 0.01, 0.1
# Ground is lit up to this x of the one-way elevation amplitude sinc(x), where its echo is 20 dB down. Further
# out, correcting the pattern would publish raised noise as σ⁰.
FURTHEST_OFF_BORESIGHT = 0.738
STEEPEST = 0.1  # the tangent of the least incidence that is imaged: at nadir, range resolves nothing
LEAST_OUTWARD = -0.02  # the boresight's part toward the side looked at: with less, the other side is brighter

# The float32 planes of a tile's state, each with an entry for every pixel.
# The first two have the weighted sum of the looks' power and the sum of their weights, or else the two
# parts of a complex image's only look.
SUM_POWER, SUM_WEIGHT = 0, 1
HEIGHT_M = 2  # above the tile's plane
PLANES = 3

# The rows of a float64 table that has a column for each pulse, real or virtual.
ALONG_TRACK_M, X_M, Y_M, Z_M = 0, 1, 2, 3
NEAR_M = 4  # the range of its first sample. A point's phase is as if that were the radar's own first gate
GAIN_M = 5  # its weight in a sum, before the window
SLOT = 6  # of its samples, among those of its set
PRESENT_M = 7  # the running sum of `radiometry.present_m`, for real pulses
FIELDS = 8


def _pulse_record(real: str) -> list[tuple[Any, ...]]:
    return [
        ("along_track_m", "f8"),  # the distance flown
        ("position_m", "f8", 3),
        ("slot", "i4"),  # of its samples, in the ring
        ("weight", real),
        ("spacing_m", real),  # the length of the path that it stands for
        ("first_sample", real),  # the first and last upsampled samples that hold a whole echo
        ("last_sample", real),
        ("heading", real, 3),  # the step for each metre of `along_track_m`
        ("antenna_axis", real, 3),  # the antenna's long axis
        ("boresight", real, 3),
        ("elevation_axis", real, 3),  # the direction in which the look angle grows at the boresight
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
        ("relief_m", "f8"),  # the furthest that a pixel lies from its plane
        ("summed", "i4"),  # how many looks are in its state,
        ("ready", "i4"),  # and how many are to be
        ("source", "i4"),  # the `PULSE_SET` that it is summed from
        ("slot", "i4"),  # of its state, in the pool
        ("row", "i4"),  # its place among the strip's tiles
        ("column", "i4"),
    ],
    align=True,
)

# Consecutive pulses of the table. The first set is the real pulses, and each other is merged from its parent.
PULSE_SET = np.dtype(
    [
        ("centre_m", "f8", 3),  # the point that its pulses follow,
        ("lead_m", "f8"),  # and how much nearer than that their first gate is
        ("spacing_m", "f8"),  # between virtual pulses; 0 for the real ones
        ("offset", "i8"),  # of its samples, in gates from the start of its tree's
        ("first", "i4"),
        ("count", "i4"),
        ("gates", "i4"),
        ("stride", "i4"),  # the gates that are set aside for each pulse
        ("parent", "i4"),
        ("height", "i4"),  # how many levels lie below it: tiles read the sets that have none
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
    is_complex: float  # 1 to keep one look's amplitude, and 0 for the mean of the looks' power
    fewest_pulses: float  # the virtual pulses that a look must have; 0 to sum the real ones
    band_edge: float  # half of the pulse's band, in cycles for each gate
    squint_tangent: float  # a hint, for speed alone: the usual squint on the ground
    pattern_per_sine: float  # entries of the pattern table for each unit of sine off the beam's centre
    elevation_scale: float  # the one-way elevation amplitude is sinc(scale·sine)
    gain: float  # K·A·λ/2, as in radiometry.py


class TileValues(NamedTuple):
    """The first planes of some tiles, on the host: tile n's pixel k is `planes[slots[n], :, places[k]]`."""

    planes: np.ndarray
    slots: np.ndarray
    places: np.ndarray

    def pairs(self) -> np.ndarray:
        """(tiles, pixels) complex64, of the first plane and the second."""
        planes = self.planes[self.slots, :2][..., self.places]
        return planes[:, 0] + 1j * planes[:, 1]

    def power(self) -> np.ndarray:
        """(tiles, pixels): the mean of the looks, or NaN where there were none."""
        pairs = self.pairs()
        with np.errstate(invalid="ignore"):
            return pairs.real / pairs.imag


class Echoes(Protocol):
    def put(self, data: DeviceArray, slot: int) -> None:
        """Store `data` (pulses, gates) from `slot` on, around the ring."""

    def samples(self) -> np.ndarray:
        """(slots, samples) complex64 on the host, for checks."""


class LookIntegrator(Protocol):
    """Holds each tile's state in a slot while its looks are being made."""

    def reserve(self, slots: int) -> None:
        """Enlarge the pool, keeping what it holds."""

    def set_heights(self, slots: np.ndarray, heights_m: np.ndarray) -> None:
        """Set the heights (tiles, pixels) of the pixels above their tiles' planes."""

    def focus(self, echoes: Any, pulses: np.ndarray, tiles: np.ndarray) -> None:
        """Add the looks from `summed` up to `ready` to each tile. The first clears its slot.

        Args:
            echoes: This back end's `EchoRing`, upsampled if `fewest_pulses` is 0 and otherwise not.
            pulses: `PULSE` records, in order of distance flown.
            tiles: `TILE` records.
        """

    def read(self, slots: np.ndarray) -> Pending[TileValues]:
        """Start to bring some tiles to the host. The result holds until the pool is next used."""


class FocusKernels(Protocol):
    def EchoRing(self, slots: int, gates: int, taps: np.ndarray | None) -> Echoes:
        """A ring of `slots` pulses. With `taps` (UPSAMPLE_TAPS, UPSAMPLE), they are stored upsampled.

        Sample UPSAMPLE·g + p is then Σ taps[j, p]·data[g + j + 1 − UPSAMPLE_TAPS/2], with zeros off the ends.
        """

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


def stride_of(gates: Any) -> Any:
    """The gates to set aside for a pulse: whole vectors, and rows that start in different cache sets."""
    return gates + (8 - gates) % 16


if TYPE_CHECKING:  # mypy checks both bodies against the protocol
    from onboard._kernels.focus import cpu, gpu

    _bodies: list[FocusKernels] = [cpu, gpu]
