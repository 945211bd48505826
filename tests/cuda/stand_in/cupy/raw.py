"""`RawModule`, which compiles the very same source for the CPU and checks every argument."""

import ctypes
import os
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from .core import ndarray, require_current, tally
from .cuda import Device, card


def _parameters(code):
    """The C type of each parameter of each kernel."""
    kernels = re.findall(r"^KERNEL (\w+)\((.*?)\) \{", code, re.MULTILINE | re.DOTALL)
    return {
        name: [" ".join(x.replace("const", "").split()[:-1]) for x in parameters.split(",")]
        for name, parameters in kernels
    }


@cache
def _library(code):
    lines = ['#include "threads.h"', code]
    for name, kinds in _parameters(code).items():
        arguments = ", ".join(f"*({kind}*) a[{i}]" for i, kind in enumerate(kinds))
        lines.append(
            f'extern "C" int launch_{name}(void** a, int x, int y, int threads, int backwards) {{'
            f"fibres::kernel = [=] {{ {name}({arguments}); }};"
            "return fibres::launch(x, y, threads, backwards); }"
        )
    with tempfile.TemporaryDirectory() as folder:
        flags = "-std=c++17 -O1 -shared -fPIC -U_FORTIFY_SOURCE -fcf-protection=none -xc++ -"
        path = f"{folder}/kernels.so"
        command = [os.environ.get("CXX", "c++"), *flags.split(), "-o", path]
        command += ["-I", str(Path(__file__).parent)]
        done = subprocess.run(command, input="\n".join(lines), text=True, capture_output=True)
        if done.returncode:
            raise RuntimeError(f"CompileException: {done.stderr}")
        return ctypes.PyDLL(path)  # which holds the GIL, since the fibres are shared


def _as_bytes(kind, value, real):
    dtypes = {"real": real, "cell": real, "cplx": real.upper(), "int": "i4", "offset": "i8"}
    if not kind.endswith("*"):
        assert isinstance(value, np.generic) and value.dtype == dtypes[kind], (kind, value)
        return np.array(value)
    if isinstance(value, np.uintp):
        assert value == 0
        return np.array(value)
    assert isinstance(value, ndarray) and value.flags.c_contiguous, (kind, value)
    assert value.dtype == dtypes[kind[:-1]], (kind, value.dtype)
    require_current([value])
    return np.array(value._values.ctypes.data, np.uintp)


class RawModule:
    def __init__(self, *, code, options=()):
        self._code = code

    def get_function(self, name):
        function, device = getattr(_library(self._code), f"launch_{name}"), Device()
        kinds, real = _parameters(self._code)[name], "d" if "REAL double" in self._code else "f"

        def launch(grid, block, arguments):
            assert Device() == device and min(grid) > 0 and grid[1] < 2**16 and block[0] <= 1024
            held = [_as_bytes(kind, x, real) for kind, x in zip(kinds, arguments, strict=True)]
            addresses = (ctypes.c_void_p * len(held))(*(x.ctypes.data for x in held))
            tally["launches"] += 1
            assert not function(addresses, *grid, *block, card.backwards), "a barrier diverges"

        return launch
