"""The text that NVRTC compiles. It needs no CuPy, and includes no header."""

from importlib.resources import files

from onboard._kernels import tables

OPTIONS = ("--std=c++17",)


def source(name: str) -> str:
    """The constants of `tables`, then common.cuh, then `name`.cu."""
    lines = [
        f"constexpr int {key} = {value};" if isinstance(value, int) else f"constexpr float {key} = {value}f;"
        for key, value in vars(tables).items()
        if key.isupper() and isinstance(value, int | float)
    ]
    for file in ("common.cuh", f"{name}.cu"):
        lines += [f'#line 1 "{file}"', (files(__package__) / file).read_text("ascii")]
    return "\n".join(lines)
