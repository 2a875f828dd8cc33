"""Writes generated.cuh, which has the records and the radiometry in CUDA.

After a change to either, run `python -m onboard._kernels.focus.cuda_header`. A test fails until then.
"""

import ast
import re
from pathlib import Path

import numpy as np

from onboard._kernels.focus import GPU_PULSE, PULSE_SET, TILE, BackprojectionParameters

HEADER = Path(__file__).with_name("generated.cuh")
_TYPES = {"float64": "double", "float32": "float", "int32": "int", "int64": "long long"}
_NAMES = {
    "_sin_pi": "sinpif",
    "absolute": "fabsf",
    "fma": "multiply_add",
    "max": "fmaxf",
    "maximum": "fmaxf",
    "minimum": "fminf",
    "nan": "__int_as_float(0x7fc00000)",
    "pi": "PI",
    "sqrt": "sqrtf",
}


def header() -> str:
    parameters = np.dtype([(name, "f8") for name in BackprojectionParameters._fields])
    records = {
        "Pulse": GPU_PULSE,
        "Tile": TILE,
        "PulseSet": PULSE_SET,
        "BackprojectionParameters": parameters,
    }
    radiometry = ast.parse(HEADER.with_name("radiometry.py").read_text("utf-8")).body
    parts = [
        "// Written by cuda_header.py from __init__.py and radiometry.py, which explain it. Do not edit.",
        *(_struct(name, record) for name, record in records.items()),
        *(
            _function(each)
            for each in radiometry
            if isinstance(each, ast.FunctionDef) and each.name[0] != "_"
        ),
    ]
    return "\n".join(parts) + "\n"


def _struct(name: str, record: np.dtype) -> str:
    lines = [f"struct {name} {{"]
    for field in record.names or ():
        lengths = "".join(f"[{length}]" for length in record[field].shape)
        lines.append(f"    {_TYPES[record[field].base.name]} {field}{lengths};")
    return "\n".join([*lines, f"}};\nstatic_assert(sizeof({name}) == {record.itemsize});"])


def _function(function: ast.FunctionDef) -> str:
    parameters = ", ".join(f"float {each.arg}" for each in function.args.args)
    lines = [f"__device__ inline float {function.name}({parameters}) {{"]
    for statement in function.body[bool(ast.get_docstring(function)) :]:
        code = re.sub(r"\d\.\d+", r"\g<0>f", ast.unparse(statement))
        code = re.sub(r"\w+", lambda word: _NAMES.get(word[0], word[0]), code)
        lines.append(f"    {code};" if isinstance(statement, ast.Return) else f"    const float {code};")
    return "\n".join([*lines, "}"])


if __name__ == "__main__":
    HEADER.write_text(header(), "ascii")
