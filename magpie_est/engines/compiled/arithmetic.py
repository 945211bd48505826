"""Helpers that keep kernels in single precision and free of needless work."""

from typing import Any

from ..jit import inline


@inline
def abs2(z: Any) -> Any:
    return z.real * z.real + z.imag * z.imag


@inline
def scaled(factor: Any, z: Any) -> Any:
    """A real times a complex, without first making the real one complex."""
    return complex(factor * z.real, factor * z.imag)


@inline
def window_row(canvas: Any, corner: Any, r: int) -> Any:
    """Row `r` of the window at `corner`, and on to the canvas's edge."""
    return canvas[corner[0] + r, corner[1] :]
