"""From a file to a judged image. Nothing below this package corrects a scan unasked.

A scan goes once down the list in `steps`. `Job` takes it there, and keeps the one `Record`.
"""

from .diagnosis import diagnose
from .run import calibrate, find_orientation, reconstruct

__all__ = ["calibrate", "diagnose", "find_orientation", "reconstruct"]
