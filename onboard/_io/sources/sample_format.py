"""How a file stores its samples, and their conversion to the wire's."""

import re
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from onboard._errors import OnboardError
from onboard.wire._messages import by_pulse

# "iiqq" is two samples at a time, as a TI DCA1000 writes the two lanes of an xWR16xx or xWR68xx.
IqOrder = Literal["iq", "qi", "iiqq", "qqii"]
# What the receivers take turns by: a whole pulse of each, or one sample of each.
Interleave = Literal["pulses", "samples"]
_UHD_NAMES = {"fc64": "cf64", "fc32": "cf32", "sc16": "ci16", "sc8": "ci8"}


class SampleType(NamedTuple):
    dtype: np.dtype  # of each part
    parts: int  # 2 for I and Q, or 1 for a real sample
    receivers: int = 1
    interleave: Interleave = "samples"

    @property
    def size(self) -> int:
        """In bytes, of one sample in every receiver."""
        return self.receivers * self.parts * self.dtype.itemsize

    def to_wire(self, content: bytes, samples: int, order: IqOrder = "iq") -> np.ndarray:
        """As `Pulses.array`, of int16 where that holds the values and otherwise of float32."""
        dtype, array = self.dtype, np.frombuffer(content, self.dtype)
        if len(order) == 4:
            array = array.reshape(-1, 2, 2).mT
        if self.interleave == "samples":
            array = array.reshape(-1, samples, self.receivers, self.parts).transpose(2, 0, 1, 3)
        else:
            array = array.reshape(-1, self.receivers, samples, self.parts).swapaxes(0, 1)
        array = by_pulse(array)[..., :: 1 if order[0] == "i" else -1]
        if dtype.kind == "u":
            return (array - np.iinfo(dtype).max / 2).astype(np.float32, order="C")
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ascontiguousarray(array, "i2" if dtype.kind == "i" and dtype.itemsize <= 2 else "f4")


def sample_type(path: Path, name: str) -> SampleType:
    """For a SigMF name such as ci16_le or rf32, or UHD's. Little-endian unless it says _be."""
    word = name.strip().lower()
    match = re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?", _UHD_NAMES.get(word, word))
    if not match:
        raise OnboardError(
            f"{path}: the format {name!r} is not known: give ci8, ci16, ci32, cu8, cu16, cu32, cf32 or cf64, "
            "with r in place of c if the samples are real, and with _be if they are big-endian"
        )
    dtype = np.dtype(f"{'>' if match[3] == '_be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")
    return SampleType(dtype, 2 if match[1] == "c" else 1)


def names_real(name: str | None) -> bool:
    return (name or "").strip().lower().startswith("r")
