"""The engine for CuPy arrays: a few kernels around cuFFT, used once they have passed a check."""
