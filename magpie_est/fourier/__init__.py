"""Fourier ptychography: a sharp, complex specimen from an LED microscope's blurred images."""

from .files import load_result, load_stack, save_result
from .picture import plot_summary
from .result import Result
from .run import reconstruct
from .simulation import make_stack
from .stack import ImageStack

__all__ = [
    "ImageStack",
    "Result",
    "load_result",
    "load_stack",
    "make_stack",
    "plot_summary",
    "reconstruct",
    "save_result",
]
