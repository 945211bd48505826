"""Ptychographic phase retrieval by stochastic multigrid, as scikit-learn estimators.

Implements Zhang, Li and Di, "MAGPIE: Multilevel-Adaptive-Guided solver for ptychographic
phase retrieval", arXiv:2504.10118.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from . import datasets as datasets
    from . import metrics as metrics
    from . import model_selection as model_selection
    from . import multigrid as multigrid
    from . import plotting as plotting
    from . import priors as priors
    from . import probes as probes
    from .beam import Beam, Focus, find_focus
    from .estimators import (
        MAGPIE,
        MGOPT,
        RPIE,
        BlindMAGPIE,
        ForwardModel,
        LBFGSRetriever,
        SurrogateMM,
        find_probe,
    )
    from .image import CalibratedImage, calibrated_image
    from .io import Checkpoint, export_probe, export_tiff, load_result, load_scan, save_result
    from .methods import methods_paragraph
    from .pipeline import calibrate, diagnose, find_orientation, reconstruct
    from .report import Finding, ImageWarning, Report
    from .resolution import estimate_resolution
    from .scan import DataWarning, Geometry, Scan
    from .series import SeriesEntry, reconstruct_series
    from .stacks import Stack, make_stack, save_stack

__all__ = [
    "MAGPIE",
    "MGOPT",
    "RPIE",
    "Beam",
    "BlindMAGPIE",
    "CalibratedImage",
    "Checkpoint",
    "DataWarning",
    "Finding",
    "Focus",
    "ForwardModel",
    "Geometry",
    "ImageWarning",
    "LBFGSRetriever",
    "Report",
    "Scan",
    "SeriesEntry",
    "Stack",
    "SurrogateMM",
    "calibrate",
    "calibrated_image",
    "diagnose",
    "estimate_resolution",
    "export_probe",
    "export_tiff",
    "find_focus",
    "find_orientation",
    "find_probe",
    "load_result",
    "load_scan",
    "make_stack",
    "methods_paragraph",
    "reconstruct",
    "reconstruct_series",
    "save_result",
    "save_stack",
]

# Lightest first.
_HOMES = (
    "report",
    "scan",
    "estimators",
    "image",
    "beam",
    "methods",
    "resolution",
    "io",
    "pipeline",
    "series",
    "stacks",
)
_SUBMODULES = (
    "datasets",
    "fourier",
    "metrics",
    "model_selection",
    "multigrid",
    "plotting",
    "priors",
    "probes",
)


def _load(name: str) -> Any:
    """Import a name on first use, so that `magpie --help` does not wait for scikit-learn."""
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name in __all__:
        for home in _HOMES:
            module = import_module(f".{home}", __name__)
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # or any name would pass for an attribute
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
