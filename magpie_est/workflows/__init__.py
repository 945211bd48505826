"""Questions about a scan that take more than one pass, or more than one fit, to answer."""

from .diagnosis import diagnose
from .orientation import find_orientation
from .probe import find_probe
from .resolution import estimate_resolution

__all__ = ["diagnose", "estimate_resolution", "find_orientation", "find_probe"]
