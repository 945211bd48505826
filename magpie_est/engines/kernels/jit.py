"""How this package compiles with Numba, and keeps its cache honest."""

import hashlib
import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from .cache import Cache

# Enough to reorder sums. NaN and infinity keep their meaning, so divergence stays visible.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
# Without Numba's memory manager no allocation compiles, and no view is counted.
OPTIONS = {"fastmath": FAST_MATH, "error_model": "numpy", "_nrt": False}


@cache
def _fingerprint(own_file: str) -> str:
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(own_file)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


class _Cached:
    """What a decorator of Numba's makes of a function."""

    is_lost = False  # something has had nowhere to be kept

    def __init__(self, compiler: Callable[..., Any], function: Callable[..., Any]) -> None:
        # Numba watches a function's own file only, but names its cache files after the function.
        function.__qualname__ = f"{function.__name__}_{_fingerprint(inspect.getfile(function))}"
        self._compiler, self._cache = compiler, Cache(function)
        self._cache.despite_faults(self._renew, lambda: None)

    def _renew(self) -> None:
        _Cached.is_lost |= self._cache.folder is None
        self._own = self._cache.wrapped(self._compiler)

    def __call__(self, *arguments: Any) -> Any:
        return self._cache.despite_faults(lambda: self._own(*arguments), self._renew)

    def compile(self, types: Any) -> Any:
        return self._cache.despite_faults(lambda: self._own.compile(types), self._renew)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_own"), name)


def entry(function: Callable[..., Any]) -> Any:
    """A function that Python calls: compiled on first use, cached on disk, free of the GIL."""
    return _Cached(partial(numba.njit, nogil=True, no_cfunc_wrapper=True, **OPTIONS), function)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls. It is inlined, and cached with its callers.

    Otherwise it would have two copies, optimised apart. The process that compiles would run one
    and those that load the cache the other, and their results would differ in the last bits.
    """
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **wrappers, **OPTIONS)(function)


def routine(function: Callable[..., Any], signature: Any) -> Any:
    """A function that kernels call by its address, so that they need not compile it again."""
    return _Cached(partial(numba.cfunc, signature, **OPTIONS | {"_nrt": True}), function)


class _Announcer(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.said:
            _Announcer.said = True
            when = "at each start, unless you set NUMBA_CACHE_DIR" if _Cached.is_lost else "once"
            logging.getLogger("magpie_est").info(
                f"Compiling for this processor, which is done {when}"
            )

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def announcing() -> Iterator[None]:
    """Log a line if anything has to be compiled."""
    with event.install_listener("numba:compile", _Announcer()):
        yield


def bound(function: Any, *arguments: Any) -> Callable[..., Any]:
    """`function` for arguments of just these types, without Numba's search at every call."""
    with announcing():
        return function.compile(tuple(numba.typeof(argument) for argument in arguments))
