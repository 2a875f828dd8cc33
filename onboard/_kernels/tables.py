"""The layout of the tables that the pre-filter and synthesis hand to their kernels, on any back end."""

from typing import NamedTuple

from onboard._kernels.decimate import DECIMATION_TAPS as DECIMATION_TAPS

UPSAMPLE, UPSAMPLE_TAPS = 4, 12
# A tile passes from one band of a bank to the next over this many rows. The two bands give a point
# beside the tile different gains, and a sudden change would spread that point along the track.
FADE_ROWS = 4

# Columns of `rows`, float64: one entry for each row of echoes, in order of distance flown.
# Vectors are ECEF, and take three columns.
ROW_ODOMETER_M = 0
ROW_SPACING_M = 1  # the stretch of the path that the row stands for
ROW_WEIGHT = 2
ROW_SLOT = 3  # where its samples are
ROW_NEAREST, ROW_FURTHEST = 4, 5  # the span of sound samples, inclusive
ROW_POSITION_M = 6
ROW_HEADING = 9  # unit velocity
ROW_AXIS = 12  # the antenna's long axis
ROW_BORESIGHT, ROW_RISE = 15, 18  # in the elevation plane
ROW_CENTROID = 21  # the cosine between heading and beam centre, at ranges evenly spread over the swath
CENTROIDS = 65
ROW_COLUMNS = ROW_CENTROID + CENTROIDS

# Columns of `tiles`, float64: one entry for each patch of the grid that has work to do.
# Its aperture is cut into looks + 1 segments; look k is made of segments k and k + 1.
TILE_CENTRE_M = 0
TILE_PIXEL_M, TILE_LINE_M = 3, 6  # the step from one node to the next
TILE_UP = 9
TILE_START_M, TILE_SEGMENT_M = 12, 13  # on the odometer
TILE_DONE, TILE_READY = 14, 15  # counts of segments: do those in between
TILE_SLOT = 16  # where its state is
TILE_COLUMNS = 17

# Planes of a tile's state, float32, with an entry for each node.
NODE_POWER, NODE_LOOKS = 0, 1  # the weighted sum of the looks' power, and of their weights
NODE_MIDDLE_RE, NODE_MIDDLE_IM = 2, 3  # the middle look
NODE_OPEN_RE, NODE_OPEN_IM = 4, 5  # the look that is half made: its sum,
NODE_OPEN_GAIN = 6  # the power that a σ⁰ of one would give it,
NODE_OPEN_LIT, NODE_OPEN_PRESENT = 7, 8  # and its shares of a full beam and of its pulses
NODE_HEIGHT_M = 9  # above the tile's plane
NODE_PLANES = 10

FAINTEST_ROW = 0.3  # a row is divided by its weight, or by this if that is less
# A look counts only with this share of its pulses and of a full beam, and fully from the last on.
LEAST_PRESENT, LEAST_LIT, WELL_LIT = 0.6, 0.01, 0.1
LEAST_ELEVATION_AMPLITUDE = 0.03  # two-way: near a null, correcting the pattern would only raise noise


class Optics(NamedTuple):
    """The constants of synthesis for one radar. All are floats."""

    near_m: float
    samples_per_m: float  # after upsampling
    turns_per_m: float  # 2/λ
    window_mean: float  # a look's weight is mean ± swing·cos(π·share of the segment)
    window_swing: float
    looks: float
    band_step: float  # between bands, in the cosine of the angle from the heading; 0 without a bank
    pattern_per_sine: float  # entries of the pattern table for each unit of sine off the beam's centre
    elevation_scale: float  # the one-way elevation amplitude is sinc(scale·sine)
    gain: float  # a look's power, for a σ⁰ of one, is gain·(∫ w²·pattern ds)·elevation/(R³·obliquity)
