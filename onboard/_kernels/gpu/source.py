"""The text that NVRTC compiles. It needs no CuPy, and none of CUDA's headers."""

import re
from importlib import import_module
from importlib.resources import files

# The hardware's own division and square root are good to two units in the last place.
OPTIONS = ("--std=c++17", "--prec-div=false", "--prec-sqrt=false")


def source(operation: str) -> str:
    """The constants of an operation's package, then its gpu.cu with the files that it includes."""
    constants = [
        f"#define {key} ({value}{'f' if isinstance(value, float) else ''})\n"
        for key, value in vars(import_module(f"onboard._kernels.{operation}")).items()
        if key.isupper() and isinstance(value, int | float)
    ]
    return "".join(constants) + _expanded(f"{operation}/gpu.cu")


def kernel_names(code: str) -> list[str]:
    return re.findall(r"__global__ void (?:__launch_bounds__\(.*?\) )?(\w+)\(", code)


def _expanded(file: str) -> str:
    lines = [f'#line 1 "{file}"']
    for number, line in enumerate((files("onboard._kernels") / file).read_text("ascii").splitlines(), 1):
        if included := re.fullmatch(r'#include "(.+)"', line):
            lines += [_expanded(f"gpu/{included[1]}"), f'#line {number + 1} "{file}"']
        else:
            lines.append(line)
    return "\n".join(lines)
