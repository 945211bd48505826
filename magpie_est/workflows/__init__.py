"""Questions about a scan that take more than one pass, or more than one fit, to answer."""

from .calibration import calibrate
from .diagnosis import diagnose
from .orientation import find_orientation
from .probe import find_probe
from .resolution import estimate_resolution

__all__ = ["calibrate", "diagnose", "estimate_resolution", "find_orientation", "find_probe"]
