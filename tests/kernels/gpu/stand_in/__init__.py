"""A strict stand-in for CuPy, on which the GPU back end's own Python code runs without a device.

It launches the kernels as `tests.kernels.gpu.host` compiles them. As on a device, queued work is not done
until something waits for it, new memory holds garbage, and freed memory is given out again at once.
"""

import subprocess
import sys
import types
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from pathlib import Path

from tests.kernels.gpu.stand_in import calls
from tests.kernels.gpu.stand_in.card import Card

OFFERED = {
    "cupy": ["__version__", "ndarray", "empty", "zeros", "asarray", "RawModule", "RawKernel"],
    "cupy.cuda": ["Stream", "Event", "get_current_stream"],
    "cupy.cuda.cufft": ["Plan1d", "CUFFT_FORWARD", "CUFFT_INVERSE", "getVersion"],
    "cupy.cuda.nvrtc": ["getVersion"],
    "cupy.cuda.runtime": ["CUDARuntimeError", "getDeviceProperties", "driverGetVersion"],
    "cupyx": ["empty_pinned"],
    "cupyx.scipy": [],
    "cupyx.scipy.fft": ["get_fft_plan"],
}


def offer(module, name):
    """A name that two modules have is prefixed with its module's, in `calls`."""
    return getattr(calls, f"{module.rpartition('.')[2]}_{name}", None) or getattr(calls, name)


def install(card):
    calls.card = card
    for name, offered in OFFERED.items():
        module = sys.modules[name] = types.ModuleType(name)
        vars(module).update({each: offer(name, each) for each in offered})
        module.__spec__, module.__path__ = ModuleSpec(name, None), []
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(sys.modules[parent], child, module)


@contextmanager
def installed(folder, **options):
    """Within it, CuPy is the stand-in, and the GPU back end is loaded afresh. Gives the `Card`."""
    hidden, card = _unload(), Card(folder, **options)
    install(card)
    try:
        yield card
    finally:
        card.close()
        _unload()
        sys.modules.update(hidden)


def variables(folder, environment):
    """An environment in which other processes find a driver, and the stand-in as CuPy."""
    place = Path(folder) / "site"
    place.mkdir(exist_ok=True)
    text = f"from tests.kernels.gpu import stand_in\nstand_in.install(stand_in.Card({str(folder)!r}))\n"
    (place / "cupy.py").write_text(text)
    subprocess.run(["g++", "-shared", "-xc", "/dev/null", "-o", place / "libcuda.so.1"], check=True)
    root = Path(__file__).parents[4]
    return environment | {"PYTHONPATH": f"{place}:{root}", "LD_LIBRARY_PATH": str(place)}


def _unload():
    names = [name for name in sys.modules if name.split(".")[0] in ("cupy", "cupyx")]
    names += [name for name in sys.modules if name.startswith("onboard._kernels") and ".gpu" in name]
    for name in names:  # or `from package import gpu` would still find the old one
        parent, _, child = name.rpartition(".")
        if parent.startswith("onboard") and parent not in names:
            vars(sys.modules[parent]).pop(child, None)
    return {name: sys.modules.pop(name) for name in names}
