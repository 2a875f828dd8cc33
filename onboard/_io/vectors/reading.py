"""Reads a table piece by piece: one of ours, edited or not, or a device's own, which may hold only `data`."""

import csv
import json
import re
import shutil
import tempfile
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from onboard._errors import OnboardError
from onboard._io.sources.sigmf import DATA, META
from onboard._io.vectors.tables import VectorRows
from onboard._text.decoding import read_text

_COLUMNS: dict[str, Any] = dict.fromkeys(
    ("t_ns", "bin", "line", "receiver", "first_whole_gate", "stop_whole_gate"), np.int64
)
_COLUMNS |= {"channel": str, "weight": float, "delay_s": float, "attenuation_db": float}
_CONSTANTS = (
    "stage",
    "carrier_hz",
    "sample_rate_hz",
    "range_m",
    "sample_s",
    "rx_delay_s",
    "from_ns",
    "to_ns",
    "settings",
    "strip",
    "crs",
    "transform",
)
_PIECE_SAMPLES = 1 << 17
_DAMAGE = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    EOFError,
    OverflowError,
    RecursionError,
    NotImplementedError,
    zipfile.BadZipFile,
    zlib.error,
    csv.Error,
)


@contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """Turns whatever a malformed file raises into one line."""
    try:
        yield
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise OnboardError(
            f"cannot read {path}: {cause}; docs/test-a-device.md describes these files"
        ) from None


class VectorFile(ABC):
    """`constants` has those that the file gives. `width` is a row's length, or None if it does not say."""

    path: Path
    constants: dict[str, Any]
    width: int | None

    @abstractmethod
    def _pieces(self, width: int, stack: ExitStack) -> Iterator[tuple[np.ndarray, dict[str, Any]]]: ...

    def rows(self, width: int) -> Iterator[VectorRows]:
        """A last axis of two is I and Q. Columns may go on beyond the last row of `data`."""
        with blamed_on(self.path), ExitStack() as stack:
            for data, given in self._pieces(width, stack):
                if data.dtype.kind not in "iufc":
                    raise TypeError(f"data holds {data.dtype}, and not numbers")
                if data.ndim == 3:
                    data = np.ascontiguousarray(data, np.float32).view(np.complex64)[..., 0]
                columns = {name: np.asarray(values).astype(_COLUMNS[name]) for name, values in given.items()}
                for name in (name for name, values in columns.items() if values.shape != (len(data),)):
                    raise ValueError(f"{name} does not have one value for each row of data")
                yield VectorRows(data, columns, self.constants)


def open_vectors(path: Path) -> VectorFile | None:
    """None if it is something else, such as SigMF that `replay` takes."""
    if not path.exists() and Path(f"{path}{META}").exists():
        path = Path(f"{path}{META}")
    if not path.is_file():
        return None
    with blamed_on(path):
        if path.suffix.lower() in (".npz", ".npy"):
            return _NumpyFile(path)
        if path.suffix.lower() in (META, DATA) and not path.with_suffix(".toml").exists():
            metadata = json.loads(read_text(path.with_suffix(META)))
            captures = metadata.get("captures") or [{}]
            return None if "onboard:pulses" in captures[0] else _SigmfFile(path, metadata["global"], captures)
    return None


class _NpyStream:
    """Gives an array's rows in order. `shape` lacks a first axis of one receiver."""

    def __init__(self, file: IO[bytes]) -> None:
        first = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        self.shape, self._by_columns, self._dtype = read_header(file)
        if self._dtype.hasobject:
            raise TypeError("an array holds Python objects")
        if len(self.shape) == (3 if self._dtype.kind == "c" else 4) and self.shape[0] == 1:
            self.shape = self.shape[1:]
        self._file, self._taken = file, 0
        self._mapped: np.ndarray | None = None

    def take(self, rows: int) -> np.ndarray:
        """So many more rows, or as many as are left. A single value is repeated."""
        if not self.shape or (self._by_columns and len(self.shape) > 1):
            if self._mapped is None:
                with tempfile.TemporaryFile() as copy:
                    shutil.copyfileobj(self._file, copy)
                    copy.flush()
                    self._mapped = np.memmap(copy, self._dtype, "r", shape=self.shape or 1, order="F")
            self._taken += rows
            whole = self._mapped
            return np.array(whole[self._taken - rows : self._taken]) if self.shape else whole.repeat(rows)
        rows = min(rows, self.shape[0] - self._taken)
        self._taken += rows
        content = self._file.read(rows * int(np.prod(self.shape[1:])) * self._dtype.itemsize)
        return np.frombuffer(content, self._dtype).reshape(rows, *self.shape[1:])


class _NumpyFile(VectorFile):
    """An .npz, whose `data` may have another name if it is the only matrix, or a bare .npy."""

    def __init__(self, path: Path) -> None:
        self.path, self.constants = path, {}
        with ExitStack() as stack:
            arrays = self._open(stack)
            matrices = [name for name, array in arrays.items() if len(array.shape) > 1]
            self._data = matrices[0] if len(matrices) == 1 and "data" not in arrays else "data"
            shape = arrays[self._data].shape
            if len(shape) < 2 or not shape[1] or shape[2:] not in ((), (2,)):
                raise ValueError(f"data has the shape {shape}, not (pulses, gates) or (pulses, gates, 2)")
            self.width = shape[1]
            for name in (name for name in _CONSTANTS if name in arrays):
                values = arrays[name].take(arrays[name].shape[0] if arrays[name].shape else 1).ravel()
                values = (values.astype(str) if values.dtype.kind == "S" else values).tolist()
                self.constants[name] = values if name in ("range_m", "sample_s", "transform") else values[0]

    def _open(self, stack: ExitStack) -> dict[str, _NpyStream]:
        if self.path.suffix.lower() == ".npy":
            return {"data": _NpyStream(stack.enter_context(self.path.open("rb")))}
        archive = stack.enter_context(zipfile.ZipFile(self.path))
        arrays = {}
        for name in archive.namelist():
            try:
                arrays[name.removesuffix(".npy")] = _NpyStream(stack.enter_context(archive.open(name)))
            except TypeError:  # the user's own notes may be objects, which are never unpickled
                if name.removesuffix(".npy") in ("data", *_COLUMNS, *_CONSTANTS):
                    raise
        return arrays

    def _pieces(self, width: int, stack: ExitStack) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        arrays = self._open(stack)
        while len(data := arrays[self._data].take(max(_PIECE_SAMPLES // width, 1))):
            yield data, {name: arrays[name].take(len(data)) for name in _COLUMNS if name in arrays}


class _SigmfFile(VectorFile):
    """Rows follow each other. Their length is stated, or is that of the captures if there are several."""

    def __init__(self, path: Path, common: dict[str, Any], captures: list[dict[str, Any]]) -> None:
        self.path, self._data = path, path.with_suffix(DATA)
        if dataset := common.get("core:dataset"):
            self._data = path.with_name(Path(dataset).name)
        form = re.fullmatch(r"([cr])(i8|i16|i32|f32|f64)(?:_([lb])e)?", common["core:datatype"])
        if not form or common.get("core:num_channels", 1) != 1:
            raise ValueError("it must hold one channel of signed integers or floats")
        self._dtype = np.dtype(f"{'>' if form[3] == 'b' else '<'}{form[2][0]}{int(form[2][1:]) // 8}")
        self._parts = (2,) if form[1] == "c" else ()
        self._columns = path.with_name(Path(name).name) if (name := common.get("onboard:columns")) else None
        lengths = set(np.diff([capture.get("core:sample_start", 0) for capture in captures]).tolist())
        self.width = common.get("onboard:row_samples", lengths.pop() if len(lengths) == 1 else None)
        if self.width is not None and not (isinstance(self.width, int) and self.width > 0):
            raise ValueError(f"a row cannot have {self.width!r} samples")
        given = {name: common.get(f"onboard:{name}") for name in _CONSTANTS}
        given |= {
            "carrier_hz": captures[0].get("core:frequency") or None,
            "sample_rate_hz": common.get("core:sample_rate"),
        }
        self.constants = {name: value for name, value in given.items() if value is not None}

    def _pieces(self, width: int, stack: ExitStack) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        row_bytes = width * self._dtype.itemsize * (2 if self._parts else 1)
        if self._data.stat().st_size % row_bytes:
            raise ValueError(
                f"its samples do not make whole rows of {width}, "
                "so check onboard:row_samples and core:datatype"
            )
        file = stack.enter_context(self._data.open("rb"))
        lines = (
            stack.enter_context(self._columns.open(newline="", encoding="utf-8-sig")) if self._columns else ()
        )
        table = csv.DictReader(lines, skipinitialspace=True)
        names = [name for name in table.fieldnames or () if name in _COLUMNS]
        while content := file.read(row_bytes * max(_PIECE_SAMPLES // width, 1)):
            data = np.frombuffer(content, self._dtype).reshape(-1, width, *self._parts)
            records = list(islice(table, len(data)))
            yield data, {name: [record[name] for record in records] for name in names}
