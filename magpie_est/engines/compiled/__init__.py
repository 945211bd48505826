"""The compiled engine: fused Numba loops around a library FFT, for NumPy arrays."""

from .engine import CompiledEngine

__all__ = ["CompiledEngine"]
