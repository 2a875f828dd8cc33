import os
import platform
from importlib import metadata
from typing import Annotated

import typer

from onboard import OnboardError, __version__
from onboard._cli.options import BackendName
from onboard._machine import cores, cpu_name
from onboard._text.escaping import printable

_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "pyzmq", "msgspec", "pyproj", "rasterio")
_VECTOR_UNITS = ("avx2", "fma", "avx512f", "neon", "sve")
_VARIABLES = ("CUDA_", "CUPY_", "NUMBA_")


def command(
    backend: Annotated[
        BackendName, typer.Option(help="gpu fails without a working GPU; cpu leaves the GPU alone.")
    ] = BackendName.auto,
) -> None:
    """Describe this machine and check its back ends, in a form to paste into a bug report."""
    _show_machine()
    faults = _check_cpu()
    if backend != "cpu":
        faults += _check_gpu(required=backend == "gpu")
    if faults:
        raise OnboardError("; ".join(faults))


def _show(label: str, text: str) -> None:
    print(f"{label:14}{printable(text)}", flush=True)


def _show_machine() -> None:
    import psutil
    from llvmlite import binding

    _show("onboard", __version__)
    _show("python", f"{platform.python_implementation()} {platform.python_version()}")
    _show("system", platform.platform())
    features = binding.get_host_cpu_features()
    units = " ".join(unit for unit in _VECTOR_UNITS if features.get(unit)) or "no known vector unit"
    _show("processor", f"{cpu_name()} ({binding.get_host_cpu_name()}; {units}), {cores()} usable cores")
    memory = psutil.virtual_memory()
    _show("memory", f"{memory.total / 2**30:.1f} GiB, {memory.available / 2**30:.1f} available")
    _show("packages", ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES))
    if names := sorted(name for name in os.environ if name.startswith(_VARIABLES)):
        _show("environment", " ".join(f"{name}={os.environ[name]}" for name in names))


def _check_cpu() -> list[str]:
    from onboard._kernels import OPERATIONS, Backend, selfcheck
    from onboard._kernels.choice import first_line

    for operation in OPERATIONS:
        try:
            selfcheck.trial(operation, Backend("cpu"))
        except Exception as error:
            _show("cpu", f"FAILS in {operation}: {first_line(error)}")
            return ["the CPU's kernels do not run"]
    _show("cpu", "its kernels load and run")
    return []


def _check_gpu(required: bool) -> list[str]:
    from onboard._kernels import choice, selfcheck

    try:
        if problem := choice.missing():
            raise OnboardError(problem)
        _show("gpu", choice.device())
        _show("cuda", choice.libraries())
        choice.check_compiler()
    except OnboardError as error:
        _show("gpu", f"not usable: {error}")
        _show("auto chooses", "cpu")
        return ["there is no usable GPU"] if required else []
    _show("self-check", f"each operation's difference from the CPU must be under {selfcheck.LIMIT_DB:.0f} dB")
    failed = []
    for operation, error_db, fault in selfcheck.self_check():
        _show(f"  {operation}", f"FAILS: {fault}" if fault else f"{error_db:.0f} dB")
        failed += [operation] if fault else []
    _show("auto chooses", "cpu" if failed else "gpu")
    return [f"the GPU failed the self-check of {', '.join(failed)}"] if failed else []
