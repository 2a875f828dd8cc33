"""Gathers a table on the disk as its rows come, and then writes it as .npz or SigMF."""

import csv
import hashlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from onboard._io.sources.sigmf import DATA, EXTENSION_VERSION, META
from onboard._io.vectors.tables import VectorRows
from onboard._version import __version__

_PIECE_BYTES = 1 << 20
_DATATYPES = {"complex64": "cf32_le", "float32": "rf32_le", "float64": "rf64_le"}


class SpooledTable:
    """It keeps no file open, so that a flight may have any number of them."""

    def __init__(self, path: Path, first: VectorRows) -> None:
        self.constants, self.rows, self._path = first.constants, 0, path
        self._type = np.dtype(
            [
                ("data", first.data.dtype, first.data.shape[1:]),
                *((name, values.dtype) for name, values in first.columns.items()),
            ]
        )
        self._names = list(first.columns)

    def takes(self, rows: VectorRows) -> bool:
        mine = self.constants
        return mine.keys() == rows.constants.keys() and all(
            np.array_equal(mine[key], value) for key, value in rows.constants.items()
        )

    def add(self, rows: VectorRows) -> None:
        records = np.empty(len(rows.data), self._type)
        for name, values in {"data": rows.data, **rows.columns}.items():
            records[name] = values
        with self._path.open("ab") as file:
            file.write(records.tobytes())
        self.rows += len(records)

    def write_npz(self, stem: str, **more: Any) -> None:
        """A constant that is a map becomes JSON, so that nothing needs pickle."""
        with zipfile.ZipFile(f"{stem}.npz", "w") as archive:
            for name in ("data", *self._names):
                field = self._type[name]
                header = {"descr": field.base.str, "fortran_order": False, "shape": (self.rows, *field.shape)}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(member, header)
                    for piece in self._pieces():
                        member.write(piece[name].tobytes())
            for name, value in (self.constants | more).items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, json.dumps(value) if isinstance(value, dict) else value)

    def write_sigmf(self, stem: str, **more: Any) -> None:
        """The columns go into a CSV file. Raw samples that 16 bits can hold are written as such."""
        constants, digest, field = self.constants | more, hashlib.sha512(), self._type["data"]
        short = constants["stage"] == "intake" and all(_fits_16_bits(each["data"]) for each in self._pieces())
        first_ns = None
        with Path(stem + DATA).open("wb") as data, Path(f"{stem}.csv").open("w", newline="") as text:
            table = csv.writer(text, lineterminator="\n")
            table.writerow(self._names)
            for piece in self._pieces():
                samples = np.ascontiguousarray(piece["data"])
                content = (samples.view("f4").astype("<i2") if short else samples).tobytes()
                data.write(content)
                digest.update(content)
                table.writerows(piece[self._names].tolist())
                first_ns = first_ns or ("t_ns" in self._names and int(piece["t_ns"][0]))
        capture = {
            "core:sample_start": 0,
            "core:frequency": constants.pop("carrier_hz", None),
            "core:datetime": f"{np.datetime64(first_ns, 'ns')}Z" if first_ns else None,
        }
        common = {
            "core:version": "1.2.0",
            "core:datatype": "ci16_le" if short else _DATATYPES[field.base.name],
            "core:sample_rate": constants.pop("sample_rate_hz", None),
            "core:sha512": digest.hexdigest(),
            "core:recorder": f"onboard {__version__}",
            "core:extensions": [{"name": "onboard", "version": EXTENSION_VERSION, "optional": True}],
            "onboard:row_samples": field.shape[0],
            "onboard:columns": Path(f"{stem}.csv").name,
        } | {f"onboard:{name}": value for name, value in constants.items()}
        common, capture = ({k: v for k, v in each.items() if v is not None} for each in (common, capture))
        metadata = {"global": common, "captures": [capture], "annotations": []}
        Path(stem + META).write_text(json.dumps(metadata, indent=2, default=np.ndarray.tolist) + "\n")

    def remove(self) -> None:
        self._path.unlink()

    def _pieces(self) -> Iterator[np.ndarray]:
        with self._path.open("rb") as file:
            while content := file.read(self._type.itemsize * max(_PIECE_BYTES // self._type.itemsize, 1)):
                yield np.frombuffer(content, self._type)


def _fits_16_bits(samples: np.ndarray) -> bool:
    parts = np.ascontiguousarray(samples).view("f4")
    return bool((parts == parts.round().clip(-(2**15), 2**15 - 1)).all())
