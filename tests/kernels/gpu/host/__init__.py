"""The text of a .cu file, compiled for the host and run thread by thread."""

import ctypes
import hashlib
import itertools
import os
import re
import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np

_KERNEL = re.compile(
    r'extern "C" __global__ void\s+(?:__launch_bounds__\(.*?\)\s+)?(\w+)\((.*?)\)', re.DOTALL
)
_TYPES = {"int": "i4", "long long": "i8", "float": "f4", "double": "f8", "float2": "c8"}
_SANITIZERS = [
    "-fsanitize=address,undefined,float-cast-overflow",
    "-fsanitize-sections=shared",
    "-fno-sanitize-recover=all",
]


class KernelFault(RuntimeError):
    """A kernel did what a device would not survive, or would get wrong."""


def parameters(code):
    """For each kernel, its parameters as (name, dtype, whether it is a pointer)."""

    def parse(text):
        *kind, name = re.sub(r"\b(const|__restrict__)\b|\*", " ", text).split()
        return name, np.dtype(_TYPES[" ".join(kind)]), "*" in text

    return {name: [parse(each) for each in listed.split(",")] for name, listed in _KERNEL.findall(code)}


class Library:
    """Runs at full speed, in this process. `folder` keeps what has been built."""

    _flags, _headers = ("-O2", "-fno-math-errno", "-shared", "-fPIC"), ("launch.h",)

    def __init__(self, code, folder):
        self._names = list(parameters(code))
        listed = " ".join(f"KERNEL({name})" for name in self._names)
        # GCC cannot give a coroutine C's linkage.
        lines = ['#include "cuda.h"', code.replace('extern "C" ', ""), f"#define KERNELS {listed}"]
        text = "\n".join(lines + [f'#include "{header}"' for header in self._headers])
        self._path = Path(folder) / hashlib.sha1(text.encode()).hexdigest()
        if not self._path.exists():
            unfinished = f"{self._path}.{os.getpid()}"
            command = ["g++", "-std=c++20", *self._flags, f"-I{Path(__file__).parent}", "-o", unfinished]
            subprocess.run([*command, "-xc++", "-"], input=text, text=True, check=True)
            Path(unfinished).rename(self._path)
        self._open()

    def launch(self, name, grid, block, arguments, backwards):
        """`arguments` are NumPy arrays, which go by address, and NumPy scalars, which go by value."""
        if line := self._run(self._names.index(name), (*grid, *block), backwards, arguments):
            raise KernelFault(f"only some threads of {name} reached the barrier at line {line}")

    def close(self):
        pass

    def _open(self):
        self._launch = ctypes.CDLL(self._path).launch

    def _run(self, number, shape, backwards, arguments):
        values = [np.array(a.ctypes.data if isinstance(a, np.ndarray) else a) for a in arguments]
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        return self._launch(number, (ctypes.c_uint * 6)(*shape), backwards, addresses)


class Sanitized(Library):
    """Runs under AddressSanitizer and UndefinedBehaviorSanitizer, in a process of its own."""

    _flags, _headers = ("-g1", *_SANITIZERS), ("launch.h", "serve.h")

    def close(self):
        self._process.communicate()
        self._report.close()

    def _open(self):
        self._report = tempfile.TemporaryFile("w+")  # noqa: SIM115
        variables = os.environ | {"ASAN_OPTIONS": "detect_leaks=0:redzone=1024:quarantine_size_mb=16"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._report}
        self._process = subprocess.Popen([self._path], env=variables, **pipes)

    def _run(self, number, shape, backwards, arguments):
        arrays = [each for each in arguments if isinstance(each, np.ndarray)]
        assert not any(np.shares_memory(*pair) for pair in itertools.combinations(arrays, 2))
        pipe = self._process.stdin
        pipe.write(struct.pack("3i6I", number, backwards, len(arguments), *shape))
        for each in arguments:
            pipe.write(struct.pack("2q", each.nbytes, isinstance(each, np.ndarray)) + each.tobytes())
        pipe.flush()
        if not (line := self._process.stdout.read(4)):
            self._process.wait()
            self._report.seek(0)
            raise KernelFault(self._report.read())
        for each in arguments:
            content = self._process.stdout.read(each.nbytes)
            if isinstance(each, np.ndarray):
                each[...] = np.frombuffer(content, each.dtype).reshape(each.shape)
        return struct.unpack("i", line)[0]
