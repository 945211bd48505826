"""Compiling the CUDA source for one shape and precision, and launching its kernels."""

from importlib import resources
from typing import Any

import numpy as np

from ...arrays import Array, Shape
from ...multigrid import max_levels
from ...physics.poisson import MAX_WEIGHT
from ...physics.probe_refinement import DAMPING
from ..kernels import table

THREADS = 256
NAMES = "illuminate", "transmit", "compare", "update", "blend", "collect", "step_probe"
OPTIONS = ("--std=c++17",)
MOST_FRAMES = 2**16 - 1  # a grid of blocks has no more rows


def count_cells(window: Shape) -> int:
    """The pixels of all the grids of a V-cycle."""
    sides = (-(-np.array(window) // 2**level) for level in range(max_levels(window) + 1))
    return int(sum(side.prod() for side in sides))


def source(window: Shape, real: type[np.floating[Any]]) -> str:
    constants = {
        "REAL": "double" if real is np.float64 else "float",
        "HEIGHT": window[0],
        "WIDTH": window[1],
        "CELLS": count_cells(window),
        "THREADS": THREADS,
        "MAX_WEIGHT": MAX_WEIGHT,
        "DAMPING": DAMPING,
        "COLUMNS": table.WEIGHT_PULLS,
        **{name: getattr(table, name) for name in ("MISFIT", "GRADIENT_SQUARED", "GAIN_PULL")},
    }
    files = (resources.files(__package__) / name for name in ("common.cuh", "frame_step.cu"))
    definitions = "".join(f"#define {name} {value}\n" for name, value in constants.items())
    return definitions + "".join(file.read_text("utf-8") for file in files)


class Kernels:
    """Those of the current device."""

    def __init__(self, window: Shape, real: type[np.floating[Any]]) -> None:
        import cupy

        module = cupy.RawModule(code=source(window, real), options=OPTIONS)
        self._functions = {name: module.get_function(name) for name in NAMES}
        self._real, self._blocks = real, -(-window[0] * window[1] // THREADS)

    def _as_c(self, value: Array | float | None) -> Any:
        """CuPy passes the bytes that it is given, whatever the kernel expects."""
        if value is None:
            return np.uintp(0)
        if isinstance(value, int):
            return np.int32(value)
        return self._real(value) if isinstance(value, float) else value

    def _launch(self, name: str, grid: Shape, arguments: tuple[Any, ...]) -> None:
        self._functions[name](grid, (THREADS,), tuple(map(self._as_c, arguments)))

    def by_frame(self, name: str, n_frames: int, *arguments: Any) -> None:
        self._launch(name, (n_frames, 1), arguments)

    def by_pixel(self, name: str, n_frames: int, *arguments: Any) -> None:
        self._launch(name, (self._blocks, n_frames), arguments)
