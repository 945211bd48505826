"""Beamline files in; results and checkpoints out."""

from .checkpoint import Checkpoint
from .export import export_probe, export_tiff
from .load import load_scan
from .results import load_result, save_result

__all__ = ["Checkpoint", "export_probe", "export_tiff", "load_result", "load_scan", "save_result"]
