"""From a file to a judged image. Nothing below this package corrects a scan unasked.

`run.py` shows the five stages in order. Each has a folder, whose `__init__.py` lists its steps.
"""

from .diagnosis import diagnose
from .run import calibrate, find_orientation, reconstruct

__all__ = ["calibrate", "diagnose", "find_orientation", "reconstruct"]
