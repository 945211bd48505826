"""What the array API leaves to each library: a device, its memory, and compiling."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import array_api_compat as compat
import numpy as np

from ..arrays import Array, HostArray, move, running_on

SHARE_OF_MEMORY = 0.25  # of the total, since what is free changes from one fit to the next
UPLOAD_BYTES = 2**26
LIBRARIES = {"cuda": "cupy", "torch": "torch", "jax": "jax"}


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


def affordable(n_bytes: int, like: Array) -> int:
    """As many, or else at most half of what CuPy's card has left, whoever else is using it."""
    if not compat.is_cupy_array(like):
        return n_bytes
    import cupy

    with running_on(like):
        pool = cupy.get_default_memory_pool()
        free = like.device.mem_info[0] + pool.free_bytes()
        if limit := pool.get_limit():
            free = min(free, limit - pool.used_bytes())
    return min(n_bytes, max(free, 0) // 2)


def uploaded(frames: Array, like: Array) -> Array:
    """The frames on the device of `like`.

    CuPy copies through page-locked memory, which it rounds up to a power of two and keeps. So a
    whole scan goes to its card in pieces.
    """
    if not (compat.is_cupy_array(like) and isinstance(frames, np.ndarray)):
        return move(frames, like)
    import cupy

    count = max(UPLOAD_BYTES // frames[:1].nbytes, 1)
    with running_on(like):
        on_card = cupy.empty(frames.shape, frames.dtype)
        for start in range(0, len(frames), count):
            on_card[start : start + count] = cupy.asarray(frames[start : start + count])
    return on_card


def staging(shape: tuple[int, ...], dtype: Any, like: Array) -> HostArray:
    """Empty host memory for what goes to the device of `like`. A GPU reads pinned memory alone."""
    if compat.is_cupy_array(like):
        import cupyx

        with running_on(like), suppress(RuntimeError):  # a system may limit what is pinned
            return cupyx.empty_pinned(shape, dtype)
    return np.empty(shape, dtype)


@cache
def _jitted(function: Callable[..., Any], donated: tuple[int, ...]) -> Callable[..., Any]:
    import jax

    return jax.jit(function, static_argnums=0, donate_argnums=donated)


def fused(function: Callable[..., Any], like: Array, *donated: int) -> Callable[..., Any]:
    """`function`, compiled for each value of its first argument where the library can.

    The `donated` arguments are then used up, so that they can be updated in place.
    """
    return _jitted(function, donated) if compat.is_jax_array(like) else function


def count_gpus() -> int:
    """Those that CuPy sees, which must be some."""
    import cupy

    try:
        count, cause = cupy.cuda.runtime.getDeviceCount(), "there is none"
    except RuntimeError as error:
        count, cause = 0, str(error)
    if not count:
        raise ValueError(
            f"CuPy finds no GPU ({cause}). Check the driver with nvidia-smi, or use --device cpu."
        )
    return count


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
    count = count_gpus()
    if which and int(which) >= count:
        raise ValueError(f"There is no GPU {which}. Choose from cuda:0 to cuda:{count - 1}.")
    gpu = library.cuda.Device(int(which) if which else rank % count)

    def to_gpu(x: HostArray) -> Array:
        with gpu:
            return library.asarray(x)

    return to_gpu
