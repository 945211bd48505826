"""What the array API leaves to each library: the current device, its memory, and compiling."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import array_api_compat as compat

from ..arrays import Array

SHARE_OF_MEMORY = 0.25  # of the total, since what is free changes from one fit to the next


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
