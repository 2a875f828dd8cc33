"""A file of samples: where they lie in it, and that it is not something else."""

import io
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from onboard._errors import OnboardError
from onboard._io.sources.sample_format import Interleave, names_real, sample_type
from onboard._text.containers import HEAD_BYTES, NPY, WAV, container_of
from onboard._text.decoding import decode

_SAVE_RAW = "save its samples alone, as plain I/Q or SigMF"
_WAV_FORMATS = {(1, 8): "u8", (1, 16): "i16", (1, 32): "i32", (3, 32): "f32", (3, 64): "f64"}
_IF_REAL = "for real samples, give a format such as ri16"
_IF_SEVERAL = "for several receivers, list each in receivers_m"
_WAV_EXTENSIBLE, _WAV_UNSTATED_SIZES = 0xFFFE, (0, 0xFFFF_FFFF)
_TEXT_BYTES = 256


class HeldSamples(NamedTuple):
    """Samples `start` up to `stop` of a receiver's own count, which lie from `byte` on."""

    start: int
    stop: int
    byte: int


@dataclass
class SampleFile:
    """Where the samples lie, and what their container says of them.

    Attributes:
        stated_by: The container, for a message.
        receivers: How many it must hold. `interleave` is how it holds them, if the container fixes that.
        pulse_t_ns, pulse_bytes: Each stored pulse's time and place, if the container marks them.
        turns: Each stored pulse's number among the `sent` ones, if the container marks a loss.
        stretches: Of a continuous recording, if the container divides it.
        unplaced_loss: It says that samples are lost, but not how many to a sample.
    """

    path: Path
    start_byte: int
    end_byte: int
    format: str | None = None
    stated_by: str = "SigMF"
    radar: dict[str, Any] = field(default_factory=dict)
    start_ns: int | None = None
    samples: int | None = None
    pulse_t_ns: np.ndarray | None = None
    pulse_bytes: np.ndarray | None = None
    turns: np.ndarray | None = None
    sent: int | None = None
    stretches: list[HeldSamples] | None = None
    unplaced_loss: bool = False
    receivers: int = 1
    interleave: Interleave | None = None
    notes: list[str] = field(default_factory=list)


def read_at(file: Any, byte: int, size: int) -> bytes:
    file.seek(byte)
    content = file.read(size)
    if len(content) < size:
        raise OnboardError(f"{file.name} ends before its last pulse: it is cut short, so copy it again")
    return content


def refuse_container(path: Path) -> None:
    """For a file that nothing describes: name it if no description could make it readable."""
    with path.open("rb") as file:
        container = container_of(file.read(HEAD_BYTES))
    if container not in (None, WAV, NPY):
        look_inside(SampleFile(path, 0, path.stat().st_size), 0)


def look_inside(data: SampleFile, header_bytes: int, real: bool = False) -> None:
    """Narrow `data` to the samples of a WAV or .npy file, and refuse any other container, or text.

    Args:
        header_bytes: How far in the user says that the samples start. That is believed of a container
            which is not compressed, and `data` then keeps its start and its format.
        real: The user says that the samples are real, so that one channel is enough.
    """
    real = real or names_real(data.format)
    with data.path.open("rb") as file:
        file.seek(data.start_byte)
        container = container_of(head := file.read(HEAD_BYTES))
        if container and (container.compressed or not (header_bytes or container in (WAV, NPY))):
            raise OnboardError(f"{data.path} is {container.name}, not samples: {container.cure or _SAVE_RAW}")
        if container in (WAV, NPY):
            inside = SampleFile(data.path, data.start_byte, data.end_byte, receivers=data.receivers)
            inside.stated_by = "WAV" if container == WAV else ".npy"
            try:
                _read_wav(file, inside, real) if container == WAV else _read_npy(head, inside, real)
            except (ValueError, struct.error) as error:
                if header_bytes:
                    return
                raise OnboardError(
                    f"{data.path} is {container.name} that cannot be read ({error}): {_SAVE_RAW}"
                ) from None
            _narrow(data, inside, header_bytes)
        elif container:
            data.notes.append(
                f"{data.path.name} is {container.name}, and all after its first {header_bytes:,} bytes is "
                f"taken as samples: if that is not so, {_SAVE_RAW}"
            )
        file.seek(data.start_byte + header_bytes)
        if _is_text(file.read(_TEXT_BYTES)):
            raise OnboardError(
                f"{data.path} holds text where its samples should start: name the binary file of I/Q, or "
                "skip a header with file_header_bytes"
            )


def _narrow(data: SampleFile, inside: SampleFile, header_bytes: int) -> None:
    own_bytes, data.end_byte = inside.start_byte - data.start_byte, inside.end_byte
    if 0 < header_bytes < own_bytes:
        raise OnboardError(
            f"{data.path} is a {inside.stated_by} file whose header has {own_bytes} bytes, not "
            f"{header_bytes}: leave the header's size out"
        )
    if header_bytes:
        return
    if data.format and sample_type(data.path, data.format) != sample_type(data.path, str(inside.format)):
        raise OnboardError(f"{data.path} is a {inside.stated_by} file of {inside.format}, not {data.format}")
    data.start_byte, data.format, data.samples = inside.start_byte, inside.format, inside.samples
    data.stated_by, data.interleave = inside.stated_by, data.interleave or inside.interleave


def _is_text(content: bytes) -> bool:
    """Faint samples can all be printable bytes, or NULs, but then they are no words or numbers."""
    if len(content) < _TEXT_BYTES // 4 or (
        b"\0" in content and not content.startswith((b"\xff\xfe", b"\xfe\xff"))
    ):
        return False
    text = decode(content)
    return bool(re.fullmatch(r"[ -~\n\t°µ]{24,}.{0,2}", text) and re.search(r"[\d\w][\n,; ].*[\n,; ]", text))


def _read_wav(file: IO[bytes], data: SampleFile, real: bool) -> None:
    """The standard library's reader knows neither floats nor RF64, and SciPy's maps only a whole file."""
    at, long_size = data.start_byte + 12, 0
    while True:
        file.seek(at)
        name, size = struct.unpack("<4sI", file.read(8))
        if name == b"ds64":
            long_size = struct.unpack("<8xQ", file.read(16))[0]
        elif name == b"fmt ":
            kind, channels, bits = struct.unpack("<HH10xH", file.read(16))
            kind = struct.unpack("<8xH", file.read(10))[0] if kind == _WAV_EXTENSIBLE else kind
            if channels / data.receivers not in (2, 2 - real) or (kind, bits) not in _WAV_FORMATS:
                raise ValueError(
                    f"it needs I and Q as {2 * data.receivers} channels of 8, 16 or 32 bits, and has "
                    f"{channels} of {bits}; {_IF_REAL}; {_IF_SEVERAL}"
                )
            data.format = "rc"[channels // data.receivers - 1] + _WAV_FORMATS[kind, bits]
            data.interleave = "samples"
        elif name == b"data" and data.format:
            break
        elif not name.isascii() or not name.decode().isprintable():
            raise ValueError("its chunks are damaged")
        at += 8 + size + size % 2
    data.start_byte, size = at + 8, long_size if size in _WAV_UNSTATED_SIZES else size
    # A recorder that died has left no size, and one that passed 4 GiB has let it wrap.
    if size and data.end_byte - data.start_byte < size + 2**32:
        data.end_byte = min(data.end_byte, data.start_byte + size)


def _read_npy(head: bytes, data: SampleFile, real: bool) -> None:
    file = io.BytesIO(head)
    first_version = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    shape, by_columns, dtype = read(file)
    if real := real and dtype.kind != "c":
        shape = shape[:-1] if len(shape) > 2 and shape[-1] == 1 else shape
    elif dtype.kind != "c" and len(shape) > 1:
        if shape[-1] != 2:
            raise ValueError(
                f"its shape {shape} does not end with I and Q, and it is not complex; {_IF_REAL}"
            )
        shape = shape[:-1]
    elif dtype.kind != "c":
        by_columns = False
    if data.receivers > 1 and len(shape) > 1:
        if data.receivers not in shape[1:] or (len(shape) == 2) != (shape[1:] == (data.receivers,)):
            raise ValueError(f"its shape is {shape}, not (pulses, {data.receivers} receivers, samples)")
        data.interleave = "samples" if shape[-1] == data.receivers else "pulses"
        shape = shape[:-1] if data.interleave == "samples" else (shape[0], *shape[2:])
    if by_columns or len(shape) > 2 or dtype.kind not in "ciuf":
        raise ValueError(f"it needs numbers in C order, with a row for each pulse; {_IF_SEVERAL}")
    kind, bits = ("f", 4 * dtype.itemsize) if dtype.kind == "c" else (dtype.kind, 8 * dtype.itemsize)
    data.format = f"{'r' if real else 'c'}{kind}{bits}{'_be' if dtype.byteorder == '>' else ''}"
    data.start_byte, data.samples = data.start_byte + file.tell(), shape[1] if len(shape) == 2 else None
