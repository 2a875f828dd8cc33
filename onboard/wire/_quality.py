"""What each pixel of an image is made of, and how the key `quality` of `image` holds that."""

import numpy as np

from onboard.wire._messages import Image

# In memory, a pixel's quality is a uint16: the number of its looks, plus these bits.
MARK_SHIFT = 14
LOOKS = (1 << MARK_SHIFT) - 1
MARKS = {"gap": 1 << MARK_SHIFT, "coasting": 2 << MARK_SHIFT}


def to_runs(quality: np.ndarray) -> list[tuple[int, int, int]]:
    """(lines, pixels) of uint16 as runs of equal pixels, line after line: their count, looks and marks."""
    flat = quality.ravel()
    ends = [*((flat[1:] != flat[:-1]).nonzero()[0] + 1).tolist(), len(flat)]
    starts = [0, *ends[:-1]]
    runs = zip(starts, ends, flat[starts].tolist(), strict=True)
    return [(end - start, value & LOOKS, value >> MARK_SHIFT) for start, end, value in runs]


def runs_of(image: Image, looks: int) -> list[tuple[int, int, int]]:
    """If it states none that fit it, each pixel that was seen has `looks`, and all have the lines' flags."""
    if image.quality and sum(run[0] for run in image.quality) == image.array.size:
        return image.quality
    marks = sum(bit for flag, bit in MARKS.items() if flag in image.flags)
    return to_runs(np.where(np.isnan(image.array), marks, marks + looks).astype(np.uint16))
