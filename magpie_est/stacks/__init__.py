"""A series of results on one grid, for tomography or spectroscopy. Nothing here fits a scan."""

from .make import make_stack
from .stack import Stack
from .stored import save_stack

__all__ = ["Stack", "make_stack", "save_stack"]
