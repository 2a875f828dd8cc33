"""The real compiler's view of the kernels. It needs no device."""

import re
from importlib.resources import files

import numpy as np

from onboard._kernels.gpu.source import OPTIONS

FILES = sorted(path.name for path in files("onboard._kernels").iterdir() if (path / "gpu.cu").is_file())
# In PTX a pointer is a plain 64-bit integer.
_PTX_TYPES = {
    None: "u64",
    np.dtype("i8"): "u64",
    np.dtype("i4"): "u32",
    np.dtype("f4"): "f32",
    np.dtype("f8"): "f64",
}


def build(cupy, code, architecture):
    """The compiler's report and the PTX, with the options that CuPy would use."""
    nvrtc = cupy.cuda.nvrtc
    program = nvrtc.createProgram(code, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*OPTIONS, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"])
        ptx = nvrtc.getPTX(program)
        return nvrtc.getProgramLog(program), ptx.decode() if isinstance(ptx, bytes) else ptx
    except nvrtc.NVRTCError:
        raise AssertionError(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)


def parameters(ptx):
    """Each kernel's parameters' types."""
    entries = re.findall(r"\.entry (\w+)\((.*?)\)", ptx, re.DOTALL)
    return {name: re.findall(r"\.param \.(\w+)", listed) for name, listed in entries}


def mismatches(launches, compiled):
    """The kernels that a `Card` saw launched with other types than their `parameters`."""
    return {name for name, kinds in launches if [_PTX_TYPES.get(kind) for kind in kinds] != compiled[name]}
