"""How this package compiles with Numba."""

from collections.abc import Callable
from typing import Any

import numba

# Enough to vectorise sums. NaN and infinity keep their meaning, so divergence stays visible.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}
    try:
        # Beside a read-only install, Numba caches in the user's cache folder.
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write at all
        return numba.njit(**options)(function)


def jit(function: Callable[..., Any]) -> Any:
    """Compile on first use, cached on disk and free of the GIL."""
    return _compile(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Like `jit`, without Numba's memory manager: no allocation compiles, no view is counted."""
    return _compile(function, _nrt=False, no_cfunc_wrapper=True)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is pasted into the kernels that call it."""
    return numba.njit(inline="always")(function)
