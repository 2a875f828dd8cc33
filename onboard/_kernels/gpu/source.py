"""The text that NVRTC compiles. It needs no CuPy, and includes no header."""

from importlib.resources import files

from onboard._kernels import peaks, tables

OPTIONS = ("--std=c++17",)


def source(name: str) -> str:
    """The constants that both back ends share, then common.cuh, then `name`.cu."""
    lines = [
        f"#define {key} ({value}{'f' if isinstance(value, float) else ''})"
        for key, value in (vars(tables) | vars(peaks)).items()
        if key.isupper() and isinstance(value, int | float)
    ]
    for file in ("common.cuh", f"{name}.cu"):
        lines += [f'#line 1 "{file}"', (files(__package__) / file).read_text("ascii")]
    return "\n".join(lines)
