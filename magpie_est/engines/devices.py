"""What the array API leaves to each library: the current device, its memory, and compiling."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib import import_module
from typing import Any

import array_api_compat as compat
import numpy as np

from ..arrays import Array, HostArray

SHARE_OF_MEMORY = 0.25  # of the total, since what is free changes from one fit to the next
LIBRARIES = {"cuda": "cupy", "torch": "torch", "jax": "jax"}


def running_on(x: Array) -> AbstractContextManager[Any]:
    """CuPy computes on its current GPU, wherever the arrays are."""
    return x.device if compat.is_cupy_array(x) else nullcontext()


def memory_for_batches(x: Array) -> int:
    """The bytes that the GPU of `x` can spare, or 0 if it is on none."""
    total = 0
    if compat.is_cupy_array(x):
        total = x.device.mem_info[1]
    elif compat.is_torch_array(x) and x.device.type == "cuda":
        import torch

        total = torch.cuda.mem_get_info(x.device)[1]
    elif compat.is_jax_array(x):
        total = (x.device.memory_stats() or {}).get("bytes_limit", 0)
    return int(SHARE_OF_MEMORY * total)


@cache
def _jitted(function: Callable[..., Any], donated: tuple[int, ...]) -> Callable[..., Any]:
    import jax

    return jax.jit(function, static_argnums=0, donate_argnums=donated)


def fused(function: Callable[..., Any], like: Array, *donated: int) -> Callable[..., Any]:
    """`function`, compiled for each value of its first argument where the library can.

    The `donated` arguments are then used up, so that they can be updated in place.
    """
    return _jitted(function, donated) if compat.is_jax_array(like) else function


def mover(device: str, comm: Any = None) -> Callable[[HostArray], Array]:
    """The function that puts an array on `device`."""
    kind, _, which = device.partition(":")
    if device == "cpu":
        return np.asarray
    if kind not in LIBRARIES or (kind == "cuda" and which and not which.isdecimal()):
        raise ValueError(
            f"--device must be cpu, cuda, cuda:N, jax, jax:DEVICE or torch:DEVICE; got {device!r}."
        )
    try:
        library = import_module(LIBRARIES[kind])
    except ImportError:
        raise ImportError(
            f"--device {device} needs {LIBRARIES[kind]}. Install it, or use --device cpu."
        ) from None
    if kind == "torch":
        return lambda x: library.asarray(np.array(x), device=which or "cpu")
    rank = 0
    if comm is not None:
        from .mpi import rank_in_node

        rank = rank_in_node(comm)
    if kind == "jax":
        platform, _, number = which.partition(":")
        try:
            devices = library.devices(platform or None)
            chosen = devices[int(number) if number else rank % len(devices)]
        except (RuntimeError, ValueError, IndexError):
            have = ", ".join(f"jax:{d.platform}:{d.id}" for d in library.devices())
            raise ValueError(f"JAX has no device {which!r}. Choose from {have}.") from None
        return lambda x: library.device_put(x, chosen)
    gpu = library.cuda.Device(int(which) if which else rank % library.cuda.runtime.getDeviceCount())

    def to_gpu(x: HostArray) -> Array:
        with gpu:
            return library.asarray(x)

    return to_gpu
