"""Validated data and its geometry."""

from .checks import DataWarning
from .geometry import Geometry
from .scan import Scan

__all__ = ["DataWarning", "Geometry", "Scan"]
