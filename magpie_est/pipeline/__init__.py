"""From a file to a judged image. Nothing below this package corrects a scan unasked."""

from .run import reconstruct

__all__ = ["reconstruct"]
