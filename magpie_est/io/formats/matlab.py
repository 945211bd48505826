"""MATLAB's .mat, up to version 7 and the HDF5-based 7.3. Arrays are taken as MATLAB shows them."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ...scan.lazy import open_hdf5
from .. import hdf5
from ..files import check_declared_size, check_fits_in_memory
from ..recording import UNKNOWN_ORIENTATION, Recording, Request, Turned
from . import mat5, named


def _frames_come_first(shape: tuple[int, ...], n_frames: int | None) -> bool:
    """MATLAB's habit is (h, w, N), but files written from Python have (N, h, w)."""
    if n_frames is not None:
        return math.prod(shape[2:]) != n_frames and math.prod(shape[:-2]) == n_frames
    return shape[0] != shape[1] and shape[-2] == shape[-1]


def _assemble(
    names: Collection[str],
    read: Callable[[str], Any],
    reversed_stack: Callable[[str], Any],
    request: Request,
) -> Recording:
    roles = named.assign_roles(names, request)
    stack = reversed_stack(roles["frames"])
    n_frames = request.n_frames
    if n_frames is None and (name := roles.get("positions") or roles.get("x")):
        n_frames = read(name).size // (1 if "x" in roles else 2)
    if len(stack.shape) < 3 or _frames_come_first(stack.shape[::-1], n_frames):
        return named.assemble("MATLAB", read(roles["frames"]), roles, read, names)

    def read_with_images_last(name: str) -> Any:
        values = read(name)
        is_image = values.ndim > 2 and values.shape[:2] == stack.shape[:-3:-1]
        if name == roles.get("positions") and values.ndim == 3:
            return values.swapaxes(0, 1)  # frames count down MATLAB's columns first
        if name in (roles.get("x"), roles.get("y")):
            return values.T
        return values.T.swapaxes(-2, -1) if is_image else values

    frames = Turned(stack, transpose=True)
    recording = named.assemble("MATLAB", frames, roles, read_with_images_last, names)
    if len(stack.shape) == 4:  # (h, w, ny, nx) in MATLAB, though some scripts swap the last two
        recording.columns_first = True
        recording.caveats += [UNKNOWN_ORIENTATION] * (recording.positions is None)
    return recording


def read(request: Request) -> Recording:
    import scipy.io

    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(request.path)}

    def read_variable(name: str) -> Any:
        check_declared_size(name, math.prod(shapes[name]), request.path.stat().st_size)
        check_fits_in_memory(name, math.prod(shapes[name]))
        mat5.check_variable(request.path, name)
        return np.asarray(scipy.io.loadmat(request.path, variable_names=[name])[name])

    return _assemble(shapes, read_variable, lambda name: read_variable(name).T, request)


def read_hdf5(request: Request) -> Recording:
    with open_hdf5(request.path) as file:
        names = hdf5.listing(file)
        return _assemble(
            names, lambda n: hdf5.read(file[n]).T, lambda n: hdf5.stack(file[n]), request
        )
