"""Validated data and its geometry."""

from ._checks import DataWarning
from ._geometry import Geometry
from ._scan import Scan

__all__ = ["DataWarning", "Geometry", "Scan"]
