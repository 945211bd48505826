"""Questions about a scan that take more than one pass, or more than one fit, to answer."""

from ._diagnosis import diagnose
from ._orientation import find_orientation
from ._probe import find_probe
from ._resolution import estimate_resolution

__all__ = ["diagnose", "estimate_resolution", "find_orientation", "find_probe"]
