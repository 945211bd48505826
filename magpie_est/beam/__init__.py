"""A fitted probe as a beam: its wave in other planes, and its focus.

`wave.py` propagates it, `rays.py` says roughly where it goes, `profile.py` follows its width along
one direction, `focus.py` joins those, and `picture.py` draws them.
"""

from .focus import Focus, find_focus
from .wave import Beam

__all__ = ["Beam", "Focus", "find_focus"]
